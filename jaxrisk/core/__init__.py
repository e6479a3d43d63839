"""Pytrees, input checks, labels, lanes and compilation; nothing about numerics or risk."""
