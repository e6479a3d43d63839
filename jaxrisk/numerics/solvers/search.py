"""The lowest minimum of minus a mean log likelihood inside a box, by Fisher scoring from several starts.

One loop works through all the starts, so one compiled evaluation serves the whole search. Under `vmap` each series
then goes at its own pace.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.lanes import while_each
from jaxrisk.core.pytree import replace
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.box import boxed_step

_MOST_STEPS = 100  # from one start
_FIRST_RADIUS, _WIDEST_RADIUS = 1.0, 1.5
_KINK_RADIUS = 1e-4  # at a kink, as of |shock| in a volatility model, the gradient never vanishes and the steps shrink
_SMALL_GAIN = 2e-9  # stopping at float32's own epsilon leaves standard errors 0.2% off
# These are in units of the whole sample's log likelihood.
_NEAR = 0.2  # with less to gain, the curvature is learnt from the steps: scoring alone crawls under a wrong model
_SAME = 1.0  # a descent that is headed this close to the best point would only find that again
_SETTLED = 0.05  # with less to gain, a descent that is far behind is given up
_RIVAL = 10.0  # a second minimum this close to the best suggests that there are more
_NEGLIGIBLE = 1e-5  # a flat ridge may take any number of steps to give this up

Tree = TypeVar("Tree")
Expansion = tuple[Array, Array, Array]


class Coordinate(NamedTuple):
    """A parameter's bounds, and a `pole` outside them. The nearer that is, the shorter the steps.

    One step changes the distance to the pole by a factor of at most e^radius, where the radius adapts.
    """

    low: float
    high: float
    pole: float


class _Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    curvature: Array


class _Descent(NamedTuple):
    point: _Point
    target: Array  # where the next step leads
    gain: Array  # the fall along that step, to first order
    radius: Array


class _State(NamedTuple):
    start: Array
    steps: Array
    now: _Descent
    best: _Descent
    needed: Array  # how many of the starts are to be tried


def _choose(condition: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _noise(value: Array) -> Array:
    return 32 * float(jnp.finfo(value.dtype).eps) * (1 + jnp.abs(value))


def _with_secant(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update for this change in the gradient, with Powell's damping to keep it positive definite."""
    expected = matrices.times(curvature, step)
    assumed, seen = (step * expected).sum(), (step * change).sum()
    change = expected + jnp.where(seen < 0.2 * assumed, 0.8 * assumed / (assumed - seen), 1) * (change - expected)
    seen = jnp.maximum(seen, 0.2 * assumed)
    update = matrices.outer(change, change / seen) - matrices.outer(expected, expected / assumed)
    return _choose(assumed > 0, curvature + update, curvature)


def _descend(now: _Descent, found: Expansion, fresh: Array, near: Array, limits: np.ndarray) -> tuple[_Descent, Array]:
    """Judge what was `found` at the target, and plan the next step. Also tells whether the radius left that whole."""
    (point, target, gain, radius), (value, gradient, information), (low, high, poles) = now, found, limits
    step = target - point.x
    curvature = _choose(near & ~fresh, _with_secant(point.curvature, step, gradient - point.gradient), information)
    # Near a minimum the value is flat to rounding, and the gradient is the better judge.
    fall = point.value - value
    fall = jnp.where(jnp.abs(fall) < _noise(value), -((gradient + point.gradient) * step).sum() / 2, fall)
    taken = jnp.abs(jnp.log1p(step / (point.x - poles))).max()
    shorter = jnp.where(fall > 0, taken / 2, taken / 4)
    radius = jnp.where(fall > gain / 8, jnp.minimum(2 * radius, _WIDEST_RADIUS), shorter)
    radius = jnp.where(fresh, _FIRST_RADIUS, radius)
    point = _choose(fresh | (fall > 0), _Point(target, value, gradient, curvature), point)

    x = point.x
    ends = [(x - poles) * jnp.expm1(reach) for reach in (radius, -radius)]
    down, up = jnp.minimum(*ends), jnp.maximum(*ends)
    step = boxed_step(point.gradient, point.curvature, jnp.maximum(low - x, down), jnp.minimum(high - x, up))
    target = jnp.where(step <= low - x, low, jnp.where(step >= high - x, high, x + step))
    return _Descent(point, target, -(point.gradient * step).sum(), radius), ((step > down) & (step < up)).all()


def lowest_minimum(
    evaluate: Callable[[Array], Expansion],
    starts: Array,
    coordinates: list[Coordinate],
    *,
    count: int | Array,
    scouts: int,
) -> tuple[Array, Array, Array]:
    """The best point, its value, and whether it is stationary.

    `evaluate(x)` gives minus the mean log likelihood of `count` observations, its gradient and the expected
    information. `starts` is (starts, parameters). Unless the first `scouts` disagree, the rest are skipped.
    """
    eps, limits = float(jnp.finfo(starts.dtype).eps), np.array(coordinates, starts.dtype).T

    def advance(state: _State) -> _State:
        near, best = count * state.now.gain < _NEAR, state.best.point
        now, whole = _descend(state.now, evaluate(state.now.target), state.steps == 0, near, limits)

        behind, apart = now.point.value - best.value, now.target - best.x
        distance = (apart * matrices.times(best.curvature + now.point.curvature, apart)).sum() / 2
        repeats = (behind > -_noise(best.value)) & (count * distance < _SAME) & jnp.isfinite(best.value)
        hopeless = whole & (count * now.gain < _SETTLED) & (behind > 100 * now.gain)
        on_kink = (now.radius < _KINK_RADIUS) & (count * now.gain < _NEGLIGIBLE)
        ended = repeats | hopeless | on_kink | ~(now.gain > min(eps, _SMALL_GAIN)) | (state.steps >= _MOST_STEPS)

        new = ended & ~repeats & (state.start < state.needed)
        following = state.start + ended.astype(jnp.int32)
        start = lax.dynamic_index_in_dim(starts, following, keepdims=False)
        return _State(
            following,
            jnp.where(ended, 0, state.steps + 1),
            replace(now, target=_choose(ended, start, now.target)),
            _choose(new & (behind < 0), now, state.best),
            jnp.where(new & (state.start > 0) & (count * behind < _RIVAL), len(starts), state.needed),
        )

    x, zero = starts[0], jnp.int32(0)
    infinity = jnp.full_like(x[0], jnp.inf)
    nowhere = _Descent(_Point(x, infinity, x, matrices.outer(x, x)), x, infinity, infinity)
    first = _State(zero, zero, nowhere, nowhere, zero + scouts)
    best = while_each(lambda state: state.start < state.needed, advance, first).best
    arrived = best.gain < 100 * eps
    return _choose(arrived, best.target, best.point.x), best.point.value, arrived | (count * best.gain < _NEGLIGIBLE)
