"""Value at risk."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import derived
from jaxrisk.core.types import Number
from jaxrisk.data.inputs import one_of
from jaxrisk.data.sample import Sample
from jaxrisk.laws.combinations.smoothed import at_ranks
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import LevelMeasure, measure_of
from jaxrisk.numerics.order.positions import METHODS, between, position, slope_ranks
from jaxrisk.numerics.order.ranked import Rank, Ranks
from jaxrisk.results.estimate import Estimate, estimate_of
from jaxrisk.results.influence import tied
from jaxrisk.results.quantiles import OrderInterval, error_for_each_rise, lies_beyond, usual_ranks


class VaR(LevelMeasure):
    """Value at risk: inf{x: P(loss ≤ x) ≥ level}. Losses are positive, and `level` is the confidence.

    Of a `GNormal` it is the G-VaR.

    Args:
        level: the confidence, between 0 and 1, such as 0.99. An array of levels broadcasts.
        method: one of `numpy.quantile`'s. It matters for samples only, and weights need the default.

    Returns:
        A measure. Calling it gives the risk, positive for a loss: on a law with the batch's shape, and on a sample with
        the sample's shape less `axis`.

    >>> import jaxrisk as risk
    >>> print(risk.VaR(0.95)(range(1, 101)), f"{risk.VaR(0.99)(risk.Normal(0.0, 1.0)):.4f}")
    95.0 2.3263

    Reference:
        McNeil, Frey and Embrechts (2015), Quantitative Risk Management: Concepts, Techniques and Tools.
    """

    convex = False
    is_quantile = True

    def __init__(self, level: Number, *, method: str = "inverted_cdf") -> None:
        super().__init__(level)
        self.method = one_of(method, "method", METHODS)

    def __repr__(self) -> str:
        return super().__repr__().replace(", method='inverted_cdf'", "")

    @derived
    def tail_share(self) -> Number | None:
        return self._level.both()[1]

    def of_law(self, law: Law) -> Array:
        p, tail = self._probabilities(law)
        if self.method == "inverted_cdf":
            return law.quantile_at(p, tail)
        return law.interpolated_quantile(p, tail, self.method)

    def check_weighted(self) -> None:
        if self.method != "inverted_cdf":
            raise ValueError(f"method={self.method!r} is not defined with weights; use the default, 'inverted_cdf'")

    def ranks(self, n: np.ndarray, errors: bool) -> tuple[Rank, ...]:
        level = self._level.fixed
        if level is None:
            return ()
        at = position(self.method, n, level)
        wanted = [np.floor(at), np.ceil(at)]
        if errors:
            wanted += [*slope_ranks(n, level), *usual_ranks(n, level)]
        # An end of the interval that lies outside the sample at every size is not looked for.
        inside = [np.clip(rank, 1, n) for rank in wanted if np.any((rank >= 1) & (rank <= n))]
        return tuple(np.asarray(rank, int) for rank in inside)

    def of_ranks(self, ranks: Ranks) -> Array:
        low, high = self.ranks(ranks.n, False)
        if np.array_equal(low, high):
            return ranks.at(low)
        fraction = ranks.pick(position(self.method, ranks.n, self.level) - low, ranks.at(low))
        return between(ranks.at(low), ranks.at(high), fraction, ranks.xp)

    def estimate_from_ranks(self, ranks: Ranks, sample: Sample | None) -> Estimate:
        # The standard error is √(level·(1 − level)/n) times the quantile function's slope, which two order statistics
        # give: Siddiqui (1960), Distribution of quantiles in samples from a bivariate population.
        value = self.of_ranks(ranks)
        n = ranks.n
        level = self._level.value

        def end(rank: Rank, unbounded: float) -> Array:
            bounded = (rank >= 1) & (rank <= n)
            if not bounded.any():
                return jnp.full_like(value, unbounded)
            return jnp.where(ranks.pick(bounded), ranks.at(np.clip(rank, 1, n)), unbounded)

        low, high = (np.asarray(rank, int) for rank in slope_ranks(n, level))
        factor = ranks.pick(error_for_each_rise(high - low, n, level, np), value)
        lower, upper = usual_ranks(n, level)
        values = None if sample is None else sample.masked(sample.values, np.nan)
        size = jnp.full_like(value, sample.size) if sample is not None and sample.is_padded else None
        ends = end(lower, -jnp.inf), end(upper, jnp.inf)
        interval = OrderInterval(self._level, values, weights=None, size=size, usual=ends)
        stderr = (ranks.at(high) - ranks.at(low)) * factor
        return _estimate(value, stderr, ranks.pick(lies_beyond(n, level)), interval)

    def estimate_from(self, sample: Sample) -> Estimate:
        """With weights, the formulas for equal ones hold at the size that would make P(loss > VaR) as precise."""
        value = measure_of(self, sample)
        x = sample.values
        level, _ = self._level.arrays(x.dtype)
        n = jnp.full_like(value, sample.size)
        if sample.is_weighted:
            # The few losses above VaR may by chance have light weights, so a threshold just below it counts too.
            n = _effective_size(sample, value, level)
            below = at_ranks(x, sample.weights, slope_ranks(n, level, jnp)[0], n)
            n = jnp.minimum(n, _effective_size(sample, below, level))
        ranks = lax.stop_gradient(jnp.stack(slope_ranks(n, level, jnp)))
        low, high = at_ranks(x, sample.weights, ranks, n)
        weights = sample.weights if sample.is_weighted else None
        size = None if sample.is_plain else n
        interval = OrderInterval(self._level, sample.masked(x, np.nan), weights=weights, size=size, usual=None)
        stderr = (high - low) * error_for_each_rise(ranks[1] - ranks[0], n, level, jnp)
        return _estimate(value, stderr, lies_beyond(n, level), interval)


def _effective_size(sample: Sample, threshold: Array, level: Array) -> Array:
    """n in the variance level·(1 − level)/n of the share above `threshold`, from the typical weight on each side."""
    x = lax.stop_gradient(leading(sample.values, threshold))
    weights = lax.stop_gradient(leading(sample.weights, threshold) / sample.size)
    upper, lower = ((side * weights**2).sum(0) / (side * weights).sum(0) for side in (x >= threshold, x <= threshold))
    return lax.stop_gradient(jnp.clip(jnp.round(1 / (level * upper + (1 - level) * lower)), 2, 1e12))


def _estimate(value: Array, stderr: Array, beyond: Array, interval: OrderInterval) -> Estimate:
    """The standard error is infinite where the level lies `beyond` what the sample can tell."""
    stderr = jnp.where(beyond | jnp.isnan(stderr), jnp.inf, stderr)
    return estimate_of(value, stderr, caveats=tied(stderr), interval=interval)
