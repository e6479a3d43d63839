"""The worst case over a finite set of laws."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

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
        below, above = self._each(lambda law, x: both_tails(law, x), x)
        return below.min(-1), above.max(-1)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self._each(lambda law, p, tail: law.quantile_at(p, tail), p, tail).max(-1)

    def expected_excess(self, threshold: Array) -> Array:
        return self._each(lambda law, c: law.expected_excess(c), threshold).max(-1)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(lambda each, theta: each(theta).max(-1), self._members.cumulants(centre))

    def worst_over_members(self, measure: Callable[..., Array], *args: Array, convex: Any = True) -> Array:
        return self._each(measure, *args).max(-1)

    def quantile_mean_above(self, p: Array, tail: Array) -> Array:
        def of_one(law: Law, tail: Array) -> Array:
            return generic.distorted_mean(law, Partial(lambda cut, p, tail: (tail <= cut).astype(p.dtype), tail))

        for _ in tail.shape:
            of_one = jax.vmap(of_one)
        return of_one(self.with_batch_shape(tail.shape), tail)

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        """Bisect on the slope of the largest excess. At a crossing, the two laws that meet share the derivative."""
        fixed, cut = lax.stop_gradient((self, tail))

        def leader(c: Array) -> tuple[Array, Array]:
            """The law with the largest excess at c, one-hot, and minus that excess's slope."""
            excess, slope = jax.jvp(
                lambda c: members_of(fixed.components).each(lambda law, c: law.expected_excess(c), c),
                (c,),
                (jnp.ones_like(c),),
            )
            first = jax.nn.one_hot(jnp.argmax(excess, -1), self._members.size, dtype=c.dtype)
            return first, -(first * slope).sum(-1)

        def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = midpoint(*bracket)
            falling = leader(from_ordinal(middle))[1] > cut
            return jnp.where(falling, middle, bracket[0]), jnp.where(falling, bracket[1], middle)

        each = members_of(fixed.components).each(
            lambda law, p, tail: law.quantile_at(p, tail), lax.stop_gradient(p), cut
        )
        ends = to_ordinal(each.min(-1)) - 1, to_ordinal(each.max(-1))  # the members' own minimisers bracket it
        low, high = map(from_ordinal, lax.fori_loop(0, 8 * p.dtype.itemsize, halve, ends))
        (left, steep), (right, gentle) = leader(low), leader(high)
        share = jnp.clip((cut - gentle) / jnp.where(steep > gentle, steep - gentle, 1), 0, 1)

        def objective(first: Array, c: Array) -> Array:
            return jnp.where(first > 0, self._each(lambda law, c: law.expected_excess(c), c), 0).sum(-1)

        return (
            high + (share * (objective(left, low) - (high - low) * steep) + (1 - share) * objective(right, high)) / tail
        )


@sized_jit
def _largest_mean(laws: WorstCase, phi: Callable[[Array], Any]) -> Array:
    return jnp.where(
        laws.valid_lanes(), members_of(laws.components).each(lambda law: law.mean_of(phi)).max(-1), jnp.nan
    )
