"""What an insurer pays of a loss."""

from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced, replace
from jaxrisk.core.types import Number
from jaxrisk.data.constraints import checked
from jaxrisk.data.inputs import as_parameter
from jaxrisk.laws import generic
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.generic import Distortion
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.laws.law import Law, by_sums_if_discrete
from jaxrisk.numerics.random.streams import Shape, Stream


class Layer(Law):
    """The part of each loss X between a deductible and a limit: min(max(X, deductible), limit) − deductible.

    A loss below the deductible counts, as a payment of zero. So the law has a probability of its own at zero and at
    limit − deductible, and at those two `log_prob` is its logarithm.

    Args:
        law: that of the loss; positive is a loss.
        deductible: the loss from which payment starts.
        limit: the loss at which it stops, above the deductible. The layer "4 in excess of 1" has the limit 5.

    Returns:
        A law whose `batch_shape` is what those of the three arguments broadcast to.

    >>> import jaxrisk as risk
    >>> layer = risk.Layer(risk.Exponential(1.0), 1.0, 5.0)
    >>> print(f"{layer.mean():.4f} {risk.VaR(0.999)(layer):.1f}")
    0.3611 4.0

    Reference:
        Klugman, Panjer and Willmot (2019), Loss Models: From Data to Decisions.
    """

    is_atomless, may_end_in_atoms = False, True

    def __init__(self, law: Law, deductible: Number = 0.0, limit: Number = np.inf) -> None:
        if not (isinstance(law, Law) and law.is_single_law):
            raise TypeError(f"law must be one law with its parameters, such as LogNormal(0.0, 2.0); got {law!r}")
        self.law, self.deductible, self.limit = law, checked(deductible, "deductible"), as_parameter(limit, "limit")
        self._check_shapes()
        if not is_traced(self.deductible, self.limit) and not np.all(
            np.asarray(self.limit) > np.asarray(self.deductible)
        ):
            raise ValueError("limit must be above deductible: it is the loss at which payment stops, not the most paid")

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.law.batch_shape, self.deductible.shape, self.limit.shape)

    def with_batch_shape(self, shape: Shape) -> Self:
        ends = {name: jnp.broadcast_to(vars(self)[name], shape) for name in ("deductible", "limit")}
        return replace(self, law=self.law.with_batch_shape(shape), **ends)

    def valid_lanes(self) -> Array | bool:
        return self.law.valid_lanes() & jnp.isfinite(self.deductible) & (self.limit > self.deductible)

    def _paid(self, loss: Array) -> Array:
        return _between(loss, self.deductible, self.limit)

    def support(self) -> tuple[Number, Number]:
        low, high = map(self._paid, bounds_of(self.law))
        return low, high

    def log_prob(self, x: Array) -> Array:
        is_most = x >= self.limit - self.deductible
        below, above = both_tails(self.law, jnp.where(is_most, generic.just_below(self.limit), self.deductible))
        is_end = is_most | (x == 0)
        mass = jnp.log(jnp.where(is_end, jnp.where(is_most, above, below), 1))
        return jnp.where(is_end, mass, self.law.log_prob(x + self.deductible))

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return both_tails(self.law, x + self.deductible)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self._paid(self.law.quantile_at(p, tail))

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return self._paid(self.law.draw_from(stream, shape))

    def mean(self) -> Array:
        return self.expected_excess(jnp.zeros(self.batch_shape, self.deductible.dtype))

    def expected_excess(self, threshold: Array) -> Array:
        """The difference of the loss's own excesses, unless those are too large to subtract, or infinite."""
        inside, is_capped = jnp.where(threshold < 0, 0, threshold), self.limit < jnp.inf
        start = jnp.minimum(self.deductible + inside, self.limit)
        whole = self.law.expected_excess(start)
        beyond = jnp.where(is_capped, self.law.expected_excess(jnp.where(is_capped, self.limit, start)), 0)
        excess = whole - beyond
        if self.law.as_scenarios() is None:
            excess = jnp.where(is_capped & ~(beyond < 0.99 * whole), generic.partial_moment(self, inside, 1), excess)
        return jnp.where(start < self.limit, excess, 0) + inside - threshold

    def expected_deficit(self, threshold: Array) -> Array:
        return by_sums_if_discrete(self, "expected_deficit", threshold)

    def as_scenarios(self) -> Scenarios | None:
        listed: Any = self.law.as_scenarios()
        return listed and listed.mapped(lambda x: _between(x, self.deductible[..., None], self.limit[..., None]))

    def variance(self) -> Array:
        return jnp.where(jnp.isfinite(self.mean()), self.central_moments_of((2,))[0], jnp.inf)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        return by_sums_if_discrete(self, "central_moments_of", orders)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return by_sums_if_discrete(self, "centred_cumulant", centre)

    def mean_of(self, phi: Callable[[Array], Number]) -> Array:
        return by_sums_if_discrete(self, "mean_of", phi)

    def distorted_mean(self, weight: Distortion) -> Array:
        return by_sums_if_discrete(self, "distorted_mean", weight)


def _between(loss: Array, deductible: Array, limit: Array) -> Array:
    return jnp.where(
        loss > deductible, jnp.where(loss < limit, loss, limit) - deductible, jnp.where(jnp.isnan(loss), loss, 0)
    )
