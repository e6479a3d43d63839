"""From a file of any supported format to its grid of cells."""

import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.files import delimited
from jaxrisk.io.files.archives import read_bytes
from jaxrisk.io.options import Options
from jaxrisk.io.parsing import text
from jaxrisk.io.parsing.arrow import ArrowArray
from jaxrisk.io.parsing.grid import Grid, RowBlock, block_of_rows

Advance = Callable[[float], None]  # is told each share of the file that has been read
Sheets = dict[str, tuple[int, Iterator[Sequence[object]]]]  # by name, the stated number of rows and the rows


@contextlib.contextmanager
def _quietly(what: str) -> Iterator[None]:
    """Silence a library's warnings about styles and the like, and turn its many kinds of failure into one error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            yield
        except (ImportError, MemoryError):
            raise
        except Exception:
            raise ValueError(f"the file is not a readable {what}; download it again, or save it as CSV") from None


def _xlsx_sheets(data: bytes) -> Sheets:
    book = require("openpyxl", "data").load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    sheets = {}
    for sheet in book.worksheets:
        stated = sheet.max_row or 0
        sheet.reset_dimensions()  # some programs state too few rows
        sheets[sheet.title] = stated, sheet.iter_rows(values_only=True)
    return sheets


def _xls_sheets(data: bytes) -> Sheets:
    xlrd = require("xlrd", "data")
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        return {xlrd.XL_CELL_ERROR: "#N/A", xlrd.XL_CELL_BOOLEAN: bool(cell.value)}.get(cell.ctype, cell.value)

    return {sheet.name: (sheet.nrows, (list(map(value, row)) for row in sheet.get_rows())) for sheet in book.sheets()}


def _as_text(value: object) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    written = repr(value).removesuffix(".0")
    if re.search(r"\.\d{3}$", written):
        written += "0"  # so that the point of a stored 1.234 cannot pass for a thousands separator
    return written


def _workbook(data: bytes, wanted: str | None, advance: Advance) -> Iterator[RowBlock]:
    """The rows of the `wanted` sheet, or else of the only sheet with more than two rows."""
    if data.startswith(b"PK"):
        what, load = "xlsx workbook", _xlsx_sheets
    else:
        what, load = "xls workbook", _xls_sheets
    with _quietly(what):
        sheets = load(data)
        rest = {
            name: ((line, row) for line, row in enumerate(rows, 1) if any(map(_as_text, row)))
            for name, (_, rows) in sheets.items()
        }
        heads = {name: list(itertools.islice(rows, 3)) for name, rows in rest.items()}
        filled = [name for name, head in heads.items() if len(head) > 2] or [next(iter(sheets))]
    if wanted not in sheets and (wanted is not None or len(filled) > 1):
        raise ValueError(f"pass --sheet with one of the workbook's sheets: {', '.join(map(repr, sheets))}")
    name = wanted or filled[0]
    size = 0
    remaining = itertools.chain(heads[name], rest[name])
    while True:
        with _quietly(what):
            batch = {line: list(map(_as_text, row)) for line, row in itertools.islice(remaining, 2000)}
        if not batch:
            return
        size += sum(len(row) + sum(map(len, row)) for row in batch.values())  # one stored string can fill many cells
        text.require_small(size)
        yield block_of_rows(list(batch), list(batch.values()))
        advance(len(batch) / max(sheets[name][0], max(batch)))


def _expanded_size(column: ArrowArray) -> int:
    """Repeated text is stored once, so a Parquet file's stated size is not all."""
    compute = require("pyarrow.compute", "data")
    if not hasattr(column, "dictionary") or "string" not in str(column.type):
        return column.nbytes
    return compute.sum(compute.binary_length(column.dictionary).take(column.indices)).as_py() or 0


def _parquet_text(column: ArrowArray, pandas_type: str) -> ArrowArray:
    """The column as strings. pandas stores a period as a count, which must be made a date to be recognised as one."""
    arrow = require("pyarrow", "data")
    if pandas_type.startswith("period["):
        counts = getattr(column, "storage", column).fill_null(np.iinfo(np.int64).min).to_numpy()
        column = arrow.array(require("pandas", "data").arrays.PeriodArray(counts, dtype=pandas_type).to_timestamp())
    return column.cast(arrow.string()).fill_null("")


def _parquet(data: bytes, advance: Advance) -> Iterator[RowBlock]:
    """The header is row 1, as in the same table saved as CSV, and a pandas index comes first."""
    arrow, parquet = require("pyarrow", "data"), require("pyarrow.parquet", "data")
    with _quietly("Parquet file"):
        schema = parquet.read_schema(arrow.BufferReader(data))
        metadata = parquet.read_metadata(arrow.BufferReader(data))
        text_columns = [field.name for field in schema if str(field.type).endswith("string")]
        file = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=text_columns)
        pandas_metadata = schema.pandas_metadata or {}
        index = pandas_metadata.get("index_columns", [])
        types = {
            column.get("field_name"): str(column.get("numpy_type")) for column in pandas_metadata.get("columns", [])
        }
        names = [
            field.name
            for field in sorted(schema, key=lambda field: field.name not in index)
            if not arrow.types.is_nested(field.type) and "binary" not in str(field.type)
        ]
        stated_size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        batches = file.iter_batches(10_000, columns=names, use_threads=False)
    text.require_small(max(stated_size, metadata.num_rows * len(names)))
    yield block_of_rows([1], [[re.sub(r"__index_level_\d+__", "index", name) for name in names]])
    line, size = 2, 0
    while True:
        with _quietly("Parquet file"):
            batch = next(batches, None)
            if batch is None:
                return
            size += sum(map(_expanded_size, batch.columns))
        text.require_small(size)
        with _quietly("Parquet file"):
            columns = [_parquet_text(batch[name], types.get(name, "")) for name in names]
        yield RowBlock(np.arange(line, line + len(batch), dtype=np.int32), columns)
        line += len(batch)
        advance(len(batch) / metadata.num_rows)


def read_grid(path: Path, options: Options, advance: Advance) -> Grid:
    """The format is told by the file's first bytes, whatever its name: xlsx or xls, Parquet, or else delimited text."""
    data, sheet = read_bytes(path, options.sheet)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return Grid(_workbook(data, sheet, advance))
    if data.startswith(b"PAR1"):
        return Grid(_parquet(data, advance), headed=True)
    content, delimiter = delimited.dialect(text.decode(data, options.encoding), options.delimiter)
    blocks = delimited.blocks(content, delimiter, advance)
    del data, content  # so that the text is freed as soon as it is split
    return Grid(blocks, delimiter)
