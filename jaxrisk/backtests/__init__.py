"""Forecasts over history, and the tests that judge them."""
