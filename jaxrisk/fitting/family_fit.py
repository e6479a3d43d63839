"""What the fits of a family share, with or without covariates, truncation and censoring."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxrisk.core.pytree import derived, replace
from jaxrisk.inference.product import Part
from jaxrisk.laws.law import Law
from jaxrisk.reporting.named import Named
from jaxrisk.results.estimate import Estimate, standard_error
from jaxrisk.results.fit import Fit


class FamilyFit(Fit):
    _covariate_names: tuple[str, ...] = ()

    @derived
    def stderr(self) -> dict[str, Array]:
        """The parameters' standard errors; zero for one that is fixed."""
        estimates = enumerate(self.params.items())
        return Named((name, standard_error(self.covariance[..., i, i], value)) for i, (name, value) in estimates)

    def _part(self, at: dict[str, Any]) -> tuple[Part, Callable[[Any], Law]]:
        """Itself among other fits, with the columns' axes leading; and what turns its model into the law `at`."""
        raise NotImplementedError


def covariate_names(fit: FamilyFit) -> tuple[str, ...]:
    return fit._covariate_names


def part_of(fit: FamilyFit, at: dict[str, Any]) -> tuple[Part, Callable[[Any], Law]]:
    return fit._part(at)


def without_coordinates(estimate: Estimate) -> Estimate:
    """For a fit whose own coordinates would mean nothing to a user."""
    return replace(estimate, law=None, gradient=None, covariance=None)
