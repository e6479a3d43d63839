"""Wrappers that give every law's methods, a user's too, the same handling of input, support and bad parameters."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.contexts import standard_promotion, unsharded
from jaxrisk.core.pytree import cast, float_dtype, is_traced
from jaxrisk.core.types import Data, Number
from jaxrisk.data.inputs import as_floats
from jaxrisk.laws.grids import law_jit
from jaxrisk.laws.interface import LawLike, LawT

Method: TypeAlias = Callable[..., Array]  # a method of a law, taken from its class
Result = TypeVar("Result")


def broadcast(law: LawLike, x: Array) -> Array:
    """`x` in the shape that it and the law's batch broadcast to."""
    return jnp.broadcast_to(x, jnp.broadcast_shapes(jnp.shape(x), law.batch_shape))


def bounds_of(law: LawLike) -> tuple[Array, Array]:
    """The ends of the support as arrays in the law's precision."""
    low, high = law.support()
    return jnp.asarray(low, float_dtype(law)), jnp.asarray(high, float_dtype(law))


def each_in_batch(law: LawT, fn: Callable[[LawT], Result]) -> Result:
    """Apply a function written for a law with no batch axes."""
    for _ in law.batch_shape:
        fn = jax.vmap(fn)
    return fn(jax.tree.map(unsharded, law.with_batch_shape(law.batch_shape)))


def masked(law: LawLike, value: Number) -> Array:
    """NaN in the lanes whose traced parameters break their constraints."""
    with standard_promotion():
        return jnp.where(law.valid_lanes(), value, jnp.nan)


def within_support(
    law: LawT, method: Callable[[LawT, Array], Result], x: Array, below: object, above: object, closed: bool = False
) -> Result:
    """`method(law, x)` inside the support, and the constants `below` and `above` outside, where it is never evaluated.

    The constants are nested as the method's result is. If `closed`, the method is evaluated at both ends too, as a
    density is. Otherwise only at a lower end that may have a probability of its own.
    """
    low, high = bounds_of(law)
    is_below = (x < low) | (x == -jnp.inf)
    is_above = (x > high) | (x == jnp.inf)
    if not closed:
        is_below = is_below | ((x == low) & law.is_atomless)
        is_above = x >= high
    safe_x = jnp.where(is_below | is_above, jax.lax.stop_gradient(law.interior_point()), x)

    def select(inside: Array, if_below: float, if_above: float) -> Array:
        return jnp.where(is_below, if_below, jnp.where(is_above, if_above, inside))

    return jax.tree.map(select, method(law, safe_x), below, above)


def both_tails(law: LawLike, x: Array) -> tuple[Array, Array]:
    """The cdf and the sf anywhere."""
    return within_support(law, lambda law, x: law.cdf_and_sf(x), broadcast(law, x), below=(0, 1), above=(1, 0))


def as_argument(x: Any, name: str) -> Array | np.ndarray | float:
    """A user's numbers as floats. A Python number stays one, so that it takes the law's precision."""
    if type(x) in (int, float):
        return float(x)
    return as_floats(x, name)


def _pointwise(method: Method, evaluate: Method, is_probability: bool = False) -> Method:
    """A stand-in for `method` that checks its one argument, and runs `evaluate` compiled and in one precision."""

    @law_jit
    def compute(law: LawLike, x: Array) -> Array:
        law, x = cast((law, x))
        x = broadcast(law, x)
        return masked(law, jnp.where(jnp.isnan(x), jnp.nan, evaluate(law, x)))

    @functools.wraps(method)
    def call(law: LawLike, *args: Data, **kwargs: Data) -> Array:
        (x,) = *args, *kwargs.values()
        x = as_argument(x, "p" if is_probability else "x")
        if is_probability and not is_traced(x) and np.any((np.asarray(x) < 0) | (np.asarray(x) > 1)):
            raise ValueError(f"p must lie between 0 and 1, got {x}")
        return compute(law, x)

    return call


def density(method: Method) -> Method:
    """The guard of `log_prob`: −inf outside the support."""
    return _pointwise(method, lambda law, x: within_support(law, method, x, -jnp.inf, -jnp.inf, closed=True))


def log_density_inside(law: LawLike, x: Array) -> Array:
    """The family's own formula, for a caller that checks the parameters and the support itself."""
    unguarded = type(law).log_prob.__wrapped__  # type: ignore[attr-defined]
    return broadcast(law, unguarded(law, x) + jnp.zeros_like(x))


def distribution(method: Method, below: int, above: int) -> Method:
    """The guard of `cdf` and `sf`: `below` and `above` outside the support, and within [0, 1] whatever the rounding."""

    def evaluate(law: LawLike, x: Array) -> Array:
        value = within_support(law, method, x, below, above)
        return jnp.where(value < 0, 0, jnp.where(value > 1, 1, value))

    return _pointwise(method, evaluate)


def inverse(method: Method, rising: bool) -> Method:
    """The guard of `quantile`, which is `rising`, and of `isf`: 0 and 1 give the ends of the support."""

    def evaluate(law: LawLike, p: Array) -> Array:
        at_zero, at_one = bounds_of(law)
        if not rising:
            at_zero, at_one = at_one, at_zero
        inside = (p > 0) & (p < 1)
        edge = jnp.where(p == 0, at_zero, jnp.where(p == 1, at_one, jnp.nan))
        return jnp.where(inside, method(law, jnp.where(inside, p, 0.5)), edge)

    return _pointwise(method, evaluate, is_probability=True)


def moment(method: Method) -> Method:
    """The guard of `mean` and `variance`: the result has the batch's shape and the law's precision."""

    @law_jit
    def compute(law: LawLike) -> Array:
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
