"""Fits, the delta method and Bayesian models."""
