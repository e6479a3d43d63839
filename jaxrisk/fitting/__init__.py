"""`fit`, the kinds of `Fit` that it returns, and what compares or joins them."""
