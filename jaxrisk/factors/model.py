"""What the models of daily factor changes share."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.pytree import Module, capability, derived, unchecked
from jaxrisk.core.types import PyTree
from jaxrisk.data.sample import Later, Sample
from jaxrisk.factors.factor_fit import FactorFit
from jaxrisk.factors.forecast_laws import PathLaws
from jaxrisk.factors.whitening import Whitening, require_regular_covariance
from jaxrisk.mcmc.chains import Chains, convergence_checks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.status import Caveat, Check, Status, first_failure, passed

PLAUSIBLE_DRAWS = 64  # of the parameters; the spread of the measure over them is its standard error


class Outlook(NamedTuple):
    """A model's forecast of the changes from today on."""

    predictive: PathLaws  # their equal mixture is the predictive law
    plausible: Callable[[], PathLaws]  # their spread is the statistical error; traced only if errors are wanted
    fields: Mapping[str, PyTree]  # of the model's `fit_type`
    chains: Chains | None = None  # the posterior draws that a user sees
    sampled: Chains | None = None  # the same in the sampler's coordinates, in which convergence is checked
    status: ArrayLike = Status.OK
    caveats: ArrayLike = Caveat.NONE
    at_fault: ArrayLike = False  # for each factor, whether the status is due to it


class Fitted(NamedTuple):
    """A model on one table of changes."""

    whitening: Whitening
    outlook: Outlook
    fit: FactorFit
    defined: list[Check]  # unless these hold, there is no forecast
    converged: list[Check]  # unless these hold too, it must not be used
    at_fault: Array  # for each factor, whether a failure is due to it


class FactorModel(Module):
    """How the coming changes follow from a sample of past ones, of shape (days, factors)."""

    is_simulated = True  # or else the past changes are themselves tomorrow's scenarios
    is_sampled = False  # by MCMC, so that even its fit needs a key
    is_normal = False  # with known parameters, so that a linear loss has a closed form
    reads_time_order = False  # whether recent days count for more than earlier ones
    takes_weights = True
    is_mostly_searches = False  # whether its work is mostly fits and quantiles, which a CPU runs as kernels
    filters_between_refits = False  # whether it has `later_outlook`
    fit_type: type[FactorFit] = FactorFit

    @derived
    def method_name(self) -> str:
        return type(self).__name__

    @capability
    def valid_lanes(self) -> bool | Array:
        """False if a traced parameter is not allowed."""
        return True

    @capability
    def fewest_changes(self, factors: int) -> int:
        return factors + 1 if self.is_simulated else 2

    @capability
    def check_factors(self, factors: int) -> None:
        """Raise if it cannot model so many."""

    @capability
    def check(self, changes: np.ndarray, dtype: np.dtype) -> None:
        """Raise for concrete changes that it cannot be fitted to in this precision."""
        if self.is_simulated and np.isfinite(changes).all():
            require_regular_covariance(changes, dtype)

    @capability
    def check_weighted(self) -> None:
        if not self.takes_weights:
            raise TypeError(f"{type(self).__name__} takes no weights: its recursion runs through every day")

    @capability
    def whitening_of(self, changes: Sample) -> Whitening:
        return Whitening.of(changes)

    @capability
    def information_in(self, changes: Sample) -> tuple[Array, Array]:
        """For a model that `is_normal`: the variance of the whitened mean, and the covariance's degrees of freedom."""
        raise NotImplementedError

    @capability
    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        raise NotImplementedError

    @capability
    def later_outlook(self, changes: Sample, later: Later, stream: Stream) -> Outlook:
        """With the parameters from `changes`, and the state after those of the `later` ones that have been seen."""
        raise NotImplementedError

    @capability
    def work(self, days: int, factors: int) -> int:
        return days * factors**2


def fit_to(
    model: FactorModel, changes: Sample, checks: list[Check], key: Array | None, later: Later | None = None
) -> Fitted:
    """The `checks` are those of the data that the changes came from. Without a key nothing random may be read."""
    stream = Stream.from_words(jnp.zeros(2, jnp.uint32)) if key is None else Stream.from_key(key).child(0)
    whitening = model.whitening_of(changes)
    if later is None:
        outlook = model.outlook_from(changes, whitening, stream)
    else:
        outlook = model.later_outlook(changes, later, stream)

    is_finite = jnp.isfinite(changes.values).all(0)
    is_redundant = whitening.is_redundant & model.is_simulated & model.valid_lanes()
    defined = [
        *checks,
        (is_finite.all() & model.valid_lanes(), Status.BAD_FACTORS),
        (~is_redundant.any(), Status.SINGULAR_FACTORS),
        passed(outlook.status),
        (~outlook.predictive.collapsed_on(changes), Status.TIES),
    ]
    converged = [] if outlook.sampled is None else convergence_checks(outlook.sampled)
    # Each of these faults brings on the next, so only the first is blamed.
    at_fault = jnp.where(is_finite.all(), jnp.where(is_redundant.any(), is_redundant, outlook.at_fault), ~is_finite)

    fit = unchecked(
        model.fit_type,
        **outlook.fields,
        n=jnp.asarray(changes.count, jnp.int32),
        posterior=outlook.chains,
        _name=type(model).__name__,
        _laws=outlook.predictive,
        _is_defined=first_failure(*defined) == Status.OK.value,
        _today=None,
        _at_fault=at_fault,
        _status=first_failure(*defined, *converged),
        _caveats=jnp.asarray(outlook.caveats, jnp.uint32),
    )
    return Fitted(whitening, outlook, fit, defined, converged, at_fault)
