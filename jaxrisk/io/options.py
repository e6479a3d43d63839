"""What the reader can be told. This file imports nothing heavy, so the command line can list the choices."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Integral

ORDERS = ("ymd", "dmy", "mdy")
KINDS = ("prices", "returns", "losses", "levels")
DECIMALS = (".", ",")
REPEATS = ("first", "last", "all")

Where = str | Sequence[str] | Mapping[str, object]
Codes = str | float | Sequence[str | float]


def _listed(value: object) -> list[str]:
    several = isinstance(value, list | tuple | set)
    return [] if value is None else list(map(str, value)) if several else [str(value)]  # type: ignore[call-overload]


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

    def __post_init__(self) -> None:
        for name, choices in (("kind", KINDS), ("date_order", ORDERS), ("decimal", DECIMALS), ("repeated", REPEATS)):
            if getattr(self, name) not in (None, *choices):
                raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {getattr(self, name)!r}")
        if self.table is not None and not (isinstance(self.table, Integral) and self.table >= 1):
            raise ValueError(f"--table must be a whole number from 1, not {self.table!r}")
        self.delimiter = "\t" if self.delimiter in ("tab", r"\t") else self.delimiter
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ValueError(f"--delimiter must be one character between cells, or 'tab', not {self.delimiter!r}")

    @property
    def codes(self) -> list[str]:
        return _listed(self.missing)

    @property
    def conditions(self) -> dict[str, list[str]]:
        """For each column named in `where`, the values to keep."""
        if isinstance(self.where, Mapping):
            return {str(name): _listed(values) for name, values in self.where.items()}
        found: dict[str, list[str]] = {}
        for condition in _listed(self.where):
            name, equals, value = condition.partition("=")
            if not (name and equals):
                raise ValueError(f"--where must be written NAME=VALUE, not {condition!r}")
            found.setdefault(name.strip(), []).append(value.strip())
        return found
