"""Expected shortfall."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import derived
from jaxrisk.core.types import Number
from jaxrisk.data.sample import Sample
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import LevelMeasure, measure_of
from jaxrisk.numerics.order.positions import position
from jaxrisk.numerics.order.ranked import Rank, Ranks
from jaxrisk.numerics.order.selection import weighted_select
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.influence import from_influence, from_power_sums


class ES(LevelMeasure):
    """Expected shortfall, also named `CVaR`: min over c of c + E(loss − c)⁺/(1 − level). Losses are positive.

    It is the mean of the worst 1 − level of the probability; the observation at the boundary gets a fractional weight.
    It is inf where the tail has no mean. Of a `GNormal` it is the coherent G-CVaR.

    Args:
        level: the confidence, between 0 and 1, such as 0.99. An array of levels broadcasts.

    Returns:
        A measure. Calling it gives the risk, positive for a loss: on a law with the batch's shape, and on a sample with
        the sample's shape less `axis`.

    >>> import jaxrisk as risk
    >>> print(f"{risk.ES(0.75)([0, 1, 2, 3, 4]):.1f} {risk.ES(0.975)(risk.Normal(0.0, 1.0)):.4f}")
    3.8 2.3378

    Reference:
        Rockafellar and Uryasev (2002), Conditional value-at-risk for general loss distributions.
    """

    @derived
    def tail_share(self) -> Number | None:
        return self._level.both()[1]

    def of_law(self, law: Law) -> Array:
        return law.shortfall_at(*self._probabilities(law))

    def ranks(self, n: np.ndarray, errors: bool) -> tuple[Rank, ...]:
        if self._level.fixed is None:
            return ()
        # Where n·level is whole, both neighbours minimise; the upper one keeps a loss of −inf out of the sum.
        rank = position("averaged_inverted_cdf", n, self.level) + 0.5
        return (rank.astype(int),)

    def of_ranks(self, ranks: Ranks) -> Array:
        (rank,) = self.ranks(ranks.n, False)
        threshold = ranks.at(rank)
        excess = ranks.excess(rank, (1,))[0] / ranks.pick(ranks.n * self.tail_share, threshold)
        return threshold + ranks.xp.where(threshold == -ranks.xp.inf, 0, excess)

    def estimate_from_ranks(self, ranks: Ranks, sample: Sample | None) -> Estimate:
        """The influence is (x − VaR)⁺/(1 − level), centred."""
        value = self.of_ranks(ranks)
        (rank,) = self.ranks(ranks.n, True)
        # The sums of the first four powers of the excesses, in units of their mean so that none overflows.
        gap = lax.stop_gradient(value - ranks.at(rank))
        unit = jnp.where(gap > 0, gap, 1)
        first, second, third, fourth = ranks.excess(rank, (1, 2, 3, 4), unit)
        mean = first / ranks.pick(1.0 * ranks.n, value)
        centred = (
            second - mean * first,
            third - mean * (3 * second - 2 * mean * first),
            fourth - mean * (4 * third - mean * (6 * second - 3 * mean * first)),
        )
        unit /= ranks.pick(ranks.n * self.tail_share, value)
        return from_power_sums(value, unit, centred, at_edge=ranks.pick(rank >= ranks.n))

    def estimate_from(self, sample: Sample) -> Estimate:
        """With weights too, the threshold is the upper one where two minimise."""
        if not sample.is_weighted:
            return super().estimate_from(sample)
        x = sample.values
        weights = sample.weights
        _, tail = self._level.arrays(x.dtype)
        tail_weight = tail * (1 - 64 * jnp.finfo(x.dtype).eps) * sample.size  # a little less picks the upper one
        threshold = weighted_select(x, weights, tail_weight)
        excess = jnp.maximum(leading(x, tail) - threshold[None], 0)
        influence = sample.weighted(excess - sample.mean(excess)[None]) / (tail * sample.size)
        at_edge = jnp.where(x == x.max(), weights, 0).max() >= tail_weight  # the largest loss alone fills the tail
        return from_influence(measure_of(self, sample), jnp.moveaxis(influence, 0, -1), at_edge)
