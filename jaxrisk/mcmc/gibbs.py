"""The Gibbs sampler."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.jit import input_size, tuned_jit
from jaxrisk.core.pytree import as_pytree_callable
from jaxrisk.core.types import Data, Number, PyTree
from jaxrisk.data.inputs import as_key
from jaxrisk.mcmc.chains import Chains
from jaxrisk.mcmc.driver import Schedule, checked_schedule, run_keyed
from jaxrisk.mcmc.states import checked_initial
from jaxrisk.numerics.random.streams import Stream


def gibbs(
    conditionals: Mapping[str, Callable[..., Number]],
    initial: Mapping[str, Data],
    *,
    key: Array,
    warmup: int = 1000,
    draws: int = 2000,
    thin: int = 1,
    data: PyTree = None,
) -> Chains:
    """Sample by drawing each block of the state in turn from its law given all the others.

    Args:
        conditionals: maps each block's name, in the order of a sweep, to `draw(key, state)`, or
            `draw(key, state, data)`, which returns the block's new value for one chain.
        initial: maps the same names to arrays with a leading chain axis.
        key, warmup, draws, thin: as for `metropolis`; a step is one sweep.
        data: arrays for the conditionals; new values compile nothing, unlike a new closure.

    Returns:
        `Chains` whose `draws` maps each name to an array of shape (chains, draws, ...).

    >>> import jax, jax.numpy as jnp, jaxrisk as risk
    >>> def given(other):
    ...     return lambda key, state: 0.6 * state[other] + 0.8 * jax.random.normal(key)
    >>> start = {"x": jnp.zeros(8), "y": jnp.zeros(8)}
    >>> chains = risk.gibbs({"x": given("y"), "y": given("x")}, start, key=jax.random.key(0))
    >>> print(f"{jnp.mean(chains.draws['x'] * chains.draws['y']):.1f}")
    0.6

    Reference:
        Gelfand and Smith (1990), Sampling-based approaches to calculating marginal densities.
    """
    if not (isinstance(conditionals, Mapping) and isinstance(initial, Mapping) and set(conditionals) == set(initial)):
        raise ValueError("conditionals and initial must be dicts with the same names")
    samplers = {name: as_pytree_callable(fn, f"conditionals[{name!r}]") for name, fn in conditionals.items()}
    initial = checked_initial(dict(initial), keep_integers=True)
    return _gibbs(
        samplers,
        () if data is None else (data,),
        initial,
        as_key(key, "gibbs"),
        order=tuple(conditionals),
        schedule=checked_schedule(warmup, draws, thin, input_size(initial)),
    )


@functools.partial(tuned_jit, static_argnames=("order", "schedule"))
def _gibbs(
    samplers: dict[str, Callable[..., Number]],
    data_args: tuple[PyTree, ...],
    initial: dict[str, Array],
    key: Array,
    order: tuple[str, ...],
    schedule: Schedule,
) -> Chains:
    """A systematic-scan Gibbs sampler. `order` is passed separately, because `jit` sorts the keys of a dict."""

    def sweep(key: Array, state: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        for name, block_key in zip(order, jax.random.split(key, len(order)), strict=True):
            block = samplers[name](block_key, state, *data_args)
            is_same_kind = jnp.result_type(block, state[name]).kind == state[name].dtype.kind
            if not is_same_kind or jnp.shape(block) != state[name].shape:
                raise ValueError(
                    f"conditionals[{name!r}] returns {jax.typeof(block)}, but initial holds {jax.typeof(state[name])}"
                )
            state = state | {name: jnp.asarray(block)}
        return state, jnp.bool_(True)  # a Gibbs move is always accepted

    return Chains(*run_keyed(sweep, initial, Stream.from_key(key), schedule))
