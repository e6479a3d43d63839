"""A joint law as a function of independent standard normal numbers, which is all that a sampler needs to know of it."""

from collections.abc import Callable
from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import Module, replace, unchecked
from jaxrisk.laws.families.gamma import Gamma
from jaxrisk.laws.families.normal import normal_sf
from jaxrisk.numerics.dense import matmul, orthonormal
from jaxrisk.numerics.interpolation import cubic

# The table of the t law's mixing variable. A normal number is beyond its reach once in 10¹⁵ draws.
_REACH = 8.0
_NODES = 513
# The tables of the margins, in asinh y. They go up to y = ±548.
_MARGIN_REACH = 7.0
_MARGIN_NODES = 113


def log_mixing(df: Array, z: Array) -> Array:
    """log √(df/χ²), where χ² has `df` degrees of freedom, and falls as the standard normal `z` rises."""
    half, z = jnp.broadcast_arrays(df / 2, jnp.clip(z, -_REACH, _REACH))
    gamma = unchecked(Gamma, shape=half, rate=half).quantile_at(normal_sf(z), normal_sf(-z))
    return -0.5 * jnp.log(jnp.maximum(gamma, jnp.finfo(z.dtype).tiny))


def mixing_table(df: Array) -> Array:
    """`log_mixing` on a grid, from which `mixing_at` interpolates without a search."""
    return log_mixing(df, jnp.asarray(np.linspace(-_REACH, _REACH, _NODES), df.dtype))


def mixing_at(table: Array, z: Array) -> Array:
    """√(df/χ²) for standard normal numbers z."""
    return jnp.exp(cubic(table, z, _REACH))


class TabulatedMargins(Module):
    """Rising functions of each factor's number y, from their values on a grid of asinh y."""

    def __init__(self, margins: Callable[[Array], Array], factors: int, dtype: np.dtype) -> None:
        grid = np.sinh(np.linspace(-_MARGIN_REACH, _MARGIN_REACH, _MARGIN_NODES))
        x = margins(jnp.asarray(np.tile(grid, (factors, 1)), dtype))
        largest = jnp.finfo(dtype).max ** 0.5
        x = jnp.clip(x, -largest, largest)
        # The tables hold the asinh of standardised values, which is smooth enough to interpolate under heavy tails.
        middle = _MARGIN_NODES // 2
        self.centre = x[:, middle, None]
        spread = x[:, middle + 8, None] - x[:, middle - 8, None]
        self.unit = jnp.where(spread > 0, spread, 1)
        self.tables = jnp.arcsinh((x - self.centre) / self.unit)

    def __call__(self, y: Array) -> Array:
        def interpolate(table: Array, y: Array) -> Array:
            return jnp.clip(cubic(table, jnp.arcsinh(y), _MARGIN_REACH), table[0], table[-1])

        return self.centre + self.unit * jnp.sinh(jax.vmap(interpolate)(self.tables, y))


class NoiseLike(Protocol):
    """Scenarios as a function of standard normal numbers; `Noise` documents each member."""

    @property
    def dimension(self) -> int: ...

    def tabulated(self) -> Self: ...

    def __call__(self, z: Array) -> Array: ...


class Noise(Module):
    """z ↦ margins(loc + root·z·mixing). Under a t law the first entry of z gives the mixing, through a table.

    A vector `root` stands for a diagonal matrix.
    """

    def __init__(
        self, df: Array | None, loc: Array, root: Array, margins: Callable[[Array], Array] | None = None
    ) -> None:
        self.loc = loc
        self.root = root
        self.margins = margins
        self.table = None if df is None else mixing_table(jnp.asarray(df, root.dtype))

    @property
    def dimension(self) -> int:
        """The number of standard normal numbers in one draw."""
        if self.table is None:
            return self.root.shape[-1]
        return self.root.shape[-1] + 1

    def principal_directions(self, start: Array) -> Array:
        """Those along which z moves many factors together, by subspace iteration from the columns of `start`."""
        if self.root.ndim == 1:
            return start[:, :0]
        lengths = jnp.linalg.norm(self.root, axis=1, keepdims=True)
        root = jnp.pad(self.root / jnp.where(lengths > 0, lengths, 1), [(0, 0), (self.dimension - len(self.root), 0)])
        return lax.fori_loop(0, 4, lambda _, basis: orthonormal(matmul(root.T, matmul(root, basis))), start)

    def tabulated(self) -> Self:
        """Nearly the same, but without a search for each quantile, so far quicker to compile and to run."""
        if isinstance(self.margins, TabulatedMargins | None):
            return self
        return replace(self, margins=TabulatedMargins(self.margins, len(self.root), self.root.dtype))

    def __call__(self, z: Array) -> Array:
        """From shape (dimension, draws) to (factors, draws)."""
        normal = z if self.table is None else z[1:]
        x = self.root[:, None] * normal if self.root.ndim == 1 else matmul(self.root, normal)
        if self.table is not None:
            x *= mixing_at(self.table, z[0])[None]
        if self.margins is None:
            return self.loc[:, None] + x
        return self.margins(x)
