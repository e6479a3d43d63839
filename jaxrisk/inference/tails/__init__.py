"""Fitting a generalised Pareto law above a threshold."""
