"""Checking what users pass, and turning their data into a `Sample` for each column."""
