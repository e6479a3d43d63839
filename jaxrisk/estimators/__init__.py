"""Estimators, one file for each, and what they return."""
