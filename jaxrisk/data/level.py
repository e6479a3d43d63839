"""A confidence level, kept together with its tail probability so that neither is rounded."""

from decimal import Decimal
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import Module, is_traced, replace
from jaxrisk.data.inputs import as_probability, warn


def as_level(level: Any) -> Any:
    """Check a level, and warn of one that looks like a tail probability."""
    level = as_probability(level, "level")
    if not is_traced(level) and np.any(level < 0.5):
        warn(
            f"level is the confidence, such as 0.99, and {np.min(level):g} looks like a tail probability; "
            f"did you mean {1 - np.min(level):g}?"
        )
    return level


def _complement(level: float) -> float:
    return float(1 - Decimal(repr(level)))  # 1 − 0.999999 in binary is off in its 11th digit


class Level(Module):
    """A concrete scalar level is static, because it fixes a sample's rank. Any other is an array."""

    _static = ("fixed",)

    def __init__(self, level: Any) -> None:
        level = as_level(level)
        self.fixed = level if isinstance(level, float) else None
        if is_traced(level) and level.dtype != jnp.result_type(float):
            level = level.astype(float)
            level += lax.stop_gradient(jnp.round(level, 7) - level)  # the decimal that the float32 stood for
        self.pair = None if self.fixed is not None else (level, 1 - level)

    def __repr__(self) -> str:
        return str(self.value)

    @property
    def value(self) -> Any:
        return self.both()[0]

    def both(self) -> tuple[Any, Any]:
        """The level and 1 − level."""
        return self.pair or (self.fixed, _complement(self.fixed or 0.0))

    def arrays(self, dtype: Any, batch_shape: tuple[int, ...] = ()) -> tuple[Array, Array]:
        shape = np.broadcast_shapes(jnp.shape(self.value), batch_shape)
        p, tail = (jnp.broadcast_to(jnp.asarray(part, dtype), shape) for part in self.both())
        valid = self.valid()
        return jnp.where(valid, p, 0.5), jnp.where(valid, tail, 0.5)

    def valid(self) -> Any:
        p, tail = self.both()
        return (p > 0) & (tail > 0)

    def loosened(self) -> Self:
        return replace(self, fixed=None, pair=self.both())


def loosen_levels(tree: Any) -> Any:
    """Make the levels in `tree` data, where no rank is needed, so that another level compiles nothing."""

    def is_level(node: Any) -> bool:
        return isinstance(node, Level)

    return jax.tree.map(lambda node: node.loosened() if is_level(node) else node, tree, is_leaf=is_level)
