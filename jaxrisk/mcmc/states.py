"""A chain's state: any pytree, with constraints, seen by the random walk as one unconstrained vector."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import cast
from jaxrisk.core.types import Data, PyTree
from jaxrisk.data.constraints import REAL, Interval, as_interval
from jaxrisk.data.inputs import as_floats

Intervals = tuple[tuple[Interval, ...], ...]  # for each leaf: one interval, or one for each of its entries


def checked_initial(initial: PyTree, keep_integers: bool = False) -> PyTree:
    """Arrays in one precision that share a leading chain axis."""

    def is_nested_list(node: object) -> bool:
        return isinstance(node, list) and not any(hasattr(leaf, "shape") for leaf in jax.tree.leaves(node))

    def convert(leaf: Data) -> Data:
        if keep_integers and hasattr(leaf, "dtype"):
            return jnp.asarray(leaf)
        return as_floats(leaf, "initial")

    state = cast(jax.tree.map(convert, initial, is_leaf=is_nested_list))
    shapes = [leaf.shape for leaf in jax.tree.leaves(state)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(
            f"initial must have the chains on axis 0 of every leaf, as in (chains, dim); got shapes {shapes}"
        )
    return state


def leaf_intervals(constraints: PyTree, state: PyTree) -> Intervals:
    """Match constraints to the leaves. A dict may leave names out, and a list runs over one leaf's entries."""
    leaves = jax.tree.leaves(state)
    if constraints is None:
        return ((REAL,),) * len(leaves)
    is_pair_of_bounds = isinstance(constraints, tuple) and isinstance(constraints[0], int | float)
    if isinstance(constraints, str) or is_pair_of_bounds:
        return ((as_interval(constraints),),) * len(leaves)
    if hasattr(state, "shape") and isinstance(constraints, list | tuple):
        if state.shape[1:] != (len(constraints),):
            raise ValueError(f"constraints has {len(constraints)} entries for a state of shape {state.shape[1:]}")
        return (tuple(REAL if entry is None else as_interval(entry) for entry in constraints),)
    if isinstance(constraints, dict) and isinstance(state, dict):
        if unknown := set(constraints) - set(state):
            raise ValueError(f"constraints names {sorted(unknown)}, which the state does not have")
        return sum((leaf_intervals(constraints.get(name), state[name]) for name in sorted(state)), ())
    if isinstance(constraints, list | tuple) and isinstance(state, list | tuple) and len(constraints) == len(state):
        return sum((leaf_intervals(*pair) for pair in zip(constraints, state, strict=True)), ())
    raise ValueError(f"constraints must follow the structure of initial; got {constraints!r}")


class Packing:
    """Converts between states and unconstrained vectors; any axes may lead in both."""

    def __init__(self, initial: PyTree, intervals: Intervals) -> None:
        leaves, self._structure = jax.tree.flatten(initial)
        self._shapes = [leaf.shape[1:] for leaf in leaves]
        self._intervals = intervals
        self._splits = np.cumsum([int(np.prod(shape)) for shape in self._shapes])[:-1]

    def _apply(self, method: Callable[[Interval, Array], Array], blocks: list[Array]) -> list[Array]:
        """`method` of each flattened leaf, with its one interval or entry by entry."""
        results = []
        for intervals, block in zip(self._intervals, blocks, strict=True):
            if len(intervals) == 1:
                results.append(method(intervals[0], block))
            else:
                entries = [method(interval, block[..., i]) for i, interval in enumerate(intervals)]
                results.append(jnp.stack(entries, -1))
        return results

    def pack(self, initial: PyTree) -> Array:
        blocks = [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(initial)]
        return jnp.concatenate(self._apply(Interval.unconstrain, blocks), -1)

    def unpack(self, free: Array) -> PyTree:
        blocks = self._apply(Interval.constrain, jnp.split(free, self._splits, -1))
        return jax.tree.unflatten(
            self._structure,
            [block.reshape(free.shape[:-1] + shape) for block, shape in zip(blocks, self._shapes, strict=True)],
        )

    def log_jacobian(self, free: Array) -> Array | int:
        blocks = self._apply(Interval.log_jacobian, jnp.split(free, self._splits, -1))
        return sum(
            block.sum() for block, intervals in zip(blocks, self._intervals, strict=True) if set(intervals) != {REAL}
        )
