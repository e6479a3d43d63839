"""Expected shortfall."""

from typing import Any

from jax import Array

from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import LevelMeasure
from jaxrisk.measures.positions import position
from jaxrisk.numerics.order.ranked import Ranks


class ES(LevelMeasure):
    """Expected shortfall, also named `CVaR`: min over c of c + E(loss − c)⁺/(1 − level). Losses are positive.

    This is Rockafellar and Uryasev's form, the mean of the worst 1 − level of the probability; the observation at the
    boundary gets a fractional weight. It is inf where the tail has no mean. Called on a law it has the batch's shape;
    on a sample it removes `axis`. Of a `GNormal` it is the coherent G-CVaR.

    >>> import jaxrisk as risk
    >>> print(f"{risk.ES(0.75)([0, 1, 2, 3, 4]):.1f} {risk.ES(0.975)(risk.Normal(0.0, 1.0)):.4f}")
    3.8 2.3378
    """

    def _of_law(self, law: Law) -> Array:
        return law._shortfall(*self._probabilities(law))

    def _ranks(self, n: int) -> tuple[int, ...]:
        # Where n·level is whole, both neighbours minimise; the upper one keeps a loss of −inf out of the sum.
        return () if self._level.fixed is None else (int(position("averaged_inverted_cdf", n, self.level) + 0.5),)

    def _of_ranks(self, ranks: Ranks) -> Any:
        (rank,) = self._ranks(ranks.n)
        threshold = ranks.at(rank)
        excess = ranks.excess(rank, (1,))[0] / (ranks.n * self._level.both()[1])
        return threshold + ranks.xp.where(threshold == -ranks.xp.inf, 0, excess)
