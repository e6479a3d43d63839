"""What the fits of a family share, with or without covariates, truncation and censoring."""

from collections.abc import Callable, Mapping

from jax import Array

from jaxrisk.core.pytree import derived, replace
from jaxrisk.core.types import Data
from jaxrisk.inference.product import Part
from jaxrisk.laws.law import Law
from jaxrisk.reporting.named import Named
from jaxrisk.results.estimate import Estimate, standard_error
from jaxrisk.results.fit import Fit


class FamilyFit(Fit):
    """The base class of `FitResult` and `RecordFit`, which `from_fits` can join."""

    _covariate_names: tuple[str, ...] = ()

    @derived
    def stderr(self) -> dict[str, Array]:
        """The parameters' standard errors; zero for one that is fixed."""
        return Named(
            (name, standard_error(self.covariance[..., i, i], value))
            for i, (name, value) in enumerate(self.params.items())
        )

    def _part(self, at: Mapping[str, Data]) -> tuple[Part, Callable[..., Law]]:
        """This fit as a factor of a product of fits, with the columns' axes leading.

        The second result turns the part's model into the law at the covariates `at`.
        """
        raise NotImplementedError


def covariate_names(fit: FamilyFit) -> tuple[str, ...]:
    return fit._covariate_names


def part_of(fit: FamilyFit, at: Mapping[str, Data]) -> tuple[Part, Callable[..., Law]]:
    return fit._part(at)


def without_coordinates(estimate: Estimate) -> Estimate:
    """The estimate without what refers to the fit's internal coordinates, which would mean nothing to a user."""
    return replace(estimate, law=None, gradient=None, covariance=None)
