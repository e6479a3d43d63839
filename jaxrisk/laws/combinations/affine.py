"""The law of factor·X + shift."""

from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import derived, is_traced, replace
from jaxrisk.core.types import Number
from jaxrisk.data.constraints import checked
from jaxrisk.laws.combinations.scenarios import mapped_scenarios
from jaxrisk.laws.generic import Distortion, just_below
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.laws.law import ARITHMETIC, Law, by_sums_if_discrete
from jaxrisk.numerics.random.streams import Shape, Stream

Result = TypeVar("Result")


def checked_map(factor: Number, shift: Number) -> tuple[Array, Array, int]:
    """The factor and the shift as arrays, and the factor's sign: 0 if it is traced or differs over the batch."""
    factors = checked(factor, "a law's factor")
    shifts = checked(shift, "a law's shift")
    if is_traced(factors):
        return factors, shifts, 0
    signs = np.sign(np.asarray(factors))
    if not signs.all():
        raise ValueError("a law's factor must not be zero: a constant has no density")
    common_sign = int(signs.flat[0]) if np.ptp(signs) == 0 else 0
    return factors, shifts, common_sign


def _cumulant(base: Callable[[Array], Array], factor: Array, theta: Array) -> Array:
    return base(theta * factor)


class Affine(Law):
    """Built by arithmetic on a law. A negative factor swaps the tails; a known sign compiles only the one needed."""

    is_atomless = False
    _static = ("_sign",)

    def __init__(self, base: Law, factor: Number, shift: Number) -> None:
        self.base = base
        self.factor, self.shift, self._sign = checked_map(factor, shift)
        self._check_shapes()

    def __repr__(self) -> str:
        return f"{self.factor} * {self.base!r} + {self.shift}"

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.base.batch_shape, self.factor.shape, self.shift.shape)

    @property
    def is_rising(self) -> bool:
        return self._sign > 0

    def support(self) -> tuple[Number, Number]:
        def mapped(end: Array) -> Array:
            finite = jnp.isfinite(end)  # an infinite end has no derivative
            return jnp.where(finite, self.shift + self.factor * jnp.where(finite, end, 0), jnp.sign(self.factor) * end)

        low, high = bounds_of(self.base)
        return self._oriented((mapped(low), mapped(high)))

    def log_prob(self, x: Array) -> Array:
        z = self._to_base(x)
        low, high = bounds_of(self.base)
        at_atom: Array | bool = self.base.is_count
        if not at_atom and self.base.may_end_in_atoms and not self.base.is_atomless:
            at_atom = (z == low) | (z == high)
        for atom in self.base.inner_atoms():
            at_atom |= z == atom
        # A density takes the Jacobian of the map. An atom's probability does not.
        return self.base.log_prob(z) - jnp.where(at_atom, 0, jnp.log(jnp.abs(self.factor)))

    def mean(self) -> Array:
        return self.shift + self.factor * self.base.mean()

    def variance(self) -> Array:
        return self.factor**2 * self.base.variance()

    def _to_base(self, x: Array) -> Array:
        """The value of the base law that maps to x. A count is made whole if only rounding kept it from being so."""
        z = (x - self.shift) / self.factor
        if not self.base.is_count:
            return z
        rounding = 4 * jnp.finfo(z.dtype).eps * (jnp.abs(x) + jnp.abs(self.shift)) / jnp.abs(self.factor)
        to_whole = jnp.round(z) - z
        return z + jax.lax.stop_gradient(jnp.where(jnp.abs(to_whole) < rounding, to_whole, 0))

    def _by_sign(self, positive: Callable[[], Result], negative: Callable[[], Result]) -> Result:
        """The branch for the factor's sign. Both are computed only if that is unknown."""
        if self._sign > 0:
            return positive()
        if self._sign < 0:
            return negative()
        return jax.tree.map(lambda a, b: jnp.where(self.factor > 0, a, b), positive(), negative())

    def _oriented(self, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        """The pair, swapped where the factor is negative."""
        first, second = pair
        return self._by_sign(lambda: (first, second), lambda: (second, first))

    def valid_lanes(self) -> Array | bool:
        has_its_sign = self.factor * self._sign > 0 if self._sign else self.factor != 0
        return self.base.valid_lanes() & has_its_sign & jnp.isfinite(self.factor) & jnp.isfinite(self.shift)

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
        z = self._to_base(x)
        if self.base.may_end_in_atoms or not self.base.is_atomless:  # an atom at z belongs to the cdf under either sign
            z = self._by_sign(lambda: z, lambda: just_below(z))
        return self._oriented(both_tails(self.base, z))

    @derived
    def may_end_in_atoms(self) -> bool:
        return self.base.may_end_in_atoms

    def affine_map(self, factor: Number, shift: Number) -> Law:
        if not self.base.is_count:
            return super().affine_map(factor, shift)
        factor, shift, _ = checked_map(factor, shift)  # in one step, so that rounding to a count happens once
        with jax.ensure_compile_time_eval(), standard_promotion():
            return Affine(self.base, factor * self.factor, factor * self.shift + shift)

    def as_scenarios(self) -> Law | None:
        return mapped_scenarios(self.base, lambda x: self.factor[..., None] * x + self.shift[..., None])

    def inner_atoms(self) -> tuple[Array, ...]:
        return tuple(self.shift + self.factor * atom for atom in self.base.inner_atoms())

    def on_atom(self, x: Array) -> Array:
        if self.base.is_count:
            return self.shift + self.factor * jax.lax.stop_gradient(self._to_base(x))
        return super().on_atom(x)

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        return by_sums_if_discrete(self, "shortfall_at", p, tail)

    def mean_of(self, phi: Callable[[Array], Number]) -> Array:
        return by_sums_if_discrete(self, "mean_of", phi)

    def distorted_mean(self, weight: Distortion) -> Array:
        return by_sums_if_discrete(self, "distorted_mean", weight)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self.shift + self.factor * self.base.quantile_at(*self._oriented((p, tail)))

    def _scaled(self, moment: Array) -> Array:
        """|factor| times a partial moment. An infinite one stays out of the gradient."""
        finite = jnp.isfinite(moment)
        return jnp.where(finite, jnp.abs(self.factor) * jnp.where(finite, moment, 0), moment)

    def expected_excess(self, threshold: Array) -> Array:
        z = self._to_base(threshold)
        return self._scaled(self._by_sign(lambda: self.base.expected_excess(z), lambda: self.base.expected_deficit(z)))

    def expected_deficit(self, threshold: Array) -> Array:
        z = self._to_base(threshold)
        return self._scaled(self._by_sign(lambda: self.base.expected_deficit(z), lambda: self.base.expected_excess(z)))

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_cumulant, self.base.centred_cumulant(self._to_base(centre)), self.factor)

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return self.shift + self.factor * self.base.draw_from(stream, shape)


ARITHMETIC["affine"] = Affine
