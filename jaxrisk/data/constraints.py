"""Open intervals that a parameter may lie in, and smooth maps onto them from the real line."""

import math
from typing import NamedTuple, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import AnyArray
from jaxrisk.data.inputs import as_parameter

Constraint: TypeAlias = str | tuple[float, float]


class Interval(NamedTuple):
    """An open interval. Either end may be infinite."""

    low: float
    high: float

    @overload
    def contains(self, x: Array) -> Array: ...
    @overload
    def contains(self, x: np.ndarray) -> np.ndarray: ...
    def contains(self, x: AnyArray) -> AnyArray:
        return (x > self.low) & (x < self.high)

    def constrain(self, free: Array) -> Array:
        """Map the real line onto the interval: by exp if one end is finite, by the logistic function if both are."""
        if math.isinf(self.high):
            return free if math.isinf(self.low) else self.low + jnp.exp(free)
        if math.isinf(self.low):
            return self.high - jnp.exp(free)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(free)

    def unconstrain(self, x: Array) -> Array:
        """The inverse of `constrain`."""
        if math.isinf(self.high):
            return x if math.isinf(self.low) else jnp.log(x - self.low)
        if math.isinf(self.low):
            return jnp.log(self.high - x)
        return jnp.log(x - self.low) - jnp.log(self.high - x)

    def log_jacobian(self, free: Array) -> Array:
        """log |d constrain / d free|."""
        if math.isinf(self.low) or math.isinf(self.high):
            return jnp.zeros_like(free) if self == REAL else free
        return math.log(self.high - self.low) - jax.nn.softplus(free) - jax.nn.softplus(-free)

    def __str__(self) -> str:
        names = {REAL: "finite", POSITIVE: "positive and finite", NON_NEGATIVE: "finite and not negative"}
        return names.get(self, f"between {self.low} and {self.high}")


REAL = Interval(-math.inf, math.inf)
POSITIVE = Interval(0.0, math.inf)
UNIT = Interval(0.0, 1.0)
# To hold zero, an open interval must start below it. This is about as close as float32 can tell from zero.
NON_NEGATIVE = Interval(-1e-37, math.inf)


def as_interval(constraint: object) -> Interval:
    """Read "real", "positive" or a pair (low, high)."""
    if constraint in ("real", "positive"):
        return REAL if constraint == "real" else POSITIVE
    if isinstance(constraint, tuple) and len(constraint) == 2 and constraint[0] < constraint[1]:
        return constraint if isinstance(constraint, Interval) else Interval(float(constraint[0]), float(constraint[1]))
    raise ValueError(f"a constraint is 'real', 'positive' or a pair (low, high), got {constraint!r}")


def checked(value: object, name: str, interval: Interval = REAL, scalar: bool = False) -> Array:
    """A parameter as an array. A concrete one outside `interval` raises; a traced one is the caller's to mask."""
    array = as_parameter(value, name)
    if scalar and array.ndim:
        raise ValueError(f"{name} must be a single number, got shape {array.shape}; use jax.vmap for several")
    if not is_traced(array):
        host = np.asarray(array)
        outside = ~interval.contains(host)
        if outside.any():
            raise ValueError(f"{name} must be {interval}, got {host[outside].flat[0]:g}")
    return array
