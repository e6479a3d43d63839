"""Spectral risk measures."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import Module, as_pytree_callable, derived, is_traced
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.solvers import quadrature


class Spectrum(Module):
    """A weight function of u, usable where 1 − u is too small for u to express."""

    def __init__(self, fn: Callable[[Array], Array]) -> None:
        self.fn = as_pytree_callable(fn, "weight_fn")

    def at_levels(self, u: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.fn(u), u.dtype), u.shape)

    def __call__(self, p: Array, tail: Array) -> Array:
        # Past the last tail probability that 1 − u resolves, continue the power law that the weight shows there.
        last = 2.0 ** (-36 if p.dtype.itemsize == 8 else -18)
        outer, inner = self.at_levels(jnp.asarray([1 - last, 1 - 2 * last], p.dtype))
        positive = (outer > 0) & (inner > 0)
        power = jnp.log2(jnp.where(positive, outer, 1) / jnp.where(positive, inner, 1))
        power = jnp.where((power < 1) & (jnp.abs(power) > 1e-2), power, 0)  # not a jump, nor a bounded weight's slope
        beyond = outer * jnp.exp(power * jnp.log(last / jnp.minimum(tail, last)))
        weight = jnp.where(tail < last, beyond, self.at_levels(jnp.minimum(p, 1 - last)))
        return jnp.where(weight >= 0, weight, jnp.nan)

    def density(self, t: Array) -> Array:
        """The weight for each unit of t = logit(1 − u), which runs from the worst loss down."""
        tail, p = quadrature.probabilities(t)
        return self(p, tail) * p * tail

    def mass_above(self, dtype: Any) -> Callable[[Array], Array]:
        """s ↦ the share of the weight that lies on u > 1 − s."""
        edges = jnp.asarray(quadrature.whole_line(dtype), dtype)
        fixed = lax.stop_gradient(self)
        low, high = map(jnp.sort, quadrature.refine(lambda t: lax.stop_gradient(fixed.density(t)), edges))

        def integral(low: Array, high: Array) -> Array:
            nodes, weights = quadrature.panel_rule(low, high)
            return (self.density(nodes) * weights).sum(1)

        rest = quadrature.remainder(self.density(edges[1]), self.density(edges[0]), edges[1] - edges[0])
        before = rest + jnp.concatenate([jnp.zeros(1, dtype), jnp.cumsum(integral(low, high))])

        def share(s: Array) -> Array:
            inside = (s > 0) & (s < 1)
            safe = jnp.where(inside, s, 0.5)
            t = jnp.clip(jnp.log(safe) - jnp.log1p(-safe), edges[0], edges[-1])
            panel = jnp.searchsorted(low, t, side="right") - 1
            return jnp.where(inside, (before[panel] + integral(low[panel], t)) / before[-1], s + 0 * before[-1])

        return share


class Spectral(Measure):
    """A weighted mean of the quantiles: ∫ weight_fn(u)·VaR(u) du / ∫ weight_fn(u) du. Losses are positive.

    Args:
        weight_fn: maps an array of levels in (0, 1) to non-negative weights, in `jax.numpy`; it may jump. The measure
            is coherent if the weight never falls.

    Returns:
        A measure. Calling it gives the risk, positive for a loss: on a law with the batch's shape, and on a sample with
        the sample's shape less `axis`.

    >>> import jax.numpy as jnp, jaxrisk as risk
    >>> exponential = risk.Spectral(lambda u: jnp.exp(25 * (u - 1)))
    >>> print(f"{exponential(risk.Normal(0.0, 1.0)):.3f}")
    1.955

    Reference:
        Acerbi (2002), Spectral measures of risk: a coherent representation of subjective risk aversion.
    """

    homogeneous = True

    def __init__(self, weight_fn: Callable[[Array], Array]) -> None:
        self._spectrum = Spectrum(weight_fn)
        weights = self._probe()
        if weights is not None and not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
            raise ValueError("weight_fn must be finite and non-negative on (0, 1), and not zero everywhere")

    def __repr__(self) -> str:
        return f"Spectral({self._spectrum.fn!r})"

    def _probe(self) -> np.ndarray | None:
        """The weight on a grid of levels; None if it depends on something traced."""
        with jax.ensure_compile_time_eval():
            weights = self._spectrum.at_levels(jnp.asarray(1 / (1 + np.exp(-np.linspace(-12, 16, 400)))))
        return None if is_traced(weights) else np.asarray(weights)

    @derived
    def convex(self) -> bool:
        weights = self._probe()
        return weights is None or bool(np.all(np.diff(weights) >= -1e-6 * weights[1:]))

    def of_law(self, law: Law) -> Array:
        return law.worst_over_members(
            lambda law: law.distorted_mean(self._spectrum), convex=law.is_single_law or self.convex
        )
