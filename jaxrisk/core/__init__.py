"""Pytrees, types, the platform and the state of JAX; nothing about numerics or risk."""
