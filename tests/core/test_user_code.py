"""Families and functions as users write them: textbook formulas, with no care for overflow or cancellation."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk


class Pareto(risk.Law):
    constraints = {"index": "positive"}

    def log_prob(self, x):
        return jnp.log(self.index) - (self.index + 1) * jnp.log(x)

    def cdf(self, x):
        return 1 - x**-self.index


class StudentTwo(risk.Law):
    constraints = {"loc": "location"}

    def log_prob(self, x):
        return -1.5 * jnp.log(2 + (x - self.loc) ** 2)

    def cdf(self, x):
        return 0.5 + (x - self.loc) / (2 * jnp.sqrt(2 + (x - self.loc) ** 2))


class Cauchy(risk.Law):
    constraints = {"loc": "location"}

    def log_prob(self, x):
        return -jnp.log(jnp.pi * (1 + (x - self.loc) ** 2))

    def cdf(self, x):
        return 0.5 + jnp.arctan(x - self.loc) / jnp.pi


class Gaussian(risk.Law):
    constraints = {"scale": "scale"}

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, 0, self.scale)

    def cdf(self, x):
        return jax.scipy.stats.norm.cdf(x, 0, self.scale)


class Uniform(risk.Law):
    constraints = {"width": "scale"}

    def log_prob(self, x):
        return jnp.where((x >= 0) & (x <= self.width), -jnp.log(self.width), -jnp.inf)

    def cdf(self, x):
        return jnp.clip(x / self.width, 0, 1)


def tolerance(precision):
    return 1e-7 if precision is np.float64 else 1e-3


@pytest.mark.exhaustive
def test_means_that_are_barely_finite_or_not(precision):
    index = np.array([3, 2, 1.05])
    expected = [*(index / (index - 1) * 100 ** (1 / index)), np.inf, np.inf]
    assert_allclose(risk.ES(0.99)(Pareto(np.append(index, [1, 0.9]))), expected, tolerance(precision))
    assert risk.ES(0.99)(-Cauchy(0.0)) == np.inf and np.isnan(Cauchy(0.0).mean())


def test_a_tail_whose_cancellation_leaves_stray_digits(precision):
    """What a fused multiply-add makes of the Cauchy cdf: off by less than a rounding of ½, and not a multiple of it."""

    class Fused(Cauchy):
        def cdf(self, x):
            return super().cdf(x) + np.finfo(precision).eps / 19

    p = np.array([1e-3, 1e-7, 1e-11])
    assert_allclose(Fused(0.0).quantile(p), stats.cauchy.ppf(p), tolerance(precision))


@pytest.mark.exhaustive
def test_both_tails_of_a_cdf_that_cancels_and_overflows(precision, key):
    law = StudentTwo(0.0)
    assert_allclose([risk.ES(0.99)(law), risk.ES(0.99)(-law)], np.sqrt(2 * 99), tolerance(precision))
    assert_allclose(
        [law.isf(1e-9), -law.quantile(1e-9), risk.StudentT(2.0).isf(1e-9)], stats.t.isf(1e-9, 2), tolerance(precision)
    )
    assert_allclose(risk.StudentT(2.0).isf(1e-16), 0.5e16**0.5, tolerance(precision))
    assert np.abs(law.sample(key, 100_000)).max() < 1e5


def test_entropic_risk_is_right_or_nan_but_never_falsely_infinite(precision):
    scale = np.array([1e-3, 1, 6, 9, 11, 12, 30, 34, 36, 50])
    got = risk.Entropic(1.0)(Gaussian(scale))
    assert np.isfinite(got[:3]).all()
    assert_allclose(got[~np.isnan(got)], scale[~np.isnan(got)] ** 2 / 2, 10 * tolerance(precision))


@pytest.mark.exhaustive
def test_gradients_at_a_moving_end_of_the_support(precision):
    assert_allclose(
        jax.value_and_grad(lambda width: risk.ES(0.9)(Uniform(width)))(2.0), [1.9, 0.95], 10 * tolerance(precision)
    )


def test_a_derived_attribute_is_refused():
    class Caching(Gaussian):
        def __init__(self, scale):
            super().__init__(scale)
            self.rate = 1 / scale

    with pytest.raises(TypeError, match="@property"):
        Caching(2.0)


def test_a_dataclass_family_checks_its_parameters():
    @dataclasses.dataclass(frozen=True)
    class Frozen(Gaussian):
        scale: float

    assert_allclose(Frozen([1, 2]).cdf(1.0), stats.norm.cdf([1, 0.5]))
    with pytest.raises(ValueError, match="scale of Frozen"):
        Frozen(-2.0)


def test_a_family_may_take_its_density_from_a_mixin():
    class Density:
        def log_prob(self, x):
            return jnp.log(self.rate) - self.rate * x

    class Mixed(Density, risk.Law):
        constraints = {"rate": "rate"}

        def support(self):
            return 0.0, jnp.inf

        def cdf(self, x):
            return -jnp.expm1(-self.rate * x)

    assert Mixed(1.0).log_prob(-1.0) == -np.inf
    assert_allclose(risk.PlugIn(lambda law: law.rate, Mixed)([1.0, 3.0]).value, 0.5)
