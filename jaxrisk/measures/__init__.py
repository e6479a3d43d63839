"""Risk measures, one file for each."""
