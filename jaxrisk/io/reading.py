"""What the reader gives: the losses, and an account of what was read."""

import dataclasses
from typing import TYPE_CHECKING, NotRequired, TypedDict

from jaxrisk.data.inputs import warn

if TYPE_CHECKING:
    import pandas as pd

NO_ORDER = "in file order, which is not that of time"
_LOSSES = {  # held long, and held short
    "prices": ("minus the logarithm of a price over the one before", "the logarithm of a price over the one before"),
    "levels": ("the fall from one value to the next", "the rise from one value to the next"),
    "returns": ("minus the value, in its unit", "the value, in its unit"),
    "losses": ("the value, in its unit", "minus the value, in its unit"),
}


class Account(TypedDict):
    """What was read. It is `attrs["input"]` of the losses, and "input" in a command's JSON."""

    file: str
    table: int  # which one, from 1
    tables: int
    where: dict[str, list[str]]
    column: str
    kind: str
    kind_from: str  # how the kind is known
    short: bool
    start: str | None
    end: str | None
    order: str
    rows: int
    rows_skipped: int  # rows of the table without a value
    lines_ignored: int  # titles, notes, totals and other tables
    # For a portfolio only, by asset:
    weights: NotRequired[dict[str, float]]
    fields: NotRequired[dict[str, str]]  # such as "Close"
    days_dropped: NotRequired[dict[str, list[str]]]


@dataclasses.dataclass(frozen=True)
class Reading:
    """`losses` is a pandas Series in time order. `account` holds the facts that a command states.

    For a portfolio, `assets` has the losses of one unit of each, and the account has their `weights`.
    """

    losses: "pd.Series"
    account: Account
    notices: list[str]
    assets: "pd.DataFrame | None" = None

    def announced(self) -> "Reading":
        """Give each notice as a warning, and return the reading."""
        for notice in self.notices:
            warn(notice)
        return self

    def require_time_order(self) -> None:
        if self.account["order"] == NO_ORDER:
            raise ValueError(
                "the rows share their dates and are not in time order, which this method needs; "
                "pass --repeated all to sort them by date, or give each row a date of its own"
            )

    @property
    def holdings(self) -> str:
        """A portfolio in words."""
        fields = self.account["fields"]
        distinct_fields = set(fields.values())
        entries = []
        for name, weight in self.account["weights"].items():
            entry = f"{weight:g} of {name!r}"
            if len(distinct_fields) > 1 and fields[name]:
                entry += f" (from {fields[name]!r})"
            entries.append(entry)
        if len(distinct_fields) == 1:  # a field that all assets share is named once
            entries += [f"from {field!r}" for field in distinct_fields if field]
        held = ", ".join(entries)
        kind, is_short = self.account["kind"], self.account["short"]
        if kind in ("prices", "returns"):
            sign = "" if is_short else "minus "
            return f"{held}, rebalanced each period; a loss is {sign}the weighted sum of simple returns"
        terms = {"levels": ("falls", "rises"), "losses": ("losses", "losses, negated")}[kind][is_short]
        return f"{held}; a loss is the weighted sum of their {terms}"

    @property
    def loss(self) -> str:
        """A single series' loss in words."""
        return _LOSSES[self.account["kind"]][self.account["short"]]

    def __str__(self) -> str:
        facts = self.account
        source = []
        if facts["tables"] > 1:
            source.append(f"table {facts['table']} of {facts['tables']}")
        source += [f"{name} = {' or '.join(values)}" for name, values in facts["where"].items()]
        if self.assets is None:
            source.append(f"column {facts['column']!r}")
            meaning = f"A loss is {self.loss}."
        else:
            count = len(facts["weights"])
            source.append(f"{count} assets" if count > 1 else f"{count} asset")
            meaning = f"The portfolio holds {self.holdings}."
        span = f"{facts['start']} to {facts['end']}" if facts["start"] else "no dates"
        side = ", held short" if facts["short"] else ""
        return (
            f"Read {facts['file']}: {', '.join(source)} as {facts['kind']} ({facts['kind_from']}){side}, {span}, "
            f"{facts['order']}; {facts['rows']} rows used, {facts['rows_skipped']} skipped with no value, "
            f"{facts['lines_ignored']} other lines ignored.\n{meaning}"
        )
