"""The law of factor·X + shift."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import derived, is_traced, replace
from jaxrisk.data.constraints import checked
from jaxrisk.laws.generic import just_below
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.laws.law import Law, by_sums_if_discrete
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

    is_atomless = False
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
        def moved(end: Array) -> Array:
            finite = jnp.isfinite(end)  # an infinite end has no derivative
            return jnp.where(finite, self.shift + self.factor * jnp.where(finite, end, 0), jnp.sign(self.factor) * end)

        return self._oriented(tuple(map(moved, bounds_of(self.base))))

    def log_prob(self, x: Any) -> Array:
        z, (low, high) = self._undo(x), bounds_of(self.base)
        at_atom = self.base.is_count or (
            self.base.may_end_in_atoms and not self.base.is_atomless and (z == low) | (z == high)
        )
        return self.base.log_prob(z) - jnp.where(at_atom, 0, jnp.log(jnp.abs(self.factor)))  # a probability has no unit

    def mean(self) -> Array:
        return self.shift + self.factor * self.base.mean()

    def variance(self) -> Array:
        return self.factor**2 * self.base.variance()

    def _undo(self, x: Array) -> Array:
        z = (x - self.shift) / self.factor
        if not self.base.is_count:
            return z
        rounding = 4 * jnp.finfo(z.dtype).eps * (jnp.abs(x) + jnp.abs(self.shift)) / jnp.abs(self.factor)
        return z + jax.lax.stop_gradient(jnp.where(jnp.abs(jnp.round(z) - z) < rounding, jnp.round(z) - z, 0))

    def _by_sign(self, positive: Callable[[], Any], negative: Callable[[], Any]) -> Any:
        if self._sign:
            return positive() if self._sign > 0 else negative()
        return jax.tree.map(lambda a, b: jnp.where(self.factor > 0, a, b), positive(), negative())

    def _oriented(self, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        return self._by_sign(lambda: pair, lambda: pair[::-1])

    def valid_lanes(self) -> Any:
        signed = self.factor * self._sign > 0 if self._sign else self.factor != 0
        return self.base.valid_lanes() & signed & jnp.isfinite(self.factor) & jnp.isfinite(self.shift)

    def with_batch_shape(self, shape: Shape) -> Self:
        return replace(
            self,
            base=self.base.with_batch_shape(shape),
            factor=jnp.broadcast_to(self.factor, shape),
            shift=jnp.broadcast_to(self.shift, shape),
        )

    def interior_point(self) -> Array:
        return self.shift + self.factor * self.base.interior_point()

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        z = self._undo(x)
        if self.base.may_end_in_atoms or not self.base.is_atomless:  # an atom at z belongs to the cdf under either sign
            z = self._by_sign(lambda: z, lambda: just_below(z))
        return self._oriented(both_tails(self.base, z))

    @derived
    def may_end_in_atoms(self) -> bool:
        return self.base.may_end_in_atoms

    def affine_map(self, factor: Any, shift: Any) -> Law:
        if not self.base.is_count:
            return super().affine_map(factor, shift)
        factor, shift, _ = checked_map(factor, shift)  # in one step, so that rounding to a count happens once
        with jax.ensure_compile_time_eval(), standard_promotion():
            return Affine(self.base, factor * self.factor, factor * self.shift + shift)

    def as_scenarios(self) -> Law | None:
        listed: Any = self.base.as_scenarios()
        return listed and listed.mapped(lambda x: self.factor[..., None] * x + self.shift[..., None])

    def mean_of(self, phi: Callable[[Array], Any]) -> Array:
        return by_sums_if_discrete(self, "mean_of", phi)

    def distorted_mean(self, weight: Any) -> Array:
        return by_sums_if_discrete(self, "distorted_mean", weight)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.shift + self.factor * self.base.quantile_at(*self._oriented((p, tail)))

    def _scaled(self, moment: Array) -> Array:
        finite = jnp.isfinite(moment)
        return jnp.where(finite, jnp.abs(self.factor) * jnp.where(finite, moment, 0), moment)

    def expected_excess(self, threshold: Array) -> Array:
        z = self._undo(threshold)
        return self._scaled(self._by_sign(lambda: self.base.expected_excess(z), lambda: self.base.expected_deficit(z)))

    def expected_deficit(self, threshold: Array) -> Array:
        z = self._undo(threshold)
        return self._scaled(self._by_sign(lambda: self.base.expected_deficit(z), lambda: self.base.expected_excess(z)))

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self.base.centred_cumulant(self._undo(centre)), self.factor)

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return self.shift + self.factor * self.base.draw_from(stream, shape)


Law._affine_class = Affine
