"""Finite mixtures."""

from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.core.pytree import derived, float_dtype, replace
from jaxrisk.core.types import Data, Number, PyTree
from jaxrisk.laws.combinations.components import Components
from jaxrisk.laws.combinations.members import members_of
from jaxrisk.laws.combinations.scenarios import scenarios_of
from jaxrisk.laws.generic import Distortion
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.laws.law import Law, by_sums_if_discrete
from jaxrisk.laws.weights import checked_weights, choose, log_mean_exp, valid_weights, weighted_mean
from jaxrisk.numerics.random.streams import Shape, Stream


def _cumulant(of_components: Callable[[Array], Array], weights: Array, theta: Array) -> Array:
    return log_mean_exp(of_components(theta), weights)


class Mixture(Components):
    """The law with cdf Σ weights[k]·components[k].cdf.

    Args:
        components: a list of laws of any families, or one law whose last batch axis runs over the components.
        weights: non-negative, of shape (..., components). They are normalised, and equal by default.

    Returns:
        A law whose `batch_shape` is what those of the components and the leading axes of `weights` broadcast to.

    >>> import jaxrisk as risk
    >>> calm_or_crash = risk.Mixture([risk.Normal(0.0, 1.0), risk.Normal(3.0, 2.0)], [0.95, 0.05])
    >>> print(f"{risk.VaR(0.99)(calm_or_crash):.3f}")
    4.683

    Reference:
        McLachlan and Peel (2000), Finite Mixture Models.
    """

    def __init__(self, components: Law | Sequence[Law], weights: Data | None = None) -> None:
        self._set_components(components)
        if weights is None:
            self.weights = jnp.ones(self._members.size, float_dtype(self))
        else:
            weights = checked_weights(weights, self._members.size, axis=-1, of="components")
            self.weights = jnp.asarray(weights, float_dtype(self))
        self._check_shapes()

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self._members.batch_shape, self.weights.shape[:-1])

    def log_prob(self, x: Array) -> Array:
        return log_mean_exp(self._each(lambda law, x: law.log_prob(x), x), self.weights)

    def mean(self) -> Array:
        return self._average(lambda law: law.mean())

    def variance(self) -> Array:
        variance = self._average(lambda law, mean: law.variance() + (law.mean() - mean) ** 2, self.mean())
        return jnp.where(jnp.isfinite(self.mean()), variance, jnp.inf)

    def _average(self, fn: Callable[..., PyTree], *args: Array) -> PyTree:
        """The weighted mean of `fn(component, *args)`."""
        return jax.tree.map(lambda values: weighted_mean(values, self.weights), self._each(fn, *args))

    def valid_lanes(self) -> Array | bool:
        return super().valid_lanes() & valid_weights(self.weights)

    def with_batch_shape(self, shape: Shape) -> Self:
        return replace(
            super().with_batch_shape(shape), weights=jnp.broadcast_to(self.weights, (*shape, self._members.size))
        )

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return self._average(both_tails, x)

    def quantile_guess(self, p: Array, tail: Array) -> Array:
        guesses = self._members.first(8).each(lambda law, p, tail: law.quantile_at(p, tail), p, tail)
        return jnp.where(jnp.isfinite(guesses), guesses, 0).mean(-1)

    def expected_excess(self, threshold: Array) -> Array:
        return self._average(lambda law, c: law.expected_excess(c), threshold)

    def expected_deficit(self, threshold: Array) -> Array:
        return self._average(lambda law, c: law.expected_deficit(c), threshold)

    def mean_of(self, phi: Callable[[Array], Number]) -> Array:
        return self._average(lambda law: law.mean_of(phi))

    @derived
    def is_count(self) -> bool:
        return all(law.is_count for law in self._members.laws)

    @derived
    def may_end_in_atoms(self) -> bool:
        return any(law.is_count or law.may_end_in_atoms for law in self._members.laws)

    def as_scenarios(self) -> Law | None:
        if not self.is_count:
            return None
        full = self.with_batch_shape(self.batch_shape)
        # The values and their masses, each of shape (*batch, components, scenarios).
        if isinstance(full.components, tuple):
            of_each = [jax.tree.leaves(law.as_scenarios()) for law in full.components]
            values, masses = (jnp.stack(arrays, -2) for arrays in zip(*of_each, strict=True))
        else:
            values, masses = jax.tree.leaves(full.components.as_scenarios())
        masses = masses * full.weights[..., None]
        return scenarios_of(values.reshape(*self.batch_shape, -1), masses.reshape(*self.batch_shape, -1))

    def distorted_mean(self, weight: Distortion) -> Array:
        return by_sums_if_discrete(self, "distorted_mean", weight)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self._members.cumulants(centre), self.weights)

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        fixed = lax.stop_gradient(self)
        chosen = choose(fixed.weights, stream.child(0).uniform(shape, float_dtype(self)))
        draws = members_of(fixed.components).draw(chosen, stream, shape, self.batch_shape)
        return implicit_root(draws, lambda x, law: law.cdf(x), self)  # the choice of a component has no derivative


class ScaleMixture(Mixture):
    """Draws from a mixture whose scale has a power tail. No finite set of them shows that E exp(θX) is infinite."""

    def support(self) -> tuple[Number, Number]:
        low, high = super().support()
        return low, jnp.full_like(high, jnp.inf)

    def affine_map(self, factor: Number, shift: Number) -> Law:
        return Law.affine_map(self, factor, shift)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        def cumulant(of_draws: Callable[[Array], Array], low: Array, theta: Array) -> Array:
            diverges = (theta > 0) | ((theta < 0) & (low == -jnp.inf))
            return jnp.where(diverges, jnp.inf, of_draws(jnp.where(diverges, 0, theta)))

        return Partial(cumulant, super().centred_cumulant(centre), bounds_of(self)[0])
