"""How a family is fitted to one sample."""

from collections.abc import Callable, Mapping
from typing import Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.inputs import one_of
from jaxrisk.core.pytree import Module, replace, unchecked
from jaxrisk.core.sample import Sample
from jaxrisk.core.status import Status, first_failure, passed
from jaxrisk.inference.coordinates import prepare
from jaxrisk.inference.families import blaming_sample, check_sample, checked_family, checked_fixed, free_parameters
from jaxrisk.inference.likelihood import FamilyLikelihood, Fit, fit_likelihood
from jaxrisk.inference.moments import fit_moments, matched_orders
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import rescale

_METHODS: dict[str, Callable[..., Fit]] = {"mle": fit_likelihood, "moments": fit_moments}


def law_of(family: type[Law], vector: Array) -> Law:
    """The law with these parameters, in the family's order."""
    return unchecked(family, **dict(zip(family.constraints, vector, strict=True)))


class Fitter(Module):
    """The checked settings of `fit` and `PlugIn`. Called on a sample, it gives its `Fit`."""

    _static = ("family", "method", "covariance")

    def __init__(self, family: type[Law], method: str, covariance: str, fixed: Mapping[str, ArrayLike] | None) -> None:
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

    def __call__(self, sample: Sample) -> Fit:
        by_moments = self.method == "moments"
        orders = matched_orders(self.family, free_parameters(self.family, self.fixed)) if by_moments else ()
        coordinates, moments, usable = prepare(self.family, sample, self.fixed, max((2, *orders)))
        fit = _METHODS[self.method](FamilyLikelihood.of(coordinates, sample, moments), self.covariance == "sandwich")
        status = first_failure((usable, Status.BAD_DATA), passed(fit.status))
        return replace(fit, status=blaming_sample(status, self.family, self.fixed, sample.values, not by_moments))
