"""Bonds, factor models, volatility filters and portfolios."""
