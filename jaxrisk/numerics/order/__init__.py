"""Order statistics of samples, resamples and sliding windows."""
