"""The outcome of one statistical test."""

import dataclasses
import enum
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.types import AnyArray, Number
from jaxrisk.reporting.status import Check, each_text, first_failure
from jaxrisk.reporting.tables import Listed, Table, number

T = TypeVar("T")

INCONCLUSIVE = "inconclusive"
HEADER = ("statistic", "p-value", "verdict")


class Why(enum.IntEnum):
    """Why a test has no p-value. Each has its text in `_TEXTS`. From `INFINITE_LOSS` on, it is inconclusive."""

    NONE = 0
    NO_DAYS = enum.auto()
    NO_EXCEEDANCES = enum.auto()
    ALL_EXCEEDANCES = enum.auto()
    NO_NEIGHBOURS = enum.auto()
    FEW_EXCEEDANCES = enum.auto()
    FEW_DAYS = enum.auto()
    NO_SHORTFALL = enum.auto()
    NO_GAP = enum.auto()
    FEW_RATIOS = enum.auto()
    SAME_SCORES = enum.auto()
    BAD_SCORES = enum.auto()
    INFINITE_LOSS = enum.auto()
    BLINDED = enum.auto()


_TEXTS = {
    Why.NONE: "",
    Why.NO_DAYS: "undefined: no day has a forecast",
    Why.NO_EXCEEDANCES: "undefined: no exceedances",
    Why.ALL_EXCEEDANCES: "undefined: every day is an exceedance",
    Why.NO_NEIGHBOURS: "undefined: no two days in a row",
    Why.FEW_EXCEEDANCES: "undefined: fewer than 3 exceedances",
    Why.FEW_DAYS: "undefined: too few days",
    Why.NO_SHORTFALL: "undefined: ES is never positive and finite",
    Why.NO_GAP: "undefined: ES is never positive, finite and above VaR",
    Why.FEW_RATIOS: "undefined: fewer than 3 exceedances, or all alike",
    Why.SAME_SCORES: "undefined: the forecasts score alike on every day",
    Why.BAD_SCORES: "undefined: too few days, or a score is not finite",
    # For a test that cannot see a fault which the data show, so that not rejecting would mislead.
    Why.INFINITE_LOSS: f"{INCONCLUSIVE}: a loss is infinite",
    Why.BLINDED: (
        f"{INCONCLUSIVE}: ES looks too low, but a loss of {{:,.1f}} times ES inflates the test's own standard deviation"
    ),
}


class Statistic(NamedTuple):
    """A test as the device leaves it."""

    value: AnyArray
    why: AnyArray  # a `Why`, which is 0 if the test is defined
    degrees: AnyArray  # of freedom
    pvalue: AnyArray | None = None  # without one, the host takes the tail of the χ² law beyond `value`


def statistic_of(value: Array, degrees: Number, *checks: Check) -> Statistic:
    """Each check is a pair (condition, `Why`). The value is NaN unless all hold, and the first that fails says why."""
    why = first_failure(*checks)
    return Statistic(value=jnp.where(why == 0, value, jnp.nan), why=why, degrees=jnp.asarray(degrees, value.dtype))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Outcome(Listed):
    """A test's statistic and p-value. If it has no verdict on the data the p-value is NaN, and `reason` says why."""

    # Python's own numbers and strings for a lone series, and otherwise arrays.
    statistic: Any
    pvalue: Any
    reason: Any = ""
    reject: Any = False

    @property
    def defined(self) -> Any:
        return ~np.isnan(self.pvalue)

    def _table(self) -> Table:
        figures = np.broadcast_arrays(self.statistic, self.pvalue, self.reason, self.reject)
        outcomes = (Outcome(*of_series) for of_series in zip(*map(np.ravel, figures), strict=True))
        return Table(HEADER, [cells_of(outcome) for outcome in outcomes])


def cells_of(outcome: Outcome, rejection: str = "rejected") -> list[str]:
    """One series' row under `HEADER`."""
    verdict = outcome.reason or (rejection if outcome.reject else "not rejected")
    return [number(outcome.statistic, 4), number(outcome.pvalue, 3), verdict]


def outcome_of(test: Statistic, significance: float, largest_ratio: np.ndarray | None = None) -> Outcome:
    """From a statistic that has its p-value. The text of `Why.BLINDED` quotes the `largest_ratio` of loss to ES."""
    assert test.pvalue is not None
    reasons = each_text(lambda code: _TEXTS[Why(code)], np.asarray(test.why))
    blinded = test.why == Why.BLINDED
    if largest_ratio is not None and blinded.any():
        reasons[blinded] = list(map(_TEXTS[Why.BLINDED].format, largest_ratio[blinded]))
    return Outcome(test.value, test.pvalue, reason=reasons.astype(str), reject=test.pvalue < significance)


def shaped(figures: T, shape: tuple[int, ...]) -> T:
    """Every array with the series' shape; for a lone series, Python's own numbers and strings."""
    return jax.tree.map(lambda leaf: np.reshape(leaf, shape) if shape else np.asarray(leaf).item(), figures)
