"""What the reader can be told. This file imports nothing heavy, so the command line can list the choices."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from numbers import Integral, Real

ORDERS = ("ymd", "dmy", "mdy")
KINDS = ("prices", "returns", "losses", "levels")
DECIMALS = (".", ",")
REPEATS = ("first", "last", "all")

Where = str | Sequence[str] | Mapping[str, object]
Weights = str | Mapping[str, float]
Codes = str | float | Sequence[str | float]


# One entry of --weights: a name, a number and perhaps a percent sign. A comma before bare digits would be a decimal
# comma, so it does not end an entry.
_WEIGHT = re.compile(
    r"\s*([^,\s].*?)\s*=\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%?)\s*(?:,(?!\s*\d+\s*(?:,|$))|$)"
)


def _listed(value: object) -> list[str]:
    """None, one value or several, as a list of strings."""
    if value is None:
        return []
    if isinstance(value, list | tuple | set):
        return list(map(str, value))
    return [str(value)]


def _parse_weights(text: str) -> list[tuple[str, float]]:
    """The names and weights in NAME=0.6,NAME=40%; none if any of the text is not of that form."""
    pairs = []
    end = 0
    while entry := _WEIGHT.match(text, end):
        end = entry.end()
        name, number, percent = entry.groups()
        pairs.append((name, float(number) / (100 if percent else 1)))
    if text[end:].strip() or any(re.search(r"=.*,", name) for name, _ in pairs):
        return []
    return pairs


def positions_in(weights: Weights) -> dict[str, float]:
    """From a mapping, or from NAME=0.6,NAME=0.4. A name may hold commas, and end in =X or =F as Yahoo's symbols do."""
    pairs = []
    if isinstance(weights, str):
        pairs = _parse_weights(weights)
    elif hasattr(weights, "items"):
        pairs = [(str(name), value) for name, value in weights.items()]
    if not pairs or not all(isinstance(value, Real) and math.isfinite(value) for _, value in pairs):
        raise ValueError(f"--weights must be written NAME=0.6,NAME=0.4, with a decimal point; not {weights!r}")
    if len(dict(pairs)) < len(pairs) or not any(value for _, value in pairs):
        raise ValueError("--weights must name each asset once, and not all weights may be zero")
    return {name: float(value) for name, value in pairs}


@dataclasses.dataclass
class Options:
    """One field for each flag."""

    column: str | int | None = None
    kind: str | None = None
    short: bool = False
    table: int | None = None
    where: Where | None = None
    missing: Codes | None = None
    date_order: str | None = None
    decimal: str | None = None
    repeated: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    weights: Weights | None = None

    def __post_init__(self) -> None:
        for name, choices in (("kind", KINDS), ("date_order", ORDERS), ("decimal", DECIMALS), ("repeated", REPEATS)):
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {getattr(self, name)!r}")
        if self.table is not None and not (isinstance(self.table, Integral) and self.table >= 1):
            raise ValueError(f"--table must be a whole number from 1, not {self.table!r}")
        if self.delimiter in ("tab", r"\t"):
            self.delimiter = "\t"
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"--delimiter must be one character between cells, or 'tab', not {self.delimiter!r}")

    @property
    def codes(self) -> list[str]:
        """The user's codes for a missing value."""
        return _listed(self.missing)

    @property
    def conditions(self) -> dict[str, list[str]]:
        """For each column named in `where`, the values to keep."""
        if isinstance(self.where, Mapping):
            return {str(name): _listed(values) for name, values in self.where.items()}
        wanted: dict[str, list[str]] = {}
        for condition in _listed(self.where):
            name, equals, value = condition.partition("=")
            if not (name and equals):
                raise ValueError(f"--where must be written NAME=VALUE, not {condition!r}")
            wanted.setdefault(name.strip(), []).append(value.strip())
        return wanted
