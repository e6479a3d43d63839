"""From a CSV or xlsx file to rows of text cells."""

import csv
import io
import re
import unicodedata
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from jaxrisk.io import text
from jaxrisk.io.numbers import is_number
from jaxrisk.numerics.extras import require


class Row(NamedTuple):
    line: int
    cells: list[str]

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """The rows that are not empty, without their trailing empty cells."""

    rows: list[Row]
    delimiter: str


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\u202a-\u202e\u2060]", "", unicodedata.normalize("NFKC", cell))
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def counts(cells: list[str]) -> bool:
    """Whether the cells are whole numbers that go up or down by one, as row numbers do."""
    return all(cell.isdecimal() for cell in cells) and {
        int(b) - int(a) for a, b in zip(cells, cells[1:], strict=False)
    } in ({1}, {-1})


def _delimiter(lines: list[str]) -> str:
    """The first candidate that splits most lines; NUL, which no line holds, for a single column."""
    numeric = [line for line in lines if re.search(r"\d", line)]
    for candidate in "\t;|, ":
        split = [cells for cells in csv.reader(numeric, delimiter=candidate, skipinitialspace=True) if len(cells) > 1]
        if len(split) <= len(numeric) / 2:
            continue
        whole_numbers = sum(is_number(clean(line)) for line in numeric) > 0.9 * len(numeric)
        headed = any(candidate in line.strip() for line in lines[:1] if not is_number(clean(line))) and candidate == ","
        if candidate in ", " and whole_numbers and not headed and not counts([cells[0] for cells in split[1:]]):
            continue  # the character is part of the numbers
        return candidate
    return "\0"


def _from_text(content: str, delimiter: str | None) -> tuple[list[Row], str]:
    declared = re.match(r'"?sep=(.)"?[\r\n]', content)
    sample = [line for line in content[:100_000].splitlines()[:300] if line.strip(' \t,;|"')]
    delimiter = delimiter or (declared[1] if declared else _delimiter(sample))
    reader = csv.reader(io.StringIO(content, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    last = 0
    try:
        for cells in reader:
            if reader.line_num - last > 5:
                raise csv.Error("a quotation mark is not closed")
            rows.append(Row(last + 1, cells))
            last = reader.line_num
    except csv.Error as error:
        raise ValueError(f"row {last + 1} is not valid CSV: {error}") from None
    return rows[bool(declared) :], delimiter


def _from_workbook(data: bytes, sheet: str | None) -> list[Row]:
    pandas, _ = require("pandas", "data"), require("openpyxl", "data")
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        sheets = (
            {}
            if size > text.SIZE_LIMIT
            else pandas.read_excel(
                io.BytesIO(data), None, header=None, dtype=object, na_filter=False, engine="openpyxl"
            )
        )
    except Exception:  # a broken workbook fails in zipfile, the XML parser or openpyxl, each in its own way
        raise ValueError(
            "the file is a zip archive but not a readable xlsx workbook; unpack it, or save it as CSV"
        ) from None
    text.require_small(size)
    filled = [name for name, frame in sheets.items() if len(frame) > 2] or list(sheets)[:1]
    if sheet not in sheets and (sheet is not None or len(filled) > 1):
        raise ValueError(f"pass --sheet with one of the workbook's sheets: {', '.join(map(repr, sheets))}")

    def as_text(value: Any) -> str:
        # In exponent form a stored 1.234 cannot be taken for a thousands separator.
        return f"{value:.17e}" if isinstance(value, float) and value % 1 else str(value)

    return [
        Row(i, list(map(as_text, cells)))
        for i, cells in enumerate(sheets[sheet or filled[0]].itertuples(index=False), 1)
    ]


def read_sheet(
    path: Path, encoding: str | None = None, delimiter: str | None = None, sheet: str | None = None
) -> Sheet:
    data = text.read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("the file is in Excel's old xls format; save it as xlsx or CSV")
    raw, delimiter = (
        (_from_workbook(data, sheet), "")
        if data.startswith(b"PK\x03\x04")
        else _from_text(text.decode(data, encoding), delimiter)
    )
    rows = []
    for line, cells in raw:
        cells = list(map(clean, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(line, cells))
    if not rows:
        raise ValueError("the file is empty")
    return Sheet(rows, delimiter)
