"""The races of `python -m benchmarks`: jaxrisk and its strongest peers, on the same work."""
