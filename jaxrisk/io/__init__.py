"""Reading users' files: from a CSV, Excel or Parquet file to a series of losses in time order.

`series.read_losses` is the public call. It and the command line both go through `losses.read_losses`, which takes a
file through these steps:

1. `files` unpacks an archive, recognises the format, and splits the content into columns of text.
2. `parsing` holds that text as a `Grid`, and gives each cell a `Sort`: a number, a date, a word, and so on. It groups
   cells by *shape*, their text with every digit written as 1, so that each way of writing is analysed only once.
3. `layout` finds the tables in the grid. For the chosen `FileTable` it finds the header, the columns of dates and of
   numbers, the rows that `--where` selects, and the rows that are totals of others.
4. `timestamps` turns a column of dates, and of times if there is one, into *moments*: microseconds since 1970.
5. `columns` chooses the column that is meant, or one for each asset of `--weights`. It leaves out notes, totals and
   codes for missing values, which gives `Observations`, and tells their *kind*: prices, returns, losses or levels.
6. `losses` sorts the observations by date and converts them to losses. It returns a `reading.Reading`, which also has
   an account of what was read.

No step guesses silently. What a file leaves open raises a `ValueError` that names the flag which settles it (see
`options`). What is left out, or looks wrong, adds a *notice* to a list, and the caller gives each as a warning.

A *row* is an index into the grid, which has no empty rows. A *line* is that row's number in the file, from 1; messages
give the line, and call it a row. A *position* is a column's index, from 0.

Two modules stand apart: `fred` reads FRED's interest rates without pandas or Arrow, and `blocks` takes block maxima.
"""
