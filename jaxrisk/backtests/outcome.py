"""The outcome of one statistical test."""

import dataclasses
from typing import Any

import jax
import numpy as np

INCONCLUSIVE = "inconclusive"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """A test's statistic and p-value. If it has no verdict on the data the p-value is NaN, and `reason` says why."""

    statistic: Any
    pvalue: Any
    reason: Any = ""
    reject: Any = False

    @property
    def defined(self) -> Any:
        return ~np.isnan(self.pvalue)


def undefined(reason: str) -> Outcome:
    return Outcome(np.nan, np.nan, f"undefined: {reason}")


def inconclusive(statistic: float, reason: str) -> Outcome:
    """For a test that cannot see a fault which the data show, so that not rejecting would mislead."""
    return Outcome(statistic, np.nan, f"{INCONCLUSIVE}: {reason}")


def chi_squared(statistic: float, degrees: int) -> Outcome:
    from scipy.special import chdtrc

    statistic = max(float(statistic), 0.0)
    return Outcome(statistic, float(chdtrc(degrees, statistic)))


def judged(outcome: Outcome, significance: float) -> Outcome:
    return dataclasses.replace(outcome, reject=bool(outcome.pvalue < significance))
