"""The measure of the sample itself."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.named import OneOrNamed, checked_each, each, parts_of
from jaxrisk.core.status import Caveat, Status, caveats_where, first_failure
from jaxrisk.estimators import quantile_errors
from jaxrisk.estimators.estimate import Estimate, normal_critical_value
from jaxrisk.estimators.estimator import Estimator, Sliding
from jaxrisk.measures.measure import Measure, of_weighted
from jaxrisk.measures.var import VaR
from jaxrisk.numerics.order.ranked import Ranks, ResampledRanks, SampleRanks
from jaxrisk.numerics.order.sliding import over_windows
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import exprel

_USUAL_CONFIDENCE = 0.95
_LARGEST_RESAMPLED_TAILS = 2**24  # elements; beyond this, resample in chunks
_DEEPEST_SLIDING_TAIL = 512  # beyond this, selecting in each window alone is faster


class QuantileEstimate(Estimate):
    """Its interval lies between two order statistics. The usual one is found along with the value."""

    _sample: Array
    _level: Any
    _usual: tuple[Array, Array] | None

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        if self._usual is not None and isinstance(confidence, float) and confidence == _USUAL_CONFIDENCE:
            ends = self._usual
        else:
            ends = quantile_errors.interval_by_sorting(self._sample, self._level.value, confidence, self.value)
        low, high = (jnp.where(jnp.isnan(self.value), jnp.nan, end) for end in ends)
        return low, high


class SkewedEstimate(Estimate):
    """A few observations decide a tail mean, and it and its standard error are low together.

    So the interval takes Student's quantile t at Satterthwaite's degrees of freedom, 2·(Σ influence²)²/Σ influence⁴.
    On the skewed side it adds the Cornish-Fisher term of a studentised mean, skewness·(2t² + 1)/6.
    """

    _skewness: Array
    _inverse_df: Array

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        z = normal_critical_value(confidence)
        t = z * jnp.sqrt(exprel((z * z + 1) * self._inverse_df))  # within 1% at 95% from five degrees of freedom up
        extra = self._skewness * (2 * t * t + 1) / 6
        below, above = (self.stderr * (t + jnp.maximum(side * extra, 0)) for side in (-1, 1))
        return jnp.where(below == jnp.inf, -jnp.inf, self.value - below), self.value + above


def _tied(stderr: Array) -> Array:
    return caveats_where((stderr == 0, Caveat.TIED_TAIL))


def _from_influence(
    value: Array, unit: Array, sums: Sequence[Array], at_edge: Any, status: Any = Status.OK
) -> Estimate:
    """From the sums of the 2nd to 4th powers of each observation's centred influence, in multiples of `unit`."""
    varies = sums[0] > 0
    squares, cubes, fourths = (jnp.where(varies, total, fill) for total, fill in zip(sums, (1, 0, 0), strict=True))
    # No influence: the tail is all ties, or it is the largest loss alone, beyond which the sample knows nothing.
    stderr = jnp.where(varies, unit * jnp.sqrt(squares), jnp.where(at_edge, jnp.inf, jnp.zeros_like(value)))
    stderr = jnp.where(jnp.isinf(value), jnp.inf, stderr)
    return SkewedEstimate._of(
        value,
        stderr,
        status,
        _tied(stderr),
        _skewness=cubes / squares**1.5,
        _inverse_df=fourths / squares**2 / 2,
    )


def _checked(measure: Any) -> Measure:
    if not isinstance(measure, Measure):
        raise TypeError(
            f"measure must be a measure such as VaR(0.99), got {measure!r}; "
            "Bootstrap gives a standard error for any other function of a sample"
        )
    return measure


def _ranks_for(measure: Measure, n: int, errors: bool) -> tuple[int, ...]:
    ranks = measure._ranks(n)
    if ranks and errors and isinstance(measure, VaR):
        return ranks + quantile_errors.ranks_needed(n, measure.level, _USUAL_CONFIDENCE)
    return ranks


def _from_vector(measure: Any, x: Array, errors: bool) -> Estimate:
    if not errors:
        return Estimate(measure._of_vector(x))
    if isinstance(measure, VaR):
        value = measure._of_vector(x)
        stderr = quantile_errors.stderr_by_sorting(x, measure._level.arrays(x.dtype)[0])
        return QuantileEstimate._of(value, stderr, caveats=_tied(stderr), _sample=x, _level=measure._level, _usual=None)
    # The derivative in an observation's weight is its influence divided by n.
    slopes, value = jax.jacrev(lambda w: (of_weighted(measure, x, w, omit=False),) * 2, has_aux=True)(jnp.ones_like(x))
    unit = lax.stop_gradient(jnp.abs(slopes).max(-1))
    scaled = slopes / jnp.where(unit > 0, unit, 1)[..., None]
    return _from_influence(value, unit, [(scaled**k).sum(-1) for k in (2, 3, 4)], (x == x.max()).sum() == 1)


def _from_ranks(measure: Any, ranks: Ranks, errors: bool, x: Array | None = None) -> Estimate:
    value, n, level = measure._of_ranks(ranks), ranks.n, measure.level
    # An order statistic is NaN only if the sample holds one; interpolating between two may also give inf − inf.
    missing = jnp.isnan(ranks.at(measure._ranks(n)[0]) if isinstance(measure, VaR) else value)
    status = first_failure((~missing, Status.HOLDS_NAN), (~jnp.isnan(value), Status.HOLDS_INF))
    if not errors:
        return Estimate._of(value, jnp.nan, status)
    if isinstance(measure, VaR):
        stderr = quantile_errors.stderr_from_ranks(ranks, level)
        usual = quantile_errors.interval_from_ranks(ranks, level, _USUAL_CONFIDENCE, value)
        return QuantileEstimate._of(
            value,
            stderr,
            status,
            _tied(stderr),
            _sample=x,
            _level=measure._level,
            _usual=usual,
        )
    # Expected shortfall: the influence is (x − VaR)⁺/(1 − level), centred.
    (rank,) = measure._ranks(n)
    gap = lax.stop_gradient(value - ranks.at(rank))
    unit = jnp.where(gap > 0, gap, 1)
    first, second, third, fourth = ranks.excess(rank, (1, 2, 3, 4), unit)
    mean = first / n
    centred = (
        second - mean * first,
        third - mean * (3 * second - 2 * mean * first),
        fourth - mean * (4 * third - mean * (6 * second - 3 * mean * first)),
    )
    return _from_influence(value, unit / (n * (1 - level)), centred, rank >= n, status)


class Empirical(Estimator):
    """The measure of the sample, with the standard error √(Σ influence²)/n from its influence function.

    For VaR, `interval` lies between two order statistics and holds for every law; an end is infinite if the sample
    is too small to bound it. For other measures it is Student's interval, lengthened on the skewed side. `stderr` is
    inf where the level lies beyond the sample. Losses are positive, on axis 0, and assumed independent.

    >>> import jaxrisk as risk
    >>> estimate = risk.Empirical(risk.VaR(0.9))(range(1, 101))
    >>> print(estimate.value, *estimate.interval(0.95))
    90.0 84.0 96.0
    """

    def __init__(self, measure: Measure | Mapping[str, Measure]) -> None:
        self.measure = checked_each(_checked, measure, "measure")

    def _ranks(self, n: int, errors: bool) -> tuple[int, ...]:
        """The order statistics that all the measures need; none unless each goes by them."""
        wanted = [_ranks_for(measure, n, errors) for measure in parts_of(self.measure)]
        return sum(wanted, ()) if all(wanted) else ()

    def _estimate(self, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        wanted = sum((_ranks_for(measure, len(x), errors) for measure in parts_of(self.measure)), ())
        ranks = SampleRanks(x, wanted) if wanted else None

        def of_measure(measure: Measure) -> Estimate:
            if ranks is not None and measure._ranks(len(x)):
                return _from_ranks(measure, ranks, errors, x)
            return _from_vector(measure, x, errors)._blaming(x)

        return each(of_measure, self.measure)

    def _work(self, shape: tuple[int, ...]) -> int:
        return shape[0] if self._ranks(shape[0], False) else 4 * shape[0]

    def _resampled_values(self, x: Array, stream: Stream, count: int) -> OneOrNamed[Array] | None:
        wanted = self._ranks(len(x), False)
        if not wanted or (len(x) + 1 - min(wanted)) * count > _LARGEST_RESAMPLED_TAILS:
            return None
        ranks = ResampledRanks(x, wanted, stream, count)
        return each(lambda measure: measure._of_ranks(ranks), self.measure)

    def _sliding(self, window: int, errors: bool) -> Sliding | None:
        wanted = self._ranks(window, errors)
        if not wanted or window - min(wanted) >= _DEEPEST_SLIDING_TAIL:
            return None

        def of_window(ranks: Ranks) -> OneOrNamed[Estimate]:
            return each(lambda measure: _from_ranks(measure, ranks, errors), self.measure)

        return functools.partial(over_windows, of_window, ranks=wanted), 2 * window
