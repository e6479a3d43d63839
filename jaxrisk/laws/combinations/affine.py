"""The law of factor·X + shift."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.core.constraints import checked
from jaxrisk.core.pytree import is_traced
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream


def checked_map(factor: Any, shift: Any) -> tuple[Array, Array, int]:
    """The factor and the shift as arrays, and the factor's sign: 0 if it is traced or differs over the batch."""
    factor, shift = checked(factor, "a law's factor"), checked(shift, "a law's shift")
    if is_traced(factor):
        return factor, shift, 0
    signs = np.sign(np.asarray(factor))
    if not signs.all():
        raise ValueError("a law's factor must not be zero: a constant has no density")
    return factor, shift, int(signs.flat[0]) if np.ptp(signs) == 0 else 0


def _cumulant(base: Callable[[Array], Array], factor: Array, theta: Array) -> Array:
    return base(theta * factor)


class Affine(Law):
    """Built by arithmetic on a law. A negative factor swaps the tails; a known sign compiles only the one needed."""

    _continuous = False
    _static = ("_sign",)

    def __init__(self, base: Law, factor: Any, shift: Any) -> None:
        self.base = base
        self.factor, self.shift, self._sign = checked_map(factor, shift)
        self._check_shapes()

    def __repr__(self) -> str:
        return f"{self.factor} * {self.base!r} + {self.shift}"

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.base.batch_shape, self.factor.shape, self.shift.shape)

    def support(self) -> tuple[Any, Any]:
        return self._oriented(tuple(self.shift + self.factor * end for end in self.base._bounds()))

    def log_prob(self, x: Any) -> Array:
        return self.base.log_prob(self._undo(x)) - jnp.log(jnp.abs(self.factor))

    def mean(self) -> Array:
        return self.shift + self.factor * self.base.mean()

    def variance(self) -> Array:
        return self.factor**2 * self.base.variance()

    def _undo(self, x: Array) -> Array:
        return (x - self.shift) / self.factor

    def _by_sign(self, positive: Callable[[], Any], negative: Callable[[], Any]) -> Any:
        if self._sign:
            return positive() if self._sign > 0 else negative()
        return jax.tree.map(lambda a, b: jnp.where(self.factor > 0, a, b), positive(), negative())

    def _oriented(self, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        return self._by_sign(lambda: pair, lambda: pair[::-1])

    def _valid(self) -> Any:
        signed = self.factor * self._sign > 0 if self._sign else self.factor != 0
        return self.base._valid() & signed & jnp.isfinite(self.factor) & jnp.isfinite(self.shift)

    def _broadcast(self, shape: Shape) -> Self:
        return self._replace(
            base=self.base._broadcast(shape),
            factor=jnp.broadcast_to(self.factor, shape),
            shift=jnp.broadcast_to(self.shift, shape),
        )

    def _bounds(self) -> tuple[Array, Array]:
        return jax.lax.stop_gradient(self).support()  # an infinite end has no derivative

    def _interior(self) -> Array:
        return self.shift + self.factor * self.base._interior()

    def _tails(self, x: Array) -> tuple[Array, Array]:
        return self._oriented(self.base._probabilities(self._undo(x)))

    def _quantile(self, p: Array, tail: Array) -> Array:
        return self.shift + self.factor * self.base._quantile(*self._oriented((p, tail)))

    def _scaled(self, moment: Array) -> Array:
        finite = jnp.isfinite(moment)
        return jnp.where(finite, jnp.abs(self.factor) * jnp.where(finite, moment, 0), moment)

    def _excess(self, threshold: Array) -> Array:
        z = self._undo(threshold)
        return self._scaled(self._by_sign(lambda: self.base._excess(z), lambda: self.base._deficit(z)))

    def _deficit(self, threshold: Array) -> Array:
        z = self._undo(threshold)
        return self._scaled(self._by_sign(lambda: self.base._deficit(z), lambda: self.base._excess(z)))

    def _cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self.base._cumulant(self._undo(centre)), self.factor)

    def _draw(self, stream: Stream, shape: Shape) -> Array:
        return self.shift + self.factor * self.base._draw(stream, shape)


Law._affine_law = Affine
