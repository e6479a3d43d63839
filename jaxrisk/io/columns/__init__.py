"""Choosing a column of a table, and reading its dated observations."""
