"""Parametric families, one file for each."""
