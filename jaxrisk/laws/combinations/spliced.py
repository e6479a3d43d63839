"""A sample's own law below a threshold, joined to a generalised Pareto tail above it."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.core.pytree import unchecked
from jaxrisk.core.types import Number
from jaxrisk.laws.combinations.mixture import Mixture
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.laws.law import Law


class Spliced(Mixture):
    """The law that `PeaksOverThreshold` fits: `tail` has the probability `rate`, and `tail.loc` is the threshold.

    Under a posterior, `tail` is the mixture of the GPDs that were drawn.
    """

    components: tuple[Scenarios, GPD]

    def __init__(self, body: Scenarios, tail: Law, rate: Array) -> None:
        self.components = (body, tail)  # type: ignore[assignment]
        self.weights = jnp.stack([1 - rate, rate], -1)

    def __repr__(self) -> str:
        return f"Spliced(rate={self.rate}, tail={self.tail!r})"

    @property
    def tail(self) -> GPD:
        return self.components[1]

    @property
    def rate(self) -> Array:
        return self.weights[..., 1]

    def _shown(self) -> dict[str, Array]:
        if not isinstance(self.tail, GPD):
            return {}
        return {"threshold": self.tail.loc, "rate": self.rate, "scale": self.tail.scale, "shape": self.tail.shape}

    def affine_map(self, factor: Number, shift: Number) -> Law:
        return unchecked(Mixture, components=self.components, weights=self.weights).affine_map(factor, shift)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        body, pareto = self.components
        in_tail = tail < self.rate
        # The level within each component; the one that is not used gets a harmless 0.5.
        pareto_tail = jnp.where(in_tail, tail / self.rate, 0.5)
        body_p = jnp.where(in_tail, 0.5, p / (1 - self.rate))
        of_pareto = pareto.quantile_at(1 - pareto_tail, pareto_tail)
        of_body = body.quantile_at(body_p, 1 - body_p)
        return jnp.where(in_tail, of_pareto, of_body)
