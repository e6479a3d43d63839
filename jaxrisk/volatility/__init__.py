"""Models of a series' variance, and their fits."""
