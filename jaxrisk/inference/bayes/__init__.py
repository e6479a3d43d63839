"""Bayesian models: conjugate ones, and any family by Metropolis."""
