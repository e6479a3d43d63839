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


def _largest_error(summary: Summary, name: str) -> float:
    """Over the estimators and the cells in which the statistic has a finite error; 0 if there are none."""
    errors = np.array([statistics[f"{name}_mcse"] for statistics in summary.values()])
    return errors[np.isfinite(errors)].max(initial=0).item()


def is_reached(summary: Summary, targets: Mapping[str, float]) -> bool:
    return all(_largest_error(summary, name) <= target for name, target in targets.items())


def warn_if_short(summary: Summary, targets: Mapping[str, float]) -> None:
    """Say which targets a finished study has not met, or could not look at."""
    for name, target in targets.items():
        if (error := _largest_error(summary, name)) > target:
            warn(f"the Monte Carlo error of {name} is still {error:.2g}, above {target:g}; raise replications")
        if unknown := [key for key, statistics in summary.items() if not np.isfinite(statistics[f"{name}_mcse"]).all()]:
            warn(
                f"until has left out the cells in which {name} has no finite error for {', '.join(unknown)}: it may "
                "need a truth or stderr=True, or some estimates are infinite, which the medians survive"
            )
