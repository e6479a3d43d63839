"""The adaptive random walk: the chains of one posterior warm up together, and then each runs by itself."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_derivative_of, without_derivative
from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.types import Number, PyTree
from jaxrisk.core.user_code.closures import closure_converted
from jaxrisk.mcmc import warmup as adaptation
from jaxrisk.mcmc.driver import Schedule, run_chain
from jaxrisk.mcmc.moves import NOISE_AXES, ChainNoise, Density, Walker, joint_step, sweep
from jaxrisk.numerics.random.streams import Stream

NO_DERIVATIVE = (
    "draws from a Markov chain have no derivative, because acceptance is a jump; "
    "differentiate a function of the draws, or stop the gradient of the sampler's inputs"
)
# So many steps, rounded to whole draws, share one child stream. Changing it changes the draws that a key gives.
_STEPS_PER_STREAM = 8


def _tuned_widths(density: Density, walkers: Walker, stream: Stream, sweeps: int) -> tuple[Walker, Array]:
    widths = adaptation.first_widths(walkers.x)
    if not sweeps:
        return walkers, widths
    return adaptation.tune_widths(density, walkers, widths, stream, sweeps)


# The warm-up for each kind of update. It returns the walkers, and the scale of the proposal that it has learnt.
UPDATES = {"joint": adaptation.tune_factor, "componentwise": _tuned_widths}


@functools.partial(kernel, static_argnames=("update", "thin"), by_row=("draws",))
def _chain(
    density: Density, scale: Array, noise: ChainNoise, walker: Walker, draws: Array, update: str, thin: int
) -> tuple[Array, Array]:
    """One chain's draws after warm-up, and its acceptance rate. The proposal's `scale` no longer changes."""

    def joint(walker: Walker, number: Array) -> tuple[Walker, Array]:
        steps = jnp.int32(thin * max(_STEPS_PER_STREAM // thin, 1))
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
    start_densities = adaptation.densities_at(density, start)
    walkers, scale = UPDATES[update](density, Walker(start, start_densities), stream.child(0), schedule.warmup)
    walkers = Walker(jnp.where(jnp.isfinite(start_densities)[:, None], walkers.x, jnp.nan), walkers.log_density)
    draws = jnp.arange(schedule.draws, dtype=jnp.int32)

    def of_chain(noise: ChainNoise, walker: Walker) -> tuple[Array, Array]:
        return _chain(density, scale, noise, walker, draws, update, schedule.thin)

    return jax.vmap(of_chain, (NOISE_AXES, 0))(ChainNoise.of_all(stream.child(1), len(start)), walkers)


def dispersed(
    log_density: Callable[[Array], Array], centre: Array, width: Number, chains: int, stream: Stream
) -> Array:
    """Overdispersed starts, so that R-hat can see chains disagree. One with zero density is replaced by `centre`."""
    starts = centre[None] + (width * stream.signed((chains, len(centre)), centre.dtype))
    densities = adaptation.densities_at(closure_converted(log_density, centre), starts)
    return jnp.where(jnp.isfinite(densities)[:, None], starts, centre[None])


def score_weights(log_density: Callable[..., Array], draws: Array, *args: PyTree) -> Array:
    """Importance weights of the draws (count, dim) that all equal one, but have the log density's derivative in `args`.

    A weighted mean of fixed draws then has the score-function (likelihood-ratio) gradient.

    Reference:
        Glynn (1990), Likelihood ratio gradient estimation for stochastic systems.
    """

    def weights(draws: Array, *args: PyTree) -> Array:
        densities = jax.vmap(lambda x: log_density(x, *args))(draws)
        return jnp.exp(densities - lax.stop_gradient(densities))

    # Made from the draws, because under `vmap` a value must be batched wherever its derivative is.
    ones = jnp.where(jnp.isnan(draws[:, 0]), draws[:, 0], 1)
    return with_derivative_of(ones, weights, draws, *args)
