"""Euler's allocation of a portfolio's risk to its positions."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.jit import sized_jit, tuned_jit
from jaxrisk.core.pytree import as_pytree_callable, is_traced, replace
from jaxrisk.core.types import AnyArray, Data, Number
from jaxrisk.data.constraints import NON_NEGATIVE, checked
from jaxrisk.data.inputs import as_floats, warn
from jaxrisk.data.labels import by_name, is_pandas, require_date_order
from jaxrisk.data.sample import Sample
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.law import Law
from jaxrisk.measures.likelihood_ratios import check_ratios, mass_from_ratios
from jaxrisk.measures.measure import Measure
from jaxrisk.measures.var import VaR
from jaxrisk.numerics.order.nearby import shares_near, silverman_bandwidth, usual_bandwidth
from jaxrisk.portfolios.assets import (
    as_asset_losses,
    by_asset,
    by_scenario,
    count_unusable,
    name_unusable,
    portfolio_risk,
)
from jaxrisk.portfolios.replication import replicated_error
from jaxrisk.reporting.named import OneOrNamed, checked_each
from jaxrisk.reporting.status import status_and_caveats
from jaxrisk.results.estimate import Estimate, estimate_of
from jaxrisk.results.report import Metadata, with_metadata

if TYPE_CHECKING:
    import pandas as pd

# A table of losses (..., scenarios, assets), or a function from the weights to the law of the portfolio's loss.
_LossModel: TypeAlias = AnyArray | Callable[[Array], Law]


class _Ratios(NamedTuple):
    """Likelihood ratios, whose weights depend on the order of the portfolio's losses."""

    ratios: Array
    tail: Array


_Weightings: TypeAlias = Array | _Ratios  # an array has the shape (scenarios, count)


def _weights_for(weightings: _Weightings, portfolio: Array) -> Array:
    if isinstance(weightings, _Ratios):
        return mass_from_ratios(portfolio, *weightings)[:, None]
    return weightings


def _reweighted(weightings: _Weightings, factors: Array) -> _Weightings:
    """As if each scenario had been drawn so many times."""
    if isinstance(weightings, _Ratios):
        return replace(weightings, ratios=weightings.ratios * factors / factors.mean())
    return weightings * factors[:, None]


def _smoothed_var(
    measure: Callable[..., Array], losses: Array, weightings: Array | None, bandwidth: Array | None
) -> Array:
    """VaR as a local linear fit to the scenarios near it: the same value, with a derivative that averages over them."""
    fixed = lax.stop_gradient(losses)
    var = portfolio_risk(measure, fixed, weightings)
    mass = jnp.ones_like(losses)
    if weightings is not None:  # the worst of them
        mass = weightings[:, jnp.argmax(measure(Scenarios(fixed, weightings)))]
    gaps = fixed - var
    if bandwidth is None:  # widened in a sparse tail until it holds a few scenarios
        bandwidth = jnp.maximum(usual_bandwidth(fixed), jnp.sort(jnp.abs(gaps))[min(5, len(gaps) - 1)])
    shares, fits = shares_near(gaps, mass, bandwidth)
    return jnp.where(fits, (shares * losses).sum(), portfolio_risk(measure, losses, weightings))


def _shares(
    measure: Callable[..., Array],
    losses: _LossModel,
    weights: Array,
    weightings: _Weightings | None,
    bandwidth: Array | None,
) -> tuple[Array, Array]:
    """One portfolio's contributions wᵢ·∂ρ/∂wᵢ, and its risk ρ."""

    def risk(weights: Array) -> Array:
        if callable(losses):
            return measure(losses(weights))
        portfolio = (losses * weights[None]).sum(1)
        mass = None if weightings is None else _weights_for(weightings, portfolio)
        if getattr(measure, "is_quantile", False):
            return _smoothed_var(measure, portfolio, mass, bandwidth)
        return portfolio_risk(measure, portfolio, mass)

    total, slopes = jax.value_and_grad(risk)(weights)
    return weights * slopes, total


@sized_jit
def _allocate(
    measure: Callable[..., Array],
    model: _LossModel,
    weights: Array,
    weightings: _Weightings | None,
    bandwidth: Array | None,
) -> tuple[Array, Array]:
    """Each portfolio's contributions; and whether they add up to its risk, as they do for a homogeneous measure."""

    def allocate(weights: Array, losses: _LossModel) -> tuple[Array, Array]:
        shares, total = _shares(measure, losses, weights, weightings, bandwidth)
        adds_up = jnp.abs(shares.sum() - total) <= 1e-3 * (jnp.abs(shares).sum() + jnp.abs(total))
        return jnp.where(adds_up, shares, jnp.nan), adds_up | ~jnp.isfinite(total)

    if callable(model):
        return jnp.vectorize(lambda weights: allocate(weights, model), signature="(a)->(a),()")(weights)
    return jnp.vectorize(allocate, signature="(a),(n,a)->(a),()")(weights, model)


@tuned_jit
def _with_errors(
    shares: Array,
    measure: Callable[..., Array],
    losses: Array,
    weights: Array,
    weightings: _Weightings | None,
    bandwidth: Array | None,
) -> Estimate:
    """The contributions with their standard errors, by balanced replication."""
    base_weights = jnp.ones((losses.shape[-2], 1), losses.dtype) if weightings is None else weightings

    def of_portfolio(weights: Array, losses: Array) -> Array:
        return _errors_of(measure, losses, weights, base_weights, bandwidth, (losses * weights[None]).sum(1))

    return estimate_of(shares, jnp.vectorize(of_portfolio, signature="(a),(n,a)->(a)")(weights, losses))


def _errors_of(
    measure: Callable[..., Array],
    losses: Array,
    weights: Array,
    weightings: _Weightings,
    bandwidth: Array | None,
    portfolio: Array,
) -> Array:
    """For one portfolio. The scenarios are ranked by its losses, `portfolio`."""
    if isinstance(measure, VaR):
        measure = replace(measure, method="inverted_cdf")  # weights allow no other, and the error is the same

    def reweighted(factors: Array) -> Array:
        return _shares(measure, losses, weights, _reweighted(weightings, factors), bandwidth)[0]

    # If the largest loss fills the tail alone, the sample says nothing of the error, as for `Empirical`.
    mass = _weights_for(weightings, portfolio)
    chance_of_largest = (mass[jnp.argmax(portfolio)] / mass.sum(0)).max()
    fills_tail = chance_of_largest >= (1 - 1e-6) * _tail_share(measure)
    return jnp.where(fills_tail & (weights != 0), jnp.inf, replicated_error(reweighted, portfolio))


def historical_contributions(measure: Measure, days: Sample, losses: Array, total: Estimate, errors: bool) -> Estimate:
    """Of the positions' `losses` on these `days`, of shape (days, positions). They add up to `total`."""
    if isinstance(measure, VaR):
        measure = replace(measure, method="inverted_cdf")  # weights allow no other
    ones = jnp.ones_like(losses[0])
    weightings = days.weights[:, None]
    portfolio = days.with_values(lax.stop_gradient(losses).sum(1))
    bandwidth = None
    if measure.is_quantile:  # as in `_smoothed_var`, but for the days alone and not their padding
        spread = days.mean(jnp.abs(portfolio.values - days.mean(portfolio.values)))
        gaps = jnp.sort(days.masked(jnp.abs(portfolio.values - lax.stop_gradient(total.value)), jnp.inf))
        bandwidth = jnp.maximum(silverman_bandwidth(spread, days.size), gaps[jnp.minimum(5, days.count - 1)])
    shares, value = _shares(measure, losses, ones, weightings, bandwidth)
    # Another definition of the sample quantile differs a little from the one that the shares add up to.
    shares *= jnp.where(value == 0, 1, total.value / jnp.where(value == 0, 1, value))
    status, _ = status_and_caveats(total)
    if not errors:
        return estimate_of(shares, status=status)
    ranked_by = days.masked(portfolio.values, -jnp.inf)
    return estimate_of(shares, _errors_of(measure, losses, ones, weightings, bandwidth, ranked_by), status)


def normal_contributions(
    means: Array, exposures: Array, total: Estimate, mean_share: Array, df: Array, errors: bool
) -> Estimate:
    """Of positions whose losses are means + exposures·Z for standard normal Z. They add up to `total`.

    A contribution is its mean plus c·cov(position, book)/sd(book), where c is the measure of a standard normal loss.
    Z's estimated mean has the variance `mean_share`, and its estimated covariance is Wishart with `df`.
    """
    unit = lax.stop_gradient(jnp.abs(exposures).max())  # float32 may not hold the square of a variance
    relative = exposures / unit
    book = relative.sum(0)
    sd = jnp.linalg.norm(book)
    along = (relative * book[None]).sum(1) / sd
    c = (total.value - means.sum()) / (unit * sd)
    variances = (relative**2).sum(1)
    stderr = unit * jnp.sqrt(mean_share * variances + c**2 * (variances - along**2 / 2) / df)
    status, _ = status_and_caveats(total)
    return estimate_of(means + c * unit * along, stderr if errors else jnp.nan, status)


def _tail_share(measure: object) -> Array | float:
    """The probability of the tail that the measure looks at; or if it has none, more than any scenario can fill."""
    share = getattr(measure, "tail_share", None)
    return 2.0 if share is None else share


def contributions(
    measure: Callable[..., Array] | Mapping[str, Callable[..., Array]],
    asset_losses: Data | Callable[[Array], Law],
    weights: Data | Mapping[str, float],
    *,
    scenario_weights: Data | None = None,
    likelihood_ratios: Data | None = None,
    bandwidth: Number | None = None,
    stderr: bool = False,
) -> "OneOrNamed[Array | pd.Series | Estimate]":
    """Each position's share wᵢ·∂ρ/∂wᵢ of the risk ρ(asset_losses @ weights). For a homogeneous measure they sum to ρ.

    Args:
        measure: a homogeneous measure or estimator, or a dict of them.
        asset_losses: (..., scenarios, assets), positive for a loss; or a function from the weights to a law.
        weights: the positions, (..., assets), negative if short. With a DataFrame of losses they go by name.
        scenario_weights: (scenarios,), or (scenarios, count) for the worst case over several weightings.
        likelihood_ratios: (scenarios,), in their place: those of your own importance sampling, which are not
            normalised. The measure must be VaR or ES.
        bandwidth: a sample's VaR depends on one scenario, so its derivative is smoothed over those within about this
            distance of it. The default is Silverman's rule, and 0 turns that off.
        stderr: True gives an `Estimate` of the shares, with the sampling error of independent scenarios. It comes from
            256 balanced reweightings of them, so it takes that many times as long.

    Returns:
        The shares, (..., assets), positive where a position adds risk; a Series for one portfolio on a DataFrame. A
        dict of measures gives a dict of them. A NaN among the losses, as from an asset with a shorter history, gives
        NaN and a warning that names the asset.

    >>> import jaxrisk as risk
    >>> print(risk.contributions(risk.ES(0.5), [[4.0, 0.0], [2.0, 2.0], [0.0, 1.0], [-1.0, 0.0]], [0.5, 0.5]))
    [1.5 0.5]

    Reference:
        Tasche (2008), Capital allocation to business units and sub-portfolios: the Euler principle.
    """
    if isinstance(measure, Mapping):
        of_measure = functools.partial(
            contributions,
            asset_losses=asset_losses,
            weights=weights,
            scenario_weights=scenario_weights,
            likelihood_ratios=likelihood_ratios,
            bandwidth=bandwidth,
            stderr=stderr,
        )
        return checked_each(of_measure, measure, "measure")
    measure = as_pytree_callable(measure, "measure")
    if getattr(measure, "in_time_order", False):
        require_date_order(asset_losses, "asset_losses")
    labels = asset_losses.columns if is_pandas(asset_losses) else None
    positions = _as_positions(weights, labels)
    weightings: _Weightings | AnyArray | None
    if callable(asset_losses):
        model = as_pytree_callable(asset_losses, "asset_losses")
        weightings = None
        for name, given in (("scenario_weights", scenario_weights), ("likelihood_ratios", likelihood_ratios)):
            if given is not None:
                raise TypeError(f"{name} belong to a table of losses; a law carries its own probabilities")
        if stderr:
            raise TypeError("stderr needs a table of losses; for the error of a law's parameters use delta_method")
    else:
        model, weightings = as_asset_losses(asset_losses, scenario_weights)
        if likelihood_ratios is not None:
            ratios = by_scenario(likelihood_ratios, asset_losses, model, "likelihood_ratios")
            if ratios.ndim != 1:
                raise ValueError(f"likelihood_ratios must have one entry for each scenario, got shape {ratios.shape}")
            check_ratios(measure, ratios, scenario_weights)
            weightings = _Ratios(jnp.asarray(ratios), jnp.asarray(_tail_share(measure), model.dtype))
        if positions.shape[-1:] != model.shape[-1:]:
            raise ValueError(f"weights has shape {positions.shape}, but asset_losses has {model.shape[-1]} assets")
        if stderr and weightings is None and not isinstance(measure, Measure):
            raise TypeError(f"stderr reweights the scenarios, which needs a Measure such as ES(0.975); got {measure!r}")
        positions = positions.astype(model.dtype)
    bandwidth = None if bandwidth is None else checked(bandwidth, "bandwidth", NON_NEGATIVE, scalar=True)
    if getattr(measure, "homogeneous", None) is False:
        raise _not_homogeneous(measure)
    shares, adds_up = _allocate(measure, model, positions, weightings, bandwidth)
    if not is_traced(adds_up) and not np.all(adds_up):
        raise _not_homogeneous(measure)
    if not is_traced(shares) and not np.isfinite(shares).all():
        warn(f"the contributions are not finite: {_why_not_finite(model, positions, labels)}")
    if not stderr:
        return by_asset(shares, labels)
    metadata = Metadata(f"Contributions to {measure!r}", columns=labels if shares.ndim == 1 else None)
    return with_metadata(_with_errors(shares, measure, model, positions, weightings, bandwidth), metadata)


def _as_positions(weights: object, labels: "pd.Index | None") -> AnyArray:
    """The weights in the order of the assets."""
    if is_pandas(weights) and weights.ndim == 2:  # one portfolio in each row
        return as_floats(by_name(weights.T, labels, "weights").T, "weights")
    return as_floats(by_name(weights, labels, "weights"), "weights")


def _not_homogeneous(measure: object) -> ValueError:
    return ValueError(f"{measure!r} is not homogeneous, so its contributions would not sum to the risk; use ES or EVaR")


def _why_not_finite(model: _LossModel, weights: AnyArray, labels: "pd.Index | None") -> str:
    if not np.isfinite(weights).all():
        return "weights holds NaN or inf"
    if not callable(model):
        missing, infinite = count_unusable(model)
        if message := name_unusable(by_asset(missing, labels), by_asset(infinite, labels)):
            return message
    return "the portfolio's risk is infinite or undefined, or has no derivative in the weights"
