"""A portfolio's risk as a function of its weights: exact, and smoothed for an optimiser.

ES is the least value over a threshold t of t + E(loss − t)⁺/tail, so the threshold is optimised along with the weights;
see Rockafellar and Uryasev (2000), Optimization of conditional value-at-risk. Smoothing rounds the corner of x⁺, and
replaces a maximum over several laws by log-sum-exp.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import Module, replace, unchecked
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.law import shortfall_from
from jaxrisk.laws.sets.gnormal import portfolio_sigmas
from jaxrisk.laws.weights import weighted_mean
from jaxrisk.measures.measure import Measure
from jaxrisk.portfolios.assets import portfolio_risk

_ENOUGH_FOR_SPREADS = 10_000  # scenarios; the spreads only set a search's units


def _soft_hinge(x: Array, width: Array) -> Array:
    """x⁺ with its corner rounded over ±width. Its slope stays in [0, 1], so its tangent through zero lies below x⁺."""
    return jnp.where(x > width, x, jnp.where(x > -width, (x + width) ** 2 / (4 * width), 0))


class _Softened(Scenarios):
    """Scenarios whose excess over a threshold has no corners."""

    _width: Array

    def expected_excess(self, threshold: Array) -> Array:
        return weighted_mean(_soft_hinge(self._losses - threshold[..., None], self._width), self._weights)


class RiskSurface(Module):
    """The largest risk over scenario weightings, or over normal laws with these means and covariances."""

    def __init__(
        self, measure: Measure, losses: Array | None, weightings: Array | None, means: Array, covariances: Array | None
    ) -> None:
        self.measure = measure
        self.weightings = weightings
        self.losses: Any = losses  # exactly one of the losses and the covariances is None
        self.means = means
        self.covariances: Any = covariances

    @property
    def _is_shortfall(self) -> bool:
        """ES is the one convex measure that looks at a share of the tail alone."""
        return self.measure.tail_share is not None

    @property
    def _has_threshold(self) -> bool:
        return self._is_shortfall and self.losses is not None

    @property
    def is_linear_programme(self) -> bool:
        """Whether it is the ES of one set of scenarios."""
        return self._has_threshold and (self.weightings is None or self.weightings.shape[1] == 1)

    def portfolio(self, w: Array) -> Array:
        """The portfolio's loss in each scenario."""
        return jnp.matmul(self.losses, w, precision="highest")

    def spreads(self) -> Array:
        """Each asset's standard deviation."""
        if self.losses is not None:
            return self.losses[:: -(-len(self.losses) // _ENOUGH_FOR_SPREADS)].std(0)
        return jnp.sqrt(jnp.diagonal(self.covariances, axis1=1, axis2=2).max(0))

    def largest_mean(self) -> Array:
        return jnp.abs(self.means if self.losses is None else self.losses.mean(0)).max()

    def spread(self, w: Array) -> Array:
        return portfolio_sigmas(w, self.covariances).max() if self.losses is None else self.portfolio(w).std()

    def exact(self, w: Array) -> Array:
        if self.losses is None:
            return self._members(w, threshold=w[0], width=w[0]).max()  # normal laws use neither
        return portfolio_risk(self.measure, self.portfolio(w), self.weightings)

    def _members(self, w: Array, threshold: Array, width: Array) -> Array:
        """The convex functions whose largest is the risk; for ES, once that is minimised over the threshold."""
        if self.covariances is not None:
            laws = unchecked(Normal, loc=(self.means * w).sum(), scale=portfolio_sigmas(w, self.covariances))
            return self.measure(laws)
        losses = self.portfolio(w)
        weights = jnp.ones_like(losses)[None] if self.weightings is None else self.weightings.T
        law = unchecked(_Softened, _losses=losses[None], _weights=weights, _width=width[None, None])
        if self._is_shortfall:
            return shortfall_from(threshold[None], law, jnp.asarray(self.measure.tail_share, w.dtype))
        return self.measure(law)

    def smooth(self, w: Array, threshold: Array, width: Array) -> Array:
        members = self._members(w, threshold, width)
        return members[0] if len(members) == 1 else width / 8 * jax.nn.logsumexp(8 * members / width)

    def minorant(self, w: Array, threshold: Array, width: Array) -> tuple[Array, Array]:
        """An intercept and slopes such that intercept + slopes·v is at most the exact risk of every portfolio v."""
        if self._has_threshold:
            threshold = self._best_threshold(w, width)
        slopes, threshold_slope = jax.grad(self.smooth, (0, 1))(w, threshold, width)
        if self.measure.homogeneous:
            # The plane passes through zero; but what is left of the threshold's slope can shift it, by at most that
            # slope times the largest loss.
            descent = -jnp.abs(threshold_slope)
            largest_loss = jnp.abs(self.losses).max() * jnp.abs(w).sum() if self._has_threshold else 0
            return descent * largest_loss, slopes
        members = self._members(w, threshold, width)
        return (jax.nn.softmax(8 * members / width) * members).sum() - (slopes * w).sum(), slopes

    def _best_threshold(self, w: Array, width: Array) -> Array:
        """The threshold at which the smoothed risk is least, by bisection on its slope."""
        losses = self.portfolio(w)
        as_one_asset = replace(self, losses=losses[:, None])

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = (low + high) / 2
            falling = jax.grad(as_one_asset.smooth, 1)(jnp.ones(1, w.dtype), middle, width) < 0
            return jnp.where(falling, middle, low), jnp.where(falling, high, middle)

        _, high = lax.fori_loop(0, 36, halve, (losses.min() - width, losses.max() + width))
        return high
