"""The posterior of a generalised Pareto tail, on a grid. Unlike a maximum, it exists for any few exceedances.

With θ = shape/scale the excesses log(1 + θ·y)/θ are exponential, so the scale has a closed form and only θ needs the
grid. The prior is that of `Bayesian`: 1/scale, and Normal(0, 0.5) for the shape. A coarse grid finds where the
posterior lies, and a second one of as many points covers just that.

Zhang and Stephens (2009), A new and efficient estimation method for the generalized Pareto distribution.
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
    count = jnp.asarray(excesses.size, largest.dtype)
    relative = excesses.values / largest

    def log_density_and_total(point: Array) -> tuple[Array, Array]:
        """At the grid point log(1 + θ), with the largest excess as the unit."""
        theta = jnp.expm1(point)
        total = excesses.masked(reduced(relative, theta)).sum()
        # The terms are the grid's Jacobian, two from the likelihood integrated over the scale, and the shape's prior.
        log_density = point - (count - 1) * jnp.log(total) - theta * total - 2 * (theta * total / count) ** 2
        return log_density, total

    coarse = jnp.linspace(*_WIDEST, _POINTS, dtype=largest.dtype)
    log_densities = lax.stop_gradient(jax.vmap(log_density_and_total)(coarse)[0])
    matters = log_densities > log_densities.max() - _NEGLIGIBLE
    spacing = coarse[1] - coarse[0]
    low = jnp.where(matters, coarse, jnp.inf).min() - spacing
    high = jnp.where(matters, coarse, -jnp.inf).max() + spacing

    fine = jnp.linspace(low, high, _POINTS, dtype=largest.dtype)
    log_densities, totals = jax.vmap(log_density_and_total)(fine)
    return TailPosterior(
        theta=jnp.expm1(fine) / largest, probability=jax.nn.softmax(log_densities), total=totals * largest, size=count
    )
