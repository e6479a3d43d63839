"""The measure of a posterior predictive law."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import derived, replace
from jaxrisk.data.inputs import one_of
from jaxrisk.data.sample import Later, Sample
from jaxrisk.estimators.estimator import Estimator, MeasureEstimator, Work
from jaxrisk.inference.bayes.posterior import BayesianModel, Posterior
from jaxrisk.measures.measure import Measures, as_function_of_law
from jaxrisk.reporting.named import each
from jaxrisk.reporting.status import Caveat, caveats_where, with_status
from jaxrisk.results.estimate import Estimate, Estimates, explained


class Predictive(MeasureEstimator):
    """The measure of the predictive law ∫ law(θ)·posterior(dθ). For VaR it is the Bayes rule under pinball loss.

    `stderr` is the posterior standard deviation of the measure, by the delta method for a conjugate model. Weighted
    losses count as their effective number, (Σ w)²/Σ w².

    Args:
        measure: a measure or any function of a law, or a dict of them.
        model: `ExponentialGamma`, `NormalInverseGamma`, or `Bayesian`, which samples and needs a key. For a volatility
            model the losses are in time order, take no weights, and the law is that of the next day.
        rule: "predictive", or "posterior_mean" for the measure at the posterior mean of the law's parameters.

    Returns:
        An estimator, called as in `Estimator.__call__`, with `weights=` and `nan_policy=`, on losses that are positive
        and on axis 0. It gives an `Estimate` with the columns' shape, or a dict of them for a dict of measures. The
        estimate also has the predictive `law` and the `posterior`. With `Bayesian`, `posterior` holds the chains,
        `interval` is a credible interval, and `mcse` is the Monte Carlo error of the value.

    >>> import jaxrisk as risk
    >>> bayes = risk.Predictive(risk.VaR(0.95), risk.ExponentialGamma(shape=2.0, rate=4.0))
    >>> print(f"{bayes([1.0, 2.0, 3.0]).value:.4f}")
    8.2056

    Reference:
        Zhang, Zhou and Wen (2015), Bayesian estimation of value at risk measure under exponential-gamma models.
    """

    takes_gaps = True

    def __init__(self, measure: Measures, model: BayesianModel, *, rule: str = "predictive") -> None:
        if not isinstance(model, BayesianModel):
            raise TypeError(
                f"model must be ExponentialGamma(...), NormalInverseGamma() or Bayesian(family), got {model!r}"
            )
        self.measure = as_function_of_law(measure)
        self.model = model
        self.rule = one_of(rule, "rule", ("predictive", "posterior_mean"))

    @derived
    def needs_key(self) -> bool:
        return self.model.needs_key

    @derived
    def fewest(self) -> int:
        return self.model.fewest

    @derived
    def method_name(self) -> str:
        rule = "The predictive law" if self.rule == "predictive" else "The posterior mean"
        return f"{rule} of {self.model.method_name}"

    @derived
    def in_time_order(self) -> bool:
        return self.model.is_of_series

    @derived
    def takes_weights(self) -> bool:
        return not self.model.is_of_series

    @derived
    def filters_between_refits(self) -> bool:
        return self.model.is_of_series and type(self).of_sample is Predictive.of_sample

    def check_weighted(self) -> None:
        if self.model.is_of_series:
            raise TypeError("a volatility model takes no weights: its recursion runs through every day")
        super().check_weighted()

    def check_resampling(self) -> None:
        if self.model.is_of_series:
            raise ValueError("resampling would shuffle the order of the days; use the posterior's own interval")

    def check(self, x: np.ndarray) -> None:
        self.model.check(x)

    def work(self, shape: tuple[int, ...]) -> Work:
        return Work(*self.model.work(shape[0]))

    def for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return replace(self, model=self.model.for_data_in(shift, factor))

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        return self._from_posterior(self.model.posterior_of(sample, key), errors)

    def of_later_day(self, sample: Sample, later: Later, key: Array | None, errors: bool) -> Estimates:
        if not self.filters_between_refits:
            return self.of_sample(sample, key, errors)
        return self._from_posterior(self.model.posterior_of(sample, key, later), errors)

    def _from_posterior(self, posterior: Posterior, errors: bool) -> Estimates:
        is_predictive = self.rule == "predictive"
        estimates = each(lambda measure: posterior.estimate(measure, is_predictive, errors), self.measure)
        if is_predictive:
            estimates = each(with_note_if_infinite, estimates)
        return each(explained, estimates) if errors else estimates


def with_note_if_infinite(estimate: Estimate) -> Estimate:
    return with_status(estimate, adding=caveats_where((jnp.isinf(estimate.value), Caveat.INFINITE_PREDICTIVE)))
