"""The worst case over a finite set of laws."""

import inspect
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import as_pytree_callable
from jaxrisk.core.types import Number
from jaxrisk.core.user_code.watching import NEEDS_VALUES
from jaxrisk.laws import generic
from jaxrisk.laws.combinations.components import Components
from jaxrisk.laws.combinations.members import members_of
from jaxrisk.laws.guards import both_tails
from jaxrisk.laws.law import Law
from jaxrisk.laws.sets.uncertain import Uncertain
from jaxrisk.numerics.solvers.roots import from_ordinal, midpoint, to_ordinal


class WorstCase(Components, Uncertain):
    """A loss whose law is any of `components`, with the sublinear mean Ê = the largest of their means.

    `sf`, `quantile` and `mean` are the largest over the set, and so is each of the library's measures but `GCVaR` and
    ES. ES is the coherent min over c of c + Ê(loss − c)⁺/(1 − level): the largest ES over all mixtures of the set.

    Args:
        components: a list of laws, or one law whose last batch axis runs over the set; so
            `WorstCase(Scenarios(losses, weights))` with weights of shape (scenarios, count) is a set of weightings.

    Returns:
        A set of laws, which has no density and no draws. Its `batch_shape` is that of its members.

    >>> import jaxrisk as risk
    >>> either = risk.WorstCase([risk.Normal(0.0, 1.0), risk.StudentT(3.0, 0.0, 0.6)])
    >>> print(f"{risk.VaR(0.95)(either):.3f} {risk.VaR(0.99)(either):.3f}")
    1.645 2.724

    Reference:
        Zhu and Fukushima (2009), Worst-case conditional value-at-risk with application to robust portfolio management.
    """

    def __init__(self, components: Law | Sequence[Law]) -> None:
        self._set_components(components)
        self._check_shapes()

    def mean(self) -> Array:
        return self._each(lambda law: law.mean()).max(-1)

    def expectation(self, phi: Callable[[Array], Number]) -> Array:
        """The largest mean of phi(loss), for an elementwise `phi`, with the batch's shape.

        Args:
            phi: maps an array of losses to an array of the same shape.
        """
        try:
            return _largest_mean(self, as_pytree_callable(phi, "phi"))
        except NEEDS_VALUES:
            with standard_promotion():  # scenarios also take a `phi` that is written in NumPy
                return inspect.unwrap(_largest_mean)(self, phi)

    def lower_expectation(self, phi: Callable[[Array], Number]) -> Array:
        """The smallest mean of phi(loss).

        Args:
            phi: as for `expectation`.
        """
        return -self.expectation(lambda x: -1.0 * phi(x))

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        below, above = self._each(both_tails, x)
        return below.min(-1), above.max(-1)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self._each(lambda law, p, tail: law.quantile_at(p, tail), p, tail).max(-1)

    def expected_excess(self, threshold: Array) -> Array:
        return self._each(lambda law, c: law.expected_excess(c), threshold).max(-1)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(lambda of_members, theta: of_members(theta).max(-1), self._members.cumulants(centre))

    def worst_over_members(self, measure: Callable[..., Array], *args: Array, convex: Number = True) -> Array:
        return self._each(measure, *args).max(-1)

    def quantile_mean_above(self, p: Array, tail: Array) -> Array:
        def is_in_tail(cutoff: Array, p: Array, tail: Array) -> Array:
            return (tail <= cutoff).astype(p.dtype)

        def of_one_set(law: Law, tail: Array) -> Array:
            return generic.distorted_mean(law, Partial(is_in_tail, tail))

        for _ in tail.shape:
            of_one_set = jax.vmap(of_one_set)
        return of_one_set(self.with_batch_shape(tail.shape), tail)

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        """Bisect on the slope of the largest excess. At a crossing, the two laws that meet share the derivative."""
        # c + max E (X − c)⁺/tail is convex in c, and least where the worst law's P(X > c) passes the tail.
        fixed, fixed_tail = lax.stop_gradient((self, tail))
        members = members_of(fixed.components)

        def excesses(c: Array) -> Array:
            return members.each(lambda law, c: law.expected_excess(c), c)

        def worst_at(c: Array) -> tuple[Array, Array]:
            """The law with the largest excess at c, one-hot; and its sf, which is minus that excess's slope."""
            excess, slope = jax.jvp(excesses, (c,), (jnp.ones_like(c),))
            is_worst = jax.nn.one_hot(jnp.argmax(excess, -1), self._members.size, dtype=c.dtype)
            return is_worst, -(is_worst * slope).sum(-1)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = midpoint(low, high)
            _, sf = worst_at(from_ordinal(middle))
            is_too_low = sf > fixed_tail
            return jnp.where(is_too_low, middle, low), jnp.where(is_too_low, high, middle)

        # The members' own minimisers bracket it. Halving the floats' ordinals once for each bit leaves two neighbours.
        quantiles = members.each(lambda law, p, tail: law.quantile_at(p, tail), lax.stop_gradient(p), fixed_tail)
        bracket = to_ordinal(quantiles.min(-1)) - 1, to_ordinal(quantiles.max(-1))
        low, high = map(from_ordinal, lax.fori_loop(0, 8 * p.dtype.itemsize, halve, bracket))

        # The worst laws on the two sides are mixed so that the mixture's sf is the tail.
        worst_low, sf_low = worst_at(low)
        worst_high, sf_high = worst_at(high)
        share = jnp.clip((fixed_tail - sf_high) / jnp.where(sf_low > sf_high, sf_low - sf_high, 1), 0, 1)

        def excess_of(is_worst: Array, c: Array) -> Array:
            return jnp.where(is_worst > 0, self._each(lambda law, c: law.expected_excess(c), c), 0).sum(-1)

        from_low = share * (excess_of(worst_low, low) - (high - low) * sf_low)  # continued linearly to `high`
        from_high = (1 - share) * excess_of(worst_high, high)
        return high + (from_low + from_high) / tail


@sized_jit
def _largest_mean(laws: WorstCase, phi: Callable[[Array], Number]) -> Array:
    is_valid = laws.valid_lanes()
    means = members_of(laws.components).each(lambda law: law.mean_of(phi))
    return jnp.where(is_valid, means.max(-1), jnp.nan)
