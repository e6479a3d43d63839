"""Tables for people, in a terminal and in a notebook."""

import html
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax

from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import Module, is_traced, replace

_MOST_ROWS, _END_ROWS = 20, 5


def number(value: Any, digits: int = 5) -> str:
    if isinstance(value, str | bool):
        return value if isinstance(value, str) else "yes" if value else "no"
    if value is None or math.isnan(value):
        return "-"
    return f"{int(value)}" if abs(value) < 1e15 and value == int(value) else f"{value:.{digits}g}"


def with_error(value: float, error: float) -> str:
    """A figure to the second digit of its error, which follows in brackets: 10.309(22)."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 1e-9 * abs(value)):
        return number(value)
    decimals = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:.4g}({error:.2g})" if decimals > 9 else f"{value:.{decimals}f}({error * 10**decimals:.0f})"


def _side(cells: list[list[str]], column: int) -> Literal["left", "right"]:
    return "left" if any(row[column][:1].isalpha() and row[column] != "inf" for row in cells) else "right"


def render(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "", note: str = "") -> str:
    """A table that is never wrapped or cut; columns of text are set left and the others right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    cells = [[number(cell) for cell in row] for row in rows]
    table = Table(box=box.MARKDOWN, show_edge=False, pad_edge=False)
    for i, name in enumerate(header):
        table.add_column(Text(name), justify=_side(cells, i), no_wrap=True)
    for row in cells:
        table.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in [title, *text.getvalue().splitlines(), note] if line.strip())


class Table(NamedTuple):
    """A result as people read it. Of many rows the first and the last few are shown, unless it is `whole`."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""
    notes: Sequence[str] = ()
    whole: bool = False

    def _shown(self) -> Sequence[Sequence[Any]]:
        if self.whole or len(self.rows) <= _MOST_ROWS:
            return self.rows
        return [*self.rows[:_END_ROWS], ["..."] * len(self.header), *self.rows[-_END_ROWS:]]

    def text(self) -> str:
        return render(self.header, self._shown(), self.title, "\n".join(self.notes))

    def html(self) -> str:
        cells = [[number(cell) for cell in row] for row in self._shown()]
        sides = [_side(cells, i) for i in range(len(self.header))]

        def line(tag: str, row: Sequence[str]) -> str:
            parts = zip(row, sides, strict=True)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:{to}">{html.escape(s)}</{tag}>' for s, to in parts)
                + "</tr>"
            )

        table = f"<table><thead>{line('th', self.header)}</thead><tbody>{''.join(line('td', row) for row in cells)}"
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes if note)
        return f"<p><b>{html.escape(self.title)}</b></p>{table}</tbody></table>{notes}"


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


def table_of(result: Any) -> Table | None:
    leaves = jax.tree.leaves(result) if isinstance(result, Tabulated) else []
    if (
        not leaves
        or is_traced(leaves)
        or not all(hasattr(leaf, "__array__") or isinstance(leaf, float) for leaf in leaves)
    ):
        return None
    try:
        with standard_promotion():
            return result._table()
    except (TypeError, ValueError, IndexError):  # a tree map has made its leaves something else, such as their means
        return None


def tables_of(results: Mapping[str, Any]) -> list[Table] | None:
    """Results by name: one table if they are short and alike, or else each under its name. None if one has no table."""
    tables = {name: table for name, result in results.items() if (table := table_of(result)) is not None}
    if not tables or len(tables) < len(results):
        return None
    first, rows = next(iter(tables.values())), sum(len(table.rows) for table in tables.values())
    if rows > _MOST_ROWS or any(
        (table.header, table.title) != (first.header, first.title) for table in tables.values()
    ):
        return [replace(table, title=f"{name}: {table.title}") for name, table in tables.items()]
    notes = [
        note if all(note in other.notes for other in tables.values()) else f"{name}: {note}"
        for name, table in tables.items()
        for note in table.notes
    ]
    named = [[name, *row] for name, table in tables.items() for row in table.rows]
    return [Table(["name", *first.header], named, first.title, list(dict.fromkeys(notes)))]
