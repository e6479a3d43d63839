"""What one would write first in JAX: one replication, under `jit(vmap)`. Each returns its estimates on the host."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.cold import SIZES, THETAS

_NUMBERS_AT_ONCE = 2**28  # so that a batch fits a small card


def _replicated(one: Callable[[Array], Array], count: int, numbers: int) -> Callable[[], np.ndarray]:
    """`one(key)` holds that many numbers. The replications lie on the last axis of the result."""

    @jax.jit
    def every(key: Array) -> Array:
        batches = -(-count * numbers // _NUMBERS_AT_ONCE)
        found = jax.lax.map(jax.vmap(one), jax.random.split(key, (batches, count // batches)))
        return jnp.moveaxis(found.reshape(-1, *found.shape[2:]), 0, -1)

    return lambda: np.asarray(every(jax.random.key(1)))


def table_one(count: int) -> Callable[[], np.ndarray]:
    def at_size(key: Array, n: int) -> Array:
        x = jax.random.exponential(key, (len(THETAS), n)) / THETAS[:, None]
        bayes = (4 + x.sum(-1)) * np.expm1(-np.log(0.05) / (n + 2))
        return jnp.stack([bayes, jnp.sort(x)[:, round(0.95 * n) - 1]])

    def one(key: Array) -> Array:
        return jnp.stack([at_size(jax.random.fold_in(key, n), n) for n in SIZES], 1)

    return _replicated(one, count, len(THETAS) * sum(SIZES))


def gumbel_entropic(count: int) -> Callable[[], np.ndarray]:
    def one(key: Array) -> Array:
        x = 1 + 2 * jax.random.gumbel(key, (2000,))
        scale = x.std() * 6**0.5 / np.pi
        return jax.scipy.special.gammaln(1 + scale) - (x.mean() - np.euler_gamma * scale)

    return _replicated(one, count, 2000)


def student_shortfall(count: int) -> Callable[[], np.ndarray]:
    return _replicated(lambda key: jnp.sort(jax.random.t(key, 4.0, (1000,)))[-25:].mean(), count, 8 * 1000)


@jax.jit
def var_and_es(x: Array) -> Array:
    """At 0.99, for a number of rows that 100 divides."""
    ordered, rank = jnp.sort(x, 0), len(x) // 100 * 99
    return jnp.stack([ordered[rank - 1], ordered[rank:].mean(0)])


def bootstrap(x: np.ndarray, count: int) -> Callable[[], np.ndarray]:
    """Of the ES at 0.98."""
    return _replicated(lambda key: jnp.sort(jax.random.choice(key, x, x.shape))[-len(x) // 50 :].mean(), count, len(x))


@functools.partial(jax.jit, static_argnames=("log_density", "warmup", "draws", "thin"))
def metropolis(log_density: Callable[[Array], Array], starts: Array, warmup: int, draws: int, thin: int) -> Array:
    """With normal steps of the best size for a standard normal target, which it is told."""

    def step(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
        (x, here), (move, accept) = state, jax.random.split(key)
        y = x + 2.38 / len(x) ** 0.5 * jax.random.normal(move, x.shape)
        there = log_density(y)
        accepted = jax.random.exponential(accept) > here - there
        return (jnp.where(accepted, y, x), jnp.where(accepted, there, here)), None

    def to_next_draw(state: tuple[Array, Array], keys: Array) -> tuple[tuple[Array, Array], Array]:
        state = jax.lax.scan(step, state, keys)[0]
        return state, state[0]

    def chain(key: Array, x: Array) -> Array:
        keys = jax.random.split(key, (warmup // thin + draws, thin))
        return jax.lax.scan(to_next_draw, (x, log_density(x)), keys)[1][-draws:]

    return jax.vmap(chain)(jax.random.split(jax.random.key(1), len(starts)), starts)
