"""From text to a grid of cells, and the numbers in them."""
