"""The outcome of one statistical test."""

from typing import Any, NamedTuple

import numpy as np


class Outcome(NamedTuple):
    """A test's statistic and p-value. If it is undefined on the data both are NaN, and `note` says why."""

    statistic: Any
    pvalue: Any
    note: Any = ""
    reject: Any = False

    @property
    def defined(self) -> Any:
        return ~np.isnan(self.pvalue)


def undefined(reason: str) -> Outcome:
    return Outcome(np.nan, np.nan, f"undefined: {reason}")


def chi_squared(statistic: float, degrees: int) -> Outcome:
    from scipy.special import chdtrc

    statistic = max(float(statistic), 0.0)
    return Outcome(statistic, float(chdtrc(degrees, statistic)))


def judged(outcome: Outcome, significance: float) -> Outcome:
    return outcome._replace(reject=bool(outcome.pvalue < significance))
