"""A check of whatever device JAX finds: its results and its times, beside those of the host."""
