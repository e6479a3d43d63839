"""Integrals over a probability u in (0, 1), taken in t = logit u so that both tails get their share of nodes.

The rule is composite Gauss-Lobatto, on panels that widen towards the tails. `refine` adds panels adaptively.

Beyond the last node the integrand is continued as the exponential in t (a power of the tail probability) that it
has become. That is exact for Pareto tails, and tells a divergent integral from a slowly converging one.

Reference:
    Davis and Rabinowitz (1984), Methods of Numerical Integration.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrisk.core.lanes import leading


def _lobatto(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], and the map from values to the two highest Legendre coefficients."""
    legendre = np.polynomial.Legendre.basis(size - 1)
    nodes = np.concatenate([[-1.0], np.sort(legendre.deriv().roots().real), [1.0]])
    roughness = np.linalg.inv(np.polynomial.legendre.legvander(nodes, size - 1))[-2:]
    return (nodes + 1) / 2, 1 / (size * (size - 1) * legendre(nodes) ** 2), roughness


# The nodes include each panel's ends, so no jump can hide between panels.
NODES, WEIGHTS, _ROUGHNESS = _lobatto(10)
_EDGES = np.array([0, 1, 2.2, 3.7, 5.5, 8, 11, 15, 20, 27, 36, 48, 64, 80, 110, 150, 200, 270, 370, 500, 680])
_MOST_SPLITS = 160
_LAST_EDGE = {8: 200, 4: 27}  # by the bytes in a float
_LAST_DEEP_EDGE = {8: 680, 4: 80}


class _Panels(NamedTuple):
    """The panels of an adaptive rule, in arrays with room for all splits."""

    used: Array
    low: Array
    high: Array
    errors: Array


def half_line(dtype: DTypeLike, deep: bool = False) -> np.ndarray:
    """Panel edges from 0 outwards. Unless `deep`, they end well before a Cauchy quantile's square overflows."""
    last_edges = _LAST_DEEP_EDGE if deep else _LAST_EDGE
    reach = last_edges[np.dtype(dtype).itemsize]
    return _EDGES[reach >= _EDGES]


def whole_line(dtype: DTypeLike, deep: bool = False) -> np.ndarray:
    edges = half_line(dtype, deep)
    return np.concatenate([-edges[:0:-1], edges])


def panel_rule(low: Array, high: Array) -> tuple[Array, Array]:
    """Nodes and weights for the panels from `low` to `high`, on a new axis after the first."""
    width = (high - low)[:, None]
    return low[:, None] + width * leading(NODES, low[0])[None], width * leading(WEIGHTS, low[0])[None]


def rule(edges: Array) -> tuple[Array, Array]:
    """The nodes, in order, and the weights of the panels between `edges`, which lie on axis 0."""
    nodes, weights = panel_rule(edges[:-1], edges[1:])
    return nodes.reshape(-1, *edges.shape[1:]), weights.reshape(-1, *edges.shape[1:])


def probabilities(t: Array) -> tuple[Array, Array]:
    """u and 1 − u. Their product is du/dt."""
    odds = jnp.exp(jnp.where(t > 0, -t, t))
    small = odds / (1 + odds)
    large = 1 / (1 + odds)
    return jnp.where(t > 0, large, small), jnp.where(t > 0, small, large)


def log_remainder(log_inner: Array, log_outer: Array, distance: Array) -> Array:
    """log ∫ of the exponential through two points `distance` apart, from the outer one on; inf if it does not fall."""
    vanished = log_outer == -jnp.inf
    rate = jnp.where(vanished | (log_inner == -jnp.inf), 1, log_inner - log_outer) / distance
    falls = rate > 300 * jnp.finfo(rate.dtype).eps
    return jnp.where(falls, log_outer - jnp.log(jnp.where(falls, rate, 1)), jnp.abs(log_outer) + jnp.inf)


def remainder(inner: Array, outer: Array, distance: Array) -> Array:
    """`log_remainder` for values of either sign."""
    present = outer != 0
    log_inner, log_outer = (jnp.log(jnp.abs(jnp.where(present & (value != 0), value, 1))) for value in (inner, outer))
    log_size = log_remainder(log_inner, log_outer, distance)
    finite = log_size < jnp.inf
    size = jnp.where(finite, jnp.exp(jnp.where(finite, log_size, 0)), log_size)
    return jnp.where(present, jnp.where(outer < 0, -size, size), 0)


def ends(values: Array, t: Array, panels: int = 1) -> list[tuple[Array, Array, Array]]:
    """The arguments of a remainder at the lower and at the upper end of a rule."""
    last = panels * len(NODES) - 1
    lower = (values[last], values[0], t[last] - t[0])
    upper = (values[-1 - last], values[-1], t[-1] - t[-1 - last])
    return [lower, upper]


def refine(integrand: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """Halve the roughest panel until the integrand is resolved, jumps included. Returns the panels' ends, unsorted.

    Panels that were not needed are empty. The integrand must not be differentiated here.
    """
    tolerance = max(1e-9, 10 * float(jnp.finfo(edges.dtype).eps))

    def assess(low: Array, high: Array) -> tuple[Array, Array]:
        """Each panel's error, from its two highest Legendre coefficients; and the integral of |integrand|."""
        nodes, weights = panel_rule(low, high)
        values = integrand(nodes)
        error = jnp.abs(jnp.sum(values[:, None] * _ROUGHNESS.astype(edges.dtype)[None], -1)).sum(-1) * (high - low)
        return error, jnp.sum(jnp.abs(values) * weights)

    def split(panels: _Panels) -> _Panels:
        used, low, high, errors = panels
        worst = jnp.argmax(errors).astype(used.dtype)
        slots = jnp.stack([worst, used])  # one half replaces the panel, and the other takes the first empty slot
        middle = (low[worst] + high[worst]) / 2
        lows = jnp.stack([low[worst], middle])
        highs = jnp.stack([middle, high[worst]])
        return _Panels(
            used=used + 1,
            low=low.at[slots].set(lows),
            high=high.at[slots].set(highs),
            errors=errors.at[slots].set(assess(lows, highs)[0]),
        )

    errors, size = assess(edges[:-1], edges[1:])
    low, high, errors = (jnp.pad(array, (0, _MOST_SPLITS)) for array in (edges[:-1], edges[1:], errors))

    def unfinished(panels: _Panels) -> Array:
        return (panels.used < len(panels.low)) & (panels.errors.max() > tolerance * size)

    panels = lax.while_loop(
        unfinished, split, _Panels(used=jnp.int32(len(edges) - 1), low=low, high=high, errors=errors)
    )
    return lax.stop_gradient((panels.low, panels.high))
