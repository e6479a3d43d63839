"""Plain-text tables."""

import io
import math
from collections.abc import Iterable, Sequence
from typing import Any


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


def render(header: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "", note: str = "") -> str:
    """A table that is never wrapped or cut; columns of text are set left and the others right."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    cells = [[number(cell) for cell in row] for row in rows]
    table = Table(box=box.MARKDOWN, show_edge=False, pad_edge=False)
    for i, name in enumerate(header):
        wordy = any(row[i][:1].isalpha() and row[i] != "inf" for row in cells)
        table.add_column(Text(name), justify="left" if wordy else "right", no_wrap=True)
    for row in cells:
        table.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=10_000, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in [title, *text.getvalue().splitlines(), note] if line.strip())
