"""The likelihood of a volatility model, from its parameters and one step of its recursion."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core import platform
from jaxrisk.core.lanes import on_lane_blocks
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.newton import Minimum, minimum_at
from jaxrisk.numerics.solvers.search import Coordinate, Expansion, lowest_minimum
from jaxrisk.numerics.special.elementary import log
from jaxrisk.volatility.innovations import Innovations

_Variance = tuple[Array, Array]  # with its derivatives, stacked
_Carry = tuple[_Variance, list[Array]]


class Dynamics(Protocol):
    """A pytree of parameters, which broadcast against trailing lanes."""

    @property
    def mu(self) -> Array: ...

    def first(self, mean_square: Array) -> Array:
        """The first day's variance, given the mean of (x − mu)²."""

    def step(self, variance: Array, x: Array) -> Array:
        """The next day's variance."""


class Likelihood(NamedTuple):
    """Minus the log density, as a function of `free`: the coordinates that `dynamics` takes, then the law's shape."""

    dynamics: Callable[[Array], Dynamics]
    innovations: Innovations

    def split(self, free: Array) -> tuple[Array, list[Array]]:
        size = len(free) - len(self.innovations.start)
        return free[:size], list(free[size:])

    def daily(self, free: Array, z: Array) -> Array:
        coordinates, shape = self.split(free)
        dynamics = self.dynamics(coordinates)
        squares = (z - dynamics.mu) ** 2
        variances = lax.scan(lambda v, x: (dynamics.step(v, x), v), dynamics.first(squares.mean(0)), z)[1]
        kernel = self.innovations.kernel(squares / variances, shape)
        return 0.5 * log(variances) + kernel + self.innovations.constant(shape)

    def mean(self, free: Array, z: Array) -> Array:
        return self.daily(free, z).mean(0)

    def maximize(
        self, z: Array, coordinates: list[Coordinate], starts: list[list[float]], scouts: int
    ) -> tuple[Minimum, Array]:
        """The best fit to a series of mean 0 and variance 1, and which of its coordinates are on a bound.

        The other arguments describe the dynamics alone; see `lowest_minimum`.
        """
        coordinates = [*coordinates, *self.innovations.coordinates]
        points = np.array([[*start, *self.innovations.start] for start in starts], z.dtype)

        def search(z: Array) -> tuple[Array, Array, Array]:
            wide = jnp.broadcast_to(points[..., None], (*points.shape, z.shape[1]))
            return lowest_minimum(self.scoring(z), wide, coordinates, count=len(z), scouts=scouts)

        def hessian(free: Array, z: Array) -> Array:
            evaluate = self.scoring(z)
            rows = _push(lambda free: evaluate(free)[1], (free,), (_axes(free),))[1]
            return (rows + rows.swapaxes(0, 1)) / 2

        best, value, stationary = on_lane_blocks(search, z)
        low, high, _ = np.array(coordinates, z.dtype).T
        inside = (best > low) & (best < high)
        return minimum_at(self.mean, best, value, on_lane_blocks(hessian, best, z), inside, stationary, z), ~inside

    def scoring(self, z: Array) -> Callable[[Array], Expansion]:
        """For standardised series (days, lanes): the `mean`, its gradient and the expected information, in one pass.

        The variance is carried along with its derivatives. Terms are added up in a few rows that stay in the cache.
        """
        n, lanes = z.shape
        rows = -(-n // min(-(-4 * n * lanes // platform.block_elements()), n))
        padded = jnp.pad(z, [(0, -n % rows), (0, 0)])
        counted = (jnp.arange(len(padded), dtype=jnp.int32) < n).astype(z.dtype)
        blocks = padded.reshape(-1, rows, lanes), counted.reshape(-1, rows, 1)

        def evaluate(free: Array) -> Expansion:
            coordinates, shape = self.split(free)
            dynamics, slopes = _push(self.dynamics, (coordinates,), (_axes(coordinates),))

            def day(state: _Variance, x: Array) -> tuple[_Variance, _Variance]:
                return _push(lambda model, v: model.step(v, x), (dynamics, state[0]), (slopes, state[1])), state

            def add(carry: _Carry, block: tuple[Array, Array]) -> tuple[_Carry, None]:
                state, path = lax.scan(day, carry[0], block[0])
                variance, moved = path
                shock, precision = block[0] - dynamics.mu, block[1] / variance
                square, moved = shock * shock * precision, moved * precision[:, None]
                wide = [jnp.broadcast_to(entry, square.shape) for entry in shape]
                kernel, pull = jax.vjp(self.innovations.kernel, square, wide)
                weight, by_shape = pull(jnp.ones_like(kernel))
                terms = [
                    0.5 * block[1] * log(variance) + kernel,
                    (0.5 - weight * square)[:, None] * moved - (2 * weight * shock * precision)[:, None] * slopes.mu,
                    moved[:, :, None] * moved[:, None],
                    precision,
                    moved,
                    *by_shape,
                ]
                return (state, [total + term for total, term in zip(carry[1], terms, strict=True)]), None

            size = len(coordinates)
            first = _push(lambda model: model.first(1 + model.mu**2), (dynamics,), (slopes,))
            middles = [(), (size,), (size, size), (), (size,), *[()] * len(shape)]
            totals = lax.scan(add, (first, [jnp.zeros((rows, *m, lanes), z.dtype) for m in middles]), blocks)[0][1]
            return self._assemble(shape, slopes.mu, *(total.sum(0) / n for total in totals))

        return evaluate

    def _assemble(self, shape: list[Array], mu_slopes: Array, *means: Array) -> Expansion:
        value, gradient, products, precision, moved, *by_shape = means
        on_mean, on_rest = self.innovations.information(shape)
        information = on_rest[0][0] * products + on_mean * precision * matrices.outer(mu_slopes, mu_slopes)
        if not shape:
            return value + self.innovations.constant(shape), gradient, information
        constant, pull = jax.vjp(self.innovations.constant, shape)
        gradient = jnp.concatenate([gradient, jnp.stack(by_shape) + jnp.stack(pull(jnp.ones_like(constant))[0])])
        on_shape = jnp.array(on_rest[1:])
        border = matrices.outer(on_shape[:, 0], moved)
        parts = [[information, border.swapaxes(0, 1)], [border, on_shape[:, 1:]]]
        return value + constant, gradient, jnp.concatenate([jnp.concatenate(row, 1) for row in parts])


def _axes(x: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(len(x), dtype=x.dtype)[..., None], (len(x), *x.shape))


def _push(fn: Callable[..., Any], primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """The value of `fn`, and its derivatives along the tangents that are stacked on axis 0."""
    return jax.vmap(lambda tangents: jax.jvp(fn, primals, tangents), out_axes=(None, 0))(tangents)
