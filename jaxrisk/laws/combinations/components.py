"""A finite set of laws: what mixtures and worst cases share."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.inputs import as_parameter
from jaxrisk.core.pytree import replace
from jaxrisk.laws.guards import bounds_of
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape


class Components(Law):
    """Holds `components`: a tuple of laws, or one law whose last batch axis runs over the set."""

    is_atomless = False
    components: Any

    def _set_components(self, components: Law | Sequence[Law]) -> None:
        if isinstance(components, Law):
            if not components.batch_shape:
                raise ValueError("components is a single law; pass a list of laws, or a law with a batch axis")
            self.components = components
        elif isinstance(components, Sequence) and components and all(isinstance(law, Law) for law in components):
            self.components = tuple(components)
        else:
            raise TypeError(f"components must be a list of laws, or a law with a batch axis; got {components!r}")
        for law in [self.components] if isinstance(self.components, Law) else self.components:
            if not law.is_single_law:
                raise TypeError(f"{type(law).__name__} is itself a set of laws, so it cannot be a component")

    @property
    def _size(self) -> int:
        return self.components.batch_shape[-1] if isinstance(self.components, Law) else len(self.components)

    @property
    def _components_shape(self) -> Shape:
        if isinstance(self.components, Law):
            return self.components.batch_shape[:-1]
        return np.broadcast_shapes(*(law.batch_shape for law in self.components))

    @property
    def batch_shape(self) -> Shape:
        return self._components_shape

    def _each(self, fn: Callable[..., Any], *args: Array) -> Any:
        """`fn(component, *args)` with the components on a new last axis."""
        if isinstance(self.components, Law):
            shape = np.broadcast_shapes(self.components.batch_shape, *((*arg.shape, 1) for arg in args))
            results = fn(self.components, *(jnp.broadcast_to(arg[..., None], shape) for arg in args))
            return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), results)
        shape = np.broadcast_shapes(self.batch_shape, *(arg.shape for arg in args))
        results = [fn(law, *(jnp.broadcast_to(arg, shape) for arg in args)) for law in self.components]
        return jax.tree.map(lambda *leaves: jnp.stack([jnp.broadcast_to(leaf, shape) for leaf in leaves], -1), *results)

    def _each_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        """θ ↦ the components' cumulants, on a new last axis."""
        if isinstance(self.components, Law):
            return jax.tree_util.Partial(
                lambda fn, theta: fn(theta[..., None]), self.components.centred_cumulant(centre[..., None])
            )
        return jax.tree_util.Partial(
            lambda fns, theta: jnp.stack(jnp.broadcast_arrays(*(fn(theta) for fn in fns)), -1),
            [law.centred_cumulant(centre) for law in self.components],
        )

    def _map(self, fn: Callable[[Law], Law]) -> Any:
        return fn(self.components) if isinstance(self.components, Law) else tuple(map(fn, self.components))

    def affine_map(self, factor: Any, shift: Any) -> Law:
        factor, shift = as_parameter(factor, "a law's factor"), as_parameter(shift, "a law's shift")
        if isinstance(self.components, Law):
            factor, shift = (part[..., None] if part.ndim else part for part in (factor, shift))
        return replace(self, components=self._map(lambda law: law.affine_map(factor, shift)))

    def support(self) -> tuple[Any, Any]:
        low, high = self._each(lambda law: bounds_of(law))
        return low.min(-1), high.max(-1)

    def interior_point(self) -> Array:
        return self._each(lambda law: law.interior_point())[..., 0]

    def valid_lanes(self) -> Any:
        return self._each(lambda law: law.valid_lanes()).all(-1)

    def with_batch_shape(self, shape: Shape) -> Self:
        full = (*shape, self._size) if isinstance(self.components, Law) else shape
        return replace(self, components=self._map(lambda law: law.with_batch_shape(full)))
