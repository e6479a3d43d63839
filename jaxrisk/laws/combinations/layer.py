"""What an insurer pays of a loss, and what is left of it."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import is_traced, replace, unchecked
from jaxrisk.core.types import Number
from jaxrisk.data.constraints import checked
from jaxrisk.data.inputs import as_parameter
from jaxrisk.laws import generic
from jaxrisk.laws.combinations.scenarios import Scenarios, mapped_scenarios
from jaxrisk.laws.generic import Distortion
from jaxrisk.laws.guards import both_tails, bounds_of
from jaxrisk.laws.law import Law, by_sums_if_discrete
from jaxrisk.numerics.random.streams import Shape, Stream


class _Part(Law):
    """A rising function `_of_loss` of a loss, which a deductible and a limit define."""

    is_atomless = False
    may_end_in_atoms = True
    law: Law
    deductible: Array
    limit: Array

    @staticmethod
    def _share(loss: Array, deductible: Array, limit: Array) -> Array:
        raise NotImplementedError

    def _loss_of(self, x: Array) -> Array:
        """A loss of which x is this part. Within the support, P(part > x) is the probability of a larger one."""
        raise NotImplementedError

    def _of_loss(self, loss: Array) -> Array:
        return self._share(loss, self.deductible, self.limit)

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.law.batch_shape, self.deductible.shape, self.limit.shape)

    def with_batch_shape(self, shape: Shape) -> Self:
        return replace(
            self,
            deductible=jnp.broadcast_to(self.deductible, shape),
            limit=jnp.broadcast_to(self.limit, shape),
            law=self.law.with_batch_shape(shape),
        )

    def valid_lanes(self) -> Array | bool:
        return self.law.valid_lanes() & jnp.isfinite(self.deductible) & (self.limit > self.deductible)

    def support(self) -> tuple[Number, Number]:
        low, high = map(self._of_loss, bounds_of(self.law))
        return low, high

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return both_tails(self.law, self._loss_of(x))

    def quantile_at(self, p: Array, tail: Array) -> Array:
        return self._of_loss(self.law.quantile_at(p, tail))

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return self._of_loss(self.law.draw_from(stream, shape))

    def inner_atoms(self) -> tuple[Array, ...]:
        return tuple(map(self._of_loss, self.law.inner_atoms()))

    def expected_deficit(self, threshold: Array) -> Array:
        return by_sums_if_discrete(self, "expected_deficit", threshold)

    def on_atom(self, x: Array) -> Array:
        if self.law.is_count:
            x = self._of_loss(lax.stop_gradient(self._loss_of(x)))
        return super().on_atom(x)

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        return by_sums_if_discrete(self, "shortfall_at", p, tail)

    def as_scenarios(self) -> Scenarios | None:
        return mapped_scenarios(self.law, lambda x: self._share(x, self.deductible[..., None], self.limit[..., None]))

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


class Layer(_Part):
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

    def __init__(self, law: Law, deductible: Number = 0.0, limit: Number = np.inf) -> None:
        if not (isinstance(law, Law) and law.is_single_law):
            raise TypeError(f"law must be one law with its parameters, such as LogNormal(0.0, 2.0); got {law!r}")
        self.law = law
        self.deductible = checked(deductible, "deductible")
        self.limit = as_parameter(limit, "limit")
        self._check_shapes()
        can_check = not is_traced(self.deductible, self.limit)
        if can_check and not np.all(np.asarray(self.limit) > np.asarray(self.deductible)):
            raise ValueError("limit must be above deductible: it is the loss at which payment stops, not the most paid")

    @property
    def retained(self) -> Law:
        """The law of what the layer leaves of the same loss: min(X, deductible) + (X − limit)⁺."""
        return unchecked(Retained, law=self.law, deductible=self.deductible, limit=self.limit)

    @staticmethod
    def _share(loss: Array, deductible: Array, limit: Array) -> Array:
        payment = jnp.where(loss < limit, loss, limit) - deductible
        nothing = jnp.where(jnp.isnan(loss), loss, 0)
        return jnp.where(loss > deductible, payment, nothing)

    def log_prob(self, x: Array) -> Array:
        at_limit = x >= self.limit - self.deductible
        below, above = both_tails(self.law, jnp.where(at_limit, generic.just_below(self.limit), self.deductible))
        at_atom = at_limit | (x == 0)
        log_mass = jnp.log(jnp.where(at_atom, jnp.where(at_limit, above, below), 1))
        return jnp.where(at_atom, log_mass, self.law.log_prob(x + self.deductible))

    def _loss_of(self, x: Array) -> Array:
        return x + self.deductible

    def mean(self) -> Array:
        return self.expected_excess(jnp.zeros(self.batch_shape, self.deductible.dtype))

    def expected_excess(self, threshold: Array) -> Array:
        """The difference of the loss's own excesses, unless those are too large to subtract, or infinite."""
        non_negative = jnp.where(threshold < 0, 0, threshold)
        is_capped = self.limit < jnp.inf
        start = jnp.minimum(self.deductible + non_negative, self.limit)
        over_start = self.law.expected_excess(start)
        over_limit = jnp.where(is_capped, self.law.expected_excess(jnp.where(is_capped, self.limit, start)), 0)
        excess = over_start - over_limit
        if self.law.as_scenarios() is None:
            cancels = is_capped & ~(over_limit < 0.99 * over_start)
            excess = jnp.where(cancels, generic.partial_moment(self, non_negative, side=1), excess)
        return jnp.where(start < self.limit, excess, 0) + non_negative - threshold


class Retained(_Part):
    """Built by `Layer.retained`. Every loss within the layer leaves the deductible, which is therefore an atom."""

    def __repr__(self) -> str:
        return f"{unchecked(Layer, **vars(self))!r}.retained"

    @staticmethod
    def _share(loss: Array, deductible: Array, limit: Array) -> Array:
        is_above = loss > limit
        above = jnp.where(is_above, loss, 0) - jnp.where(is_above, limit, 0)
        return jnp.where(loss > deductible, deductible, loss) + above

    def _loss_of(self, x: Array) -> Array:
        return jnp.where(x < self.deductible, x, x - self.deductible + self.limit)

    def inner_atoms(self) -> tuple[Array, ...]:
        return (*super().inner_atoms(), self.deductible)

    def log_prob(self, x: Array) -> Array:
        at_atom = x == self.deductible
        mass = both_tails(self.law, generic.just_below(self.deductible))[1] - both_tails(self.law, self.limit)[1]
        return jnp.where(at_atom, jnp.log(jnp.where(at_atom, mass, 1)), self.law.log_prob(self._loss_of(x)))

    def mean(self) -> Array:
        """c − E (c − R)⁺ + E (R − c)⁺, in which nothing cancels if c is a typical value."""
        centre = lax.stop_gradient(jnp.minimum(self.law.centre_and_spread()[0], self.deductible))
        return centre - self.expected_deficit(centre) + self.expected_excess(centre)

    def expected_excess(self, threshold: Array) -> Array:
        """That of the layer from the threshold up to the deductible, and that of the loss above the limit."""
        is_below = threshold < self.deductible
        start = jnp.where(is_below, threshold, self.deductible)
        below = unchecked(Layer, law=self.law, deductible=start, limit=self.deductible).expected_excess(0 * start)
        is_capped = self.limit < jnp.inf
        resumed = jnp.where(is_below, 0, threshold - self.deductible) + jnp.where(is_capped, self.limit, start)
        return below + jnp.where(is_capped, self.law.expected_excess(resumed), 0)

    def expected_deficit(self, threshold: Array) -> Array:
        """The integral of the cdf: the loss's own up to the deductible, and then again from the limit."""
        is_below = threshold < self.deductible
        up_to_deductible = self.law.expected_deficit(jnp.where(is_below, threshold, self.deductible))
        further = jnp.where(is_below, 0, threshold - self.deductible)
        is_capped = self.limit < jnp.inf
        limit = jnp.where(is_capped, self.limit, self.deductible)
        above = self.law.expected_deficit(limit + further) - self.law.expected_deficit(limit)
        return up_to_deductible + jnp.where(is_below, 0, jnp.where(is_capped, above, further))
