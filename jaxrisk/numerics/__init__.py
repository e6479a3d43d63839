"""Numerical methods; nothing about risk."""
