"""Bayesian models whose posterior and predictive law have closed forms."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.core.pytree import is_traced, replace, unchecked
from jaxrisk.data.constraints import NON_NEGATIVE, POSITIVE, checked
from jaxrisk.data.sample import Later, Sample
from jaxrisk.inference.bayes.posterior import BayesianModel
from jaxrisk.inference.delta import Propagated
from jaxrisk.inference.family.checks import blaming_sample, check_sample
from jaxrisk.laws.families.exponential import Exponential
from jaxrisk.laws.families.gamma import Gamma
from jaxrisk.laws.families.lomax import Lomax
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.law import Law
from jaxrisk.numerics.sums import moments_of, total_and_minimum
from jaxrisk.reporting.status import Status, first_failure
from jaxrisk.results.estimate import Estimate, estimate_of


class Update(NamedTuple):
    """A conjugate update: the posterior, the predictive law, and the parameters' posterior mean and covariance."""

    posterior: Law | BayesianModel
    predictive: Law
    mean: Array
    covariance: Array
    law_at: Callable[[Array], Law]  # the law of a loss, given the parameters that `mean` holds
    ok: Array
    status: ArrayLike = Status.OK  # `Conjugate.posterior_of` sets it from `ok`

    def estimate(self, measure: Callable[[Law], Array], predictive: bool, errors: bool) -> Estimate:
        value = measure(self.predictive if predictive else self.law_at(self.mean))
        stderr = jnp.asarray(jnp.nan)
        if errors:
            stderr = Propagated(lambda vector: measure(self.law_at(vector)), self.mean, self.covariance).stderr
        return estimate_of(
            value=jnp.where(self.ok, value, jnp.nan),
            stderr=jnp.where(jnp.isinf(value), jnp.inf, stderr),
            status=self.status,
            posterior=self.posterior,
            law=self.predictive,
        )


class Conjugate(BayesianModel):
    """The base class. A subclass names the `_family` of the losses, and gives the `_update` in closed form."""

    _family: ClassVar[type[Law]]

    @property
    def _needs_spread(self) -> bool:
        """Whether constant data leaves the posterior improper."""
        return False

    def _update(self, sample: Sample) -> Update:
        raise NotImplementedError

    def check(self, x: np.ndarray) -> None:
        check_sample(self._family, {}, x, needs_spread=self._needs_spread)

    def posterior_of(self, sample: Sample, key: Array | None, later: Later | None = None) -> Update:
        update = self._update(sample)
        status = blaming_sample(first_failure((update.ok, Status.BAD_DATA)), self._family, {}, sample.values)
        return replace(update, status=status)


class ExponentialGamma(Conjugate):
    """Exponential losses whose rate has a Gamma(shape, rate) prior; both are positive scalars.

    After n losses the posterior is Gamma(shape + n, rate + Σx), and the predictive law Lomax(shape + n, rate + Σx).

    Args:
        shape: the prior's shape, which counts like a number of earlier losses.
        rate: the prior's rate, which counts like their sum.

    Returns:
        A model for `Predictive`, in closed form.

    >>> import jaxrisk as risk
    >>> estimate = risk.Predictive(risk.VaR(0.95), risk.ExponentialGamma(shape=2.0, rate=4.0))([1.0, 2.0, 3.0])
    >>> estimate.law
    Lomax(shape=5., scale=10.)

    Reference:
        Zhang, Zhou and Wen (2015), Bayesian estimation of value at risk measure under exponential-gamma models.
    """

    _family = Exponential

    def __init__(self, shape: ArrayLike, rate: ArrayLike) -> None:
        self.shape = checked(shape, "shape", POSITIVE, scalar=True)
        self.rate = checked(rate, "rate", POSITIVE, scalar=True)

    def _update(self, sample: Sample) -> Update:
        total, smallest = total_and_minimum(sample.weighted(sample.values))
        n = sample.effective_size
        shape = self.shape + n
        rate = self.rate + total * (n / sample.size)
        ok = (smallest >= 0) & POSITIVE.contains(self.shape) & POSITIVE.contains(self.rate) & jnp.isfinite(total)
        return Update(
            posterior=unchecked(Gamma, shape=shape, rate=rate),
            predictive=unchecked(Lomax, shape=shape, scale=rate),
            mean=(shape / rate)[None],
            covariance=(shape / rate / rate)[None, None],
            law_at=lambda vector: unchecked(Exponential, rate=vector[0]),
            ok=ok,
        )

    def for_data_in(self, shift: Array, factor: Array) -> Self:
        return replace(self, rate=factor * self.rate)


class NormalInverseGamma(Conjugate):
    """Normal losses with unknown mean and variance: 1/σ² ~ Gamma(shape, rate) and μ | σ ~ Normal(loc, σ/√count).

    All four are scalars. The defaults are the limit p(μ, σ) ∝ 1/σ, under which the predictive law is Student's t with
    n − 1 degrees of freedom and scale s·√(1 + 1/n).

    Args:
        loc: the prior mean of μ; positive is a loss.
        count: how many observations that mean is worth; not negative.
        shape: that of the prior of 1/σ². Zero or less makes the prior improper.
        rate: that of the same prior, in squared units of the loss; not negative.

    Returns:
        A model for `Predictive`, in closed form. The posterior is again a `NormalInverseGamma`.

    >>> import jaxrisk as risk
    >>> risk.Predictive(risk.VaR(0.99), risk.NormalInverseGamma())([1.0, 2.0, 3.0]).law
    StudentT(df=2., loc=2., scale=1.154701)

    Reference:
        Gelman, Carlin, Stern, Dunson, Vehtari and Rubin (2013), Bayesian Data Analysis.
    """

    _family = Normal

    def __init__(
        self, loc: ArrayLike = 0.0, count: ArrayLike = 0.0, shape: ArrayLike = -0.5, rate: ArrayLike = 0.0
    ) -> None:
        self.loc = checked(loc, "loc", scalar=True)
        self.count = checked(count, "count", NON_NEGATIVE, scalar=True)
        self.shape = checked(shape, "shape", scalar=True)
        self.rate = checked(rate, "rate", NON_NEGATIVE, scalar=True)

    @property
    def _needs_spread(self) -> bool:
        return not is_traced(self) and not (np.asarray(self.rate) or np.asarray(self.count))

    def _update(self, sample: Sample) -> Update:
        n = sample.effective_size
        moments = moments_of(sample)
        count = self.count + n
        shape = self.shape + n / 2
        gap = moments.mean - self.loc
        loc = moments.mean - self.count / count * gap
        rate = self.rate + n / 2 * (moments.sd**2 + self.count / count * gap**2)
        predictive = unchecked(StudentT, df=2 * shape, loc=loc, scale=jnp.sqrt(rate / shape * (1 + 1 / count)))
        # The parameters are the mean and the precision, whose posterior mean exists at every n. Both are taken in a
        # unit of the data, since the precision's variance would have the fourth power of theirs.
        unit = lax.stop_gradient(jnp.sqrt(rate / shape))
        precision = shape / (rate * (1 / unit) ** 2)
        variances = jnp.stack([1 / (precision * count), precision**2 / shape])
        return Update(
            posterior=unchecked(type(self), loc=loc, count=count, shape=shape, rate=rate),
            predictive=predictive,
            mean=jnp.stack([loc / unit, precision]),
            covariance=jnp.diag(variances),
            law_at=lambda vector: unchecked(Normal, loc=unit * vector[0], scale=unit * vector[1] ** -0.5),
            ok=predictive.valid_lanes() & (self.count >= 0) & (self.rate >= 0),
        )

    def for_data_in(self, shift: Array, factor: Array) -> Self:
        return replace(self, loc=shift + factor * self.loc, rate=factor**2 * self.rate)
