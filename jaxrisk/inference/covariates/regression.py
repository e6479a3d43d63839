"""The likelihood of records: losses that may be truncated or censored, from a family with covariates."""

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
    """The laws at the coordinates `free`: the family's own at the covariates' `centres`, then slopes in `spreads`.

    A slope adds to its parameter on the real line that the constraint implies: itself, its logarithm or its logit.
    """

    _static = ("design", "_has_no_steps")
    _has_no_steps = False

    def __init__(
        self, coordinates: Coordinates, design: Design, centres: Array, spreads: Array, free: Any = None
    ) -> None:
        self.coordinates, self.design, self.centres, self.spreads, self.free = (
            coordinates,
            design,
            centres,
            spreads,
            free,
        )

    def at(self, free: Array) -> Self:
        return replace(self, free=free)

    def _values(self, covariates: Array) -> dict[str, Array]:
        """The parameters for standardised losses. The covariates lie on axis 0."""
        values, moves = self.coordinates.constrain(self.free), {}  # type: ignore[var-annotated]
        for i, (name, j) in enumerate(self.design.slopes, len(self.coordinates.free)):
            moves[name] = moves.get(name, 0) + self.free[i] * ((covariates[j] - self.centres[j]) / self.spreads[j])
        links = {name: interval_of(self.coordinates.family.constraints[name]) for name in moves}
        return values | {
            name: link.constrain(link.unconstrain(values[name]) + moves[name]) for name, link in links.items()
        }

    @derived
    def is_count(self) -> bool:
        return self.coordinates.family.is_count

    def standard_law(self, records: Array) -> Law:
        """That of each record's standardised loss."""
        law = self.coordinates.standard_law(self._values(records[:, COVARIATES:].T))
        if (name := self.design.exposed) is None:
            return law
        return replace(law, **{name: getattr(law, name) * records[:, EXPOSURE]})

    def law(self, covariates: Array) -> Law:
        law = self.coordinates.law(self._values(covariates))
        return without_steps(law) if self._has_no_steps else law

    def without_steps(self) -> Self:
        return replace(self, _has_no_steps=True)

    def linked(self) -> Named[Array]:
        """In the caller's units: each parameter; or with covariates its intercept and slopes, on its link's scale."""
        found: Named[Array] = Named()
        roles, first = self.coordinates.family.constraints, len(self.coordinates.free)
        for name, value in parameters_of(self.law(self.centres)).items():
            found[name] = value if name not in self.design.parameters else interval_of(roles[name]).unconstrain(value)
            unit = self.coordinates.factor if roles[name] == "location" else 1
            for i, (label, (parameter, j)) in enumerate(
                zip(self.design.labels, self.design.slopes, strict=True), first
            ):
                if parameter == name:
                    found[label] = unit * self.free[i] / self.spreads[j]
                    found[name] -= found[label] * self.centres[j]
        return found

    def unlinked(self, name: str, value: Array) -> Array:
        """An intercept as the parameter where its covariates are zero; any other entry of `linked` as it is."""
        roles = self.coordinates.family.constraints
        return interval_of(roles[name]).constrain(value) if name in self.design.parameters else value

    def parameters(self) -> Named[Array]:
        return Named((name, self.unlinked(name, value)) for name, value in self.linked().items())


def _log_chance_from(law: Law, x: Array, counts: Array) -> Array:
    """log P(X ≥ x) in the rows where it `counts`, and zero in the others."""
    x = jnp.ceil(x) - 1 if law.is_count else x
    # The integral that continues a bare cdf into its far tail takes a minute to differentiate so often.
    chance = 1 - law.cdf(x) if type(law).sf is Law.sf and type(law).cdf_and_sf is Law.cdf_and_sf else law.sf(x)
    return jnp.log(jnp.where(counts, chance, 1))


def log_terms(model: Regression, records: Array) -> Array:
    """Each record's log likelihood, in the unit of the standardised losses."""
    law, z = model.standard_law(records), model.coordinates.standardise(records[:, LOSS])
    terms = law.log_prob(z)
    if model.design.is_censored:
        censored = records[:, CENSORED] > 0
        terms = jnp.where(censored, _log_chance_from(law, z, censored), terms)
    if model.design.is_truncated:
        has_floor = records[:, FLOOR] > -jnp.inf
        floors = model.coordinates.standardise(jnp.where(has_floor, records[:, FLOOR], records[:, LOSS]))
        terms -= _log_chance_from(law, floors, has_floor)
    return terms


def _mean_loss(free: Array, model: Regression, sample: Sample) -> Array:
    return -sample.mean(log_terms(model.at(free), sample.values))


class RecordLikelihood(NamedTuple):
    model: Regression
    sample: Sample
    moments: Moments  # of the standardised losses

    def log_densities(self, free: Array) -> Array:
        return log_terms(self.model.at(free), self.sample.values)

    def search(self) -> Minimum:
        (model, sample), slopes = lax.stop_gradient(self[:2]), len(self.model.design.slopes)
        z = model.coordinates.standardise(sample.values[:, LOSS])
        start = model.coordinates.start(
            z, self.moments, lambda free: _mean_loss(jnp.pad(free, (0, slopes)), model, sample)
        )
        if model.design.exposed in model.coordinates.free:
            place = model.coordinates.free.index(model.design.exposed)
            start = start.at[place].add(-jnp.log(sample.mean(sample.values[:, EXPOSURE])))
        high = np.append(model.coordinates.ceilings(), np.full(slopes, np.inf))
        return minimize(_mean_loss, jnp.pad(start, (0, slopes)), self.model, self.sample, high=high)


class RecordSurface(LikelihoodSurface):
    """Its `law_at` gives a `Regression`, so a function of it must say at which covariates."""

    def __init__(self, model: Regression, sample: Sample, free: Array) -> None:
        coordinates, own = unchecked(Regular, **vars(model.coordinates)), len(model.coordinates.free)
        self.model, self.sample = replace(model, coordinates=coordinates), sample
        self.terms, top = jnp.asarray(sample.size, free.dtype), coordinates.from_fitted(free[:own])
        self.maximum = jnp.concatenate([jnp.maximum(top, coordinates.box(top).low), free[own:]])

    @derived
    def is_discrete(self) -> bool:
        return self.model.coordinates.family.is_count

    def box(self) -> Box:
        coordinates: Any = self.model.coordinates
        own, slopes = jnp.split(self.maximum, [len(coordinates.free)])
        return joined(coordinates.box(own), Box(slopes - FAR, slopes + FAR, jnp.full_like(slopes, FAR)))

    def law_at(self, x: Array) -> Any:
        return self.model.at(x)

    def loss(self, x: Array) -> Array:
        return self.terms * _mean_loss(x, self.model, self.sample)

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        return derivatives(self.loss, x)

    def residuals(self) -> Array:
        """−log P(a larger loss | that it is recorded) for each record, at the top."""
        records = self.sample.values
        law = self.model.at(self.maximum).law(records[:, COVARIATES:].T)
        return jnp.log(law.sf(records[:, FLOOR])) - jnp.log(law.sf(records[:, LOSS]))


def _uncensored(losses: Sample, censored: Array) -> Sample:
    """The others stay in their rows, without weight, and repeat the largest of these."""
    largest = jnp.where(censored, -jnp.inf, losses.values).max()
    weights = losses.weights if losses.is_weighted else None
    return Sample(jnp.where(censored, largest, losses.values), losses.present & ~censored, weights)


def _is_far_out(model: Regression, free: Array, covariates: Array) -> Array:
    """For a search that has failed, as when rounding hides the last of the curvature: the slopes that it took far out.

    Over its covariate's range, such a one moves its parameter by over e¹⁰ times, or by ten of the data's own spreads.
    """
    ranges = (covariates.max(0) - covariates.min(0)) / model.spreads
    reach = [0 * free[0] for _ in model.coordinates.free] + [ranges[column] for _, column in model.design.slopes]
    return jnp.abs(free) * jnp.stack(reach) > 10


def _at_infinity(model: Regression, runs_off: Array) -> dict[str, Array]:
    """By name. The coordinate of an intercept is at the covariates' centre, so it follows a slope and is not named."""
    flags = dict(zip([*model.coordinates.free, *model.design.labels], runs_off, strict=True))
    for label, (parameter, _) in zip(model.design.labels, model.design.slopes, strict=True):
        flags[parameter] &= ~flags[label]
    return flags


def fit_records(
    fitter: Fitter, design: Design, sample: Sample
) -> tuple[Regression, ParameterEstimate, RecordSurface, Array]:
    """The model, the fit in its coordinates, the likelihood around that, and the log likelihood."""
    records, covariates = sample.values, lax.stop_gradient(sample.values[:, COVARIATES:])
    losses, censored = sample.with_values(records[:, LOSS]), records[:, CENSORED] > 0
    coordinates, moments, usable = prepare(fitter.family, losses, fitter.fixed)
    centres = lax.stop_gradient(sample).mean(covariates)
    spreads = jnp.sqrt(lax.stop_gradient(sample).mean((covariates - centres[None]) ** 2))
    model = Regression(coordinates, design, centres, spreads)
    likelihood = RecordLikelihood(model, sample, coordinates.standardise_moments(moments))
    found, covariance, influence, inverse = maximize(likelihood, fitter.covariance == "sandwich")

    own, exact = found.x[: len(coordinates.free)], losses.with_values(coordinates.standardise(losses.values))
    holds = not is_user_defined(fitter.family) or coordinates.roles_hold(coordinates.constrain(own), exact.values[0])
    exact = _uncensored(exact, censored) if design.is_censored else exact
    runs_off = jnp.where(found.converged, runs_to_infinity(found, sample), _is_far_out(model, found.x, covariates))
    status = first_failure(
        (usable, Status.BAD_DATA),
        (bool(design.slopes) or ~collapses(coordinates.law_at(own), exact), Status.TIES),
        (found.converged | ~runs_off.any(), Status.NO_MAXIMUM),
        (found.converged & holds, Status.FIT_FAILED),
    )
    status = blaming_sample(status, fitter.family, fitter.fixed, losses.values)
    status = first_failure(
        *finite_checks(records.at[:, FLOOR].max(0)),
        ((losses.values >= records[:, FLOOR]).all(), Status.BELOW_TRUNCATION),
        (design.exposed is None or records[:, EXPOSURE].min() > 0, Status.BAD_DATA),
        (exact.count > 0, Status.ALL_CENSORED),
        (status == 0, status),
    )
    at_limit, caveats = at_limits(coordinates.on_bound(own), _at_infinity(model, runs_off))
    caveats |= caveats_where((~coordinates.unit_fits(), Caveat.BEYOND_FLOAT32))
    free = jnp.where(status == 0, found.x, jnp.nan)
    fit = ParameterEstimate(
        free, covariance, status, caveats, model=None if influence is None else inverse, at_limit=at_limit
    )
    units = sample.weighted(1 - records[:, CENSORED]).sum() * jnp.log(coordinates.factor)
    loglik = sample.weighted(likelihood.log_densities(free)).sum() - units
    return model, fit, RecordSurface(model, sample, free), loglik
