"""Reading a column of dates or times."""
