"""Roots, minima, integrals and differential equations."""
