"""The adaptive random walk: the chains of one posterior warm up together, and then each runs by itself."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_derivative_of, without_derivative
from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.user_code.closures import closure_converted
from jaxrisk.mcmc import warmup as adaptation
from jaxrisk.mcmc.driver import Schedule, run_chain
from jaxrisk.mcmc.moves import NOISE_AXES, Density, Noise, Walker, joint_step, sweep
from jaxrisk.numerics.random.streams import Stream

NO_DERIVATIVE = (
    "draws from a Markov chain have no derivative, because acceptance is a jump; "
    "differentiate a function of the draws, or stop the gradient of the sampler's inputs"
)
_STEPS_OF_A_STREAM = 8  # rounded to whole draws; it settles which numbers a key gives


def _tuned_widths(density: Density, walkers: Walker, stream: Stream, sweeps: int) -> tuple[Walker, Array]:
    widths = adaptation.first_widths(walkers.x)
    return adaptation.tune_widths(density, walkers, widths, stream, sweeps) if sweeps else (walkers, widths)


# Each warms the walkers up, and gives the scale of the steps that it has learnt.
UPDATES = {"joint": adaptation.tune_factor, "componentwise": _tuned_widths}


@functools.partial(kernel, static_argnames=("update", "thin"), by_row=("draws",))
def _chain(
    density: Density, scale: Array, noise: Noise, walker: Walker, draws: Array, update: str, thin: int
) -> tuple[Array, Array]:
    def joint(walker: Walker, number: Array) -> tuple[Walker, Array]:
        steps = jnp.int32(thin * max(_STEPS_OF_A_STREAM // thin, 1))
        return joint_step(density, scale, noise.child(lax.div(number, steps)), walker, lax.rem(number, steps))

    def componentwise(walker: Walker, number: Array) -> tuple[Walker, Array]:
        walker, accepted = sweep(density, scale, noise.child(number), walker, unrolled=False)
        return walker, accepted.mean()

    walkers, acceptance = run_chain(joint if update == "joint" else componentwise, walker, draws, thin)
    return walkers.x, acceptance.astype(walker.x.dtype)


def random_walk(
    log_density: Callable[[Array], Array],
    start: Array,
    stream: Stream,
    schedule: Schedule,
    update: str = "joint",
) -> tuple[Array, Array]:
    """From `start` of shape (chains, dim): draws (chains, draws, dim) and acceptance (chains,).

    A chain that starts at zero density gives NaN.
    """
    if start.size * max(schedule.thin, adaptation.BLOCK_STEPS) >= 2**32:
        raise ValueError("chains × dimension × thin must be below 2³²; run the chains in several calls")
    density = closure_converted(lambda x: jnp.asarray(log_density(x), x.dtype), start[0])
    density, start = without_derivative((density, start), NO_DERIVATIVE)
    first = adaptation.densities_at(density, start)
    walkers, scale = UPDATES[update](density, Walker(start, first), stream.child(0), schedule.warmup)
    walkers = Walker(jnp.where(jnp.isfinite(first)[:, None], walkers.x, jnp.nan), walkers.log_density)
    draws = jnp.arange(schedule.draws, dtype=jnp.int32)

    def of_chain(noise: Noise, walker: Walker) -> tuple[Array, Array]:
        return _chain(density, scale, noise, walker, draws, update, schedule.thin)

    return jax.vmap(of_chain, (NOISE_AXES, 0))(Noise.of_all(stream.child(1), len(start)), walkers)


def dispersed(log_density: Callable[[Array], Array], centre: Array, width: Any, chains: int, stream: Stream) -> Array:
    """Starts scattered about `centre`, so that R-hat can see chains disagree; the centre where that is impossible."""
    starts = centre[None] + (width * stream.signed((chains, len(centre)), centre.dtype))
    densities = adaptation.densities_at(closure_converted(log_density, centre), starts)
    return jnp.where(jnp.isfinite(densities)[:, None], starts, centre[None])


def score_weights(log_density: Callable[..., Array], draws: Array, *args: Any) -> Array:
    """Importance weights of the draws (count, dim): all one, with the derivative of the density in `args`."""

    def weights(draws: Array, *args: Any) -> Array:
        densities = jax.vmap(lambda x: log_density(x, *args))(draws)
        return jnp.exp(densities - lax.stop_gradient(densities))

    # Made from the draws, because under `vmap` a value must be batched wherever its derivative is.
    ones = jnp.where(jnp.isnan(draws[:, 0]), draws[:, 0], 1)
    return with_derivative_of(ones, weights, draws, *args)
