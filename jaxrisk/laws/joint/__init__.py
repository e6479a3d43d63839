"""Laws of several factors together."""
