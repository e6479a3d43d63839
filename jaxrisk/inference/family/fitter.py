"""How a family is fitted to one sample."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
from jax import Array

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import Module, replace, unchecked
from jaxrisk.core.types import Data
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.inputs import one_of
from jaxrisk.data.sample import Sample
from jaxrisk.inference.family.checks import (
    blaming_sample,
    check_sample,
    checked_family,
    checked_fixed,
    free_parameters,
    has_smooth_cdf,
)
from jaxrisk.inference.family.coordinates import Coordinates, prepare
from jaxrisk.inference.family.likelihood import FamilyLikelihood, ParameterEstimate, fit_likelihood
from jaxrisk.inference.family.moments import fit_moments, matched_orders
from jaxrisk.inference.family.surface import FamilySurface
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import rescale
from jaxrisk.numerics.sums import Moments
from jaxrisk.reporting.status import Status, first_failure, passed

_METHODS: dict[str, Callable[..., ParameterEstimate]] = {"mle": fit_likelihood, "moments": fit_moments}


def law_of(family: type[Law], vector: Array) -> Law:
    """The law with these parameters, in the family's order."""
    return unchecked(family, **dict(zip(family.constraints, vector, strict=True)))


class LawOf(Module):
    """`law_of` this family, as a pytree."""

    _static = ("family",)

    def __init__(self, family: type[Law]) -> None:
        self.family = family

    def __call__(self, vector: Array) -> Law:
        return law_of(self.family, vector)


class Fitter(Module):
    """The checked settings of `fit` and `PlugIn`. Called on a sample, it gives its `ParameterEstimate`."""

    _static = ("family", "method", "covariance")

    def __init__(
        self, family: type[Law], method: str, covariance: str, fixed: Mapping[str, Data | None] | None
    ) -> None:
        self.family = checked_family(family)
        self.method = one_of(method, "method", _METHODS)
        self.covariance = one_of(covariance, "covariance", ("model", "sandwich"))
        self.fixed = checked_fixed(family, fixed)

    @property
    def fewest(self) -> int:
        """The smallest sample that can be fitted."""
        return max(2, len(self.family.constraints) - len(self.fixed))

    def check(self, x: np.ndarray) -> None:
        """Raise for concrete data that the family cannot have produced."""
        check_sample(self.family, self.fixed, x)

    def for_data_in(self, shift: Array, factor: Array) -> Self:
        """The same settings for the data shift + factor·x."""
        return replace(self, fixed=rescale(self.family.constraints, self.fixed, shift, factor))

    @property
    def method_name(self) -> str:
        return f"{self.family.__name__} fitted by {'maximum likelihood' if self.method == 'mle' else 'moments'}"

    def _obstacle_to_rstar(self, interval: str, weighted: bool) -> str:
        """What rules out the r* interval, in words; empty if nothing does."""
        # The test of the cdf traces the user's code, so it is made only if r* may be chosen.
        lacks_derivative = (
            interval in ("best", "rstar")
            and is_user_defined(self.family)
            and not has_smooth_cdf(self.family, self.fixed)
        )
        if self.family.is_count:
            return "a law of counts"
        if lacks_derivative:
            return "a family whose cdf has no derivative in its parameters"
        if weighted:
            return "a weighted sample"
        if self.covariance == "sandwich":
            return "covariance='sandwich'"
        return ""

    def interval_for(self, interval: str, weighted: bool = False) -> str:
        """The method for a user's choice of interval. Raises if that does not apply."""
        no_profile = "a fit by moments" if self.method == "moments" else ""
        return chosen_interval(interval, no_profile, self._obstacle_to_rstar(interval, weighted))

    def _fit(self, sample: Sample) -> tuple[ParameterEstimate, FamilyLikelihood]:
        fit, coordinates, moments = _family_fit(self, sample)
        return fit, FamilyLikelihood.of(coordinates, sample, moments)

    def __call__(self, sample: Sample) -> ParameterEstimate:
        return self._fit(sample)[0]

    def with_surface(self, sample: Sample) -> tuple[ParameterEstimate, FamilySurface | None]:
        """The fit, and the likelihood around it; None for a fit by moments."""
        fit, likelihood = self._fit(sample)
        if fit.free is None:
            return fit, None
        return fit, FamilySurface(likelihood, fit)


@kernel
def _family_fit(fitter: Fitter, sample: Sample) -> tuple[ParameterEstimate, Coordinates, Moments]:
    family, fixed = fitter.family, fitter.fixed
    by_moments = fitter.method == "moments"
    orders = matched_orders(family, free_parameters(family, fixed)) if by_moments else ()
    coordinates, moments, usable = prepare(family, sample, fixed, highest=max((2, *orders)))
    likelihood = FamilyLikelihood.of(coordinates, sample, moments)
    fit = _METHODS[fitter.method](likelihood, fitter.covariance == "sandwich")
    status = first_failure((usable, Status.BAD_DATA), passed(fit.status))
    status = blaming_sample(status, family, fixed, sample.values, by_density=not by_moments)
    return replace(fit, status=status), coordinates, moments
