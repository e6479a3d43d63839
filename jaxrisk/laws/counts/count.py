"""The base class of the laws of a number of losses."""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_derivative_at
from jaxrisk.core.pytree import float_dtype, replace
from jaxrisk.core.types import Number
from jaxrisk.laws.combinations.scenarios import Scenarios, scenarios_of
from jaxrisk.laws.generic import Distortion
from jaxrisk.laws.guards import both_tails, each_in_batch
from jaxrisk.laws.law import Law
from jaxrisk.numerics.special.functions import moments_from_cumulants

_MOST_VALUES = 4096  # the number of scenarios that stand for the law


def _spread_evenly(count: Array, law: Law) -> Array:
    """What a quantile differentiates as: that of the law with each value's probability spread over a unit."""
    mass = lax.stop_gradient(jnp.exp(law.log_prob(count)))
    return (both_tails(law, count)[1] + both_tails(law, count - 1)[1]) / jnp.where(mass > 0, 2 * mass, jnp.inf)


class Count(Law):
    """A law on 0, 1, 2, ..., whose `log_prob` is that of a probability, and −inf between whole numbers.

    Its subclasses are of the (a, b, 0) class, whose successive probabilities have the ratios a + b/k. They give
    `_dispersion`, which is (variance − mean)/mean². See Panjer (1981), Recursive evaluation of a family of compound
    distributions.
    """

    _static = ("_has_no_steps",)
    _has_no_steps = False
    is_atomless = False
    is_count = True
    mean_parameter: ClassVar[str]  # which an exposure multiplies

    @property
    def _dispersion(self) -> Array | int:
        raise NotImplementedError

    def chance_of_any(self, chance: Array) -> Array:
        # 1 − E (1 − chance)^N, without rounding that difference. The chance may be complex.
        raise NotImplementedError

    def support(self) -> tuple[Number, Number]:
        return 0.0, jnp.inf

    def variance(self) -> Array:
        return self.mean() * (1 + self._dispersion * self.mean())

    def quantile_at(self, p: Array, tail: Array) -> Array:
        # Doubling until the quantile is bracketed in (low, high], and then bisection.
        law, p, tail = lax.stop_gradient((self, p, tail))
        eps = jnp.finfo(p.dtype).eps
        slack = 64 * eps  # so that rounding cannot move the quantile at a value's own cdf

        def is_wide(bracket: tuple[Array, Array]) -> Array:
            low, high = bracket
            return high - low > jnp.maximum(1, 2 * eps * low)

        def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            doubled = 2 * jnp.maximum(low, law.mean()) + 1
            trial = jnp.floor(jnp.where(jnp.isinf(high), doubled, (low + high) / 2))
            below, above = law.cdf_and_sf(jnp.maximum(trial, 0))
            is_too_low = jnp.where(p < tail, below < p * (1 - slack), above > tail * (1 + slack))
            active = is_wide(bracket)
            return jnp.where(active & is_too_low, trial, low), jnp.where(active & ~is_too_low, trial, high)

        zero = jnp.where(law.valid_lanes(), 0 * (p + law.mean()), jnp.nan)  # NaN ends an invalid lane's search at once
        _, count = lax.while_loop(lambda bracket: is_wide(bracket).any(), narrow, (zero - 1, zero + jnp.inf))
        if not self._has_no_steps:
            return with_derivative_at(count, _spread_evenly, self)
        # Interpolate the logarithm of the sf between two whole numbers.
        before, after = (jnp.log(both_tails(self, at)[1]) for at in (count - 1, count))
        return count - (jnp.log(tail) - after) / (before - after)

    def without_steps(self) -> Self:
        # For a search: its quantile is continuous in the parameters, and rounds up to the true one.
        return replace(self, _has_no_steps=True)

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        return Law.shortfall_at(replace(self, _has_no_steps=False), p, tail)

    def expected_excess(self, threshold: Array) -> Array:
        # The recursion of the probabilities makes the sum over the tail telescope, to one term at the threshold.
        count = jnp.floor(jnp.maximum(threshold, 0))
        at_count = jnp.exp(self.log_prob(count)) * self.mean() * (1 + self._dispersion * count)
        return jnp.where(threshold < 0, 0, at_count) + (self.mean() - threshold) * both_tails(self, threshold)[1]

    def expected_deficit(self, threshold: Array) -> Array:
        return self.expected_excess(threshold) + threshold - self.mean()

    def as_scenarios(self) -> Scenarios:
        def of_one_law(law: Count) -> Scenarios:
            extremes = jnp.asarray([1e-30, 1.0], float_dtype(law))
            low, high = lax.stop_gradient(law).quantile_at(extremes, extremes[::-1])

            # A law with more values has the first half one by one, and then ever wider groups, each at its own mean.
            index = jnp.arange(_MOST_VALUES + 1, dtype=extremes.dtype)
            widening = jnp.maximum(2 * index / _MOST_VALUES - 1, 0) ** 2
            surplus = jnp.maximum(high - low + 1 - _MOST_VALUES, 0)
            edges = low - 1 + index + jnp.floor(surplus * widening)

            below, above = both_tails(law, edges)
            masses = jnp.maximum(jnp.where(below[1:] < 0.5, jnp.diff(below), -jnp.diff(above)), 0)
            # E (N; N > edge), whose differences are the groups' sums.
            sums_above = lax.stop_gradient(law).expected_excess(edges) + edges * lax.stop_gradient(above)
            means = jnp.nan_to_num(-jnp.diff(sums_above) / lax.stop_gradient(masses))
            return scenarios_of(jnp.clip(means, edges[:-1] + 1, edges[1:]), masses)

        return each_in_batch(replace(self, _has_no_steps=False), of_one_law)

    def from_probabilities(self) -> Scenarios:
        # For a user's subclass, whose ratios may be any. It is NaN if the law reaches beyond the values listed.
        def of_one_law(law: Count) -> Scenarios:
            counts = jnp.arange(_MOST_VALUES, dtype=float_dtype(law))
            masses = jnp.exp(law.log_prob(counts))
            return scenarios_of(counts, jnp.where(masses.sum() > 1 - 1e-4, masses, jnp.nan))

        return each_in_batch(self, of_one_law)

    def mean_of(self, phi: Callable[[Array], Number]) -> Array:
        return self.as_scenarios().mean_of(phi)

    def distorted_mean(self, weight: Distortion) -> Array:
        return self.as_scenarios().distorted_mean(weight)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        # The cumulant function solves K″ = K′ + dispersion·K′², whose derivatives give one cumulant from the others.
        cumulants = {1: self.mean()}
        for n in range(max(orders) - 1):
            products = sum(math.comb(n, j) * cumulants[j + 1] * cumulants[n - j + 1] for j in range(n + 1))
            cumulants[n + 2] = cumulants[n + 1] + self._dispersion * products
        return moments_from_cumulants(cumulants.__getitem__, jnp.ones(self.batch_shape, float_dtype(self)), orders)

    def centre_and_spread(self) -> tuple[Array, Array]:
        return self.mean(), jnp.sqrt(self.variance())
