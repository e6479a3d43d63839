"""From a file of any supported format to its grid of cells."""
