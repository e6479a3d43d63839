"""Means of any function of a G-normal loss, each with an estimate of its error."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.laws.guards import broadcast, masked
from jaxrisk.numerics import gheat
from jaxrisk.numerics.lanes import leading
from jaxrisk.numerics.pytree import cast

_SUBCELLS = (np.arange(16) - 7.5) / 16


def _payoff(phi: Callable[[Array], Any], x: Array) -> Array:
    with jax.numpy_rank_promotion("allow"):
        values = jnp.asarray(phi(x), x.dtype)
    if values.shape not in (x.shape, ()):
        raise ValueError(f"phi must work elementwise, but it turned shape {x.shape} into {values.shape}")
    return jnp.broadcast_to(values, x.shape)


def g_expectation(law: Any, phi: Callable[[Array], Any], points: int, steps: int, reach: float) -> tuple[Array, Array]:
    """Richardson's extrapolation from two grids, and their difference, which bounds the error if it at least halves."""
    law = cast(law)
    ratio = broadcast(law, law.sigma_low / law.sigma_high)

    def on_grid(cells: int, steps: int) -> tuple[Array, Array]:
        # Averaging over a cell makes the error of a kink or a jump smooth in the spacing. The average stays within
        # what the lowest volatility would smooth anyway.
        blur = leading(_SUBCELLS * reach / cells, ratio) * jnp.minimum(1, ratio * cells / reach / 2)[None]
        z = leading(gheat.grid(cells, reach), ratio)[None] + blur[:, None]
        with jax.numpy_rank_promotion("allow"):
            initial = _payoff(phi, law.loc + law.sigma_high * z).mean(0)
        level = initial[cells]  # float32 would round small increments away next to a large constant
        steps = gheat.stable_steps(cells, reach, steps)
        return level + gheat.solve(initial - level[None], ratio, reach=reach, steps=steps), initial

    half = points // 4
    (fine, payoff), (coarse, _) = on_grid(2 * half, steps), on_grid(half, -(-steps // 4))
    extrapolated = fine + (fine - coarse) / 3
    possible = (extrapolated >= payoff.min(0)) & (extrapolated <= payoff.max(0))
    return masked(law, jnp.where(possible, extrapolated, fine)), masked(law, jnp.abs(fine - coarse))


def normal_expectation(law: Any, phi: Callable[[Array], Any], sigma: Array) -> tuple[Array, Array]:
    """The trapezoidal rule, which converges faster than any power for a smooth `phi`, and its change from half the nodes."""
    z = np.linspace(-12, 12, 2**14 + 1)
    sigma = broadcast(law, jnp.asarray(sigma, law._dtype))
    with jax.numpy_rank_promotion("allow"):
        values = _payoff(phi, law.loc + sigma * leading(z, sigma))
    density = leading(np.exp(-z * z / 2), sigma)
    fine, coarse = ((values[::k] * density[::k]).sum(0) / density[::k].sum() for k in (1, 2))
    return masked(law, fine), masked(law, jnp.abs(fine - coarse))
