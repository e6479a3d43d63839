"""Spectral risk measures."""

from collections.abc import Callable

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
        is_power_law = (power < 1) & (jnp.abs(power) > 1e-2)  # not a jump, nor a bounded weight's slope
        power = jnp.where(is_power_law, power, 0)
        beyond = outer * jnp.exp(power * jnp.log(last / jnp.minimum(tail, last)))
        weight = jnp.where(tail < last, beyond, self.at_levels(jnp.minimum(p, 1 - last)))
        return jnp.where(weight >= 0, weight, jnp.nan)

    def density(self, t: Array) -> Array:
        """The weight for each unit of t = logit(1 − u), which runs from the worst loss down."""
        tail, p = quadrature.probabilities(t)
        return self(p, tail) * p * tail

    def mass_above(self, dtype: np.dtype) -> Callable[[Array], Array]:
        """s ↦ the share of the weight that lies on u > 1 − s.

        Adaptive quadrature splits the levels into panels once. A share is then the sum of the whole panels before s,
        plus the integral over the part of the next one.
        """
        edges = jnp.asarray(quadrature.whole_line(dtype), dtype)
        fixed = lax.stop_gradient(self)
        low, high = map(jnp.sort, quadrature.refine(lambda t: lax.stop_gradient(fixed.density(t)), edges))

        def integral(low: Array, high: Array) -> Array:
            nodes, weights = quadrature.panel_rule(low, high)
            return (self.density(nodes) * weights).sum(1)

        remainder = quadrature.remainder(self.density(edges[1]), self.density(edges[0]), edges[1] - edges[0])
        cumulative = remainder + jnp.concatenate([jnp.zeros(1, dtype), jnp.cumsum(integral(low, high))])

        def share(s: Array) -> Array:
            inside = (s > 0) & (s < 1)
            safe = jnp.where(inside, s, 0.5)
            t = jnp.clip(jnp.log(safe) - jnp.log1p(-safe), edges[0], edges[-1])
            panel = jnp.searchsorted(low, t, side="right") - 1
            value = (cumulative[panel] + integral(low[panel], t)) / cumulative[-1]
            return jnp.where(inside, value, s + 0 * cumulative[-1])  # an invalid weight's NaN shows at the ends too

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
        weights = self._on_grid()
        if weights is not None and not (np.all(np.isfinite(weights) & (weights >= 0)) and weights.any()):
            raise ValueError("weight_fn must be finite and non-negative on (0, 1), and not zero everywhere")

    def __repr__(self) -> str:
        return f"Spectral({self._spectrum.fn!r})"

    def _on_grid(self) -> np.ndarray | None:
        """The weight on a grid of levels; None if it depends on something traced."""
        with jax.ensure_compile_time_eval():
            weights = self._spectrum.at_levels(jnp.asarray(1 / (1 + np.exp(-np.linspace(-12, 16, 400)))))
        return None if is_traced(weights) else np.asarray(weights)

    @derived
    def convex(self) -> bool:
        weights = self._on_grid()
        return weights is None or bool(np.all(np.diff(weights) >= -1e-6 * weights[1:]))

    def of_law(self, law: Law) -> Array:
        convex = law.is_single_law or self.convex  # it matters for a set of laws alone
        return law.worst_over_members(lambda member: member.distorted_mean(self._spectrum), convex=convex)
