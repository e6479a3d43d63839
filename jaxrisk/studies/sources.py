"""Where a study's samples come from: a law with its batch as the grid, or a user's sampler."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.inputs import as_floats
from jaxrisk.core.pytree import Module, as_pytree_callable, cast, float_dtype, is_traced
from jaxrisk.laws.law import Law, draw
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.random.streams import Shape, Stream


def _in_cells(tree: Any, grid: Shape, cell: Array) -> Any:
    """Leaves that lead with the grid's axes, with one entry for each lane. A single cell is shared by all."""
    if not grid:
        return tree
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(grid) :])[cell], tree)


class LawSource(Module):
    def __init__(self, law: Law) -> None:
        if not law._certain:
            raise TypeError(f"{type(law).__name__} is a set of laws and cannot be sampled; pass one law, or a sampler")
        self.law = law

    @property
    def grid(self) -> Shape:
        return self.law.batch_shape

    def layout(self, n: int) -> tuple[Shape, np.dtype]:
        return (n,), self.law._dtype

    def _laws(self, cell: Array) -> Law:
        return _in_cells(cast(self.law)._broadcast(self.grid), self.grid, cell)

    def draw(self, stream: Stream, cell: Array, n: int) -> Array:
        return draw(self._laws(cell), stream, (n,))

    def exceedance(self, cell: Array, value: Array) -> Array | None:
        return self._laws(cell).sf(value)

    def truth(self, target: Any) -> Any:
        if isinstance(target, Measure):
            return target(self.law)
        try:
            return np.nan if target is None else self.law._each_in_batch(target)
        except AttributeError:  # a function of the fitted family's parameters, which this law does not have
            return np.nan

    def labels(self) -> dict[str, np.ndarray]:
        """The parameters that tell the cells apart."""
        if is_traced(self.law) or not self.grid:
            return {}
        family = getattr(self.law, "base", self.law)
        named = family._parameters() | {
            name: getattr(self.law, name, 0) for name in ("factor", "shift") if family is not self.law
        }
        return {name: np.broadcast_to(values, self.grid) for name, values in named.items() if np.size(values) > 1}


class SamplerSource(Module):
    def __init__(self, sampler: Callable[..., Array], grid: Mapping[str, Any] | None) -> None:
        self.sampler = as_pytree_callable(sampler, "law")
        self.parameters = {name: as_floats(values, f"grid[{name!r}]") for name, values in (grid or {}).items()}

    @property
    def grid(self) -> Shape:
        return np.broadcast_shapes(*(values.shape for values in self.parameters.values()))

    def _one(self, key: Array, parameters: dict[str, Array], n: int) -> Array:
        sample = jnp.asarray(self.sampler(key, (n,), **parameters))
        if sample.shape[:1] != (n,):
            raise ValueError(f"the sampler must return {n} observations on axis 0 for shape=({n},), got {sample.shape}")
        return sample.astype(float_dtype(sample))

    def layout(self, n: int) -> tuple[Shape, np.dtype]:
        scalars = {name: jax.ShapeDtypeStruct((), values.dtype) for name, values in self.parameters.items()}
        sample = jax.eval_shape(lambda parameters: self._one(jax.random.key(0), parameters, n), scalars)
        return sample.shape, sample.dtype

    def draw(self, stream: Stream, cell: Array, n: int) -> Array:
        parameters = {
            name: jnp.broadcast_to(values, self.grid).ravel()[cell] for name, values in self.parameters.items()
        }
        return jax.vmap(lambda key, parameters: self._one(key, parameters, n), out_axes=-1)(stream.to_key(), parameters)

    def exceedance(self, cell: Array, value: Array) -> Array | None:
        return None

    def truth(self, target: Any) -> Any:
        return np.nan

    def labels(self) -> dict[str, np.ndarray]:
        return {} if is_traced(self) else {name: np.broadcast_to(v, self.grid) for name, v in self.parameters.items()}


Source = LawSource | SamplerSource


def as_source(law: Any, grid: Mapping[str, Any] | None) -> Source:
    if isinstance(law, type):
        raise TypeError(f"law must have parameters, such as {law.__name__}(...), or be a function sampler(key, shape)")
    if not isinstance(law, Law):
        return SamplerSource(law, grid)
    if grid is not None:
        raise TypeError("grid is for a sampler; a law's grid is the shape of its parameters")
    return LawSource(law)
