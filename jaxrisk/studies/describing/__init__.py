"""Stable descriptions of a study's parts and of a user's code, by which checkpoints and slices are told apart."""
