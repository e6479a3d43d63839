"""Wrappers that give every law's methods, a user's too, the same handling of input, support and bad parameters."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.contexts import standard_promotion, unsharded
from jaxrisk.core.pytree import cast, float_dtype, is_traced
from jaxrisk.data.inputs import as_floats
from jaxrisk.laws.grids import law_jit

Method = Callable[..., Any]


def broadcast(law: Any, x: Array) -> Array:
    return jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), law.batch_shape))


def bounds_of(law: Any) -> tuple[Array, Array]:
    """The ends of the support as arrays in the law's precision."""
    low, high = law.support()
    return jnp.asarray(low, float_dtype(law)), jnp.asarray(high, float_dtype(law))


def each_in_batch(law: Any, fn: Callable[[Any], Array]) -> Array:
    """Apply a function written for a law with no batch axes."""
    for _ in law.batch_shape:
        fn = jax.vmap(fn)
    return fn(jax.tree.map(unsharded, law.with_batch_shape(law.batch_shape)))


def masked(law: Any, value: Any) -> Array:
    """NaN in the lanes whose traced parameters break their constraints."""
    with standard_promotion():
        return jnp.where(law.valid_lanes(), value, jnp.nan)


def within_support(law: Any, method: Method, x: Array, below: Any, above: Any, closed: bool = False) -> Any:
    """`method(law, x)` inside the support and constants outside it, where the method is never evaluated."""
    low, high = bounds_of(law)
    under, over = (x < low) | (x == -jnp.inf), (x > high) | (x == jnp.inf)
    if not closed:
        under, over = under | ((x == low) & law.is_atomless), x >= high
    inside = method(law, jnp.where(under | over, jax.lax.stop_gradient(law.interior_point()), x))
    return jax.tree.map(lambda value, b, a: jnp.where(under, b, jnp.where(over, a, value)), inside, below, above)


def both_tails(law: Any, x: Array) -> tuple[Array, Array]:
    """The cdf and the sf anywhere."""
    return within_support(law, lambda law, x: law.cdf_and_sf(x), broadcast(law, x), (0, 1), (1, 0))


def _pointwise(method: Method, evaluate: Method, is_probability: bool = False) -> Method:
    @law_jit
    def compute(law: Any, x: Array) -> Array:
        law, x = cast((law, x))
        x = broadcast(law, x)
        return masked(law, jnp.where(jnp.isnan(x), jnp.nan, evaluate(law, x)))

    @functools.wraps(method)
    def call(law: Any, *args: Any, **kwargs: Any) -> Array:
        (x,) = *args, *kwargs.values()
        x = float(x) if type(x) in (int, float) else as_floats(x, "p" if is_probability else "x")
        if is_probability and not is_traced(x) and np.any((np.asarray(x) < 0) | (np.asarray(x) > 1)):
            raise ValueError(f"p must lie between 0 and 1, got {x}")
        return compute(law, x)

    return call


def density(method: Method) -> Method:
    return _pointwise(method, lambda law, x: within_support(law, method, x, -jnp.inf, -jnp.inf, closed=True))


def log_density_inside(law: Any, x: Array) -> Array:
    """The family's own formula, for a caller that checks the parameters and the support itself."""
    return broadcast(law, type(law).log_prob.__wrapped__(law, x) + jnp.zeros_like(x))


def distribution(method: Method, below: int, above: int) -> Method:
    def evaluate(law: Any, x: Array) -> Array:
        value = within_support(law, method, x, below, above)
        return jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))

    return _pointwise(method, evaluate)


def inverse(method: Method, rising: bool) -> Method:
    def evaluate(law: Any, p: Array) -> Array:
        first, last = bounds_of(law) if rising else bounds_of(law)[::-1]
        inside = (p > 0) & (p < 1)
        edge = jnp.where(p == 0, first, jnp.where(p == 1, last, jnp.nan))
        return jnp.where(inside, method(law, jnp.where(inside, p, 0.5)), edge)

    return _pointwise(method, evaluate, is_probability=True)


def moment(method: Method) -> Method:
    @law_jit
    def compute(law: Any) -> Array:
        law = cast(law)
        return masked(law, broadcast(law, jnp.asarray(method(law), float_dtype(law))))

    return functools.wraps(method)(lambda law: compute(law))


GUARDS: dict[str, Callable[[Method], Method]] = {
    "log_prob": density,
    "cdf": functools.partial(distribution, below=0, above=1),
    "sf": functools.partial(distribution, below=1, above=0),
    "quantile": functools.partial(inverse, rising=True),
    "isf": functools.partial(inverse, rising=False),
    "mean": moment,
    "variance": moment,
}
