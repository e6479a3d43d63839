"""The measure of the sample itself."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.data.sample import Sample, Sizes
from jaxrisk.estimators.coverage_warnings import ObservedData, warn_of_heavy_tail
from jaxrisk.estimators.estimator import MeasureEstimator, Sliding, Work
from jaxrisk.measures.measure import Measure, measure_of, ranks_of
from jaxrisk.numerics.order.ranked import Rank, Ranks, ResampledRanks, SampleRanks, deepest
from jaxrisk.numerics.order.sliding import over_windows
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import OneOrNamed, checked_each, each, parts_of
from jaxrisk.reporting.status import Status, first_failure, with_status
from jaxrisk.results.estimate import Estimate, Estimates, blamed_on, estimate_of

_LARGEST_RESAMPLED_TAILS = 2**24  # elements; beyond this, resample in chunks
_DEEPEST_SLIDING_TAIL = 512  # beyond this, selecting in each window alone is faster


def _checked(measure: object) -> Measure:
    if not isinstance(measure, Measure):
        raise TypeError(
            f"measure must be a measure such as VaR(0.99), got {measure!r}; "
            "Bootstrap gives a standard error for any other function of a sample"
        )
    return measure


def _from_ranks(measure: Measure, ranks: Ranks, errors: bool, sample: Sample | None = None) -> Estimate:
    estimate = measure.estimate_from_ranks(ranks, sample) if errors else estimate_of(measure.of_ranks(ranks))
    # An order statistic is NaN only if the sample holds one; interpolating between two may also give inf − inf.
    missing = jnp.isnan(ranks.at(measure.ranks(ranks.n, errors)[0]))
    return with_status(
        estimate, first_failure((~missing, Status.HOLDS_NAN), (~jnp.isnan(estimate.value), Status.HOLDS_INF))
    )


class Empirical(MeasureEstimator):
    """The measure of the sample, with the standard error √(Σ influence²)/n from its influence function.

    The losses are assumed independent. For VaR, `interval` lies between two order statistics and holds for every law;
    an end is infinite if the sample is too small to bound it. For other measures it is Student's interval, lengthened
    on the skewed side. `stderr` is inf where the level lies beyond the sample. A concrete call warns if the
    losses seem to have no variance, which every measure but VaR needs.

    Args:
        measure: a `Measure`, or a dict of them.

    Returns:
        An estimator, called as in `Estimator.__call__`, with `weights=` or `likelihood_ratios=`, and `nan_policy=`, on
        losses that are positive and on axis 0. It gives an `Estimate` with the columns' shape, or a dict of them for a
        dict of measures.

    >>> import jaxrisk as risk
    >>> estimate = risk.Empirical(risk.VaR(0.9))(range(1, 101))
    >>> print(estimate.value, *estimate.interval(0.95))
    90.0 84.0 96.0

    Reference:
        Hampel (1974), The influence curve and its role in robust estimation.
    """

    takes_ratios = True

    def __init__(self, measure: Measure | Mapping[str, Measure]) -> None:
        self.measure = checked_each(_checked, measure, "measure")

    def _depth(self, n: np.ndarray, errors: bool) -> int | None:
        """How many of the largest losses decide all the measures; None unless each goes by order statistics."""
        wanted = [ranks_of(measure, n, errors) for measure in parts_of(self.measure)]
        return deepest(n, sum(wanted, ())) if all(wanted) else None

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        def ranks_for(measure: Measure) -> tuple[Rank, ...]:
            return () if sample.is_weighted else ranks_of(measure, Sizes.of(sample).n, errors)

        by_measure = each(ranks_for, self.measure)
        wanted = sum(parts_of(by_measure), ())
        ranks = SampleRanks(sample, wanted) if wanted else None

        def of_measure(measure: Measure, measure_ranks: tuple[Rank, ...]) -> Estimate:
            if ranks is not None and measure_ranks:
                return _from_ranks(measure, ranks, errors, sample)
            estimate = measure.estimate_from(sample) if errors else estimate_of(measure_of(measure, sample))
            return blamed_on(estimate, sample.values)

        return each(of_measure, self.measure, by_measure)

    def check_interval(self, evidence: ObservedData) -> None:
        warn_of_heavy_tail(self.measure, evidence)

    def work(self, shape: tuple[int, ...]) -> Work:
        uses_ranks = self._depth(np.asarray(shape[0]), False) is not None
        size = shape[0] if uses_ranks else 4 * shape[0]
        return Work(size, size)

    def resampled_values(self, sample: Sample, stream: Stream, count: int) -> OneOrNamed[Array] | None:
        depth = None if sample.is_weighted else self._depth(Sizes.of(sample).n, False)
        if depth is None or depth * count > _LARGEST_RESAMPLED_TAILS:
            return None
        ranks = ResampledRanks(sample, depth, stream, count)
        return each(lambda measure: measure.of_ranks(ranks), self.measure)

    def sliding(self, window: int, errors: bool, omit: bool) -> Sliding | None:
        depth = self._depth(np.arange(1, window + 1) if omit else np.asarray(window), errors)
        if depth is None or depth > _DEEPEST_SLIDING_TAIL:
            return None

        def of_window(ranks: Ranks) -> Estimates:
            return each(lambda measure: _from_ranks(measure, ranks, errors), self.measure)

        return Sliding(functools.partial(over_windows, of_window, depth=depth, omit=omit), 2 * window)
