"""A confidence level, kept together with its tail probability so that neither is rounded."""

from decimal import Decimal
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrisk.core.pytree import Module, is_traced, replace
from jaxrisk.data.inputs import as_probability, warn

Tree = TypeVar("Tree")


def as_level(level: object) -> Any:
    """Check a level, and warn of one that looks like a tail probability."""
    p = as_probability(level, "level")
    if not is_traced(p) and np.any(p < 0.5):
        warn(
            f"level is the confidence, such as 0.99, and {np.min(p):g} looks like a tail probability; "
            f"did you mean {1 - np.min(p):g}?"
        )
    return p


def _complement(level: float) -> float:
    return float(1 - Decimal(repr(level)))  # 1 − 0.999999 in binary is off in its 11th digit


class Level(Module):
    """A concrete scalar level is static, because it fixes a sample's rank. Any other is an array."""

    _static = ("fixed",)

    def __init__(self, level: object) -> None:
        p = as_level(level)
        self.fixed = p if isinstance(p, float) else None
        if is_traced(p) and p.dtype != jnp.result_type(float):
            p = p.astype(float)
            p += lax.stop_gradient(jnp.round(p, 7) - p)  # the decimal that the float32 stood for
        self.pair = None if self.fixed is not None else (p, 1 - p)

    def __repr__(self) -> str:
        return str(self.value)

    @property
    def value(self) -> Any:
        return self.both()[0]

    def both(self) -> tuple[Any, Any]:
        """The level and 1 − level."""
        return self.pair or (self.fixed, _complement(self.fixed or 0.0))

    def arrays(self, dtype: DTypeLike, batch_shape: tuple[int, ...] = ()) -> tuple[Array, Array]:
        """`both`, broadcast against a batch. An invalid level becomes 0.5, and the caller masks it by `valid`."""
        shape = np.broadcast_shapes(jnp.shape(self.value), batch_shape)
        p, tail = (jnp.broadcast_to(jnp.asarray(share, dtype), shape) for share in self.both())
        valid = self.valid()
        return jnp.where(valid, p, 0.5), jnp.where(valid, tail, 0.5)

    def valid(self) -> Array | bool:
        """Where the level lies strictly between 0 and 1. A traced one could not be checked when it was given."""
        p, tail = self.both()
        return (p > 0) & (tail > 0)

    def loosened(self) -> Self:
        """The same level as data, not as a static attribute."""
        return replace(self, fixed=None, pair=self.both())


def loosen_levels(tree: Tree) -> Tree:
    """Make the levels in `tree` data, where no rank is needed, so that another level compiles nothing."""

    def is_level(node: object) -> bool:
        return isinstance(node, Level)

    return jax.tree.map(lambda node: node.loosened() if is_level(node) else node, tree, is_leaf=is_level)
