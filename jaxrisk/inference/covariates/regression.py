"""The likelihood of records: losses that may be truncated or censored, from a family with covariates.

A loss x contributes its density f(x), or P(X ≥ x) if it is censored. With a deductible d, that is divided by P(X ≥ d).
Each parameter with covariates is linear in them on the scale of its link, as in a generalised linear model.

Klugman, Panjer and Willmot (2019), Loss Models: From Data to Decisions.
Rigby and Stasinopoulos (2005), Generalized additive models for location, scale and shape.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.pytree import Module, derived, replace, unchecked
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.sample import Sample
from jaxrisk.inference.covariates.records import CENSORED, COVARIATES, EXPOSURE, FLOOR, LOSS, Design
from jaxrisk.inference.family.checks import blaming_sample
from jaxrisk.inference.family.coordinates import Coordinates, prepare
from jaxrisk.inference.family.fitter import Fitter
from jaxrisk.inference.family.likelihood import ParameterEstimate, collapses
from jaxrisk.inference.family.surface import FAR, Regular
from jaxrisk.inference.intervals.surface import LikelihoodSurface, joined, without_steps
from jaxrisk.inference.maximum import at_limits, maximize, runs_to_infinity
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import interval_of, parameters_of
from jaxrisk.numerics.solvers.expansions import derivatives
from jaxrisk.numerics.solvers.newton import Minimum, minimize
from jaxrisk.numerics.solvers.sqp_step import Box
from jaxrisk.numerics.sums import Moments
from jaxrisk.reporting.named import Named
from jaxrisk.reporting.status import Caveat, Status, caveats_where, finite_checks, first_failure


class Regression(Module):
    """A family's law as a function of the covariates, at the coordinates `free`.

    The first coordinates are the family's own, where the covariates are at their `centres`. The slopes follow, each for
    one of its covariate's `spreads`. A slope adds to its parameter on the real line that the constraint implies, which
    is its link: the parameter itself, its logarithm or its logit.
    """

    _static = ("design", "_has_no_steps")
    _has_no_steps = False

    def __init__(
        self, coordinates: Coordinates, design: Design, centres: Array, spreads: Array, free: Any = None
    ) -> None:
        self.coordinates = coordinates
        self.design = design
        self.centres = centres
        self.spreads = spreads
        self.free = free  # None until `at` sets it

    def at(self, free: Array) -> Self:
        return replace(self, free=free)

    def _values(self, covariates: Array) -> dict[str, Array]:
        """The parameters for standardised losses. The covariates lie on axis 0."""
        values = self.coordinates.constrain(self.free)
        effects: dict[str, Array] = {}
        for i, (name, j) in enumerate(self.design.slopes, len(self.coordinates.free)):
            effect = self.free[i] * ((covariates[j] - self.centres[j]) / self.spreads[j])
            effects[name] = effects.get(name, 0) + effect
        for name, effect in effects.items():
            link = interval_of(self.coordinates.family.constraints[name])
            values[name] = link.constrain(link.unconstrain(values[name]) + effect)
        return values

    @derived
    def is_count(self) -> bool:
        return self.coordinates.family.is_count

    def standard_law(self, records: Array) -> Law:
        """The law of each record's standardised loss."""
        law = self.coordinates.standard_law(self._values(records[:, COVARIATES:].T))
        name = self.design.exposed
        if name is None:
            return law
        return replace(law, **{name: getattr(law, name) * records[:, EXPOSURE]})

    def law(self, covariates: Array) -> Law:
        law = self.coordinates.law(self._values(covariates))
        return without_steps(law) if self._has_no_steps else law

    def without_steps(self) -> Self:
        return replace(self, _has_no_steps=True)

    def linked(self) -> Named[Array]:
        """In the caller's units: each parameter; or with covariates its intercept and slopes, on its link's scale."""
        entries: Named[Array] = Named()
        roles = self.coordinates.family.constraints
        slopes = list(zip(self.design.labels, self.design.slopes, strict=True))
        for name, value in parameters_of(self.law(self.centres)).items():
            if name not in self.design.parameters:
                entries[name] = value
                continue
            entries[name] = interval_of(roles[name]).unconstrain(value)
            unit = self.coordinates.factor if roles[name] == "location" else 1
            for i, (label, (parameter, j)) in enumerate(slopes, len(self.coordinates.free)):
                if parameter == name:
                    entries[label] = unit * self.free[i] / self.spreads[j]
                    entries[name] -= entries[label] * self.centres[j]  # from the covariate's centre to its zero
        return entries

    def unlinked(self, name: str, value: Array) -> Array:
        """An intercept as the parameter where its covariates are zero; any other entry of `linked` as it is."""
        roles = self.coordinates.family.constraints
        return interval_of(roles[name]).constrain(value) if name in self.design.parameters else value

    def parameters(self) -> Named[Array]:
        return Named((name, self.unlinked(name, value)) for name, value in self.linked().items())


def _log_probability_at_least(law: Law, x: Array, is_needed: Array) -> Array:
    """log P(X ≥ x) in the rows where it `is_needed`, and zero in the others."""
    if law.is_count:
        x = jnp.ceil(x) - 1
    # For a law with only a cdf, `sf` continues it into the far tail by an integral, whose higher derivatives would
    # take a minute.
    has_only_cdf = type(law).sf is Law.sf and type(law).cdf_and_sf is Law.cdf_and_sf
    probability = 1 - law.cdf(x) if has_only_cdf else law.sf(x)
    return jnp.log(jnp.where(is_needed, probability, 1))


def log_terms(model: Regression, records: Array) -> Array:
    """Each record's log likelihood, in the unit of the standardised losses."""
    law = model.standard_law(records)
    z = model.coordinates.standardise(records[:, LOSS])
    terms = law.log_prob(z)
    if model.design.is_censored:
        censored = records[:, CENSORED] > 0
        terms = jnp.where(censored, _log_probability_at_least(law, z, censored), terms)
    if model.design.is_truncated:
        has_floor = records[:, FLOOR] > -jnp.inf
        floors = model.coordinates.standardise(jnp.where(has_floor, records[:, FLOOR], records[:, LOSS]))
        terms -= _log_probability_at_least(law, floors, has_floor)
    return terms


def _mean_loss(free: Array, model: Regression, sample: Sample) -> Array:
    return -sample.mean(log_terms(model.at(free), sample.values))


class RecordLikelihood(NamedTuple):
    """The `Likelihood` of a regression for a sample of records."""

    model: Regression
    sample: Sample
    moments: Moments  # of the standardised losses

    def log_densities(self, free: Array) -> Array:
        return log_terms(self.model.at(free), self.sample.values)

    def search(self) -> Minimum:
        """Newton's method, from the family's usual start with every slope at zero."""
        model, sample = lax.stop_gradient((self.model, self.sample))
        coordinates = model.coordinates
        slopes = len(model.design.slopes)

        def with_zero_slopes(free: Array) -> Array:
            return jnp.pad(free, (0, slopes))

        z = coordinates.standardise(sample.values[:, LOSS])
        start = coordinates.start(z, self.moments, lambda free: _mean_loss(with_zero_slopes(free), model, sample))
        if model.design.exposed in coordinates.free:  # that parameter is for one unit of exposure
            place = coordinates.free.index(model.design.exposed)
            start = start.at[place].add(-jnp.log(sample.mean(sample.values[:, EXPOSURE])))
        high = np.append(coordinates.ceilings(), np.full(slopes, np.inf))
        return minimize(_mean_loss, with_zero_slopes(start), self.model, self.sample, high=high)


class RecordSurface(LikelihoodSurface):
    """The records' likelihood around its maximum.

    Its `law_at` gives a `Regression`, so a function of that must say at which covariates.
    """

    def __init__(self, model: Regression, sample: Sample, free: Array) -> None:
        coordinates = unchecked(Regular, **vars(model.coordinates))
        first_slope = len(coordinates.free)
        self.model = replace(model, coordinates=coordinates)
        self.sample = sample
        self.terms = jnp.asarray(sample.size, free.dtype)
        intercepts = coordinates.from_fitted(free[:first_slope])
        intercepts = jnp.maximum(intercepts, coordinates.box(intercepts).low)
        self.maximum = jnp.concatenate([intercepts, free[first_slope:]])

    @derived
    def is_discrete(self) -> bool:
        return self.model.coordinates.family.is_count

    def box(self) -> Box:
        coordinates = self.model.coordinates
        assert isinstance(coordinates, Regular)
        intercepts, slopes = jnp.split(self.maximum, [len(coordinates.free)])
        return joined(coordinates.box(intercepts), Box(slopes - FAR, slopes + FAR, jnp.full_like(slopes, FAR)))

    def law_at(self, x: Array) -> Any:
        return self.model.at(x)

    def loss(self, x: Array) -> Array:
        return self.terms * _mean_loss(x, self.model, self.sample)

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        return derivatives(self.loss, x)

    def residuals(self) -> Array:
        """Each record's Cox-Snell residual at the maximum: −log P(a larger loss | that it is recorded).

        They are standard exponential if the model is right. Cox and Snell (1968), A general definition of residuals.
        """
        records = self.sample.values
        law = self.model.at(self.maximum).law(records[:, COVARIATES:].T)
        return jnp.log(law.sf(records[:, FLOOR])) - jnp.log(law.sf(records[:, LOSS]))


def _uncensored(losses: Sample, censored: Array) -> Sample:
    """The sample of the exact losses. The censored rows stay, without weight, and repeat the largest exact loss."""
    largest = jnp.where(censored, -jnp.inf, losses.values).max()
    weights = losses.weights if losses.is_weighted else None
    return Sample(jnp.where(censored, largest, losses.values), losses.present & ~censored, weights)


def _is_far_out(model: Regression, free: Array, covariates: Array) -> Array:
    """For each coordinate of a failed search, whether it is a slope that was on its way to infinity.

    Such a search fails when rounding hides the last of the curvature. Over its covariate's range, the slope then moves
    its parameter by a factor of over e¹⁰, or by ten of the data's own spreads.
    """
    ranges = (covariates.max(0) - covariates.min(0)) / model.spreads
    of_intercepts = [0 * free[0] for _ in model.coordinates.free]
    of_slopes = [ranges[column] for _, column in model.design.slopes]
    return jnp.abs(free) * jnp.stack(of_intercepts + of_slopes) > 10


def _at_infinity(model: Regression, runs_off: Array) -> dict[str, Array]:
    """`runs_off` by name. An intercept is at the covariates' centre, so it runs off with a slope, and is not named."""
    flags = dict(zip([*model.coordinates.free, *model.design.labels], runs_off, strict=True))
    for label, (parameter, _) in zip(model.design.labels, model.design.slopes, strict=True):
        flags[parameter] &= ~flags[label]
    return flags


def fit_records(
    fitter: Fitter, design: Design, sample: Sample
) -> tuple[Regression, ParameterEstimate, RecordSurface, Array]:
    """The model, the fit in its coordinates, the likelihood around that, and the log likelihood."""
    records = sample.values
    covariates = lax.stop_gradient(records[:, COVARIATES:])
    losses = sample.with_values(records[:, LOSS])
    censored = records[:, CENSORED] > 0
    coordinates, moments, usable = prepare(fitter.family, losses, fitter.fixed)
    centres = lax.stop_gradient(sample).mean(covariates)
    spreads = jnp.sqrt(lax.stop_gradient(sample).mean((covariates - centres[None]) ** 2))
    model = Regression(coordinates, design, centres, spreads)
    likelihood = RecordLikelihood(model, sample, coordinates.standardise_moments(moments))
    minimum, covariance, influence, model_covariance = maximize(likelihood, fitter.covariance == "sandwich")

    intercepts = minimum.x[: len(coordinates.free)]
    z = losses.with_values(coordinates.standardise(losses.values))
    roles_hold: bool | Array = True
    if is_user_defined(fitter.family):
        roles_hold = coordinates.roles_hold(coordinates.constrain(intercepts), z.values[0])
    exact = _uncensored(z, censored) if design.is_censored else z
    runs_off = jnp.where(
        minimum.converged, runs_to_infinity(minimum, sample), _is_far_out(model, minimum.x, covariates)
    )
    status = first_failure(
        (usable, Status.BAD_DATA),
        (bool(design.slopes) or ~collapses(coordinates.law_at(intercepts), exact), Status.TIES),
        (minimum.converged | ~runs_off.any(), Status.NO_MAXIMUM),
        (minimum.converged & roles_hold, Status.FIT_FAILED),
    )
    status = blaming_sample(status, fitter.family, fitter.fixed, losses.values)
    # A fault in the records comes before any other cause. A floor of −inf is none: it means no deductible.
    status = first_failure(
        *finite_checks(records.at[:, FLOOR].max(0)),
        ((losses.values >= records[:, FLOOR]).all(), Status.BELOW_TRUNCATION),
        (design.exposed is None or records[:, EXPOSURE].min() > 0, Status.BAD_DATA),
        (exact.count > 0, Status.ALL_CENSORED),
        (status == 0, status),
    )
    at_limit, caveats = at_limits(coordinates.on_bound(intercepts), _at_infinity(model, runs_off))
    caveats |= caveats_where((~coordinates.unit_fits(), Caveat.BEYOND_FLOAT32))

    free = jnp.where(status == 0, minimum.x, jnp.nan)
    fit = ParameterEstimate(
        vector=free,
        covariance=covariance,
        status=status,
        caveats=caveats,
        model=None if influence is None else model_covariance,
        at_limit=at_limit,
    )
    # Back in the caller's units a density is divided by the factor, but the probability of a censored loss is not.
    log_jacobian = sample.weighted(1 - records[:, CENSORED]).sum() * jnp.log(coordinates.factor)
    loglik = sample.weighted(likelihood.log_densities(free)).sum() - log_jacobian
    return model, fit, RecordSurface(model, sample, free), loglik
