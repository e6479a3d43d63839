"""Value at risk."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.inputs import one_of
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import LevelMeasure
from jaxrisk.measures.positions import METHODS, between, position
from jaxrisk.numerics.order.ranked import Ranks
from jaxrisk.numerics.order.selection import weighted_select


class VaR(LevelMeasure):
    """Value at risk: inf{x: P(loss ≤ x) ≥ level}. Losses are positive, and `level` is the confidence.

    Called on a law it has the batch's shape; on a sample it removes `axis`. `method` is one of `numpy.quantile`'s and
    matters for samples only; weights need the default. Of a `GNormal` it is the G-VaR.

    >>> import jaxrisk as risk
    >>> print(risk.VaR(0.95)(range(1, 101)), f"{risk.VaR(0.99)(risk.Normal(0.0, 1.0)):.4f}")
    95.0 2.3263
    """

    _static = ("method",)
    _convex = False

    def __init__(self, level: Any, *, method: str = "inverted_cdf") -> None:
        super().__init__(level)
        self.method = one_of(method, "method", METHODS)

    def _of_law(self, law: Law) -> Array:
        p, tail = self._probabilities(law)
        if self.method == "inverted_cdf" or not isinstance(law, Scenarios):
            return law._quantile(p, tail)
        present = (law._weights > 0).astype(p.dtype)
        n = present.sum(-1)
        rank = position(self.method, n, p, jnp)
        low, high = weighted_select(law._losses, present, n - jnp.stack([jnp.floor(rank), jnp.ceil(rank)]))
        equal = ((law._weights == 0) | (law._weights == law._weights.max(-1, keepdims=True))).all(-1)
        return jnp.where(equal, between(low, high, rank - jnp.floor(rank), jnp), jnp.nan)

    def _check_weighted(self) -> None:
        if self.method != "inverted_cdf":
            raise ValueError(f"method={self.method!r} is not defined with weights; use the default, 'inverted_cdf'")

    def _position(self, n: int) -> float:
        return float(position(self.method, n, self.level))

    def _ranks(self, n: int) -> tuple[int, ...]:
        return () if self._level.fixed is None else (math.floor(self._position(n)), math.ceil(self._position(n)))

    def _of_ranks(self, ranks: Ranks) -> Any:
        low, high = self._ranks(ranks.n)
        if low == high:
            return ranks.at(low)
        return between(ranks.at(low), ranks.at(high), self._position(ranks.n) - low, ranks.xp)
