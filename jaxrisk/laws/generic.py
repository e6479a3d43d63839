"""What any law's density and cdf imply, by root-finding and quadrature. Families override what has a closed form."""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.compilation.kernels import elementwise_kernel
from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import float_dtype
from jaxrisk.laws.grids import for_integrals, is_on_a_grid
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.numerics.solvers import quadrature
from jaxrisk.numerics.solvers.roots import search_increasing
from jaxrisk.numerics.special.elementary import log, log_ratio

# The exp-sinh rule for ∫ over (0, ∞): distances from 1e-17 to 4e15 tail lengths.
_STEPS = np.arange(-39, 39) / 10
_DISTANCES = np.exp(math.pi / 2 * np.sinh(_STEPS))
_SPANS = _DISTANCES * math.pi / 2 * np.cosh(_STEPS) / 10
_THOUSAND_LENGTHS = int(np.searchsorted(_DISTANCES, 1000))


class Distortion(Protocol):
    """A weight on the levels, as a pytree."""

    def __call__(self, p: Array, tail: Array) -> Array:
        """The weight at the level p = 1 − tail."""

    def mass_above(self, dtype: np.dtype) -> Callable[[Array], Array]:
        """s ↦ the share of the weight that lies on the levels above 1 − s."""


def tails_from_cdf(law: Any, x: Array) -> tuple[Array, Array]:
    """The cdf and 1 − cdf. The smaller is continued by integrating the density where it has run out of digits."""
    cdf, eps = law.cdf(x), jnp.finfo(x.dtype).eps
    upper = cdf > 0.5
    coarse = jnp.where(upper, 1 - cdf, cdf)
    far = coarse < 0.05
    x = jnp.where(far, x, lax.stop_gradient(x))
    fixed, at = lax.stop_gradient((law, x))
    length = 1 / jnp.abs(jax.jvp(fixed.log_prob, (at,), (jnp.ones_like(at),))[1])
    far &= jnp.isfinite(length)
    points = x + leading(_DISTANCES, x) * jnp.where(far, jnp.where(upper, length, -length), 0)
    heights = fixed.log_prob(lax.stop_gradient(points))
    # A difference from a number near one shows in its last digits, but not after a fused multiply-add. So a tail
    # without an end, whose integral is exact, is integrated in any case.
    far &= (jnp.round(4 * coarse / eps) == 4 * coarse / eps) | jnp.isfinite(heights[_THOUSAND_LENGTHS])
    counts = far & (heights > math.log(jnp.finfo(x.dtype).tiny) - jnp.log(length))
    log_density = law.log_prob(jnp.where(counts, points, x))
    fine = jnp.where(counts, jnp.exp(log_density + jnp.log(jnp.where(counts, length, 1))) * leading(_SPANS, x), 0).sum(
        0
    )
    # A support that ends nearby spoils the integral, which then disagrees with the cdf.
    smaller = jnp.where(far & (jnp.abs(fine - coarse) <= 4 * eps), fine, coarse)
    return jnp.where(upper, cdf, smaller), jnp.where(upper, smaller, 1 - cdf)


def _logit_gap(x: Array, law: Any, p: Array, tail: Array) -> Array:
    below, above = both_tails(law, x)
    return log_ratio(below, p) - log_ratio(above, tail)


def _cdf_gap(x: Array, law: Any, p: Array, tail: Array) -> Array:
    below = law.cdf(x)
    return log_ratio(below, p) - log_ratio(1 - below, tail)


def _search_quantile(gap: Callable[..., Array], law: Any, p: Array, tail: Array, low: Array, high: Array) -> Array:
    start = jnp.broadcast_to(law.quantile_guess(p, tail), p.shape)
    return search_increasing(gap, start, (law, p, tail), low, high)


# A family's parameters are one number for each entry, so its search can be a kernel.
_SEARCH_IN_FAMILY = {
    gap: elementwise_kernel(functools.partial(_search_quantile, gap), "search_quantile")
    for gap in (_logit_gap, _cdf_gap)
}


def invert(law: Any, p: Array, tail: Array, low: Any, high: Any, by_cdf_alone: bool = False) -> Array:
    """The quantile. The logit of the cdf is nearly linear in light tails, so Newton's method needs few steps."""
    gap = _cdf_gap if by_cdf_alone else _logit_gap
    search = _SEARCH_IN_FAMILY[gap] if law.constraints else functools.partial(_search_quantile, gap)
    found = implicit_root(search(*lax.stop_gradient((law, p, tail, low, high))), gap, law, p, tail)
    if not law.may_end_in_atoms:
        return found
    # Inside an atom the quantile is the end itself, and moves with it.
    at_low, at_high = _atoms(law)
    return jnp.where(p <= at_low[0], low, jnp.where(tail < at_high[1], high, found))


def just_below(x: Array) -> Array:
    """The next lower number, or nearly; an infinite one stays."""
    info = jnp.finfo(x.dtype)
    return x - lax.stop_gradient(jnp.where(jnp.isinf(x), 0, jnp.maximum(info.eps * jnp.abs(x), info.tiny**0.5)))


def _atoms(law: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The cdf and the sf just inside each end of the support; no more probability there than rounding gives is none."""
    low, high = bounds_of(fixed := lax.stop_gradient(law))
    like = jnp.zeros(law.batch_shape, low.dtype)
    below, above = both_tails(fixed, jnp.stack([-just_below(-low) + like, just_below(high) + like]))
    least = 16 * jnp.finfo(like.dtype).eps
    return (jnp.where(below[0] > least, below[0], 0), above[0]), (below[1], jnp.where(above[1] > least, above[1], 0))


def _split_at_atoms(law: Any, edges: Array, side: int = 1) -> Array:
    """With an edge where the quantile bends to enter an atom at an end, as at a policy's limit."""
    if not law.may_end_in_atoms:
        return edges
    logits = jnp.stack([side * (log(below) - log(above)) + 0 * edges[0] for below, above in _atoms(law)])
    # The quantile's derivative jumps there, so the bend gets a narrow panel of its own.
    logits = jnp.concatenate([logits + sign * jnp.finfo(edges.dtype).eps ** 0.6 for sign in (-1, 1)])
    # The outermost panels stay whole, as the remainders are read from them.
    inside = (logits > edges[0]) & (logits < edges[-3]) & ((logits > edges[2]) | (edges[0] > -edges[-1]))
    return jnp.sort(jnp.concatenate([edges, jnp.where(inside, logits, edges[len(edges) // 2])]), 0)


def _nodes(law: Any, edges: Array) -> tuple[Array, Array, Array, Array]:
    """A rule's logits and weights, the quantiles there, and du/dt."""
    t, weights = quadrature.rule(edges)
    p, tail = quadrature.probabilities(t)
    return t, weights, law.quantile_at(p, tail), p * tail


def _all_edges(law: Any, deep: bool = False) -> Array:
    like = jnp.zeros(law.batch_shape, float_dtype(law))
    return _split_at_atoms(law, leading(quadrature.whole_line(like.dtype, deep), like) + like)


def central_moments(law: Any, orders: tuple[int, ...], centre: Any) -> list[Array]:
    """E (X − centre)ᵏ for each order k."""
    t, weights, x, density = _nodes(for_integrals(law), _all_edges(law))

    def moment(order: int) -> Array:
        values = ((x - centre) * density ** (1 / order)) ** order  # the power alone would overflow
        return (values * weights).sum(0) + sum(quadrature.remainder(*end) for end in quadrature.ends(values, t))

    return [moment(order) for order in orders]


def partial_moment(law: Any, threshold: Array, side: int) -> Array:
    """E (X − threshold)⁺ for side 1, and E (threshold − X)⁺ for side −1."""
    inner, outer = lax.stop_gradient(both_tails(law, threshold))[::side]
    reach = quadrature.half_line(threshold.dtype)
    # The integrand is zero at the start, so the start's own derivative does not count.
    start = jnp.clip(log(inner) - log(outer), -reach[-1].item(), 1.5 * reach[-1].item())
    centre = jnp.maximum(start, 0)
    stretch = jnp.maximum(reach[-1].item() - centre, 8) / reach[-1].item()
    edges = jnp.concatenate(
        [jnp.maximum(-leading(reach[:0:-1], start), start), centre + leading(reach, start) * stretch]
    )
    t, weights = quadrature.rule(_split_at_atoms(law, edges, side))
    p, tail = quadrature.probabilities(t)
    values = side * (for_integrals(law).quantile_at(*(p, tail)[::side]) - threshold) * p * tail
    return (values * weights).sum(0) + quadrature.remainder(*quadrature.ends(values, t)[1])


def _cumulant(law: Any, t: Array, weights: Array, x: Array, centre: Array, theta: Array) -> Array:
    theta = jnp.broadcast_to(theta, jnp.broadcast_shapes(theta.shape, centre.shape, x.shape[1:]))
    t, weights, x = (
        part.reshape(len(part), *[1] * (theta.ndim + 1 - part.ndim), *part.shape[1:]) for part in (t, weights, x)
    )
    far = jnp.where(theta > 0, 1, -1) * float(jnp.finfo(x.dtype).max) ** 0.45
    fixed, rate = lax.stop_gradient((law, theta))
    diverges = rate * far + fixed.log_prob(far.astype(x.dtype)) > -jnp.log(jnp.abs(far))
    median = x[len(x) // 2]
    exponents = jnp.where(diverges, 0, theta * jnp.where(diverges | ~jnp.isfinite(x), 0, x - median))
    exponents = jnp.where(jnp.isinf(x), jnp.where(rate * x > 0, jnp.inf, -jnp.inf), exponents)
    log_density = -jax.nn.softplus(t) - jax.nn.softplus(-t)
    logs = exponents + log_density
    rests = jnp.stack([quadrature.log_remainder(*end) for end in quadrature.ends(logs, t)])
    total = jax.nn.logsumexp(jnp.concatenate([logs + jnp.log(weights), rests]), axis=0)
    # Near θ = 0 the logarithm of a sum close to one would lose the digits that dividing by θ brings forward.
    gentle = (jnp.abs(total) < 0.1) & (rests.max(0) < -40) & (exponents.max(0) < 80)
    small = jnp.log1p((jnp.expm1(jnp.where(gentle, exponents, 0)) * jnp.exp(log_density) * weights).sum(0))
    # Otherwise the integral converges. If its bulk lies beyond the nodes and is no power law there, it is unknown.
    earlier = jnp.stack([quadrature.log_remainder(*end) for end in quadrature.ends(logs, t, panels=2)])
    known = (rests < jnp.inf) & ((rests < total - 12) | (jnp.abs(earlier - rests) < 1e-3) | (rests == -jnp.inf))
    total = jnp.where(gentle, small, jnp.where(known.all(0), total, jnp.nan))
    return jnp.where(diverges, jnp.inf, theta * (median - centre) + total)


def cumulant(law: Any, centre: Array) -> Callable[[Array], Array]:
    """θ ↦ log E e^(θ(X − centre)). The quantiles are found once; a tail heavier than any exponential gives inf."""
    if is_on_a_grid(law):
        raise TypeError(
            "an exponential moment rests on quantiles beyond the reach of a Compound's grid; "
            "take Entropic or EVaR of the Compound itself, or of this law's draws"
        )
    t, weights, x, _ = _nodes(law, _all_edges(law, deep=True))
    return Partial(_cumulant, law, t, weights, x, centre)


def distorted_mean(
    law: Any, weight: Callable[[Array, Array], Array], phi: Callable[[Array], Any] = lambda x: x
) -> Array:
    """∫ weight(u, 1 − u)·phi(quantile(u)) du / ∫ weight, for a law with no batch axes."""
    law, half = for_integrals(law), jnp.asarray([0.5, 0.75], float_dtype(law))
    centre, quartile = lax.stop_gradient(
        jnp.asarray(phi(lax.stop_gradient(law).quantile_at(half, 1 - half)), half.dtype)
    )

    def parts(t: Array, law: Any, weight: Any) -> tuple[Array, Array]:
        p, tail = quadrature.probabilities(t)
        mass = weight(p, tail) * p * tail
        return mass, jnp.where(mass == 0, 0, phi(law.quantile_at(p, tail)) - centre)

    def rough(t: Array) -> Array:
        mass, gap = lax.stop_gradient(parts(t, *lax.stop_gradient((law, weight))))
        return mass * (gap + quartile - centre)  # the offset keeps a jump of the weight at the median in sight

    edges = _all_edges(law)
    t, weights = quadrature.panel_rule(*quadrature.refine(rough, edges))
    outermost = jnp.stack([edges[:2], edges[:-3:-1]])
    mass, gap = parts(jnp.concatenate([t.ravel(), outermost.ravel()]), law, weight)

    def integral(values: Array) -> Array:
        rests = quadrature.remainder(values[-3::2], values[-4::2], edges[1] - edges[0])
        return (values[:-4] * weights.ravel()).sum() + rests.sum()

    return centre + integral(mass * gap) / integral(mass)
