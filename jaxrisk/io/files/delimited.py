"""From CSV text to columns of cells, a block of lines at a time."""

import csv
import io
import re
from collections.abc import Callable, Iterator

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.parsing.arrow import ArrowArray
from jaxrisk.io.parsing.cells import clean
from jaxrisk.io.parsing.grid import RowBlock, block_of_rows
from jaxrisk.io.parsing.numbers import counts, is_number

_BLOCK = 2**20  # characters
_LINES_IN_A_ROW = 5  # a quoted cell may hold line breaks


def _guess_delimiter(lines: list[str]) -> str:
    """The first candidate that splits most lines; NUL, which no line holds, for a single column."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    for candidate in "\t;|, ":
        split = [cells for cells in csv.reader(numeric, delimiter=candidate, skipinitialspace=True) if len(cells) > 1]
        if len(split) <= len(numeric) / 2:
            continue
        lines_are_numbers = sum(is_number(clean(line)) for line in numeric) > 0.9 * len(numeric)
        in_header = candidate == "," and any("," in line.strip() for line in lines[:1] if not is_number(clean(line)))
        if candidate in ", " and lines_are_numbers and not in_header and not counts([cells[0] for cells in split[1:]]):
            continue  # the character is a decimal mark or a thousands separator
        return candidate
    return "\0"


def dialect(content: str, delimiter: str | None) -> tuple[str, str]:
    """The text with plain line ends, and its delimiter."""
    if "\r" in content:
        content = content.replace("\r\n", "\n").replace("\r", "\n")
    if declared := re.match(r'"?sep=(.)"?(?=\n)', content):
        return content[declared.end() :], delimiter or declared[1]
    sample = [line for line in content[:100_000].splitlines()[:300] if line.strip(' \t,;|"')]
    return content, delimiter or _guess_delimiter(sample)


def split_rows(text: str, delimiter: str, first_line: int = 1) -> tuple[list[int], list[tuple[str, ...]]]:
    """Each row's line and cells, however ragged the rows are."""
    reader = csv.reader(io.StringIO(text + "\n" * _LINES_IN_A_ROW), delimiter=delimiter, skipinitialspace=True)
    lines, rows = [], []
    last = 0  # the line on which the previous row ended
    try:
        for cells in reader:
            if reader.line_num - last > _LINES_IN_A_ROW:
                raise csv.Error("a quotation mark is not closed")
            if cells:
                lines.append(first_line + last)
                rows.append(tuple(cells))  # the garbage collector soon stops looking at a tuple
            last = reader.line_num
    except csv.Error as error:
        raise ValueError(f"row {first_line + last} is not valid CSV: {error}") from None
    return lines, rows


def _regular_columns(text: str, delimiter: str, count: int) -> list[ArrowArray] | None:
    """Arrow's much faster split, if the block is `count` lines of equally many cells."""
    arrow, parser = require("pyarrow", "data"), require("pyarrow.csv", "data")
    if not delimiter.isascii() or ('"' in text and (' "' in text or text.count('"') % 2)):
        return None
    if delimiter == " " and '"' not in text:  # columns aligned by runs of spaces
        if "  " in text:
            text = re.sub("  +", " ", text)
        text = text.replace("\n ", "\n").removeprefix(" ")
    elif delimiter == " ":
        return None
    data = text.encode()
    widest = text.count(delimiter, 0, text.find("\n")) + 1
    try:
        table = parser.read_csv(
            arrow.BufferReader(data),
            parser.ReadOptions(autogenerate_column_names=True, use_threads=False, block_size=len(data) + 1),
            parser.ParseOptions(
                delimiter=delimiter.replace("\0", "\x01"), newlines_in_values='"' in text, ignore_empty_lines=False
            ),
            parser.ConvertOptions(column_types={f"f{i}": arrow.string() for i in range(widest)}, check_utf8=False),
        )
    except arrow.ArrowInvalid:
        return None
    regular = len(table) == count and table.num_columns <= widest
    return [column.combine_chunks() for column in table.columns] if regular else None


def _block_end(content: str, start: int) -> int:
    """Where the block from `start` ends: at the first line end past its size that lies outside quotation marks."""
    first = end = content.find("\n", start + _BLOCK) + 1 or len(content)
    for _ in range(_LINES_IN_A_ROW):
        if content.find('"', start, end) < 0 or content.count('"', start, end) % 2 == 0:
            return end
        end = content.find("\n", end) + 1 or len(content)
    return first


def blocks(content: str, delimiter: str, advance: Callable[[float], None]) -> Iterator[RowBlock]:
    """The text in blocks of lines. Arrow splits the regular ones, and Python's `csv` the others."""
    start, line = 0, 1
    while start < len(content):
        end = _block_end(content, start)
        text = content[start:end].removesuffix("\n") + "\n"
        count = text.count("\n")
        if columns := _regular_columns(text, delimiter, count):
            yield RowBlock(np.arange(line, line + count, dtype=np.int32), columns)
        else:
            yield block_of_rows(*split_rows(text, delimiter, line))
        advance((end - start) / len(content))
        start, line = end, line + count
