"""The G-normal law: a normal loss whose volatility is only known to lie in an interval."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Self, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import as_pytree_callable, cast, is_traced, replace, unchecked
from jaxrisk.core.types import Data, Number
from jaxrisk.data.constraints import NON_NEGATIVE
from jaxrisk.data.inputs import as_count, as_floats, as_key, as_shape, as_size, one_of
from jaxrisk.data.labels import by_name, by_rows, is_pandas
from jaxrisk.laws.combinations.affine import checked_map
from jaxrisk.laws.families.normal import Normal, normal_excess, normal_quantile, normal_sf
from jaxrisk.laws.guards import as_argument
from jaxrisk.laws.law import Law
from jaxrisk.laws.sets.gexpectation import g_expectation, normal_expectation
from jaxrisk.laws.sets.uncertain import Uncertain
from jaxrisk.numerics.matrices import is_covariance
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import sqrt_or_zero

if TYPE_CHECKING:
    import pandas as pd


class _ExpectationOptions(TypedDict, total=False):
    """The keywords that `lower_expectation` passes on."""

    points: int
    steps: int
    reach: float
    return_error: bool


class GNormal(Uncertain):
    """Losses loc + ∫σₜ dWₜ over a unit of time, where σₜ may be anything in [sigma_low, sigma_high] (Peng, 2007).

    `sf` is the largest probability of a loss above x: with l, h the bounds and z = x − loc, 2h/(h + l)·Φ(−z/h) for
    z ≥ 0 and 1 − 2l/(h + l)·Φ(z/l) below. `cdf` and `quantile` belong to that worst case.

    Args:
        sigma_low: the lowest volatility, from zero to `sigma_high`.
        sigma_high: the highest volatility; positive.
        loc: the mean; positive is a loss.

    Returns:
        A set of laws, which has no density and no plain draws. Its `batch_shape` is the shape that the parameters
        broadcast to.

    >>> import jax.numpy as jnp, jaxrisk as risk
    >>> law = risk.GNormal(sigma_low=0.5, sigma_high=1.0)
    >>> print(f"{risk.VaR(0.95)(law):.4f} {law.expectation(jnp.cos):.4f}")
    1.7805 0.8825

    Reference:
        Peng (2007), G-expectation, G-Brownian motion and related stochastic calculus of Itô type.
        Peng, Yang and Yao (2018), Improving value-at-risk prediction under model uncertainty, arXiv 1805.03890.
    """

    constraints = {"sigma_low": NON_NEGATIVE, "sigma_high": "positive", "loc": "real"}
    sigma_low: Array
    sigma_high: Array
    loc: Array

    def __init__(self, sigma_low: ArrayLike, sigma_high: ArrayLike, loc: ArrayLike = 0.0) -> None:
        super().__init__(sigma_low=sigma_low, sigma_high=sigma_high, loc=loc)
        if not is_traced(self) and np.any(np.asarray(self.sigma_low) > np.asarray(self.sigma_high)):
            raise ValueError(f"sigma_low must not exceed sigma_high, got {sigma_low} and {sigma_high}; swap them")

    @classmethod
    def from_covariances(cls, weights: Data | Mapping[str, float], covariances: Data, loc: ArrayLike = 0.0) -> Self:
        """The loss of the portfolio `weights` (assets,) under any of `covariances` (count, assets, assets).

        Args:
            weights: the positions, negative if short; by name if the covariances are DataFrames.
            covariances: those of the assets' losses, each positive semi-definite.
            loc: the portfolio's mean loss.

        Returns:
            The `GNormal` between the smallest and the largest of the portfolio's volatilities.
        """
        matrices, labels = checked_covariances(covariances)
        sigmas = portfolio_sigmas(as_floats(by_name(weights, labels, "weights"), "weights"), matrices)
        return cls(sigmas.min(-1), sigmas.max(-1), loc)

    def mean(self) -> Array:
        return self.loc

    def lower_cdf(self, x: Data) -> Array:
        """The smallest probability of a loss of at most x; the same as `cdf`.

        Args:
            x: losses, which broadcast against the batch.
        """
        return self.cdf(x)

    def upper_cdf(self, x: Data) -> Array:
        """The largest probability of a loss of at most x.

        Args:
            x: losses, which broadcast against the batch.
        """
        return replace(self, loc=-self.loc).sf(-as_argument(x, "x"))

    def expectation(
        self,
        phi: Callable[[Array], Number],
        *,
        assume: str | None = None,
        points: int = 321,
        steps: int = 1,
        reach: float = 8.0,
        return_error: bool = False,
    ) -> Array | tuple[Array, Array]:
        """The largest mean of phi(loss), for an elementwise `phi`, with the batch's shape.

        It solves uₜ = ½(h²·uₓₓ⁺ − l²·uₓₓ⁻) on a grid, and on one with half as many points, and extrapolates.

        Args:
            phi: maps an array of losses to an array of the same shape.
            assume: "convex" or "concave", if `phi` is. The result is then the normal mean at h or at l.
            points: about how many the grid has.
            steps: the number of time steps, which is raised to what stability needs.
            reach: the grid covers `loc` ± reach·h.
            return_error: True gives (value, error estimate).
        """
        if one_of(assume, "assume", (None, "convex", "concave")):
            result = normal_expectation(self, phi, self.sigma_high if assume == "convex" else self.sigma_low)
        else:
            if not 0 < reach < math.inf:
                raise ValueError(f"reach must be positive, got {reach}")
            points = as_size(points, "points", 5, each=8)
            steps = as_count(steps, "steps")
            result = g_expectation(self, phi, points, steps, float(reach))
        return result if return_error else result[0]

    def lower_expectation(
        self, phi: Callable[[Array], Number], *, assume: str | None = None, **options: Unpack[_ExpectationOptions]
    ) -> Array | tuple[Array, Array]:
        """The smallest mean of phi(loss): −expectation(−phi), with the same options.

        Args:
            phi, assume, **options: as for `expectation`. `assume` describes `phi`, not −phi.
        """
        swapped = {"convex": "concave", "concave": "convex"}.get(assume or "", assume)
        result = self.expectation(lambda x: -1.0 * phi(x), assume=swapped, **options)
        if isinstance(result, tuple):
            value, error = result
            return -value, error
        return -result

    def sample_under(
        self,
        key: Array,
        volatility: Callable[[Array, Array], Number],
        shape: int | Sequence[int] = (),
        *,
        steps: int = 1000,
    ) -> Array:
        """Draws of shape `shape + batch_shape` when `volatility(t, loss so far)`, clipped to the bounds, sets σₜ.

        A loss above x is likeliest if σ is high while the loss is below x and low once it is above.

        Args:
            key: a JAX random key.
            volatility: maps a time from 0 to 1 and an array of losses to their volatilities, in `jax.numpy`.
            shape: the number of draws from each law of the batch, or their shape.
            steps: the number of time steps in each path.
        """
        rule = as_pytree_callable(volatility, "volatility")
        key = as_key(key, "sample_under")
        return _paths(self, key, rule, shape=as_shape(shape) + self.batch_shape, steps=as_count(steps, "steps"))

    def valid_lanes(self) -> Array | bool:
        return super().valid_lanes() & (self.sigma_low <= self.sigma_high)

    def affine_map(self, factor: Number, shift: Number) -> Law:
        factor, shift, _ = checked_map(factor, shift)
        sigma_low = jnp.abs(factor) * self.sigma_low
        sigma_high = jnp.abs(factor) * self.sigma_high
        return type(self)(sigma_low, sigma_high, factor * self.loc + shift)

    def _half_normals(self) -> tuple[Array, Array, Array]:
        """The worst case is two half-normals. Their doubled masses, and a lower volatility safe to divide by."""
        total = self.sigma_low + self.sigma_high
        lower_weight = 2 * self.sigma_low / total
        upper_weight = 2 * self.sigma_high / total
        safe_low = jnp.where(self.sigma_low > 0, self.sigma_low, 1)
        return lower_weight, upper_weight, safe_low

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        lower_weight, upper_weight, safe_low = self._half_normals()
        z = x - self.loc
        below = lower_weight * normal_sf(-z / safe_low)
        above = upper_weight * normal_sf(z / self.sigma_high)
        return jnp.where(z < 0, below, 1 - above), jnp.where(z < 0, 1 - below, above)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        lower_weight, upper_weight, _ = self._half_normals()
        is_upper = 2 * tail <= upper_weight
        share = jnp.where(is_upper, tail, p) / jnp.where(is_upper, upper_weight, lower_weight)
        return self.loc + jnp.where(is_upper, -self.sigma_high, self.sigma_low) * normal_quantile(share, 1 - share)

    def quantile_mean_above(self, p: Array, tail: Array) -> Array:
        lower_weight, upper_weight, safe_low = self._half_normals()
        high = self.sigma_high
        z = self.quantile_at(p, tail) - self.loc
        # The expected excess over z of the two half-normals. Below the mode it is their mean − z + their deficit.
        mean = (high - self.sigma_low) * math.sqrt(2 / math.pi)
        excess_if_below = mean - z + lower_weight * safe_low * normal_excess(-z / safe_low)
        return self.loc + z + jnp.where(z < 0, excess_if_below, upper_weight * high * normal_excess(z / high)) / tail

    def _widest(self) -> Normal:
        """The worst case of every convex function of the loss."""
        return unchecked(Normal, loc=self.loc, scale=self.sigma_high)

    def expected_excess(self, threshold: Array) -> Array:
        return self._widest().expected_excess(threshold)

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        return self._widest().shortfall_at(p, tail)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return self._widest().centred_cumulant(centre)

    def worst_over_members(self, measure: Callable[..., Array], *args: Array, convex: Number = True) -> Array:
        if not is_traced(convex) and not np.all(convex):
            raise ValueError("this measure is not convex, and its worst case under a GNormal is not known here")
        return jnp.where(convex, measure(self._widest(), *args), jnp.nan)


def checked_covariances(covariances: Data) -> tuple[Array, "pd.Index | None"]:
    """The matrices, and the assets' labels if they are DataFrames, which are put in the order of the first."""
    labels = None
    if isinstance(covariances, list | tuple) and covariances and is_pandas(covariances[0]):
        labels = covariances[0].columns
        covariances = [by_rows(frame, covariances[0].loc[labels], "covariances") for frame in covariances]
    matrices = as_floats(covariances, "covariances")
    if matrices.ndim < 3 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(f"covariances must have shape (count, assets, assets), got {matrices.shape}")
    if not is_traced(matrices) and not is_covariance(np.asarray(matrices)):
        raise ValueError("covariances must be finite, symmetric and positive semi-definite")
    return matrices, labels


def portfolio_sigmas(weights: Array, covariances: Array) -> Array:
    """The portfolio's volatility under each of the covariances, on a last axis."""
    if weights.shape[-1:] != covariances.shape[-1:]:
        raise ValueError(f"weights has shape {weights.shape}, but covariances has {covariances.shape[-1]} assets")
    with standard_promotion():
        variances = (weights[..., None, :, None] * jnp.asarray(covariances) * weights[..., None, None, :]).sum((-2, -1))
    return sqrt_or_zero(variances)


@functools.partial(tuned_jit, static_argnames=("shape", "steps"))
def _paths(law: GNormal, key: Array, volatility: Callable[..., Number], shape: tuple[int, ...], steps: int) -> Array:
    """The ends of paths of dX = σ(t, X)·dW, by the Euler-Maruyama scheme."""
    law = cast(law)
    stream = Stream.from_key(key)

    def step(i: Array, loss: Array) -> Array:
        sigma = jnp.clip(volatility(i.astype(loss.dtype) / steps, loss), law.sigma_low, law.sigma_high)
        return loss + sigma.astype(loss.dtype) * steps**-0.5 * stream.child(i).normal(shape, loss.dtype)

    return jnp.where(law.valid_lanes(), lax.fori_loop(0, steps, step, jnp.broadcast_to(law.loc, shape)), jnp.nan)
