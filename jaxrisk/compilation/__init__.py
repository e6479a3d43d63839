"""Compiling programs and kernels, keeping them in memory and on disk, and derivative rules for their loops."""
