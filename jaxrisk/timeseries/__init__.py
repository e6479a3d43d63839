"""Processes whose every day has a known law, and models of volatility."""
