"""Fitting a family to losses with covariates, truncation, censoring or exposure."""
