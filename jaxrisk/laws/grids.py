"""Laws that are worked out on a grid, and calls that refine it until their result can be trusted."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import compiler_options, input_size, tuned_jit
from jaxrisk.compilation.programs import program
from jaxrisk.core import platform
from jaxrisk.core.contexts import inside_transformation, standard_promotion
from jaxrisk.core.pytree import Module, cast, is_traced, replace
from jaxrisk.core.threads import in_order
from jaxrisk.core.user_code.origin import is_user_defined

POINTS_AT_ONCE = 2**15  # what a CPU's cache holds
_FEWEST_POINTS, _MOST_POINTS, _REFINEMENT = 2**8, 2**18, 4
_MOST_FOR_INTEGRALS = 2**14  # which take thousands of quantiles
_MANY_LANES = 64  # from here on, trying a coarse grid first saves more than its compilation costs


class Gridded(Module):
    """It gives NaN where its grid is too coarse. Without `points` of its own it takes those of a direct call's `trial`.

    If it `serves_integral`, a quantile too far out to be worked out is extrapolated.
    """

    _static: ClassVar[tuple[str, ...]] = ("points", "trial", "serves_integral")
    points: int | None
    trial: int | None = None
    serves_integral = False

    @property
    def is_smooth(self) -> bool:
        raise NotImplementedError

    @property
    def usual_points(self) -> int:
        return 2**12 if self.is_smooth else 2**15

    @property
    def grid_points(self) -> int:
        chosen = self.trial or self.usual_points
        return self.points or (min(chosen, _MOST_FOR_INTEGRALS) if self.serves_integral else chosen)


def _is_gridded(node: Any) -> bool:
    return isinstance(node, Gridded)


def _gridded_in(law: Any) -> list[Gridded]:
    return list(filter(_is_gridded, jax.tree.leaves(law, is_leaf=_is_gridded)))


def is_on_a_grid(law: Any) -> bool:
    return bool(_gridded_in(law))


def _changed(law: Any, change: Callable[[Any], Any]) -> Any:
    if not is_on_a_grid(law):
        return law
    return jax.tree.map(lambda node: change(node) if _is_gridded(node) else node, law, is_leaf=_is_gridded)


def for_integrals(law: Any) -> Any:
    """The same law, with a quantile at every level."""
    return _changed(law, lambda part: replace(part, serves_integral=True))


def _with_points(law: Any, points: int) -> Any:
    return _changed(law, lambda part: replace(part, trial=points))


def _ladder(parts: list[Gridded], starts_coarse: bool) -> list[int]:
    free = [part for part in parts if part.points is None]
    if not free:
        return [max(part.points or 0 for part in parts)]
    is_smooth = all(part.is_smooth for part in free)
    rungs = [_FEWEST_POINTS if starts_coarse and is_smooth else max(part.usual_points for part in free)]
    while rungs[-1] < _MOST_POINTS:
        rungs.append(min(rungs[-1] * _REFINEMENT, _MOST_POINTS))
    return rungs


def _is_for_each_lane(law: Any, args: Any) -> bool:
    """Whether the call is of many laws on a CPU, with nothing else that has axes, and no code of a user's for them."""
    if any(is_user_defined(type(one)) for one in args if isinstance(one, Module)):
        return False
    is_local = platform.is_cpu() and jax.sharding.get_abstract_mesh().empty
    is_local = is_local and all(len(leaf.devices()) == 1 for leaf in jax.tree.leaves(law) if isinstance(leaf, Array))
    return is_local and math.prod(law.batch_shape) >= _MANY_LANES and not any(map(np.ndim, jax.tree.leaves(args)))


def _of_lanes(fn: Callable[..., Array], law: Any, args: Any, lanes: np.ndarray, points: int) -> np.ndarray:
    """`fn` of these laws of a flat batch, on every core. Chunks of one size need one program for any number."""
    width, in_double = max(POINTS_AT_ONCE // points, 1), jax.enable_x64.value
    chunks = np.pad(lanes, (0, -len(lanes) % width), "edge").reshape(-1, width)

    def taken(chunk: np.ndarray) -> Any:
        return jax.tree.map(lambda leaf: leaf[chunk], law)

    first, options = (taken(chunks[0]), *args), compiler_options("cpu", "one_core")
    with program((fn, "lanes"), fn, first, compiler_options=options) as jitted:
        compiled = jitted.begin(*first)()

    def run(chunk: np.ndarray) -> np.ndarray:
        with jax.enable_x64(in_double):
            return np.asarray(compiled(taken(chunk), *args))

    return np.concatenate(list(in_order(run, chunks, platform.cores())))[: len(lanes)]


def _lane_by_lane(fn: Callable[..., Array], law: Any, args: Any, ladder: list[int]) -> np.ndarray:
    """Only the laws that have failed go on to the next grid."""
    shape = law.batch_shape
    flat = jax.tree.map(
        lambda leaf: np.asarray(leaf).reshape(-1, *leaf.shape[len(shape) :]), cast(law).with_batch_shape(shape)
    )
    values = _of_lanes(fn, _with_points(flat, ladder[0]), args, np.arange(math.prod(shape)), ladder[0])
    for points in ladder[1:]:
        if len(lanes := np.flatnonzero(_failed(values.reshape(shape), law, args))):
            values[lanes] = _of_lanes(fn, _with_points(flat, points), args, lanes, points)
    return values.reshape(shape)


def _failed(value: Any, law: Any, args: Any) -> np.ndarray:
    """Where it is NaN, though the law and the arguments are sound."""
    if not (failed := np.isnan(np.asarray(value))).any():
        return failed
    given = [np.isnan(np.asarray(x)) for x in args if not isinstance(x, Module)]
    with standard_promotion():
        return failed & ~functools.reduce(np.logical_or, given, ~np.asarray(law.valid_lanes()))


def law_jit(fn: Callable[..., Array]) -> Callable[..., Array]:
    """`sized_jit` for `fn(law, ...)`. A direct call refines the law's grids while a result is NaN, and then raises."""
    small, heavy = tuned_jit(fn, work=input_size), tuned_jit(fn)

    @functools.wraps(fn)
    def call(law: Any, *args: Any) -> Array:
        if inside_transformation() or not (parts := _gridded_in(law)) or is_traced(law, args):
            return small(law, *args)
        is_for_each_lane = _is_for_each_lane(law, args)
        ladder = _ladder(parts, is_for_each_lane)
        if is_for_each_lane:
            value = jnp.asarray(_lane_by_lane(fn, law, args, ladder))
        else:
            for points in ladder:
                if not _failed(value := heavy(_with_points(law, points), *args), law, args).any():
                    break
        if not (failed := _failed(value, law, args)).any():
            return value
        where = f" at the index {np.argwhere(failed)[0].tolist()}" if failed.ndim else ""
        advice = "turn on jax_enable_x64, or " * (value.dtype == np.float32)
        raise ValueError(
            f"{type(parts[0]).__name__} cannot reach an accuracy of 0.1%{where} on {ladder[-1]:,} points: the result "
            f"lies too far out in a tail or at a jump of the law, or is undefined; {advice}pass more as points=, or "
            "use the law's draws"
        )

    return call
