"""The call of an estimator on a user's own importance sample."""

import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.lanes import leading, over_columns
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import Data
from jaxrisk.data.columns import NAN_POLICIES, names_of
from jaxrisk.data.inputs import one_of
from jaxrisk.data.level import loosen_levels
from jaxrisk.estimators.calling import EstimatorInterface
from jaxrisk.measures.likelihood_ratios import check_ratios
from jaxrisk.measures.measure import Measure, with_ratios
from jaxrisk.reporting.named import OneOrNamed, each, parts_of
from jaxrisk.results.estimate import Estimates
from jaxrisk.results.report import Metadata, labelled
from jaxrisk.sampling.weighing import estimate_from_ratios


@tuned_jit
def _of_columns(measures: OneOrNamed[Measure], sample: Array, ratios: Array) -> Estimates:
    def of_column(losses: Array, ratios: Array) -> Estimates:
        return each(lambda measure: estimate_from_ratios(measure, losses, ratios), measures)

    if ratios.ndim < sample.ndim:
        ratios = jnp.broadcast_to(leading(ratios, sample[0]), sample.shape)
    return over_columns(of_column, sample.ndim - 1)(sample, ratios)


def estimate_by_ratios(
    estimator: EstimatorInterface, sample: Data, ratios: Data, errors: bool, nan_policy: str, weights: Data | None
) -> Estimates:
    """The body of `Estimator.__call__` with `likelihood_ratios`."""
    if not estimator.takes_ratios:
        raise TypeError(
            f"{type(estimator).__name__} needs a whole law, and likelihood_ratios give that of the upper tail alone; "
            "use Empirical, or pass them as weights, which are normalised"
        )
    losses, checked = with_ratios(sample, ratios, 0, one_of(nan_policy, "nan_policy", NAN_POLICIES))
    if len(losses) < estimator.fewest:
        raise ValueError(f"sample needs at least {estimator.fewest} observations, got {len(losses)}")
    for measure in parts_of(estimator.measure):
        check_ratios(measure, checked, weights)
    estimates = _of_columns(loosen_levels(estimator.measure), losses, checked)
    if not errors:
        estimates = each(lambda estimate: replace(estimate, stderr=jnp.nan * estimate.value), estimates)
    metadata = Metadata("Empirical, with likelihood ratios", columns=names_of(sample, losses.shape[1:]))
    return labelled(estimates, estimator.measure, metadata)
