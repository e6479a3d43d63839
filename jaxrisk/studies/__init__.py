"""Simulation studies and their summaries."""
