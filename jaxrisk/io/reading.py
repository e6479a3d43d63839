"""What the reader gives: the losses, and an account of what was read."""

import dataclasses
from typing import Any

from jaxrisk.data.inputs import warn

NO_ORDER = "in file order, which is not that of time"
_LOSSES = {  # held long, and held short
    "prices": ("minus the logarithm of a price over the one before", "the logarithm of a price over the one before"),
    "levels": ("the fall from one value to the next", "the rise from one value to the next"),
    "returns": ("minus the value, in its unit", "the value, in its unit"),
    "losses": ("the value, in its unit", "minus the value, in its unit"),
}


@dataclasses.dataclass(frozen=True)
class Reading:
    """`losses` is a pandas Series in time order. `account` holds the facts that a command states.

    For a portfolio, `assets` has the losses of one unit of each, and the account has their `weights`.
    """

    losses: Any
    account: dict[str, Any]
    notices: list[str]
    assets: Any = None

    def announced(self) -> "Reading":
        """Itself, once each notice has been given as a warning."""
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
        fields, shared = self.account["fields"], set(self.account["fields"].values())
        held = ", ".join(
            f"{weight:g} of {name!r}" + f" (from {fields[name]!r})" * (len(shared) > 1 and bool(fields[name]))
            for name, weight in self.account["weights"].items()
        )
        held += "".join(f", from {field!r}" for field in shared if field and len(shared) == 1)
        kind, is_short = self.account["kind"], self.account["short"]
        if kind in ("prices", "returns"):
            sign = "" if is_short else "minus "
            return f"{held}, rebalanced each period; a loss is {sign}the weighted sum of simple returns"
        parts = {"levels": ("falls", "rises"), "losses": ("losses", "losses, negated")}[kind][is_short]
        return f"{held}; a loss is the weighted sum of their {parts}"

    @property
    def loss(self) -> str:
        """A single series' loss in words."""
        return _LOSSES[self.account["kind"]][self.account["short"]]

    def __str__(self) -> str:
        facts, count = self.account, len(self.account.get("weights") or ())
        span = f"{facts['start']} to {facts['end']}" if facts["start"] else "no dates"
        part = f"table {facts['table']} of {facts['tables']}, " * (facts["tables"] > 1)
        part += "".join(f"{name} = {' or '.join(values)}, " for name, values in facts["where"].items())
        part += f"column {facts['column']!r}" if self.assets is None else f"{count} asset{'s' * (count > 1)}"
        text = (
            "Read {file}: {part} as {kind} ({kind_from}){side}, {span}, {order}; {rows} rows used, "
            "{rows_skipped} skipped with no value, {lines_ignored} other lines ignored."
        ).format(span=span, part=part, side=", held short" * facts["short"], **facts)
        return text + (
            f"\nA loss is {self.loss}." if self.assets is None else f"\nThe portfolio holds {self.holdings}."
        )
