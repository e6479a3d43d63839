"""What any law's density and cdf imply, by root-finding and quadrature. Families override what has a closed form.

A mean is an integral of the quantile function, E φ(X) = ∫ φ(quantile(u)) du. It is taken in t = logit u, by the rules
in `numerics/solvers/quadrature.py`. Nodes lie on axis 0, before the law's batch.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.compilation.kernels import elementwise_kernel
from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import float_dtype
from jaxrisk.core.types import Number
from jaxrisk.laws.grids import for_integrals, is_on_a_grid
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.laws.interface import LawLike
from jaxrisk.numerics.solvers import quadrature
from jaxrisk.numerics.solvers.roots import search_increasing
from jaxrisk.numerics.special.elementary import log, log_ratio

# The exp-sinh rule for ∫ over (0, ∞): distances from 1e-17 to 4e15 tail lengths. A tail length is the distance over
# which the density falls by the factor e. See Takahasi and Mori (1974), Double exponential formulas for numerical
# integration.
_STEPS = np.arange(-39, 39) / 10
_DISTANCES = np.exp(math.pi / 2 * np.sinh(_STEPS))
_WEIGHTS = _DISTANCES * math.pi / 2 * np.cosh(_STEPS) / 10
_THOUSAND_LENGTHS = int(np.searchsorted(_DISTANCES, 1000))  # the index of the node that far out

_Weight: TypeAlias = Callable[[Array, Array], Array]  # of the level p and its tail 1 − p


class Distortion(Protocol):
    """A weight on the levels, as a pytree."""

    def __call__(self, p: Array, tail: Array) -> Array:
        """The weight at the level p = 1 − tail."""

    def mass_above(self, dtype: np.dtype) -> Callable[[Array], Array]:
        """s ↦ the share of the weight that lies on the levels above 1 − s."""


def tails_from_cdf(law: LawLike, x: Array) -> tuple[Array, Array]:
    """The cdf and 1 − cdf. The smaller is continued by integrating the density where it has run out of digits."""
    cdf = law.cdf(x)
    eps = jnp.finfo(x.dtype).eps
    upper = cdf > 0.5
    from_cdf = jnp.where(upper, 1 - cdf, cdf)
    integrates = from_cdf < 0.05
    x = jnp.where(integrates, x, lax.stop_gradient(x))

    # The nodes go outwards from x, in units of the tail length there.
    fixed_law, fixed_x = lax.stop_gradient((law, x))
    _, slope = jax.jvp(fixed_law.log_prob, (fixed_x,), (jnp.ones_like(fixed_x),))
    length = 1 / jnp.abs(slope)
    integrates &= jnp.isfinite(length)
    nodes = x + leading(_DISTANCES, x) * jnp.where(integrates, jnp.where(upper, length, -length), 0)
    fixed_log_density = fixed_law.log_prob(lax.stop_gradient(nodes))

    # A difference from a number near one is a multiple of eps/4, which shows that it has lost digits. A fused
    # multiply-add hides that sign. So an unbounded tail, whose integral is exact, is integrated in any case.
    has_lost_digits = jnp.round(4 * from_cdf / eps) == 4 * from_cdf / eps
    is_unbounded = jnp.isfinite(fixed_log_density[_THOUSAND_LENGTHS])
    integrates &= has_lost_digits | is_unbounded

    # Nodes whose terms would underflow are left out, of the gradient too.
    is_used = integrates & (fixed_log_density > math.log(jnp.finfo(x.dtype).tiny) - jnp.log(length))
    log_density = law.log_prob(jnp.where(is_used, nodes, x))
    terms = jnp.exp(log_density + jnp.log(jnp.where(is_used, length, 1))) * leading(_WEIGHTS, x)
    integral = jnp.where(is_used, terms, 0).sum(0)

    # A support that ends nearby spoils the integral, which then disagrees with the cdf.
    agrees = jnp.abs(integral - from_cdf) <= 4 * eps
    smaller = jnp.where(integrates & agrees, integral, from_cdf)
    return jnp.where(upper, cdf, smaller), jnp.where(upper, smaller, 1 - cdf)


def _logit_gap(x: Array, law: LawLike, p: Array, tail: Array) -> Array:
    """logit cdf(x) − logit p, which is zero at the quantile."""
    below, above = both_tails(law, x)
    return log_ratio(below, p) - log_ratio(above, tail)


def _cdf_gap(x: Array, law: LawLike, p: Array, tail: Array) -> Array:
    """The same from the cdf alone: cheaper, but less accurate far out in the upper tail."""
    below = law.cdf(x)
    return log_ratio(below, p) - log_ratio(1 - below, tail)


def _search_quantile(gap: Callable[..., Array], law: LawLike, p: Array, tail: Array, low: Array, high: Array) -> Array:
    start = jnp.broadcast_to(law.quantile_guess(p, tail), p.shape)
    return search_increasing(gap, start, (law, p, tail), low, high)


# A family's parameters are one number for each entry, so its search can be a kernel.
_SEARCH_IN_FAMILY = {
    gap: elementwise_kernel(functools.partial(_search_quantile, gap), "search_quantile")
    for gap in (_logit_gap, _cdf_gap)
}


def invert(law: LawLike, p: Array, tail: Array, low: Array, high: Array, by_cdf_alone: bool = False) -> Array:
    """The quantile, between `low` and `high`. Its derivative comes from the implicit function theorem.

    The logit of the cdf is nearly linear in light tails, so Newton's method on it needs few steps.
    """
    gap = _cdf_gap if by_cdf_alone else _logit_gap
    search = _SEARCH_IN_FAMILY[gap] if law.constraints else functools.partial(_search_quantile, gap)
    root = search(*lax.stop_gradient((law, p, tail, low, high)))
    quantile = implicit_root(root, gap, law, p, tail)
    if not law.may_end_in_atoms:
        return quantile
    # Inside an atom the quantile is the end itself, and moves with it.
    at_low, at_high = _tails_at_ends(law)
    return jnp.where(p <= at_low.cdf, low, jnp.where(tail < at_high.sf, high, quantile))


def just_below(x: Array) -> Array:
    """The next lower number, or nearly; an infinite one stays."""
    info = jnp.finfo(x.dtype)
    step = jnp.maximum(info.eps * jnp.abs(x), info.tiny**0.5)
    return x - lax.stop_gradient(jnp.where(jnp.isinf(x), 0, step))


class _Tails(NamedTuple):
    cdf: Array
    sf: Array


def _tails_at_ends(law: LawLike) -> tuple[_Tails, _Tails]:
    """The cdf and the sf just inside the lower and the upper end. An atom as small as rounding counts as none."""
    fixed = lax.stop_gradient(law)
    low, high = bounds_of(fixed)
    zeros = jnp.zeros(law.batch_shape, low.dtype)
    just_inside = jnp.stack([-just_below(-low) + zeros, just_below(high) + zeros])
    cdf, sf = both_tails(fixed, just_inside)
    smallest_atom = 16 * jnp.finfo(zeros.dtype).eps
    at_low = _Tails(cdf=jnp.where(cdf[0] > smallest_atom, cdf[0], 0), sf=sf[0])
    at_high = _Tails(cdf=cdf[1], sf=jnp.where(sf[1] > smallest_atom, sf[1], 0))
    return at_low, at_high


def _split_at_atoms(law: LawLike, edges: Array, side: int = 1) -> Array:
    """The panels' edges, and more where the quantile bends to enter or leave an atom, as at a policy's limit."""
    if not law.may_end_in_atoms:
        return edges
    fixed = lax.stop_gradient(law)
    around_atoms = [both_tails(fixed, x) for atom in fixed.inner_atoms() for x in (just_below(atom), atom)]
    levels = [*_tails_at_ends(law), *around_atoms]
    bends = jnp.stack([side * (log(cdf) - log(sf)) + 0 * edges[0] for cdf, sf in levels])
    # The quantile's derivative jumps there, so each bend gets a narrow panel of its own.
    half_width = jnp.finfo(edges.dtype).eps ** 0.6
    new_edges = jnp.concatenate([bends + sign * half_width for sign in (-1, 1)])
    # The outermost panels stay whole, as the remainders are read from them. A half line has none at its start.
    is_half_line = edges[0] > -edges[-1]
    inside = (new_edges > edges[0]) & (new_edges < edges[-3]) & ((new_edges > edges[2]) | is_half_line)
    new_edges = jnp.where(inside, new_edges, edges[len(edges) // 2])  # a repeated edge makes an empty panel
    return jnp.sort(jnp.concatenate([edges, new_edges]), 0)


def _nodes(law: LawLike, edges: Array) -> tuple[Array, Array, Array, Array]:
    """A rule's logits and weights, the quantiles there, and du/dt."""
    t, weights = quadrature.rule(edges)
    p, tail = quadrature.probabilities(t)
    return t, weights, law.quantile_at(p, tail), p * tail


def _all_edges(law: LawLike, deep: bool = False) -> Array:
    """The edges of panels that cover all levels, for each law of the batch."""
    like = jnp.zeros(law.batch_shape, float_dtype(law))
    return _split_at_atoms(law, leading(quadrature.whole_line(like.dtype, deep), like) + like)


def central_moments(law: LawLike, orders: tuple[int, ...], centre: Number) -> list[Array]:
    """E (X − centre)ᵏ for each order k."""
    t, weights, x, density = _nodes(for_integrals(law), _all_edges(law))

    def moment(order: int) -> Array:
        values = ((x - centre) * density ** (1 / order)) ** order  # the power alone would overflow
        integral = (values * weights).sum(0)
        return integral + sum(quadrature.remainder(*end) for end in quadrature.ends(values, t))

    return [moment(order) for order in orders]


def partial_moment(law: LawLike, threshold: Array, side: int) -> Array:
    """E (X − threshold)⁺ for side 1, and E (threshold − X)⁺ for side −1.

    The integral runs from the threshold's level outwards. For side −1 the two probabilities swap roles.
    """
    inner, outer = lax.stop_gradient(both_tails(law, threshold))[::side]
    half_line = quadrature.half_line(threshold.dtype)
    reach = half_line[-1].item()
    # The integrand is zero at the start, so the start's own derivative does not count.
    start = jnp.clip(log(inner) - log(outer), -reach, 1.5 * reach)
    # The panels are narrowest at the median, or at the start if that lies beyond it.
    centre = jnp.maximum(start, 0)
    stretch = jnp.maximum(reach - centre, 8) / reach
    up_to_centre = jnp.maximum(-leading(half_line[:0:-1], start), start)
    from_centre = centre + leading(half_line, start) * stretch
    edges = jnp.concatenate([up_to_centre, from_centre])

    t, weights = quadrature.rule(_split_at_atoms(law, edges, side))
    p, tail = quadrature.probabilities(t)
    quantiles = for_integrals(law).quantile_at(*(p, tail)[::side])
    values = side * (quantiles - threshold) * p * tail
    integral = (values * weights).sum(0)
    _, outer_end = quadrature.ends(values, t)
    return integral + quadrature.remainder(*outer_end)


def _cumulant(law: LawLike, t: Array, weights: Array, x: Array, centre: Array, theta: Array) -> Array:
    """log E e^(θ(X − centre)), summed in logarithms from the quantiles `x` at the nodes `t`."""
    theta = jnp.broadcast_to(theta, jnp.broadcast_shapes(theta.shape, centre.shape, x.shape[1:]))

    def aligned_with_theta(array: Array) -> Array:
        new_axes = (1,) * (theta.ndim + 1 - array.ndim)
        return array.reshape(len(array), *new_axes, *array.shape[1:])

    t, weights, x = map(aligned_with_theta, (t, weights, x))

    # The integral diverges if e^(θx)·density(x) is still above 1/|x| at a very distant x.
    far_x = jnp.where(theta > 0, 1, -1) * float(jnp.finfo(x.dtype).max) ** 0.45
    fixed_law, fixed_theta = lax.stop_gradient((law, theta))
    diverges = fixed_theta * far_x + fixed_law.log_prob(far_x.astype(x.dtype)) > -jnp.log(jnp.abs(far_x))

    median = x[len(x) // 2]
    exponents = jnp.where(diverges, 0, theta * jnp.where(diverges | ~jnp.isfinite(x), 0, x - median))
    exponents = jnp.where(jnp.isinf(x), jnp.where(fixed_theta * x > 0, jnp.inf, -jnp.inf), exponents)
    log_jacobian = -jax.nn.softplus(t) - jax.nn.softplus(-t)  # log du/dt
    log_integrand = exponents + log_jacobian

    def log_remainders(panels: int) -> Array:
        return jnp.stack([quadrature.log_remainder(*end) for end in quadrature.ends(log_integrand, t, panels)])

    remainders = log_remainders(panels=1)
    total = jax.nn.logsumexp(jnp.concatenate([log_integrand + jnp.log(weights), remainders]), axis=0)

    # Near θ = 0 the logarithm of a sum close to one would lose the digits that dividing by θ brings forward.
    is_small = (jnp.abs(total) < 0.1) & (remainders.max(0) < -40) & (exponents.max(0) < 80)
    terms = jnp.expm1(jnp.where(is_small, exponents, 0)) * jnp.exp(log_jacobian) * weights
    small_total = jnp.log1p(terms.sum(0))

    # A convergent integral is unknown if its bulk lies beyond the nodes, and is no power law there.
    is_negligible = remainders < total - 12
    is_power_law = jnp.abs(log_remainders(panels=2) - remainders) < 1e-3
    is_known = (remainders < jnp.inf) & (is_negligible | is_power_law | (remainders == -jnp.inf))
    total = jnp.where(is_small, small_total, jnp.where(is_known.all(0), total, jnp.nan))
    return jnp.where(diverges, jnp.inf, theta * (median - centre) + total)


def cumulant(law: LawLike, centre: Array) -> Callable[[Array], Array]:
    """θ ↦ log E e^(θ(X − centre)). The quantiles are found once; a tail heavier than any exponential gives inf."""
    if is_on_a_grid(law):
        raise TypeError(
            "an exponential moment rests on quantiles beyond the reach of a Compound's grid; "
            "take Entropic or EVaR of the Compound itself, or of this law's draws"
        )
    t, weights, x, _ = _nodes(law, _all_edges(law, deep=True))
    return Partial(_cumulant, law, t, weights, x, centre)


def distorted_mean(law: LawLike, weight: _Weight, phi: Callable[[Array], Number] = lambda x: x) -> Array:
    """∫ weight(u, 1 − u)·phi(quantile(u)) du / ∫ weight, for a law with no batch axes.

    The quadrature is adaptive, since the weight or phi may jump. The panels are chosen first, with no derivative.
    """
    law = for_integrals(law)
    levels = jnp.asarray([0.5, 0.75], float_dtype(law))
    typical_values = phi(lax.stop_gradient(law).quantile_at(levels, 1 - levels))
    centre, quartile = lax.stop_gradient(jnp.asarray(typical_values, levels.dtype))

    def mass_and_deviation(t: Array, law: LawLike, weight: _Weight) -> tuple[Array, Array]:
        p, tail = quadrature.probabilities(t)
        mass = weight(p, tail) * p * tail
        return mass, jnp.where(mass == 0, 0, phi(law.quantile_at(p, tail)) - centre)

    def integrand_to_resolve(t: Array) -> Array:
        mass, deviation = lax.stop_gradient(mass_and_deviation(t, *lax.stop_gradient((law, weight))))
        return mass * (deviation + quartile - centre)  # the offset keeps a jump of the weight at the median visible

    edges = _all_edges(law)
    t, weights = quadrature.panel_rule(*quadrature.refine(integrand_to_resolve, edges))
    # Four more nodes give the remainders: the outermost edge and its neighbour, at the lower and at the upper end.
    outermost = jnp.stack([edges[:2], edges[:-3:-1]])
    mass, deviation = mass_and_deviation(jnp.concatenate([t.ravel(), outermost.ravel()]), law, weight)

    def integral(values: Array) -> Array:
        remainders = quadrature.remainder(values[-3::2], values[-4::2], edges[1] - edges[0])
        return (values[:-4] * weights.ravel()).sum() + remainders.sum()

    return centre + integral(mass * deviation) / integral(mass)
