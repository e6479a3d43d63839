"""Finite mixtures."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.core.derivatives import implicit_root
from jaxrisk.laws.combinations.components import Components
from jaxrisk.laws.law import Law
from jaxrisk.laws.weights import checked_weights, choose, log_mean_exp, valid_weights, weighted_mean
from jaxrisk.numerics.random.streams import Shape, Stream


def _cumulant(each: Callable[[Array], Array], weights: Array, theta: Array) -> Array:
    return log_mean_exp(each(theta), weights)


class Mixture(Components):
    """The law with cdf Σ weights[k]·components[k].cdf.

    `components` is a list of laws of any families, or one law whose last batch axis runs over the components.
    `weights` has them on its last axis too; it is normalised, and equal by default.

    >>> import jaxrisk as risk
    >>> calm_or_crash = risk.Mixture([risk.Normal(0.0, 1.0), risk.Normal(3.0, 2.0)], [0.95, 0.05])
    >>> print(f"{risk.VaR(0.99)(calm_or_crash):.3f}")
    4.683
    """

    def __init__(self, components: Law | Sequence[Law], weights: Any = None) -> None:
        self._set_components(components)
        if weights is None:
            self.weights = jnp.ones(self._size, self._dtype)
        else:
            self.weights = jnp.asarray(checked_weights(weights, self._size, -1, "components"), self._dtype)
        self._check_shapes()

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self._components_shape, self.weights.shape[:-1])

    def log_prob(self, x: Any) -> Array:
        return log_mean_exp(self._each(lambda law, x: law.log_prob(x), x), self.weights)

    def mean(self) -> Array:
        return self._average(lambda law: law.mean())

    def variance(self) -> Array:
        spread = self._average(lambda law, mean: law.variance() + (law.mean() - mean) ** 2, self.mean())
        return jnp.where(jnp.isfinite(self.mean()), spread, jnp.inf)

    def _average(self, fn: Callable[..., Any], *args: Array) -> Any:
        return jax.tree.map(lambda values: weighted_mean(values, self.weights), self._each(fn, *args))

    def _valid(self) -> Any:
        return super()._valid() & valid_weights(self.weights)

    def _broadcast(self, shape: Shape) -> Self:
        return super()._broadcast(shape)._replace(weights=jnp.broadcast_to(self.weights, (*shape, self._size)))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._average(lambda law, x: law._probabilities(x), x)

    def _guess(self, p: Array, tail: Array) -> Array:
        few = self if not isinstance(self.components, Law) or self._size <= 8 else self._first(8)
        guesses = few._each(lambda law, p, tail: law._quantile(p, tail), p, tail)
        return jnp.where(jnp.isfinite(guesses), guesses, 0).mean(-1)

    def _first(self, count: int) -> Self:
        axis = len(self._components_shape)
        full = self.components._broadcast(self.components.batch_shape)
        return self._replace(components=jax.tree.map(lambda leaf: lax.slice_in_dim(leaf, 0, count, axis=axis), full))

    def _excess(self, threshold: Array) -> Array:
        return self._average(lambda law, c: law._excess(c), threshold)

    def _deficit(self, threshold: Array) -> Array:
        return self._average(lambda law, c: law._deficit(c), threshold)

    def _expectation(self, phi: Callable[[Array], Any]) -> Array:
        return self._average(lambda law: law._expectation(phi))

    def _cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self._each_cumulant(centre), self.weights)

    def _draw(self, stream: Stream, shape: Shape) -> Array:
        fixed = lax.stop_gradient(self)
        chosen = choose(fixed.weights, stream.child(0).uniform(shape, self._dtype))
        if isinstance(self.components, Law):
            draws = _pick(fixed._broadcast(self.batch_shape).components, chosen)._draw(stream.child(1), shape)
        else:
            each = [law._draw(stream.child(k), shape) for k, law in enumerate(fixed.components, 1)]
            draws = lax.select_n(chosen, *each)
        return implicit_root(draws, lambda x, law: law.cdf(x), self)


def _pick(components: Law, chosen: Array) -> Law:
    """The law whose batch holds, for each draw, the component chosen for it."""
    grid = jnp.indices(components.batch_shape[:-1], sparse=True)
    return jax.tree.map(lambda leaf: leaf[(*grid, chosen)], components)


class ScaleMixture(Mixture):
    """Draws from a mixture whose scale has a power tail. No finite set of them shows that E exp(θX) is infinite."""

    def support(self) -> tuple[Any, Any]:
        low, high = super().support()
        return low, jnp.full_like(high, jnp.inf)

    def _affine(self, factor: Any, shift: Any) -> Law:
        return Law._affine(self, factor, shift)

    def _cumulant(self, centre: Array) -> Callable[[Array], Array]:
        def cumulant(finite: Callable[[Array], Array], low: Array, theta: Array) -> Array:
            diverges = (theta > 0) | ((theta < 0) & (low == -jnp.inf))
            return jnp.where(diverges, jnp.inf, finite(jnp.where(diverges, 0, theta)))

        return Partial(cumulant, super()._cumulant(centre), self._bounds()[0])
