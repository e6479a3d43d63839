"""Extreme-value estimates from the losses above a threshold."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.constraints import checked
from jaxrisk.core.inputs import as_probability
from jaxrisk.core.named import each, parts_of
from jaxrisk.core.pytree import derived, is_traced, replace, unchecked
from jaxrisk.core.sample import Sample, Sizes
from jaxrisk.core.status import Status, finite_checks, first_failure, passed
from jaxrisk.core.types import Number
from jaxrisk.estimators.estimator import Estimates, Estimator, MeasureEstimator, Measures, as_function_of_law
from jaxrisk.inference.coordinates import Coordinates
from jaxrisk.inference.likelihood import FamilyLikelihood, Fit, fit_likelihood
from jaxrisk.inference.plugged import measure_of_fit
from jaxrisk.laws.combinations.scenarios import Scenarios, scenarios_of
from jaxrisk.laws.combinations.smoothed import smoothed
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.numerics.order.ranked import SampleRanks
from jaxrisk.numerics.sums import moments_of
from jaxrisk.results.estimate import Estimate, explained, with_interval
from jaxrisk.results.intervals import PowerInterval

_FEWEST_EXCEEDANCES = 5


def _tail_share(measure: Any) -> Any:
    """1 − level, for the measures that look at the tail alone."""
    return getattr(measure, "tail_share", None)


def above_threshold(estimate: Estimate, threshold: Array, rate_variance: Array) -> Estimate:
    """A delta-method estimate whose first parameter is the rate, with the interval of a fitted tail."""
    by_rate = (
        jnp.zeros_like(estimate.value) if estimate.gradient is None else estimate.gradient[..., 0] ** 2 * rate_variance
    )
    return with_interval(estimate, PowerInterval(threshold, by_rate))


def _with_rate(fit: Fit, sample: Sample, above: Array) -> Fit:
    """The GPD's fit, with the rate of exceedances in the place of its threshold."""
    exceeds = above.astype(sample.values.dtype)
    rate = sample.mean(exceeds)
    if fit.influence is None:
        return replace(
            fit,
            vector=fit.vector.at[0].set(rate),
            covariance=fit.covariance.at[0, 0].set(rate * (1 - rate) / sample.size),
        )
    # Weights that depend on the losses tie the rate's error to the tail's. Equal ones do not, as scores sum to 0.
    shares = sample.weights**2 * exceeds * (1 - rate) / (rate * sample.size**2)
    row = (shares[:, None] * fit.influence).sum(0).at[0].set(sample.stderr(exceeds) ** 2)
    return replace(fit, vector=fit.vector.at[0].set(rate), covariance=fit.covariance.at[0].set(row).at[:, 0].set(row))


class PeaksOverThreshold(MeasureEstimator):
    """Fit a GPD to the losses above u, so that P(loss > x) = rate·(1 + shape·(x − u)/scale)^(−1/shape) beyond it.

    `stderr` is the delta method's, in the rate, the scale and the shape, plus the sampling error below u. Unequal
    weights take the sandwich covariance. The interval of VaR and ES reaches further above than below.

    Args:
        measure: a measure or any function of a law, or a dict of them. VaR and ES need 1 − level ≤ rate; other measures
            use the sample itself below u.
        threshold: u, a single loss. Give either this or `tail`.
        tail: the share of the sample above u, such as 0.1.

    Returns:
        An estimator, called as in `Estimator.__call__`, with `weights=` and `nan_policy=`, on losses that are positive
        and on axis 0. It gives an `Estimate` with the columns' shape, or a dict of them for a dict of measures. The
        estimate also has `exceedances`; `law`, with `law.rate` and the GPD `law.tail`; and `gradient` and `covariance`
        in the order rate, scale, shape.

    >>> import numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).exponential(size=20_000)
    >>> estimate = risk.PeaksOverThreshold(risk.VaR(0.999), tail=0.1)(losses)
    >>> print(estimate.exceedances, estimate.value.round())
    2000 7.0

    Reference:
        Davison and Smith (1990), Models for exceedances over high thresholds.
    """

    _static = ("tail",)
    method_name = "GPD fitted to the peaks over a threshold"

    def __init__(self, measure: Measures, *, threshold: Number | None = None, tail: float | None = None) -> None:
        if (threshold is None) == (tail is None):
            raise TypeError("pass either threshold, a loss, or tail, a share of the sample such as 0.1")
        self.measure = as_function_of_law(measure)
        self.threshold = None if threshold is None else checked(threshold, "threshold", scalar=True)
        self.tail = None if tail is None else float(as_probability(tail, "tail"))
        if self.tail is not None:
            self._require_level_in_tail(self.tail)

    def _require_level_in_tail(self, rate: Any) -> None:
        for needed in map(_tail_share, parts_of(self.measure)):
            if needed is not None and not is_traced(needed) and np.max(needed) > np.min(rate) * (1 + 1e-6):
                raise ValueError(
                    f"level {1 - np.max(needed):g} is below the threshold's own, {1 - np.min(rate):.6g}; "
                    "raise the level or lower the threshold"
                )

    @derived
    def fewest(self) -> int:
        return _FEWEST_EXCEEDANCES + 1 if self.tail is None else int(np.ceil(_FEWEST_EXCEEDANCES / self.tail - 1e-9))

    def _peaks(self, n: Any) -> Any:
        return np.minimum(np.asarray(n * (self.tail or 1) + 1e-9).astype(int), n - 1)

    def check(self, x: np.ndarray) -> None:
        if np.isnan(x).any() or is_traced(self.threshold):
            return
        rank = len(x) - self._peaks(len(x)) - 1
        count = np.sum(
            x > (np.partition(x, rank, axis=0)[rank] if self.tail else np.asarray(self.threshold, x.dtype)), axis=0
        )
        if count.min() < _FEWEST_EXCEEDANCES:
            raise ValueError(
                f"only {count.min()} losses lie above the threshold, and a fit needs {_FEWEST_EXCEEDANCES}; lower it"
            )
        self._require_level_in_tail(count / len(x))

    def for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return self if self.threshold is None else replace(self, threshold=shift + factor * self.threshold)

    def _threshold_of(self, sample: Sample) -> Array:
        if self.threshold is not None:
            return self.threshold
        if sample.is_weighted:
            tail = jnp.asarray(self.tail, sample.values.dtype)
            return scenarios_of(sample.values, sample.weights).quantile_at(1 - tail, tail)
        n = Sizes.of(sample).n
        return SampleRanks(sample, [n - self._peaks(n)]).at(n - self._peaks(n))

    def _peaks_of(self, sample: Sample, above: Array) -> Sample:
        x = sample.values
        if self.tail is None or sample.is_weighted:
            return Sample(jnp.where(above, x, x.max()), above, sample.weights if sample.is_weighted else None)
        # Their number is known, so the fit need not pass over the rest.
        return sample.taken(jnp.nonzero(above, size=int(self._peaks(len(x))))[0], above.sum(dtype=jnp.int32))

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        x, threshold = sample.values, self._threshold_of(sample)
        above = (x > threshold) & sample.present
        peaks = self._peaks_of(sample, above)
        moments = moments_of(peaks)
        fit = fit_likelihood(FamilyLikelihood.of(Coordinates(GPD, moments, {"loc": threshold}), peaks, moments))
        fit = _with_rate(fit, sample, above)
        fit_status = first_failure(
            *finite_checks(x),
            (x.min() < x.max(), Status.CONSTANT),
            (peaks.count >= _FEWEST_EXCEEDANCES, Status.FEW_EXCEEDANCES),
            (peaks.values.min() < peaks.values.max(), Status.EQUAL_EXCEEDANCES),
            passed(fit.status),
        )

        def law_at(vector: Array, body: Scenarios) -> Spliced:
            return Spliced(body, unchecked(GPD, loc=threshold, scale=vector[1], shape=vector[2]), vector[0])

        # With every loss above the threshold the body has no probability, but still needs some weight of its own.
        losses, weights = jnp.minimum(x, threshold), sample.weights * (~above | (peaks.count == sample.count))

        def of_measure(measure: Any) -> Estimate:
            needed = _tail_share(measure)
            in_tail = needed is None or jnp.all(needed <= fit.vector[0] * (1 + 1e-6))
            status = first_failure(passed(fit_status), (in_tail, Status.BELOW_THRESHOLD))
            seen = (losses, weights) if needed is None else (threshold[None], jnp.ones(1, x.dtype))
            body = (smoothed if errors and needed is None else scenarios_of)(*seen)
            estimate = measure_of_fit(measure, lambda vector: law_at(vector, body), replace(fit, status=status), errors)
            stderr = estimate.stderr
            if errors and needed is None:
                slopes = jax.jacrev(lambda weights: measure(law_at(fit.vector, smoothed(losses, weights))))(weights)
                from_body = (jnp.where(weights > 0, slopes * weights, 0) ** 2).sum(-1)
                stderr = jnp.where(jnp.isinf(stderr), stderr, jnp.sqrt(stderr**2 + from_body))
            law = law_at(jnp.where(status == Status.OK, fit.vector, jnp.nan), scenarios_of(losses, weights))
            estimate = replace(estimate, stderr=stderr, law=law, exceedances=peaks.count)
            estimate = explained(estimate) if errors else estimate
            return estimate if needed is None else above_threshold(estimate, threshold, fit.covariance[0, 0])

        return each(of_measure, self.measure)
