"""Fitting a family to independent losses, by maximum likelihood or by moments."""
