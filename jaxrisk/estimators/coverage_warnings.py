"""Warnings where concrete data show that an interval from the sample's own tail will not hold."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.columns import Columns
from jaxrisk.data.inputs import warn
from jaxrisk.measures.es import ES
from jaxrisk.measures.measure import LevelMeasure, Measure
from jaxrisk.reporting.named import OneOrNamed, parts_of

_FEWEST_BEYOND = 10  # a bootstrap needs more than this many losses beyond the level
_FEWEST_FOR_AN_INDEX = 100  # losses, to estimate the tail's shape from
_FALSE_ALARMS = 1e-3  # the chance that a call on exponential tails warns
_MOST_INSPECTED = 2**18  # numbers; further columns are left alone, so that a large call stays fast
# The largest loss's share of the sum of squares. Without a variance it is nearly always far above this.
_LEAST_SHARE = 0.01
_OPENING = "the interval will cover less than it claims"


class ObservedData(NamedTuple):
    """Concrete data. Unless they are `direct`, the measure is taken of something made from them, such as residuals."""

    columns: Columns
    direct: bool = True

    @property
    def losses(self) -> np.ndarray:
        """Of shape (rows, columns)."""
        return np.asarray(self.columns.values).reshape(len(self.columns.values), -1)

    @property
    def shortest(self) -> int:
        """The length of the shortest column that gives an estimate."""
        rows = len(self.columns.values)
        rules = self.columns.rules
        counts = (~np.isnan(self.losses)).sum(0) if rules.omit else np.array([rows])
        return int(counts[counts >= rules.fewest].min(initial=rows))


def warn_of_few_beyond(measures: OneOrNamed[Measure], data: ObservedData) -> bool:
    """Warn if a bootstrap of empirical measures has few losses beyond a level. Returns whether it has warned."""
    for measure in parts_of(measures):
        if not isinstance(measure, LevelMeasure):
            continue
        beyond = data.shortest * (1 - np.max(measure.level))
        if beyond <= _FEWEST_BEYOND + 1e-6:
            warn(
                f"{_OPENING}: only {beyond:.3g} of the {data.shortest:,} losses lie beyond the level, and no "
                "resample holds a larger one than the sample; use Empirical, or draw from a fitted tail with "
                "Bootstrap(..., tail=0.1)"
            )
            return True
    return False


def _lacks_variance(column: np.ndarray, critical: float) -> bool:
    """Whether the moment estimator of the tail's shape is significantly positive, and above ½ where the variance ends.

    It uses the first two moments of the log excesses of the largest losses, which are measured from the median.

    Reference:
        Dekkers, Einmahl and de Haan (1989), A moment estimator for the index of an extreme-value distribution.
    """
    x = column[np.isfinite(column)].astype(float)
    if len(x) < _FEWEST_FOR_AN_INDEX:
        return False
    x -= x.mean()
    if not x.max() ** 2 > _LEAST_SHARE * (x * x).sum():
        return False
    count = min(len(x) // 10, int(4 * math.sqrt(len(x))))
    x.partition([len(x) // 2, len(x) - count - 1])
    largest = x[-count - 1 :] - x[len(x) // 2]
    if not 0 < largest[0] < largest[1:].min() < largest.max():
        return False
    logs = np.log(largest[1:] / largest[0])
    shape = logs.mean() + 1 - 0.5 * (logs**2).mean() / logs.var()
    return bool(shape > max(0.5, critical / math.sqrt(count)))


def warn_of_heavy_tail(measures: OneOrNamed[Measure], data: ObservedData) -> None:
    """For empirical measures. A quantile needs no variance, and of a user's measure nothing is known."""
    if not data.direct:
        return
    if all(is_user_defined(type(measure)) or measure.is_quantile for measure in parts_of(measures)):
        return
    rows = len(data.losses)
    most_columns = max(min(_MOST_INSPECTED // rows, 64), 1)
    inspected = data.losses[:, :most_columns].T
    critical = NormalDist().inv_cdf(1 - _FALSE_ALARMS / len(inspected))  # with Bonferroni's correction
    with np.errstate(all="ignore"):
        heavy = next((i for i, column in enumerate(inspected) if _lacks_variance(column, critical)), None)
    if heavy is not None:
        where = f" in column {heavy}" if data.losses.shape[1] > 1 else ""
        warn(
            f"{_OPENING}: the largest losses{where} suggest an infinite variance, under which a mean over the tail "
            "never becomes normal; use PeaksOverThreshold or PlugIn with interval='rstar'"
        )


def warn_of_steps(measures: OneOrNamed[Measure]) -> None:
    """For the delta interval of a law of counts."""
    if any(isinstance(measure, ES) for measure in parts_of(measures)):
        warn(
            f"{_OPENING}: the slope of a count's ES jumps wherever its VaR moves to the next whole number; "
            "use maximum likelihood with interval='profile'"
        )
