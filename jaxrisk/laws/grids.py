"""Laws that are worked out on a grid, and calls that refine it until their result can be trusted."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import input_size, tuned_jit
from jaxrisk.core import platform
from jaxrisk.core.contexts import inside_transformation, standard_promotion
from jaxrisk.core.pytree import Module, cast, is_traced, replace
from jaxrisk.core.types import AnyArray
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.execution.mapping import map_on_cores
from jaxrisk.laws.interface import LawLike, LawT

POINTS_AT_ONCE = 2**15  # what a CPU's cache holds
_FEWEST_POINTS = 2**8
_MOST_POINTS = 2**18
_REFINEMENT = 4  # the factor on the points from one grid to the next
_MOST_FOR_INTEGRALS = 2**14  # which take thousands of quantiles
_MANY_LANES = 64  # from here on, trying a coarse grid first saves more than its compilation costs

_Arguments: TypeAlias = tuple[Module | AnyArray | float, ...]  # what follows the law in a call: numbers, or a measure


class Gridded(Module):
    """A law that is computed on a grid, and gives NaN where the grid is too coarse.

    Attributes:
        points: the grid's size, if the user has chosen it.
        trial: the size that a direct call is trying, which counts only without `points`.
        serves_integral: if True, a quantile too far out to be computed is extrapolated.
    """

    _static: ClassVar[tuple[str, ...]] = ("points", "trial", "serves_integral")
    points: int | None
    trial: int | None = None
    serves_integral = False

    @property
    def batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def is_smooth(self) -> bool:
        raise NotImplementedError

    def tabulated(self) -> Module:
        # Of a law without a batch: nearly the same law, from a table of its quantiles.
        raise NotImplementedError

    @property
    def usual_points(self) -> int:
        return 2**12 if self.is_smooth else 2**15

    @property
    def grid_points(self) -> int:
        if self.points:
            return self.points
        points = self.trial or self.usual_points
        if self.serves_integral:
            return min(points, _MOST_FOR_INTEGRALS)
        return points


def _is_gridded(node: object) -> bool:
    return isinstance(node, Gridded)


def _gridded_in(law: LawLike) -> list[Gridded]:
    return list(filter(_is_gridded, jax.tree.leaves(law, is_leaf=_is_gridded)))


def is_on_a_grid(law: LawLike) -> bool:
    return bool(_gridded_in(law))


def _map_gridded(law: LawT, change: Callable[[Gridded], Module]) -> LawT:
    if not is_on_a_grid(law):
        return law
    return jax.tree.map(lambda node: change(node) if _is_gridded(node) else node, law, is_leaf=_is_gridded)


def for_integrals(law: LawT) -> LawT:
    """The same law, with a quantile at every level."""
    return _map_gridded(law, lambda gridded: replace(gridded, serves_integral=True))


def with_tables(law: LawT) -> LawT:
    """Of a law without a batch: nearly the same, with a table in the place of each grid, for use at many points."""

    def tabulated(gridded: Gridded) -> Module:
        return gridded if gridded.batch_shape else gridded.tabulated()  # the members of a mixture have a batch

    return _map_gridded(law, tabulated)


def _with_points(law: LawT, points: int) -> LawT:
    return _map_gridded(law, lambda gridded: replace(gridded, trial=points))


def _grid_sizes(gridded_laws: list[Gridded], starts_coarse: bool) -> list[int]:
    """The numbers of points to try, in rising order."""
    adjustable = [law for law in gridded_laws if law.points is None]
    if not adjustable:
        return [max(law.points or 0 for law in gridded_laws)]
    is_smooth = all(law.is_smooth for law in adjustable)
    sizes = [_FEWEST_POINTS if starts_coarse and is_smooth else max(law.usual_points for law in adjustable)]
    while sizes[-1] < _MOST_POINTS:
        sizes.append(min(sizes[-1] * _REFINEMENT, _MOST_POINTS))
    return sizes


def _can_refine_by_lane(law: LawLike, args: _Arguments) -> bool:
    """Whether the call is of many laws on one CPU, with scalar arguments, none of which holds a user's code."""
    if any(is_user_defined(type(arg)) for arg in args if isinstance(arg, Module)):
        return False
    if not (platform.is_cpu() and jax.sharding.get_abstract_mesh().empty):
        return False
    if not all(len(leaf.devices()) == 1 for leaf in jax.tree.leaves(law) if isinstance(leaf, Array)):
        return False
    return math.prod(law.batch_shape) >= _MANY_LANES and not any(map(np.ndim, jax.tree.leaves(args)))


def _of_lanes(fn: Callable[..., Array], law: LawLike, args: _Arguments, lanes: np.ndarray, points: int) -> np.ndarray:
    """`fn` of these laws of a flat batch, on every core. Chunks of one size need one program for any number."""

    def arguments_of(chunk: np.ndarray) -> tuple[object, ...]:
        return jax.tree.map(lambda leaf: leaf[chunk], law), *args

    return map_on_cores((fn, "lanes"), fn, arguments_of, lanes, width=max(POINTS_AT_ONCE // points, 1))


def _refine_by_lane(fn: Callable[..., Array], law: LawLike, args: _Arguments, grid_sizes: list[int]) -> np.ndarray:
    """Only the laws that have failed go on to the next grid."""
    shape = law.batch_shape

    def flatten_batch(leaf: Array) -> np.ndarray:
        return np.asarray(leaf).reshape(-1, *leaf.shape[len(shape) :])

    flat = jax.tree.map(flatten_batch, cast(law).with_batch_shape(shape))
    coarsest, *finer = grid_sizes
    values = _of_lanes(fn, _with_points(flat, coarsest), args, np.arange(math.prod(shape)), coarsest)
    for points in finer:
        lanes = np.flatnonzero(_failed(values.reshape(shape), law, args))
        if len(lanes):
            values[lanes] = _of_lanes(fn, _with_points(flat, points), args, lanes, points)
    return values.reshape(shape)


def _failed(value: AnyArray, law: LawLike, args: _Arguments) -> np.ndarray:
    """Where the value is NaN although the law and the arguments are valid, so that the grid is to blame."""
    is_nan = np.isnan(np.asarray(value))
    if not is_nan.any():
        return is_nan
    nan_arguments = [np.isnan(np.asarray(x)) for x in args if not isinstance(x, Module)]
    with standard_promotion():
        is_invalid = functools.reduce(np.logical_or, nan_arguments, ~np.asarray(law.valid_lanes()))
    return is_nan & ~is_invalid


def _accuracy_error(law: Gridded, failed: np.ndarray, points: int, dtype: np.dtype) -> ValueError:
    where = f" at the index {np.argwhere(failed)[0].tolist()}" if failed.ndim else ""
    advice = "turn on jax_enable_x64, or " if dtype == np.float32 else ""
    return ValueError(
        f"{type(law).__name__} cannot reach an accuracy of 0.1%{where} on {points:,} points: the result "
        f"lies too far out in a tail or at a jump of the law, or is undefined; {advice}give Compound more points=, or "
        "use the law's draws"
    )


def law_jit(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`sized_jit` for `fn(law, ...)`. A direct call refines the law's grids while a result is NaN, and then raises."""
    sized = tuned_jit(fn, work=input_size)
    heavy = tuned_jit(fn)  # a grid is much work, however small the input

    @functools.wraps(fn)
    def call(law: LawLike, *args: Module | AnyArray | float) -> Array:
        if inside_transformation():
            return sized(law, *args)
        gridded_laws = _gridded_in(law)
        if not gridded_laws or is_traced(law, args):
            return sized(law, *args)

        by_lane = _can_refine_by_lane(law, args)
        grid_sizes = _grid_sizes(gridded_laws, starts_coarse=by_lane)
        if by_lane:
            value = jnp.asarray(_refine_by_lane(fn, law, args, grid_sizes))
        else:
            for points in grid_sizes:
                value = heavy(_with_points(law, points), *args)
                if not _failed(value, law, args).any():
                    break

        failed = _failed(value, law, args)
        if failed.any():
            raise _accuracy_error(gridded_laws[0], failed, grid_sizes[-1], value.dtype)
        return value

    return call
