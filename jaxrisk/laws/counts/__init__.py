"""Laws of the number of losses."""
