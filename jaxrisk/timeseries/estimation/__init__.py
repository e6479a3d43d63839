"""Fitting a volatility model, filtering a series with it, and the errors of both."""
