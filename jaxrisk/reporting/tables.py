"""Tables for people, in a terminal and in a notebook."""

import html
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax

from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import Module, is_traced, replace

_MOST_ROWS = 20  # a longer table is abridged
_END_ROWS = 5  # the rows that an abridged table shows at each end


def number(value: Any, digits: int = 5) -> str:
    """The text of a cell, which holds a string, a bool, None, or a number of any kind."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or math.isnan(value):
        return "-"
    if abs(value) < 1e15 and value == int(value):
        return f"{int(value)}"
    return f"{value:.{digits}g}"


def with_error(value: float, error: float) -> str:
    """A figure to the second digit of its error, which follows in brackets: 10.309(22)."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 1e-9 * abs(value)):
        return number(value)
    decimals = max(1 - math.floor(math.log10(error)), 0)
    if decimals > 9:
        return f"{value:.4g}({error:.2g})"
    return f"{value:.{decimals}f}({error * 10**decimals:.0f})"


def _alignment(cells: list[list[str]], column: int) -> Literal["left", "right"]:
    holds_text = any(row[column][:1].isalpha() and row[column] != "inf" for row in cells)
    return "left" if holds_text else "right"


def render(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "", note: str = "") -> str:
    """A table that is never wrapped or cut; columns of text are set left and the others right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    cells = [[number(cell) for cell in row] for row in rows]
    table = RichTable(box=box.MARKDOWN, show_edge=False, pad_edge=False)
    for i, name in enumerate(header):
        table.add_column(Text(name), justify=_alignment(cells, i), no_wrap=True)
    for row in cells:
        table.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    lines = [title, *text.getvalue().splitlines(), note]
    return "\n".join(line.rstrip() for line in lines if line.strip())


class Table(NamedTuple):
    """A result as people read it. Of many rows the first and the last few are shown, unless it is `whole`."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    title: str = ""
    notes: Sequence[str] = ()
    whole: bool = False

    def _shown(self) -> Sequence[Sequence[object]]:
        if self.whole or len(self.rows) <= _MOST_ROWS:
            return self.rows
        return [*self.rows[:_END_ROWS], ["..."] * len(self.header), *self.rows[-_END_ROWS:]]

    def text(self) -> str:
        return render(self.header, self._shown(), self.title, "\n".join(self.notes))

    def html(self) -> str:
        cells = [[number(cell) for cell in row] for row in self._shown()]
        alignments = [_alignment(cells, i) for i in range(len(self.header))]

        def table_row(tag: str, row: Sequence[str]) -> str:
            elements = (
                f'<{tag} style="text-align:{alignment}">{html.escape(cell)}</{tag}>'
                for cell, alignment in zip(row, alignments, strict=True)
            )
            return f"<tr>{''.join(elements)}</tr>"

        head = table_row("th", self.header)
        body = "".join(table_row("td", row) for row in cells)
        title = f"<p><b>{html.escape(self.title)}</b></p>"
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes if note)
        return f"{title}<table><thead>{head}</thead><tbody>{body}</tbody></table>{notes}"


class Listed:
    """A result on the host, which prints every row of its `_table()`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        return replace(self._table(), whole=True).text()

    def _repr_html_(self) -> str:
        return replace(self._table(), whole=True).html()


class Tabulated:
    """A pytree that prints as its `_table()`; but as its fields while it is traced, or holds JAX's placeholders."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __repr__(self) -> str:
        table = table_of(self)
        return Module.__repr__(self) if table is None else table.text()  # type: ignore[arg-type]

    def _repr_html_(self) -> str | None:
        table = table_of(self)
        return None if table is None else table.html()


def table_of(result: object) -> Table | None:
    """The table of a `Tabulated` result whose leaves are concrete numbers; None for anything else."""
    if not isinstance(result, Tabulated):
        return None
    leaves = jax.tree.leaves(result)
    if not leaves or is_traced(leaves):
        return None
    if not all(hasattr(leaf, "__array__") or isinstance(leaf, float) for leaf in leaves):
        return None
    try:
        with standard_promotion():
            return result._table()
    except (TypeError, ValueError, IndexError):  # a tree map has made its leaves something else, such as their means
        return None


def tables_of(results: Mapping[str, object]) -> list[Table] | None:
    """Results by name: one table if they are short and alike, or else each under its name. None if one has no table."""
    tables = {name: table for name, result in results.items() if (table := table_of(result)) is not None}
    if not tables or len(tables) < len(results):
        return None
    first = next(iter(tables.values()))
    is_short = sum(len(table.rows) for table in tables.values()) <= _MOST_ROWS
    are_alike = all((table.header, table.title) == (first.header, first.title) for table in tables.values())
    if not (is_short and are_alike):
        return [replace(table, title=f"{name}: {table.title}") for name, table in tables.items()]
    # A note that all results have is printed once, without a name.
    notes = [
        note if all(note in other.notes for other in tables.values()) else f"{name}: {note}"
        for name, table in tables.items()
        for note in table.notes
    ]
    rows = [[name, *row] for name, table in tables.items() for row in table.rows]
    return [Table(header=["name", *first.header], rows=rows, title=first.title, notes=list(dict.fromkeys(notes)))]
