"""A sample's own law below a threshold, joined to a generalised Pareto tail above it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.pytree import unchecked
from jaxrisk.laws.combinations.mixture import Mixture
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.laws.law import Law


class Spliced(Mixture):
    """The law that `PeaksOverThreshold` fits: `tail` has the probability `rate`, and `tail.loc` is the threshold."""

    def __init__(self, body: Scenarios, tail: GPD, rate: Array) -> None:
        self.components, self.weights = (body, tail), jnp.stack([1 - rate, rate], -1)

    def __repr__(self) -> str:
        return f"Spliced(rate={self.rate}, tail={self.tail!r})"

    @property
    def tail(self) -> GPD:
        return self.components[1]

    @property
    def rate(self) -> Array:
        return self.weights[..., 1]

    def _shown(self) -> dict[str, Array]:
        return {"threshold": self.tail.loc, "rate": self.rate, "scale": self.tail.scale, "shape": self.tail.shape}

    def affine_map(self, factor: Any, shift: Any) -> Law:
        return unchecked(Mixture, components=self.components, weights=self.weights).affine_map(factor, shift)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        inside = tail < self.rate
        above = jnp.where(inside, tail / self.rate, 0.5)
        below = jnp.where(inside, 0.5, p / (1 - self.rate))
        return jnp.where(
            inside, self.tail.quantile_at(1 - above, above), self.components[0].quantile_at(below, 1 - below)
        )
