"""From the losses and the weights of scenarios to a measure with its Monte Carlo error."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import with_derivative_at, with_derivative_of
from jaxrisk.core.pytree import cast, replace
from jaxrisk.laws.combinations.scenarios import scenarios_of
from jaxrisk.laws.combinations.smoothed import smoothed
from jaxrisk.laws.weights import valid_weights
from jaxrisk.measures.likelihood_ratios import mass_from_ratios
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.order.nearby import shares_near
from jaxrisk.numerics.order.selection import weighted_select
from jaxrisk.reporting.named import OneOrNamed, each
from jaxrisk.reporting.status import (
    Caveat,
    Status,
    caveats_where,
    first_failure,
    passed,
    status_and_caveats,
    when_any,
    with_status,
)
from jaxrisk.results.estimate import Estimate, estimate_of, explained
from jaxrisk.results.influence import from_influence, tied
from jaxrisk.results.intervals import USUAL_CONFIDENCE, SkewedInterval, StretchedInterval, student_critical_value
from jaxrisk.sampling.scenarios import SETS, Layout, aim_of

_FEWEST_EFFECTIVE = 10
_RARE = 0.1  # of one scenario of a plain run of this size


class Weighed(NamedTuple):
    """One section's scenarios, set by set."""

    losses: Array
    ratios: Array  # the likelihood ratios
    body: Array | None  # the scenarios whose ratios are scaled so that the total is right; None without a proposal
    is_grouped: bool  # whether the sets alone are independent, and not the scenarios
    tail: Array | None = None  # with a user's own ratios, that of the measure

    def mass(self, ratios: Array) -> Array:
        """Probabilities times the number of scenarios.

        The few scenarios of the body have large and noisy ratios. Dividing all by their sum would carry that noise into
        the tail, so only the body's are scaled.
        """
        if self.tail is not None:
            return mass_from_ratios(self.losses, ratios, self.tail)
        if self.body is None:
            return ratios
        lower = jnp.where(self.body, ratios, 0)
        upper = jnp.where(self.body, 0, ratios)
        return upper + lower * ((len(ratios) - upper.sum()) / lower.sum())

    def independent(self, parts: Array) -> Array:
        """From each scenario's part of an error, on the last axis, to independent parts with mean zero."""
        if self.is_grouped:
            parts = parts.reshape(*parts.shape[:-1], SETS, -1).sum(-1)
        return (parts - parts.mean(-1, keepdims=True)) * (parts.shape[-1] / (parts.shape[-1] - 1)) ** 0.5


def _of_scenarios(measure: Measure, losses: Array, mass: Array) -> Array:
    return measure(scenarios_of(losses, mass))


def _near_quantile(value: Array, losses: Array, mass: Array, tail: Array) -> Array:
    """What a quantile differentiates as. One scenario's derivative is noise, so it is a mean of those around it."""

    def at_level(value: Array, tail: Array) -> Array:
        fixed = lax.stop_gradient(losses)
        reach = jnp.minimum(tail, 1 - tail) / 2
        high, low = weighted_select(fixed, mass, jnp.stack([tail - reach, tail + reach]) * len(mass))
        inside = ((fixed >= low) & (fixed <= high)).sum().astype(value.dtype)
        gaps = jnp.nan_to_num(fixed - lax.stop_gradient(value), posinf=0, neginf=0)
        shares, fits = shares_near(gaps, jnp.where(jnp.isfinite(fixed), mass, 0), (high - low) * inside**-0.2)
        shares = jnp.where(fits, shares, (gaps == 0) / (gaps == 0).sum(dtype=shares.dtype))
        return jnp.where(shares != 0, lax.stop_gradient(shares) * losses, 0).sum()

    return jnp.vectorize(at_level)(value, lax.stop_gradient(tail))


def differentiable_value(measure: Measure, losses: Array, mass: Array) -> Array:
    """The measure, with the derivative in the losses that its estimate has."""
    value = _of_scenarios(measure, losses, mass)
    if not (measure.is_quantile and measure.tail_share is not None):
        return value
    return with_derivative_at(value, _near_quantile, losses, mass, jnp.asarray(measure.tail_share, value.dtype))


def _quantile(measure: Measure, scenarios: Weighed) -> tuple[Estimate, Array]:
    """A quantile, and each scenario's part in the probability beyond it.

    The interval is that of this probability, mapped through the quantiles; see Woodruff (1952), Confidence intervals
    for medians and other position measures.
    """
    losses = lax.stop_gradient(scenarios.losses)
    mass = scenarios.mass(scenarios.ratios)
    n = len(losses)
    value = _of_scenarios(lax.stop_gradient(measure), losses, mass)
    tail = jnp.broadcast_to(jnp.asarray(lax.stop_gradient(measure).tail_share, value.dtype), value.shape)
    gaps = losses - value[..., None]
    parts = jnp.where(gaps > 0, mass, 0) / n
    at_value = jnp.where(gaps == 0, mass, 0).max(-1) / n
    # Well-spread sets may all agree, and still place the quantile no closer than one scenario.
    error = jnp.maximum(jnp.linalg.norm(scenarios.independent(parts), axis=-1), at_value)
    inverse_df = jnp.full_like(value, scenarios.is_grouped / (SETS - 1))
    critical = student_critical_value(USUAL_CONFIDENCE, inverse_df)
    tails = jnp.stack([tail + critical * error, tail - critical * error])
    low, high = weighted_select(losses, mass, jnp.clip(tails, 0, 1) * n)
    below = jnp.where(tails[0] < 1, value - low, jnp.inf) / critical
    above = jnp.where(tails[1] > 0, high - value, jnp.inf) / critical
    stderr = jnp.where(jnp.isinf(above) & parts.any(-1), (high - low) / critical, (below + above) / 2)
    value = with_derivative_at(value, _near_quantile, scenarios.losses, mass, tail)
    interval = StretchedInterval(below, above, inverse_df)
    return estimate_of(value, stderr, caveats=tied(stderr), interval=interval), parts


def _by_influence(measure: Measure, scenarios: Weighed) -> tuple[Estimate, Array]:
    """Any other measure, and each scenario's influence: the derivative in its log weight (infinitesimal jackknife)."""
    fixed, losses = lax.stop_gradient((measure, scenarios.losses))

    def at(ratios: Array) -> tuple[Array, Array]:
        value = fixed(smoothed(losses, scenarios.mass(ratios)))
        return value, value  # one to differentiate, and one to keep

    slopes, value = jax.jacrev(at, has_aux=True)(scenarios.ratios)
    parts = jnp.where(scenarios.ratios > 0, slopes, 0) * scenarios.ratios
    mass = scenarios.mass(scenarios.ratios)
    value = with_derivative_of(value, _of_scenarios, measure, scenarios.losses, mass)
    estimate = from_influence(value, scenarios.independent(parts), jnp.bool_(False))
    if scenarios.is_grouped and scenarios.body is None:  # as for a quantile, where a digital payoff decides
        estimate = replace(estimate, stderr=jnp.maximum(estimate.stderr, parts.max(-1)))
    if fixed.tail_share is not None:  # if the largest loss fills the tail alone, the error is unknown
        fills_tail = jnp.where(losses == losses.max(), mass, 0).max() >= (1 - 1e-6) * fixed.tail_share * len(mass)
        estimate = replace(estimate, stderr=jnp.where(fills_tail, jnp.inf, estimate.stderr))
    return explained(estimate), parts


def _with_effective_size(
    estimate: Estimate, parts: Array, is_weighted: bool, status: Array, caveats: Array
) -> Estimate:
    """Add the status, and the effective number (Σw)²/Σw² of the scenarios that raise the value.

    See Kish (1965), Survey Sampling. The estimate fails if a few weights dominate the others.
    """
    largest = parts.max(-1, keepdims=True)
    raising = jnp.where(parts > 1e-6 * largest, parts / jnp.where(largest > 0, largest, 1), 0)
    effective = raising.sum(-1) ** 2 / jnp.maximum((raising**2).sum(-1), 1)
    is_degenerate = is_weighted & (effective < jnp.minimum(_FEWEST_EFFECTIVE, (raising > 0).sum(-1) / 4))
    status = first_failure(
        passed(status), passed(status_and_caveats(estimate)[0]), (~is_degenerate, Status.WEIGHTS_DEGENERATE)
    )
    caveats = caveats_where((True, caveats), (effective < _FEWEST_EFFECTIVE, Caveat.FEW_IN_TAIL))
    return replace(with_status(estimate, status, caveats), tail_ess=effective)


def _estimate(measure: Measure, scenarios: Weighed, is_weighted: bool, status: Array, caveats: Array) -> Estimate:
    if measure.is_quantile and measure.tail_share is not None:
        estimate, parts = _quantile(measure, scenarios)
    else:
        estimate, parts = _by_influence(measure, scenarios)
    return _with_effective_size(estimate, parts, is_weighted, status, caveats)


def weighed(
    measures: OneOrNamed[Measure], losses: Array, ratios: Array | None, layout: Layout
) -> tuple[Weighed, Array, Array]:
    """The scenarios as the measures take them, with the status and the caveats of losses that are not numbers."""
    weights = jnp.ones_like(losses) if ratios is None else ratios
    # A tilt reaches scenarios that a book was never written for, such as a negative price. If their weight is
    # negligible, they count as the loss that a weight of one scenario reaches, from the worst down.
    missing = jnp.isnan(losses)
    is_defined = jnp.where(missing, weights, 0).sum() * layout.sections < _RARE
    others = jnp.where(missing, 0, losses), jnp.where(missing, 0, weights), jnp.ones((), losses.dtype)
    worst = when_any(missing.any(), weighted_select, jnp.zeros((), losses.dtype), *others)
    losses = jnp.where(missing & is_defined, worst, losses)
    status = first_failure((is_defined & ~missing.all(), Status.VALUE_UNDEFINED))
    caveats = caveats_where((missing.any(), Caveat.RARELY_UNDEFINED))
    body = None
    if ratios is not None:  # the lower half; or all, if a measure looks at more than a tail
        median = weighted_select(lax.stop_gradient(losses), ratios, jnp.asarray(len(ratios) / 2, ratios.dtype))
        body = (losses <= median) | aim_of(measures, losses.dtype)[1]
    return Weighed(losses, ratios=weights, body=body, is_grouped=layout.sampling != "plain"), status, caveats


def estimates_of_section(
    measures: OneOrNamed[Measure], losses: Array, ratios: Array | None, layout: Layout
) -> OneOrNamed[Estimate]:
    """Each measure with its error, from a vector of `losses` and any likelihood `ratios`."""
    measures = cast(measures, losses.dtype)
    scenarios, status, caveats = weighed(measures, losses, ratios, layout)
    return each(lambda measure: _estimate(measure, scenarios, ratios is not None, status, caveats), measures)


def estimate_from_ratios(measure: Measure, losses: Array, ratios: Array) -> Estimate:
    """From a vector of independent scenarios, and the likelihood ratios of a user's own importance sampling."""
    measure, ratios = cast((measure, ratios), losses.dtype)
    tail = lax.stop_gradient(jnp.asarray(measure.tail_share, losses.dtype))
    scenarios = Weighed(losses, ratios, body=None, is_grouped=False, tail=tail)
    status = first_failure(
        (~jnp.isnan(losses).any(), Status.HOLDS_NAN),
        (valid_weights(ratios), Status.BAD_WEIGHTS),
        (ratios.mean() >= tail.max(), Status.TAIL_NOT_COVERED),
    )
    return _estimate(measure, scenarios, True, status, caveats_where())


def joined(sections: Estimate, layout: Layout) -> Estimate:
    """The mean of independent estimates of one size, which lie on axis 0."""
    if layout.sections == 1:
        return jax.tree.map(lambda leaf: leaf[0], sections)
    status, caveats = status_and_caveats(sections)
    value = sections.value.mean(0)
    is_plain = layout.sampling == "plain" and "tail_ess" in vars(sections)  # contributions always go by sets
    inverse_df = jnp.full_like(value, 0.0 if is_plain else 1 / (layout.sets - layout.sections))
    details: dict[str, object] = {}
    if "tail_ess" in vars(sections):
        details["tail_ess"] = sections.tail_ess.sum(0)
    if "contributions" in vars(sections):
        details["contributions"] = joined(sections.contributions, layout)
    return estimate_of(
        value,
        jnp.sqrt((sections.stderr**2).sum(0)) / layout.sections,
        status.max(0),
        jnp.bitwise_or.reduce(caveats, axis=0),
        SkewedInterval(jnp.zeros_like(value), inverse_df),
        **details,
    )
