"""Fitting joint laws and copulas."""
