"""Finding the tables in a grid, their headers, and the rows of each series."""
