"""A volatility likelihood with its gradient and information, in the coordinates of the fit, from a pass's sums."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.compilation import variants
from jaxrisk.core.compilation.whole_loops import as_one_kernel
from jaxrisk.core.platform import scan_small_steps
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.search import Expansion
from jaxrisk.volatility.dynamics import Dynamics
from jaxrisk.volatility.passes import Point, Sums, all_days, day_by_day, days_at_a_time
from jaxrisk.volatility.recursion import Days


def _values_at(dynamics: Dynamics, free: Array) -> tuple[dict[str, Array], list[Array]]:
    return dynamics.moving(free), dynamics.innovations.terms(dynamics.shape(free))


def _point_at(dynamics: Dynamics, free: Array) -> tuple[Point, Array]:
    """Also the derivatives of the parameters (in their units) and of the innovations' terms in the coordinates."""
    (moving, terms), (slopes, of_terms) = _push(functools.partial(_values_at, dynamics), free)
    sizes = {name: lax.stop_gradient(jnp.abs(rows).max(0)) for name, rows in slopes.items()}
    units = {name: jnp.where(size > 0, size, 1) for name, size in sizes.items()}
    rows = [slopes[name] / units[name] for name in sorted(moving)]
    return Point(dynamics, moving, units, terms), jnp.stack(rows + of_terms)


def _gradient(point: Point, jacobian: Array, score: list[Array], count: Any) -> tuple[Any, Array]:
    """The innovations' constant, and the gradient in the coordinates."""
    mean = jnp.stack(score) / count
    constant, pull = jax.vjp(
        lambda shape: jnp.asarray(point.dynamics.innovations.constant(shape), mean.dtype), point.shape
    )
    if point.shape:
        mean += jnp.pad(jnp.stack(pull(jnp.ones_like(constant))[0]), [(len(point.moving), 0), (0, 0)])
    return constant, (jacobian * mean[:, None]).sum(0)


def _information(point: Point, sums: Sums, days: Any) -> Array:
    """The expected information of all the days, in the parameters."""
    size, (on_mean, on_rest) = len(point.moving), point.dynamics.innovations.information(point.shape)
    of_mean = [sorted(point.moving).index(name) for name in point.dynamics.of_mean]

    def entry(i: int, j: int) -> Any:
        if j >= size:
            return on_rest[1 + i - size][1 + j - size] * days
        if i >= size:
            return on_rest[1 + i - size][0] * sums["border"][j]
        shared = on_rest[0][0] * sums["products"][_place(i, j)]
        if i in of_mean and j in of_mean:
            return shared + on_mean * sums["drifts"][_place(of_mean.index(i), of_mean.index(j))]
        return shared

    places = range(size + len(on_rest) - 1)
    lower = jnp.stack([entry(i, j) for i in places for j in range(i + 1)])
    return lower[jnp.array([[_place(i, j) for j in places] for i in places], jnp.int32)]


def _place(i: int, j: int) -> int:
    """Of an entry of a symmetric matrix, in its lower triangle."""
    return math.comb(max(i, j) + 1, 2) + min(i, j)


class Series(NamedTuple):
    """As many rows as a pass needs, of which those `counted` are data; None if all are."""

    dynamics: Dynamics
    days: Days
    counted: Array | None

    @classmethod
    def of(cls, dynamics: Dynamics, x: Array, counted: Array | None) -> "Series":
        spare = [(0, -len(x) % days_at_a_time(x)), (0, 0)]
        if counted is not None or spare[0][1]:
            counted = jnp.pad(jnp.ones((len(x), 1), x.dtype) if counted is None else counted, spare)
            x = jnp.where(counted > 0, jnp.pad(x, spare), dynamics.centre)
        return cls(dynamics, Days.of(dynamics.model, x, dynamics.centre), counted)

    @property
    def count(self) -> Any:
        return len(self.days.x) if self.counted is None else self.counted.sum(0)

    def _run(self, fn: Callable[..., Any], *args: Any) -> Any:
        """`fn(sums, *args, x, counted)`, with the way to the sums that suits the platform."""
        on_cpu = functools.partial(as_one_kernel, functools.partial(fn, day_by_day))
        elsewhere = functools.partial(fn, all_days)
        return variants.by_platform_late(*args, self.days, self.counted, cpu=on_cpu, accelerator=elsewhere)

    def expansion(self, free: Array) -> Expansion:
        """The mean log loss at the coordinates (coordinates, lanes), its gradient and the expected information."""
        point, jacobian = _point_at(self.dynamics, free)
        sums = self._run(lambda sums, *args: sums(*args, True), point)
        constant, gradient = _gradient(point, jacobian, sums["score"], self.count)
        value = (0.5 * sums["log"][0] + sums["kernel"][0]) / self.count + constant
        information = matrices.sandwich(jacobian[: len(free)].swapaxes(0, 1), _information(point, sums, self.count))
        return jnp.where(value > -jnp.inf, value, jnp.nan), gradient, information / self.count

    def observed_information(self, free: Array) -> Array:
        """The derivative of that gradient. `expansions.derivatives` would store whole arrays for each entry."""

        def score(sums: Callable[..., Sums], free: Array, dynamics: Dynamics, units: Any, *data: Any) -> Any:
            def at(free: Array) -> list[Array]:
                moving, terms = _values_at(dynamics, free)
                return sums(Point(dynamics, moving, units, terms), *data, False)["score"]

            return _push(at, free)

        found = self._run(score, free, self.dynamics, _point_at(self.dynamics, free)[0].units)

        def gradient(free: Array, score: list[Array]) -> Array:
            return _gradient(*_point_at(self.dynamics, free), score, self.count)[1]

        rows = jax.vmap(lambda *tangents: jax.jvp(gradient, (free, found[0]), tangents)[1])(_axes(free), found[1])
        return (rows + rows.swapaxes(0, 1)) / 2

    def next_variance(self, free: Array) -> tuple[Array, Array, Array]:
        """That of the day after the last, over the squared unit, with its gradient and Hessian."""

        dynamics, x, counted = self

        def at(free: Array) -> Array:
            recursion = dynamics.recursion(free)

            def day(variance: Array, today: Any) -> tuple[Array, None]:
                following = recursion.step(variance, today[0])
                return following if counted is None else jnp.where(today[1] > 0, following, variance), None

            first = recursion.first(dynamics.unit**2 + (recursion.mu - dynamics.centre) ** 2)
            return scan_small_steps(day, first, (x, counted))[0] / dynamics.unit**2

        (value, gradient), (_, hessian) = _push(functools.partial(_push, at), free)
        return value, gradient, hessian


def _axes(x: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(len(x), dtype=x.dtype)[..., None], (len(x), *x.shape))


def _push(fn: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """The value of `fn`, and on a new axis 0 its derivative in each row of x."""
    return jax.vmap(lambda tangent: jax.jvp(fn, (x,), (tangent,)), out_axes=(None, 0))(_axes(x))
