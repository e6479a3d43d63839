"""Sets of laws, whose worst case takes the place of a density."""
