"""The Metropolis-Hastings sampler."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.derivatives import without_derivative
from jaxrisk.compilation.jit import input_size, tuned_jit
from jaxrisk.core.pytree import as_pytree_callable, is_traced
from jaxrisk.core.types import Number, PyTree
from jaxrisk.data.inputs import as_key, one_of
from jaxrisk.mcmc.chains import Chains
from jaxrisk.mcmc.driver import Schedule, checked_schedule, run_keyed
from jaxrisk.mcmc.moves import accepts
from jaxrisk.mcmc.random_walk import NO_DERIVATIVE, UPDATES, random_walk
from jaxrisk.mcmc.states import Intervals, Packing, checked_initial, leaf_intervals
from jaxrisk.numerics.random.streams import Stream

_LogDensity = Callable[..., Array]  # of one chain's state, and of the data if there are any


def metropolis(
    logdensity: Callable[..., Number],
    initial: PyTree,
    *,
    key: Array,
    warmup: int = 1000,
    draws: int = 2000,
    thin: int = 1,
    data: PyTree = None,
    constraints: PyTree = None,
    update: str = "joint",
    proposal: tuple[Callable[[Array, PyTree], PyTree], Callable[[PyTree, PyTree], Number]] | None = None,
) -> Chains:
    """Sample exp(logdensity) by moves x → y accepted with probability min(1, π(y)·q(x | y)/(π(x)·q(y | x))).

    By default q is a random walk whose scale and covariance are learnt in warm-up and then frozen. A NaN density is a
    rejection, and a start with zero density an error. Use `jax.vmap` for many posteriors in one program.

    Args:
        logdensity: `logdensity(state)` for one chain, or `logdensity(state, data)`; up to a constant.
        initial: an array (chains, dim), or any pytree with a leading chain axis.
        key: a JAX random key.
        warmup: the steps that are discarded.
        draws: the states that each chain keeps after that.
        thin: the steps from one kept state to the next.
        data: arrays for `logdensity`; new values compile nothing, unlike a new closure.
        constraints: "positive" or (low, high), in the structure of the state, or a list over an array's entries. The
            walk runs on the real line, and the Jacobian is added for you.
        update: "joint", or "componentwise" for one coordinate at a time; a step is then a sweep over all.
        proposal: `(draw, log_q)` for Hastings' rule with your own `draw(key, x) -> y` and `log_q(y, x)`.

    Returns:
        `Chains` whose `draws` has the structure of `initial`, with (chains, draws) leading in each leaf.

    >>> import jax, jax.numpy as jnp, jaxrisk as risk
    >>> chains = risk.metropolis(lambda s: 2 * jnp.log(s["rate"]) - s["rate"], {"rate": jnp.ones(8)},
    ...                          key=jax.random.key(0), constraints={"rate": "positive"})
    >>> print(chains.draws["rate"].shape, chains.draws["rate"].mean().round())
    (8, 2000) 3.0

    Reference:
        Hastings (1970), Monte Carlo sampling methods using Markov chains and their applications.
    """
    key = as_key(key, "metropolis")
    one_of(update, "update", UPDATES)
    if proposal is not None and (constraints is not None or update != "joint" or len(proposal) != 2):
        raise ValueError(
            "proposal is a pair (draw, log_q) that moves the state as it is, without constraints or update"
        )
    initial = checked_initial(initial, keep_integers=proposal is not None)
    schedule = checked_schedule(warmup, draws, thin, input_size(initial))
    target = as_pytree_callable(logdensity, "logdensity")
    data_args = () if data is None else (data,)
    intervals = leaf_intervals(constraints, initial)
    possible = _possible_starts(target, data_args, initial, intervals=intervals)
    if not is_traced(possible) and not np.all(possible):
        raise ValueError(
            f"initial has zero or NaN density, or breaks a constraint, in chain {np.argmin(possible)}; "
            "start every chain inside the support"
        )
    if proposal is None:
        return _walk(target, data_args, initial, key, intervals=intervals, schedule=schedule, update=update)
    draw, log_q = (as_pytree_callable(fn, "proposal") for fn in proposal)
    return _hastings(target, data_args, initial, key, draw, log_q, schedule=schedule)


@functools.partial(tuned_jit, static_argnames=("intervals",))
def _possible_starts(
    target: _LogDensity, data_args: tuple[PyTree, ...], initial: PyTree, intervals: Intervals
) -> Array:
    """For each chain, whether its initial state has a finite log density and meets the constraints."""
    densities = jax.vmap(lambda state: jnp.asarray(target(state, *data_args)))(initial)
    if densities.ndim != 1:
        raise ValueError(f"logdensity must return one number for one chain's state, got shape {densities.shape[1:]}")
    return jnp.isfinite(densities) & jnp.isfinite(Packing(initial, intervals).pack(initial)).all(-1)


@functools.partial(tuned_jit, static_argnames=("intervals", "schedule", "update"))
def _walk(
    target: _LogDensity,
    data_args: tuple[PyTree, ...],
    initial: PyTree,
    key: Array,
    intervals: Intervals,
    schedule: Schedule,
    update: str,
) -> Chains:
    """Adaptive random-walk Metropolis in unconstrained coordinates."""
    packing = Packing(initial, intervals)
    free, acceptance = random_walk(
        lambda free: target(packing.unpack(free), *data_args) + packing.log_jacobian(free),
        packing.pack(initial),
        Stream.from_key(key),
        schedule,
        update,
    )
    return Chains(packing.unpack(free), acceptance)


@functools.partial(tuned_jit, static_argnames=("schedule",))
def _hastings(
    target: _LogDensity,
    data_args: tuple[PyTree, ...],
    initial: PyTree,
    key: Array,
    draw: Callable[[Array, PyTree], PyTree],
    log_q: Callable[[PyTree, PyTree], Array],
    schedule: Schedule,
) -> Chains:
    """Metropolis-Hastings with the user's proposal. Each state is carried along with its log density."""

    def step(key: Array, current: tuple[PyTree, Array]) -> tuple[tuple[PyTree, Array], Array]:
        x, log_density_x = current
        move_key, accept_key = jax.random.split(key)
        y = draw(move_key, x)
        log_density_y = target(y, *data_args)
        log_uniform = jnp.log(jax.random.uniform(accept_key, dtype=log_density_x.dtype))
        accepted = accepts(log_density_y + jnp.sum(log_q(x, y) - log_q(y, x)), log_density_x, log_uniform)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), (y, log_density_y), current), accepted

    initial_densities = jax.vmap(lambda state: target(state, *data_args))(initial)
    (draws, densities), acceptance = run_keyed(step, (initial, initial_densities), Stream.from_key(key), schedule)

    def nan_if_start_impossible(leaf: Array) -> Array:
        possible = jnp.isfinite(initial_densities).reshape(-1, *[1] * (leaf.ndim - 1))
        return jnp.where(possible, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    draws = jax.tree.map(nan_if_start_impossible, draws)
    draws, _ = without_derivative((draws, densities), NO_DERIVATIVE)
    return Chains(draws, acceptance)
