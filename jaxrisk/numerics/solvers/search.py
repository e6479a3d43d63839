"""The lowest minimum of minus a mean log likelihood inside a box, by Fisher scoring from several starts.

Fisher scoring is Newton's method with the expected information in place of the Hessian. A *descent* runs it from one
start, inside a trust region (`_scoring_step`):

1. Evaluate the trial point, and accept it if the value has fallen.
2. Widen the trust region if the fall was a fair share of the predicted one, and otherwise narrow it.
3. Minimise the quadratic model within the trust region and the bounds, which gives the next trial point.

Under a wrong model the information is not the Hessian, and scoring converges slowly. So near a minimum the curvature is
learnt from the steps instead, by damped BFGS updates.

The descents run one after another, and the best is kept (`lowest_minimum`). A descent ends when it has converged, is
headed for the best point so far, or cannot catch up with that. The first few starts are always tried, and the rest only
if those have found two different minima of about the same value.

One loop works through all the starts, so one compiled evaluation serves the whole search. Under `vmap` each series
then goes at its own pace.

Reference:
    Osborne (1992), Fisher's method of scoring.
    Nocedal and Wright (2006), Numerical Optimization, chapters 4 (trust regions) and 18 (damped BFGS).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.lanes import while_each
from jaxrisk.core.pytree import replace
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.box import boxed_step
from jaxrisk.numerics.solvers.newton import choose

_MOST_STEPS = 100  # from one start
_FIRST_RADIUS = 1.0
_WIDEST_RADIUS = 1.5
_KINK_RADIUS = 1e-4  # at a kink, as of |shock| in a volatility model, the gradient never vanishes and the steps shrink
_GAIN_DIVISOR = 8  # a step that achieves an eighth of its predicted gain widens the trust region
_SMALL_GAIN = 2e-9  # stopping at float32's own epsilon leaves standard errors 0.2% off
_FAR_BEHIND = 100  # a descent cannot make up this many times its predicted gain

# These are in units of the whole sample's log likelihood.
_BFGS_GAIN = 0.2  # with less to gain, BFGS updates replace the information
_SAME_MINIMUM = 1.0  # a descent that is headed this close to the best point would only find that again
_SETTLED_GAIN = 0.05  # with less to gain, a descent that is far behind is given up
_RIVAL_GAP = 10.0  # a second minimum this close to the best suggests that there are more
_NEGLIGIBLE_GAIN = 1e-5  # along a flat valley it may take any number of steps to gain this

Expansion = tuple[Array, Array, Array]  # the value, the gradient and the expected information


class Coordinate(NamedTuple):
    """A parameter's bounds, and a `pole` outside them that shapes the trust region.

    One step changes the distance to the pole by a factor of at most e^radius, where the radius adapts. So the nearer
    the pole is, the shorter the steps.
    """

    low: float
    high: float
    pole: float


class _Iterate(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    curvature: Array  # the expected information, or a BFGS update of it


class _Descent(NamedTuple):
    point: _Iterate  # the last that was accepted
    trial_x: Array  # where the next step leads
    gain: Array  # the fall along that step, to first order
    radius: Array  # of the trust region; see `Coordinate`


class _MultistartState(NamedTuple):
    start_index: Array
    steps: Array  # taken from that start
    current: _Descent
    best: _Descent  # of those that have ended
    starts_needed: Array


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
    information. `starts` is (starts, parameters). `scouts` is the number of first starts: unless these disagree, the
    rest are skipped.
    """
    eps = float(jnp.finfo(starts.dtype).eps)
    limits = np.array(coordinates, starts.dtype).T

    def advance(state: _MultistartState) -> _MultistartState:
        best = state.best.point
        is_near = count * state.current.gain < _BFGS_GAIN
        expansion = evaluate(state.current.trial_x)
        current, is_full_step = _scoring_step(state.current, expansion, state.steps == 0, is_near, limits)

        behind = current.point.value - best.value
        offset = current.trial_x - best.x
        squared_distance = (offset * matrices.times(best.curvature + current.point.curvature, offset)).sum() / 2
        repeats_best = (behind > -_rounding_error(best.value)) & (count * squared_distance < _SAME_MINIMUM)
        repeats_best &= jnp.isfinite(best.value)
        is_hopeless = is_full_step & (count * current.gain < _SETTLED_GAIN) & (behind > _FAR_BEHIND * current.gain)
        is_on_kink = (current.radius < _KINK_RADIUS) & (count * current.gain < _NEGLIGIBLE_GAIN)
        ended = repeats_best | is_hopeless | is_on_kink
        ended |= ~(current.gain > min(eps, _SMALL_GAIN))  # it has converged, or the gain is NaN
        ended |= state.steps >= _MOST_STEPS

        is_new_minimum = ended & ~repeats_best & (state.start_index < state.starts_needed)
        start_index = state.start_index + ended.astype(jnp.int32)
        next_start = lax.dynamic_index_in_dim(starts, start_index, keepdims=False)
        steps = jnp.where(ended, 0, state.steps + 1)
        following = replace(current, trial_x=choose(ended, next_start, current.trial_x))
        best_descent = choose(is_new_minimum & (behind < 0), current, state.best)
        is_rival = is_new_minimum & (state.start_index > 0) & (count * behind < _RIVAL_GAP)
        return _MultistartState(
            start_index=start_index,
            steps=steps,
            current=following,
            best=best_descent,
            starts_needed=jnp.where(is_rival, len(starts), state.starts_needed),
        )

    x = starts[0]
    zero = jnp.int32(0)
    infinity = jnp.full_like(x[0], jnp.inf)
    # The first minimum beats the infinite value. The gradient and the curvature only give the loop its shapes.
    no_point = _Iterate(x=x, value=infinity, gradient=x, curvature=matrices.outer(x, x))
    unstarted = _Descent(point=no_point, trial_x=x, gain=infinity, radius=infinity)
    first = _MultistartState(
        start_index=zero, steps=zero, current=unstarted, best=unstarted, starts_needed=zero + scouts
    )
    best = while_each(lambda state: state.start_index < state.starts_needed, advance, first).best

    converged = best.gain < 100 * eps
    x = choose(converged, best.trial_x, best.point.x)  # so short a last step is safe to take without evaluating it
    is_stationary = converged | (count * best.gain < _NEGLIGIBLE_GAIN)
    return x, best.point.value, is_stationary


def _scoring_step(
    descent: _Descent, at_trial: Expansion, is_first: Array, is_near: Array, limits: np.ndarray
) -> tuple[_Descent, Array]:
    """Accept or reject the trial point, and plan the next step. Also tells whether the trust region left that uncut."""
    point, trial_x, predicted_gain, radius = descent
    value, gradient, information = at_trial
    low, high, poles = limits

    step = trial_x - point.x
    uses_bfgs = is_near & ~is_first
    curvature = choose(uses_bfgs, _damped_bfgs_update(point.curvature, step, gradient - point.gradient), information)

    # Near a minimum the value is flat to rounding, so the fall is found from the gradients, by the trapezoid rule.
    fall = point.value - value
    fall = jnp.where(jnp.abs(fall) < _rounding_error(value), -((gradient + point.gradient) * step).sum() / 2, fall)

    radius_used = jnp.abs(jnp.log1p(step / (point.x - poles))).max()
    narrower = jnp.where(fall > 0, radius_used / 2, radius_used / 4)
    radius = jnp.where(fall > predicted_gain / _GAIN_DIVISOR, jnp.minimum(2 * radius, _WIDEST_RADIUS), narrower)
    radius = jnp.where(is_first, _FIRST_RADIUS, radius)
    trial = _Iterate(x=trial_x, value=value, gradient=gradient, curvature=curvature)
    point = choose(is_first | (fall > 0), trial, point)

    x = point.x
    away_from_pole, towards_pole = ((x - poles) * jnp.expm1(log_factor) for log_factor in (radius, -radius))
    most_down = jnp.minimum(away_from_pole, towards_pole)
    most_up = jnp.maximum(away_from_pole, towards_pole)
    step = boxed_step(point.gradient, point.curvature, jnp.maximum(low - x, most_down), jnp.minimum(high - x, most_up))
    # A step that meets a bound lands on it exactly, whatever x + step would round to.
    trial_x = jnp.where(step <= low - x, low, jnp.where(step >= high - x, high, x + step))
    planned = _Descent(point=point, trial_x=trial_x, gain=-(point.gradient * step).sum(), radius=radius)
    return planned, ((step > most_down) & (step < most_up)).all()


def _rounding_error(value: Array) -> Array:
    return 32 * float(jnp.finfo(value.dtype).eps) * (1 + jnp.abs(value))


def _damped_bfgs_update(curvature: Array, step: Array, gradient_change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite.

    If the curvature seen along the step is under a fifth of the model's, the change in the gradient is blended with the
    one that the model expects, until it is a fifth.
    """
    expected_change = matrices.times(curvature, step)
    modelled = (step * expected_change).sum()
    seen = (step * gradient_change).sum()
    blend = jnp.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1)
    change = expected_change + blend * (gradient_change - expected_change)
    seen = jnp.maximum(seen, 0.2 * modelled)
    update = matrices.outer(change, change / seen) - matrices.outer(expected_change, expected_change / modelled)
    return choose(modelled > 0, curvature + update, curvature)
