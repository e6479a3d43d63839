"""Laws of losses, one file for each family, and the ways to combine them."""
