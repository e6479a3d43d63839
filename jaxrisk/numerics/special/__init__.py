"""Elementary and special functions that vectorise, and differentiate in every argument."""
