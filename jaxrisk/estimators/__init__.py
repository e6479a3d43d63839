"""Estimators, one file for each."""
