"""Student's t law."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.core.pytree import replace
from jaxrisk.laws.families.normal import normal_quantile
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.numerics.special.elementary import exprel
from jaxrisk.numerics.special.functions import student_log_density, student_tails
from jaxrisk.numerics.sums import Moments


def _infinite_cumulant(like: Array, theta: Array) -> Array:
    """log E e^(θX) under two power tails: infinite unless θ is zero. `like` gives the batch's shape."""
    return jnp.where(theta + 0 * like == 0, 0, jnp.inf).astype(theta.dtype)


class StudentT(Law):
    """Losses loc + scale·T, where T has `df` degrees of freedom. The variance is scale²·df/(df − 2).

    The cdf and the quantile differentiate in all three parameters.

    Args:
        df: the degrees of freedom; positive, and not necessarily whole.
        loc: the centre; positive is a loss.
        scale: positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> print(f"{risk.StudentT(4.0, 0.0, 1.0).quantile(0.99):.4f}")
    3.7469

    Reference:
        Johnson, Kotz and Balakrishnan (1995), Continuous Univariate Distributions, volume 2.
    """

    constraints = {"df": "positive", "loc": "location", "scale": "scale"}
    matched_orders = (1, 2, 4)  # the third moment says nothing about a symmetric law
    fit_ceilings = {"df": 1e6}  # on the way to the normal law
    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(df=df, loc=loc, scale=scale)

    def log_prob(self, x: Array) -> Array:
        return student_log_density(self.df, x - self.loc, self.scale)

    def mean(self) -> Array:
        return jnp.where(self.df > 1, self.loc, jnp.nan)

    def variance(self) -> Array:
        return self.central_moments_of((2,))[0]

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        return student_tails(self.df, (x - self.loc) / self.scale)

    def quantile_guess(self, p: Array, tail: Array) -> Array:
        # Inverts the approximation z² ≈ df·log(1 + t²/df), with a correction for small df.
        z = normal_quantile(p, tail)
        largest = float(jnp.finfo(z.dtype).max)
        return jnp.clip(z * jnp.sqrt(exprel((z * z + 1) / self.df)), -largest, largest)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        # Solved at unit scale, where no offset costs digits.
        unit = replace(self, loc=jnp.zeros((), p.dtype), scale=jnp.ones((), p.dtype))
        return self.loc + self.scale * Law.quantile_at(unit, p, tail)

    def expected_excess(self, threshold: Array) -> Array:
        finite = self.df > 1
        t = (threshold - self.loc) / self.scale
        df = jnp.where(finite, self.df, 2)
        excess = (df + t * t) / (df - 1) * jnp.exp(student_log_density(df, t)) - t * student_tails(df, t)[1]
        return jnp.where(finite, self.scale * excess, jnp.inf)

    def expected_deficit(self, threshold: Array) -> Array:
        return replace(self, loc=-self.loc).expected_excess(-threshold)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return Partial(_infinite_cumulant, self.df + self.loc + self.scale)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        def moment(k: int) -> Array:
            df = jnp.where(self.df > k, self.df, k + 1)
            product = math.prod((j - 1) * df / (df - j) for j in range(2, k + 1, 2))
            is_even = 1 - k % 2  # an odd moment is zero, if it exists
            return jnp.where(self.df > k, is_even * product * self.scale**k, jnp.inf)

        return [moment(k) for k in orders]

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return self.loc + self.scale * stream.student(self.df, shape)

    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array]:
        excess_kurtosis = sample.higher[1] - 3
        df = jnp.where(excess_kurtosis > 0, 4 + 6 / excess_kurtosis, jnp.nan)
        return {"df": df, "loc": sample.mean, "scale": sample.sd * jnp.sqrt(1 - 2 / df)}

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        return {"df": jnp.full_like(sample.sd, 5), "loc": sample.mean, "scale": 0.7 * sample.sd}
