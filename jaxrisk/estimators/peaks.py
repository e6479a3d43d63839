"""Extreme-value estimates from the losses above a threshold."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.constraints import checked
from jaxrisk.core.inputs import as_probability
from jaxrisk.core.named import OneOrNamed, each, parts_of
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.status import Caveat, Status, finite_checks, first_failure, passed
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator, Measures, as_function_of_law
from jaxrisk.estimators.fitted import FittedEstimate, measure_of_fit
from jaxrisk.inference.coordinates import Coordinates
from jaxrisk.inference.likelihood import fit_likelihood
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.measures.es import ES
from jaxrisk.measures.var import VaR
from jaxrisk.numerics.order.selection import order_statistics
from jaxrisk.numerics.special.elementary import logrel
from jaxrisk.numerics.sums import Moments

_FEWEST_EXCEEDANCES = 5
_LAST_BEND = 0.5


class PeaksEstimate(FittedEstimate):
    """Also holds the number of `exceedances`. Its interval is normal in a power of value − threshold.

    A fit with too light a tail gives both a low value and a small error, so the upper end must reach further. The
    lower end takes the logarithm. The upper takes the power −1.5 times the fit's share of the variance; simulations
    with 100 exceedances bear that out. That power has a pole, so from halfway to it the upper end goes on straight in
    the logarithm, as a far quantile does in the shape.
    """

    exceedances: Array
    _threshold: Array | None
    _fit_share: Array

    @classmethod
    def _above(cls, threshold: Array | None, estimate: Any, rate_variance: Array) -> Self:
        """From a delta-method estimate whose first parameter is the rate; `threshold` is None for a plain interval."""
        by_rate = 0 if estimate.gradient is None else estimate.gradient[..., 0] ** 2 * rate_variance
        return cls._unchecked(
            **vars(estimate),
            _threshold=None if threshold is None else jnp.broadcast_to(threshold, estimate.value.shape),
            _fit_share=1 - by_rate / estimate.stderr**2,
        )

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        low, high = super()._interval(confidence)
        if self._threshold is None:
            return low, high
        # At the threshold a power has no scale, and there the error is the rate's.
        by_rate = self.stderr * jnp.sqrt(jnp.maximum(1 - self._fit_share, 0))
        span = jnp.maximum(self.value - self._threshold, 2 * by_rate)
        bent, reach = (span > 0) & (span < jnp.inf) & (self.stderr < jnp.inf), (high - self.value) / span
        bend = 1.5 * self._fit_share * reach
        curved = _LAST_BEND / jnp.maximum(bend, _LAST_BEND)  # the share of the reach that follows the power
        growth = jnp.expm1(reach * (curved * logrel(-bend * curved) + (1 - curved) / (1 - _LAST_BEND)))
        return (
            jnp.where(bent, self.value + span * jnp.expm1(-reach), low),
            jnp.where(bent, self.value + span * growth, high),
        )


def _level_tail(measure: Any) -> Any:
    """1 − level, for the measures that look at the tail alone."""
    return measure._level.both()[1] if isinstance(measure, VaR | ES) else None


class PeaksOverThreshold(Estimator):
    """Fit a GPD to the losses above u, so that P(loss > x) = rate·(1 + shape·(x − u)/scale)^(−1/shape) beyond it.

    Give u as `threshold`, or as `tail`, the share of the sample above it. Losses are positive, on axis 0. VaR and ES
    need 1 − level ≤ rate; other measures use the sample itself below u. `stderr` is the delta method's, in the rate,
    the scale and the shape, plus the sampling error below u. The interval of VaR and ES reaches further above
    than below.

    The estimate also has `exceedances`; `law`, with `law.rate` and the GPD `law.tail`; and `gradient` and
    `covariance` in the order rate, scale, shape.

    >>> import numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).exponential(size=20_000)
    >>> estimate = risk.PeaksOverThreshold(risk.VaR(0.999), tail=0.1)(losses)
    >>> print(estimate.exceedances, estimate.value.round())
    2000 7.0
    """

    _static = ("tail",)

    def __init__(self, measure: Measures, *, threshold: Any = None, tail: float | None = None) -> None:
        if (threshold is None) == (tail is None):
            raise TypeError("pass either threshold, a loss, or tail, a share of the sample such as 0.1")
        self.measure = as_function_of_law(measure)
        self.threshold = None if threshold is None else checked(threshold, "threshold", scalar=True)
        self.tail = None if tail is None else float(as_probability(tail, "tail"))
        if self.tail is not None:
            self._require_level_in_tail(self.tail)

    def _require_level_in_tail(self, rate: Any) -> None:
        for needed in map(_level_tail, parts_of(self.measure)):
            if needed is not None and not is_traced(needed) and np.max(needed) > np.min(rate) * (1 + 1e-6):
                raise ValueError(
                    f"level {1 - np.max(needed):g} is below the threshold's own, {1 - np.min(rate):.6g}; "
                    "raise the level or lower the threshold"
                )

    @property
    def _fewest(self) -> int:
        return _FEWEST_EXCEEDANCES + 1 if self.tail is None else int(np.ceil(_FEWEST_EXCEEDANCES / self.tail - 1e-9))

    def _peaks(self, n: int) -> int:
        return min(int(n * (self.tail or 1) + 1e-9), n - 1)

    def _check(self, x: np.ndarray) -> None:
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

    def _for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return self if self.threshold is None else self._replace(threshold=shift + factor * self.threshold)

    def _estimate(self, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        n = len(x)
        threshold = order_statistics(x, (n - self._peaks(n),))[0] if self.threshold is None else self.threshold
        above = x > threshold
        count = above.astype(x.dtype).sum()
        peaks, counted = x, above
        if self.tail is not None:  # their number is known, so the fit need not pass over the rest
            peaks, counted = x[jnp.nonzero(above, size=self._peaks(n))[0]], jnp.arange(self._peaks(n)) < count
        peaks = jnp.where(counted, peaks, threshold)
        excess = (peaks - threshold).sum() / count
        sd = excess * jnp.sqrt(jnp.where(counted, ((peaks - threshold) / excess - 1) ** 2, 0).sum() / count)
        sample = Moments(threshold + excess, sd, ())
        fit = fit_likelihood(Coordinates(GPD, sample, {"loc": threshold}), peaks, sample, counted=counted)
        rate = count / n
        vector, covariance = fit.vector.at[0].set(rate), fit.covariance.at[0, 0].set(rate * (1 - rate) / n)
        fit_status = first_failure(
            *finite_checks(x),
            (x.min() < x.max(), Status.CONSTANT),
            (count >= _FEWEST_EXCEEDANCES, Status.FEW_EXCEEDANCES),
            ((counted & (peaks < peaks.max())).any(), Status.EQUAL_EXCEEDANCES),
            passed(fit.status),
        )

        def law_at(vector: Array, losses: Array, weights: Array) -> Spliced:
            body = Scenarios._unchecked(_losses=losses, _weights=weights)
            return Spliced(body, GPD._unchecked(loc=threshold, scale=vector[1], shape=vector[2]), vector[0])

        # With every loss above the threshold the body has no probability, but still needs some weight of its own.
        body = jnp.minimum(x, threshold), (~above | (count == n)).astype(x.dtype)

        def of_measure(measure: Any) -> Estimate:
            needed = _level_tail(measure)
            in_tail = needed is None or jnp.all(needed <= rate * (1 + 1e-6))
            status = first_failure(passed(fit_status), (in_tail, Status.BELOW_THRESHOLD))
            seen = body if needed is None else (threshold[None], jnp.ones(1, x.dtype))
            estimate = measure_of_fit(
                measure, lambda vector: law_at(vector, *seen), vector, covariance, status, errors, fit.caveats
            )
            stderr = estimate.stderr
            if errors and needed is None:
                influence = jax.jacrev(lambda weights: measure(law_at(vector, body[0], weights)))(body[1])
                stderr = jnp.where(
                    jnp.isinf(stderr), stderr, jnp.sqrt(stderr**2 + ((influence * body[1]) ** 2).sum(-1))
                )
            law = law_at(jnp.where(status == Status.OK, vector, jnp.nan), *body)
            estimate = estimate._replace(stderr=stderr, law=law, exceedances=count.astype(jnp.int32))
            estimate = estimate._explaining(Caveat.NO_DERIVATIVE) if errors else estimate
            return PeaksEstimate._above(None if needed is None else threshold, estimate, covariance[0, 0])

        return each(of_measure, self.measure)
