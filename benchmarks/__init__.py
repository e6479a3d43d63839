"""Speed, memory and test-size measurements. Run them from the checkout with `python -m benchmarks`."""
