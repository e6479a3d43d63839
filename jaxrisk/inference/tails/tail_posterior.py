"""The posterior of a generalised Pareto tail, on a grid. Unlike a maximum, it exists for any few exceedances.

With θ = shape/scale the excesses log(1 + θ·y)/θ are exponential, so the scale has a closed form and only θ needs the
grid (Zhang and Stephens, 2009). The prior is that of `Bayesian`: 1/scale, and Normal(0, 0.5) for the shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.data.sample import Sample
from jaxrisk.laws.families.gpd import reduced
from jaxrisk.laws.weights import choose
from jaxrisk.numerics.random.streams import Stream

_POINTS = 96
_WIDEST = (-12.0, 20.0)  # of log(1 + θ·largest excess)
_NEGLIGIBLE = 12.0  # how far the log density falls before the finer grid ends


class TailPosterior(NamedTuple):
    """For each θ on the grid: its probability, and the sum of the `size` exponential excesses."""

    theta: Array
    probability: Array
    total: Array
    size: Array

    def median(self) -> tuple[Array, Array]:
        """The scale and the shape at the median of θ."""
        middle = jnp.argmax(jnp.cumsum(self.probability) >= 0.5)
        scale = self.total[middle] / self.size
        return scale, scale * self.theta[middle]

    def draw(self, lanes: Stream) -> tuple[Array, Array]:
        """A scale and a shape for each lane."""
        chosen = choose(self.probability, lanes.child(0).uniform((), self.theta.dtype))
        scale = self.total[chosen] / lanes.child(1).gamma(self.size - 1, ())
        return scale, scale * self.theta[chosen]


def tail_posterior(excesses: Sample) -> TailPosterior:
    largest = excesses.values.max()
    count, relative = jnp.asarray(excesses.size, largest.dtype), excesses.values / largest

    def at(place: Array) -> tuple[Array, Array]:
        theta = jnp.expm1(place)
        total = excesses.masked(reduced(relative, theta)).sum()
        return place - (count - 1) * jnp.log(total) - theta * total - 2 * (theta * total / count) ** 2, total

    coarse = jnp.linspace(*_WIDEST, _POINTS, dtype=largest.dtype)
    heights = lax.stop_gradient(jax.vmap(at)(coarse)[0])
    counts, cell = heights > heights.max() - _NEGLIGIBLE, coarse[1] - coarse[0]
    ends = jnp.where(counts, coarse, jnp.inf).min() - cell, jnp.where(counts, coarse, -jnp.inf).max() + cell
    fine = jnp.linspace(*ends, _POINTS, dtype=largest.dtype)
    heights, totals = jax.vmap(at)(fine)
    return TailPosterior(jnp.expm1(fine) / largest, jax.nn.softmax(heights), totals * largest, count)
