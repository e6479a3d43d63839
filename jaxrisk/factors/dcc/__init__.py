"""Dynamic conditional correlation: its likelihood, its two-stage errors, its paths, its fit and its process."""
