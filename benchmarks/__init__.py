"""Speed, memory and coverage measurements. Run them from the checkout with `python -m benchmarks`."""
