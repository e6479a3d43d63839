"""The measure of a posterior predictive law."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.inputs import one_of
from jaxrisk.core.named import OneOrNamed, each
from jaxrisk.core.status import Caveat, Status, first_failure, passed
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator, Measures, as_function_of_law
from jaxrisk.estimators.posterior import DrawsEstimate, batch_error, chain_status
from jaxrisk.inference.bayesian import Bayesian
from jaxrisk.inference.conjugate import Conjugate
from jaxrisk.inference.delta import Propagated
from jaxrisk.inference.families import blaming_sample, check_sample
from jaxrisk.laws.law import Law


class ConjugateEstimate(Estimate):
    """Also holds the `posterior` of the parameters and the predictive `law`."""

    posterior: Any
    law: Law


class Predictive(Estimator):
    """The measure of the predictive law ∫ law(θ)·posterior(dθ). For VaR it is the Bayes rule under pinball loss.

    `model` is `ExponentialGamma`, `NormalInverseGamma`, or `Bayesian`, which samples and needs a key.
    `rule="posterior_mean"` takes the measure at the posterior mean instead. Losses are positive, on axis 0.

    The estimate also has the predictive `law` and the `posterior`. `stderr` is the posterior standard deviation of the
    measure, by the delta method for a conjugate model. With `Bayesian`, `posterior` holds the chains, `interval` is a
    credible interval, and `mcse` is the Monte Carlo error of the value.

    >>> import jaxrisk as risk
    >>> bayes = risk.Predictive(risk.VaR(0.95), risk.ExponentialGamma(shape=2.0, rate=4.0))
    >>> print(f"{bayes([1.0, 2.0, 3.0]).value:.4f}")
    8.2056
    """

    _static = ("rule",)

    def __init__(self, measure: Measures, model: Conjugate | Bayesian, *, rule: str = "predictive") -> None:
        if not isinstance(model, Conjugate | Bayesian):
            raise TypeError(
                f"model must be ExponentialGamma(...), NormalInverseGamma() or Bayesian(family), got {model!r}"
            )
        self.measure = as_function_of_law(measure)
        self.model = model
        self.rule = one_of(rule, "rule", ("predictive", "posterior_mean"))

    @property
    def _needs_key(self) -> bool:
        return isinstance(self.model, Bayesian)

    @property
    def _fewest(self) -> int:
        return len(self.model.family.constraints) - len(self.model.fixed) if isinstance(self.model, Bayesian) else 1

    def _check(self, x: np.ndarray) -> None:
        if isinstance(self.model, Bayesian):
            check_sample(self.model.family, self.model.fixed, x)
        else:
            check_sample(self.model._family, {}, x, needs_spread=self.model._needs_spread)

    def _work(self, shape: tuple[int, ...]) -> int:
        return self.model._work(shape[0]) if isinstance(self.model, Bayesian) else shape[0]

    def _step_work(self, shape: tuple[int, ...]) -> int:
        return shape[0] * (self.model.chains if isinstance(self.model, Bayesian) else 1)

    def _for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return self._replace(model=self.model._for_data_in(shift, factor))

    def _estimate(self, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        if isinstance(self.model, Bayesian):
            estimate = self._from_draws(self.model, x, key, errors)
        else:
            estimate = self._from_update(self.model, x, errors)
        return each(lambda one: one._explaining(Caveat.NO_DERIVATIVE), estimate) if errors else estimate

    def _from_update(self, model: Conjugate, x: Array, errors: bool) -> OneOrNamed[Estimate]:
        update = model._update(x)
        status = blaming_sample(first_failure((update.ok, Status.BAD_DATA)), model._family, {}, x)

        def of_measure(measure: Any) -> Estimate:
            value = measure(update.predictive if self.rule == "predictive" else model._law_at(update.mean))
            stderr: Any = jnp.nan
            if errors:
                stderr = Propagated(
                    lambda vector: measure(model._law_at(vector)), update.mean, update.covariance
                ).stderr
            return ConjugateEstimate._of(
                jnp.where(update.ok, value, jnp.nan),
                jnp.where(jnp.isinf(value), jnp.inf, stderr),
                status,
                posterior=update.posterior,
                law=update.predictive,
            )

        return each(of_measure, self.measure)

    def _from_draws(self, model: Bayesian, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        posterior = model._sample(x, key)
        laws, weights = posterior.laws, posterior.weights
        status = first_failure(passed(posterior.status), *chain_status(posterior.chains))
        status = blaming_sample(status, model.family, model.fixed, x)
        details = {"posterior": posterior.chains, "law": model._mixture._unchecked(components=laws, weights=weights)}

        def of_measure(measure: Any) -> Estimate:
            def value_of(laws: Law, weights: Array) -> Array:
                if self.rule == "predictive":
                    return measure(model._mixture._unchecked(components=laws, weights=weights))
                return measure(jax.tree.map(lambda draws: (draws * weights).sum() / weights.sum(), laws))

            value = jnp.where(posterior.status == 0, value_of(laws, weights), jnp.nan)
            if not errors:
                return DrawsEstimate._from_draws(value, None, None, status, **details)
            return DrawsEstimate._from_draws(
                value, jax.vmap(measure, out_axes=-1)(laws), batch_error(value_of, laws, weights), status, **details
            )

        return each(of_measure, self.measure)
