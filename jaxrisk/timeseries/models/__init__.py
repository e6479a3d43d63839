"""Models of volatility, one file for each."""
