"""Means of any function of a G-normal loss, each with an estimate of its error."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import cast, float_dtype
from jaxrisk.laws.guards import broadcast, masked
from jaxrisk.numerics.solvers import gheat

_SUBCELLS = (np.arange(4) - 1.5) / 4


def _payoff(phi: Callable[[Array], Any], x: Array) -> Array:
    with standard_promotion():
        values = jnp.asarray(phi(x), x.dtype)
    if values.shape not in (x.shape, ()):
        raise ValueError(f"phi must work elementwise, but it turned shape {x.shape} into {values.shape}")
    return jnp.broadcast_to(values, x.shape)


@functools.partial(tuned_jit, static_argnames=("cells", "reach"))
def _sample_points(law: Any, cells: int, reach: float) -> Array:
    """A few losses in each cell of the grid. Their mean makes the error at a kink smooth in the spacing."""
    ratio = broadcast(law, law.sigma_low / law.sigma_high)
    # They stay within what the lowest volatility would smooth anyway.
    blur = leading(_SUBCELLS * reach / cells, ratio) * jnp.minimum(1, ratio * cells / reach / 2)[None]
    return law.loc + law.sigma_high * (leading(gheat.grid(cells, reach), ratio)[None] + blur[:, None])


@functools.partial(tuned_jit, static_argnames=("steps", "reach"))
def _extrapolate(law: Any, payoffs: list[Array], steps: tuple[int, ...], reach: float) -> tuple[Array, Array]:
    ratio = broadcast(law, law.sigma_low / law.sigma_high)
    means = [sum(payoff[1:], payoff[0]) / len(payoff) for payoff in payoffs]
    fine, coarse = (gheat.solve(mean, ratio, reach, count) for mean, count in zip(means, steps, strict=True))
    extrapolated = fine + (fine - coarse) / 3
    possible = (extrapolated >= means[0].min(0)) & (extrapolated <= means[0].max(0))
    return masked(law, jnp.where(possible, extrapolated, fine)), masked(law, jnp.abs(fine - coarse))


def g_expectation(law: Any, phi: Callable[[Array], Any], points: int, steps: int, reach: float) -> tuple[Array, Array]:
    """Richardson's extrapolation from two grids, and their difference. `phi` stays outside the compiled programs."""
    law, grids = cast(law), {2 * (points // 4): steps, points // 4: -(-steps // 4)}
    payoffs = [_payoff(phi, _sample_points(law, cells=cells, reach=reach)) for cells in grids]
    counts = tuple(gheat.stable_steps(cells, reach, wanted) for cells, wanted in grids.items())
    return _extrapolate(law, payoffs, steps=counts, reach=reach)


def normal_expectation(law: Any, phi: Callable[[Array], Any], sigma: Array) -> tuple[Array, Array]:
    """The trapezoidal rule, which is all but exact for a smooth `phi`, and its change from half the nodes."""
    z = np.linspace(-12, 12, 2**14 + 1)
    sigma = broadcast(law, jnp.asarray(sigma, float_dtype(law)))
    with standard_promotion():
        values = _payoff(phi, law.loc + sigma * leading(z, sigma))
    density = leading(np.exp(-z * z / 2), sigma)
    fine, coarse = ((values[::k] * density[::k]).sum(0) / density[::k].sum() for k in (1, 2))
    return masked(law, fine), masked(law, jnp.abs(fine - coarse))
