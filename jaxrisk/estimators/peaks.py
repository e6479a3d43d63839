"""Extreme-value estimates from the losses above a threshold."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxrisk.core.pytree import derived, is_traced, replace
from jaxrisk.core.types import Number
from jaxrisk.data.constraints import checked
from jaxrisk.data.inputs import as_count, one_of, single_probability
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.estimator import Estimator, MeasureEstimator, Work
from jaxrisk.estimators.predictive import with_note_if_infinite
from jaxrisk.inference.bayes.bayesian import Bayesian
from jaxrisk.inference.intervals.likelihood_interval import by_likelihood
from jaxrisk.inference.plugged import measure_of_fit
from jaxrisk.inference.tails.bayesian_tail import TailDraws, sample_tail
from jaxrisk.inference.tails.clusters import AUTO, Clusters
from jaxrisk.inference.tails.tail import TailChoice, TailFit, TailFitter, spliced
from jaxrisk.laws.combinations.scenarios import scenarios_of
from jaxrisk.laws.combinations.smoothed import smoothed
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import Measures, as_function_of_law
from jaxrisk.reporting.named import each, parts_of
from jaxrisk.reporting.status import Status, first_failure, passed
from jaxrisk.results.estimate import Estimate, Estimates, explained, with_interval
from jaxrisk.results.intervals import PowerInterval


def _tail_share(measure: object) -> Array | float | None:
    """1 − level, for the measures that look at the tail alone; None for the others."""
    return getattr(measure, "tail_share", None)


def above_threshold(estimate: Estimate, threshold: Array, rate_variance: Array) -> Estimate:
    """A delta-method estimate whose first parameter is the rate, with the interval of a fitted tail."""
    if estimate.gradient is None:
        by_rate = jnp.zeros_like(estimate.value)
    else:
        by_rate = estimate.gradient[..., 0] ** 2 * rate_variance  # the rate's part of the value's variance
    return with_interval(estimate, PowerInterval(threshold, by_rate))


def _with_clusters(estimate: Estimate, clusters: Clusters | None) -> Estimate:
    """For an estimate whose `exceedances` count the peaks."""
    if clusters is None:
        return estimate
    return replace(
        estimate,
        exceedances=clusters.exceedances,
        clusters=estimate.exceedances,
        run_length=clusters.run_length,
        extremal_index=clusters.extremal_index,
    )


def _of_posterior(measure: Callable[[Law], Array], draws: TailDraws, errors: bool) -> Estimate:
    estimate = with_note_if_infinite(_with_clusters(draws.estimate(measure, errors), draws.exceedances.clusters))
    return explained(estimate) if errors else estimate


def _checked_model(model: object, interval: str) -> Bayesian:
    if not (isinstance(model, Bayesian) and model.family is GPD):
        raise TypeError(f"model must be Bayesian(GPD), with any prior; got {model!r}")
    if "loc" in model.fixed:
        raise TypeError("the GPD's loc is the threshold; leave it out of fixed")
    if interval != "delta":
        raise ValueError("a Bayesian tail has a credible interval; leave interval out")
    return model


def _of_tail(measure: Callable[[Law], Array], tail: TailFit, errors: bool, interval: str) -> Estimate:
    """One measure of the spliced law: the sample itself (the body) up to the threshold, and the fitted GPD above."""
    threshold = tail.threshold
    tail_share = _tail_share(measure)
    needs_body = tail_share is None
    in_tail = tail_share is None or jnp.all(tail_share <= tail.fit.vector[0] * (1 + 1e-6))
    fit = replace(tail.fit, status=first_failure(passed(tail.fit.status), (in_tail, Status.BELOW_THRESHOLD)))

    if not needs_body:  # one point at the threshold can stand for it
        body = scenarios_of(threshold[None], jnp.ones(1, tail.losses.dtype))
    elif errors:
        body = smoothed(tail.losses, tail.weights)
    else:
        body = scenarios_of(tail.losses, tail.weights)
    estimate = measure_of_fit(measure, Partial(spliced, body, threshold), fit, errors)

    stderr = estimate.stderr
    inverse_information = fit.model
    if errors and needs_body:
        # The body's sampling error, by the infinitesimal jackknife: from the measure's derivatives in the weights.
        def at_weights(weights: Array) -> Array:
            return measure(tail.law(fit.vector, smoothed(tail.losses, weights)))

        slopes = jax.jacrev(at_weights)(tail.weights)
        body_variance = (jnp.where(tail.weights > 0, slopes * tail.weights, 0) ** 2).sum(-1)
        stderr = jnp.where(jnp.isinf(stderr), stderr, jnp.sqrt(stderr**2 + body_variance))
        if inverse_information is None:
            inverse_information = fit.covariance

    parameters = jnp.where(fit.status == Status.OK, fit.vector, jnp.nan)
    law = tail.law(parameters, scenarios_of(tail.losses, tail.weights))
    peaks = tail.likelihood.sample
    estimate = replace(estimate, stderr=stderr, law=law, exceedances=peaks.count)
    estimate = _with_clusters(estimate, tail.clusters)
    if errors:
        estimate = explained(estimate)

    if interval != "delta":
        surface = tail.surface(body if needs_body else None)
        return by_likelihood(estimate, surface, measure, inverse_information, interval)
    if needs_body:
        return estimate
    return above_threshold(estimate, threshold, fit.covariance[0, 0])


class PeaksOverThreshold(MeasureEstimator):
    """Fit a GPD to the losses above u, so that P(loss > x) = rate·(1 + shape·(x − u)/scale)^(−1/shape) beyond it.

    `stderr` is the delta method's, in the rate, the scale and the shape, plus the sampling error below u. Unequal
    weights take the sandwich covariance.

    Args:
        measure: a measure or any function of a law, or a dict of them. VaR and ES need 1 − level ≤ rate; other measures
            use the sample itself below u.
        threshold: u, a single loss. Give either this or `tail`.
        tail: the share of the sample above u, such as 0.1.
        interval: as for `PlugIn`, with the rate's binomial likelihood in "profile" and "rstar". For VaR and ES, "delta"
            is normal in a power of value − u, and reaches further above than below.
        decluster: for a series whose exceedances come in clusters: this many losses in a row at or below u end one, or
            "auto" takes that run length from the extremal index. Only each cluster's peak is fitted, and the rate is
            that of clusters. So VaR(1 − 1/m) is the level that a cluster exceeds once in m observations.
        model: `Bayesian(GPD)` gives the measure of the predictive law, over the posterior of the scale, the shape and
            the rate. It needs a key, and has a credible interval.

    Returns:
        An estimator, called as in `Estimator.__call__`, with `weights=` and `nan_policy=`, on losses that are positive
        and on axis 0. It gives an `Estimate` with the columns' shape, or a dict of them for a dict of measures. The
        estimate also has `exceedances`; `law`, with `law.rate` and the GPD `law.tail`; and `gradient` and `covariance`
        in the order rate, scale, shape. With `decluster` it has `clusters`, `run_length` and `extremal_index` too.
        With a `model` it has the `posterior` and `mcse`, as for `Predictive`, and no `gradient` or `covariance`.

    >>> import numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).exponential(size=20_000)
    >>> estimate = risk.PeaksOverThreshold(risk.VaR(0.999), tail=0.1)(losses)
    >>> print(estimate.exceedances, estimate.value.round())
    2000 7.0

    Reference:
        Davison and Smith (1990), Models for exceedances over high thresholds.
        Ferro and Segers (2003), Inference for clusters of extreme values.
    """

    interval = "delta"
    decluster: int | str | None = None
    model: Bayesian | None = None
    _choice: TailChoice | None = None  # set by a study that sweeps over `tail`

    def __init__(
        self,
        measure: Measures,
        *,
        threshold: Number | None = None,
        tail: float | None = None,
        interval: str = "delta",
        decluster: int | str | None = None,
        model: Bayesian | None = None,
    ) -> None:
        if (threshold is None) == (tail is None):
            raise TypeError("pass either threshold, a loss, or tail, a share of the sample such as 0.1")
        self.measure = as_function_of_law(measure)
        self.threshold = None if threshold is None else checked(threshold, "threshold", scalar=True)
        self.tail = None if tail is None else single_probability(tail, "tail")
        self.fitter.interval_for(interval)
        self.interval = interval
        if isinstance(decluster, str):
            self.decluster = one_of(decluster, "decluster", (AUTO,))
        else:
            self.decluster = None if decluster is None else as_count(decluster, "decluster")
        if self.tail is not None:
            self._require_level_in_tail(self.tail)
        if model is not None:
            self.model = _checked_model(model, interval)

    def _require_level_in_tail(self, rate: float | np.ndarray) -> None:
        for share in map(_tail_share, parts_of(self.measure)):
            if share is not None and not is_traced(share) and np.max(share) > np.min(rate) * (1 + 1e-6):
                raise ValueError(
                    f"level {1 - np.max(share):g} is below the threshold's own, {1 - np.min(rate):.6g}; "
                    "raise the level or lower the threshold"
                )

    @derived
    def fitter(self) -> TailFitter:
        return TailFitter(self.threshold, self.tail, self.decluster, self._choice)

    @derived
    def method_name(self) -> str:
        of_clusters = "" if self.decluster is None else " of clusters"
        law = "GPD fitted to" if self.model is None else "The predictive law of a GPD for"
        return f"{law} the peaks{of_clusters} over a threshold"

    @derived
    def needs_key(self) -> bool:
        return self.model is not None

    def work(self, shape: tuple[int, ...]) -> Work:
        return super().work(shape) if self.model is None else Work(*self.model.work(shape[0]))

    @derived
    def in_time_order(self) -> bool:
        return self.decluster is not None

    @property
    def target(self) -> Measures | None:
        return self.measure if self.decluster is None else None

    @derived
    def fewest(self) -> int:
        return self.fitter.fewest

    @derived
    def searches_interval(self) -> bool:
        return self.interval != "delta"

    def check(self, x: np.ndarray) -> None:
        if not (np.isnan(x).any() or is_traced(self.threshold)):
            self._require_level_in_tail(self.fitter.checked_counts(x) / len(x))

    def check_weighted(self) -> None:
        if self.decluster is not None:
            raise TypeError("a cluster has no single weight, so decluster takes no weights")
        super().check_weighted()
        self.fitter.interval_for(self.interval, weighted=True)

    def check_resampling(self) -> None:
        if self.decluster is not None:
            raise TypeError("resampling would break up the clusters; with decluster, use interval='rstar' instead")

    def for_data_in(self, shift: Array, factor: Array) -> Estimator:
        moved = self if self.threshold is None else replace(self, threshold=shift + factor * self.threshold)
        return moved if self.model is None else replace(moved, model=self.model.for_data_in(shift, factor))

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        if self.model is not None:
            draws = sample_tail(self.fitter, self.model, sample, cast(Array, key))
            return each(lambda measure: _of_posterior(measure, draws, errors), self.measure)
        interval = self.fitter.interval_for(self.interval, sample.is_weighted) if errors else "delta"
        tail_fit = self.fitter(sample)
        return each(lambda measure: _of_tail(measure, tail_fit, errors, interval), self.measure)
