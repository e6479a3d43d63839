"""Stopping a study once its Monte Carlo errors are small enough.

The errors are looked at after fixed counts of replications, so where a study stops depends on its results alone. The
first count is large enough for an error to be estimated well, and each is a quarter above the one before.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxrisk.data.constraints import POSITIVE, checked
from jaxrisk.data.inputs import one_of, warn
from jaxrisk.studies.statistics import medians, tally
from jaxrisk.studies.statistics.summary import Summary, needs_replications

_FIRST_COUNT = 1000
_STEP = 100  # counts are rounded up to this


def checked_targets(until: Mapping[str, float], summary_only: bool) -> dict[str, float]:
    if not isinstance(until, Mapping) or not until:
        raise TypeError(f"until must name statistics and their largest errors, as in {{'bias': 0.01}}; got {until!r}")
    for name, target in until.items():
        one_of(name, "a statistic in until", (*tally.WITH_ERRORS, *medians.NAMES))
        checked(target, f"until[{name!r}]", POSITIVE, scalar=True)
        if summary_only and name in medians.NAMES:
            raise ValueError(needs_replications(name))
    return {name: float(target) for name, target in until.items()}


def rounds(rows: range) -> Iterator[range]:
    """The replications between one look and the next."""
    done, count = 0, _FIRST_COUNT
    while done < len(rows):
        yield rows[done:count]
        done, count = count, -(-5 * count // (4 * _STEP)) * _STEP


def largest_errors(summary: Summary, names: Mapping[str, float]) -> dict[str, float]:
    """Of each statistic, over the estimators and the cells in which it has a finite error."""
    largest = {}
    for name in names:
        errors = np.array([statistics[f"{name}_mcse"] for statistics in summary.values()])
        if not np.isfinite(errors).any():
            raise ValueError(f"until names {name!r}, which is nowhere finite; it may need a truth, or stderr=True")
        largest[name] = errors[np.isfinite(errors)].max().item()
    return largest


def is_reached(summary: Summary, targets: Mapping[str, float]) -> bool:
    return all(error <= targets[name] for name, error in largest_errors(summary, targets).items())


def warn_if_short(summary: Summary, targets: Mapping[str, float]) -> None:
    """Say which targets a finished study has not met."""
    for name, error in largest_errors(summary, targets).items():
        if error > targets[name]:
            warn(f"the Monte Carlo error of {name} is still {error:.2g}, above {targets[name]:g}; raise replications")
        if infinite := [estimator for estimator, statistics in summary.items() if np.isinf(statistics[name]).any()]:
            warn(f"{name} is infinite for {', '.join(infinite)} in some cells, which until has therefore left out")
