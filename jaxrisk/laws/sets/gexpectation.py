"""Means of any function of a G-normal loss, each with an estimate of its error.

The largest mean of phi(loss) is the solution at time one of the G-heat equation that starts from phi. See Peng (2007),
G-expectation, G-Brownian motion and related stochastic calculus of Itô type.
"""

import functools
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import cast, float_dtype
from jaxrisk.core.types import Number
from jaxrisk.laws.guards import broadcast, masked
from jaxrisk.laws.interface import LawLike
from jaxrisk.numerics.solvers import gheat

_SUBCELLS = (np.arange(4) - 1.5) / 4  # the offsets of the losses within a cell, in cells


class VolatilityRange(LawLike, Protocol):
    """What this module needs of `GNormal`, whose module imports it."""

    sigma_low: Array
    sigma_high: Array
    loc: Array


def _payoff(phi: Callable[[Array], Number], x: Array) -> Array:
    with standard_promotion():
        values = jnp.asarray(phi(x), x.dtype)
    if values.shape not in (x.shape, ()):
        raise ValueError(f"phi must work elementwise, but it turned shape {x.shape} into {values.shape}")
    return jnp.broadcast_to(values, x.shape)


@functools.partial(tuned_jit, static_argnames=("cells", "reach"))
def _sample_points(law: VolatilityRange, cells: int, reach: float) -> Array:
    """A few losses in each cell of the grid. Their mean makes the error at a kink smooth in the spacing."""
    ratio = broadcast(law, law.sigma_low / law.sigma_high)
    # They stay within what the lowest volatility would smooth anyway.
    offsets = leading(_SUBCELLS * reach / cells, ratio) * jnp.minimum(1, ratio * cells / reach / 2)[None]
    return law.loc + law.sigma_high * (leading(gheat.grid(cells, reach), ratio)[None] + offsets[:, None])


@functools.partial(tuned_jit, static_argnames=("steps", "reach"))
def _extrapolate(
    law: VolatilityRange, payoffs: list[Array], steps: tuple[int, ...], reach: float
) -> tuple[Array, Array]:
    ratio = broadcast(law, law.sigma_low / law.sigma_high)
    means = [sum(payoff[1:], payoff[0]) / len(payoff) for payoff in payoffs]
    fine, coarse = (gheat.solve(mean, ratio, reach, count) for mean, count in zip(means, steps, strict=True))
    extrapolated = fine + (fine - coarse) / 3  # the error is of the second order in the spacing
    is_in_range = (extrapolated >= means[0].min(0)) & (extrapolated <= means[0].max(0))
    return masked(law, jnp.where(is_in_range, extrapolated, fine)), masked(law, jnp.abs(fine - coarse))


def g_expectation(
    law: VolatilityRange, phi: Callable[[Array], Number], points: int, steps: int, reach: float
) -> tuple[Array, Array]:
    """Richardson's extrapolation from two grids, and their difference. `phi` stays outside the compiled programs."""
    law = cast(law)
    # The coarse grid has half the cells, and so a quarter of the time steps.
    steps_by_cells = {2 * (points // 4): steps, points // 4: -(-steps // 4)}
    payoffs = [_payoff(phi, _sample_points(law, cells=cells, reach=reach)) for cells in steps_by_cells]
    stable_steps = tuple(gheat.stable_steps(cells, reach, wanted) for cells, wanted in steps_by_cells.items())
    return _extrapolate(law, payoffs, steps=stable_steps, reach=reach)


def normal_expectation(law: VolatilityRange, phi: Callable[[Array], Number], sigma: Array) -> tuple[Array, Array]:
    """The trapezoidal rule, which is all but exact for a smooth `phi`, and its change from half the nodes."""
    z = np.linspace(-12, 12, 2**14 + 1)
    sigma = broadcast(law, jnp.asarray(sigma, float_dtype(law)))
    with standard_promotion():
        values = _payoff(phi, law.loc + sigma * leading(z, sigma))
    density = leading(np.exp(-z * z / 2), sigma)
    fine, coarse = ((values[::k] * density[::k]).sum(0) / density[::k].sum() for k in (1, 2))
    return masked(law, fine), masked(law, jnp.abs(fine - coarse))
