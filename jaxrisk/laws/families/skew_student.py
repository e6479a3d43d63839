"""Student's t law with a scale of its own on each side."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.core.pytree import replace, unchecked
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.numerics.special.functions import student_log_constant, student_log_density, student_tails
from jaxrisk.numerics.sums import Moments


def mean_size(df: Array) -> Array:
    """E |T|, for df > 1."""
    return 2 * df / (df - 1) * jnp.exp(student_log_constant(df))


class SkewStudentT(Law):
    """Losses loc + scale·(1 + skew)·|T| with probability (1 + skew)/2, and else loc − scale·(1 − skew)·|T|.

    T has `df` degrees of freedom, and a skew of zero gives `StudentT`. Moved to mean zero and unit variance, it is
    Hansen's law with η = df and λ = skew.

    Args:
        df: the degrees of freedom; positive.
        skew: between −1 and 1. A positive one lengthens the tail of the losses.
        loc: the mode; positive is a loss.
        scale: positive.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jaxrisk as risk
    >>> law = risk.SkewStudentT(4.0, 0.2)
    >>> print(f"{law.sf(0.0):.1f} {law.mean():.1f} {law.quantile(0.99):.3f}")
    0.6 0.4 4.753

    Reference:
        Hansen (1994), Autoregressive conditional density estimation.
    """

    constraints = {"df": "positive", "skew": (-1, 1), "loc": "location", "scale": "scale"}
    fit_ceilings = {"df": 1e6}
    df: Array
    skew: Array
    loc: Array
    scale: Array

    def __init__(self, df: ArrayLike, skew: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        super().__init__(df=df, skew=skew, loc=loc, scale=scale)

    def _side_scale(self, upper: Array) -> Array:
        """The factor on the scale above the mode, where `upper`, and else below it."""
        return jnp.where(upper, 1 + self.skew, 1 - self.skew)

    def _unskewed(self) -> StudentT:
        return unchecked(StudentT, df=self.df, loc=jnp.zeros_like(self.loc), scale=jnp.ones_like(self.scale))

    def log_prob(self, x: Array) -> Array:
        deviation = (x - self.loc) / self._side_scale(x > self.loc)
        return student_log_density(self.df, deviation, self.scale)

    def mean(self) -> Array:
        finite = self.df > 1
        mean = self.loc + 2 * self.scale * self.skew * mean_size(jnp.where(finite, self.df, 2))
        return jnp.where(finite, mean, jnp.nan)

    def variance(self) -> Array:
        return self.central_moments_of((2,))[0]

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        upper = x > self.loc
        side_scale = self._side_scale(upper)
        below, above = student_tails(self.df, (x - self.loc) / (self.scale * side_scale))
        beyond = side_scale * jnp.where(upper, above, below)  # the probability further from the mode than x
        return jnp.where(upper, 1 - beyond, beyond), jnp.where(upper, beyond, 1 - beyond)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        upper = tail < (1 + self.skew) / 2
        unskewed_tail = jnp.where(upper, tail, p) / self._side_scale(upper)
        distance = self._unskewed().quantile_at(1 - unskewed_tail, unskewed_tail)
        return self.loc + self.scale * jnp.where(upper, 1 + self.skew, self.skew - 1) * distance

    def expected_excess(self, threshold: Array) -> Array:
        upper = threshold > self.loc
        side_scale = self._side_scale(upper)
        distance = jnp.where(upper, threshold - self.loc, self.loc - threshold) / (self.scale * side_scale)
        # Above the mode this is the excess. Below it, it is the deficit, and excess = deficit + mean − threshold.
        one_sided = self.scale * side_scale**2 * self._unskewed().expected_excess(distance)
        return one_sided + jnp.where(upper | (self.df <= 1), 0, self.mean() - threshold)

    def expected_deficit(self, threshold: Array) -> Array:
        return replace(self, loc=-self.loc, skew=-self.skew).expected_excess(-threshold)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        return self._unskewed().centred_cumulant(centre)

    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        def moment(k: int) -> Array:
            df = jnp.where(self.df > k, self.df, k + 1)
            absolute = [jnp.ones_like(df), mean_size(df)]  # E |T|ʲ
            for j in range(2, k + 1):
                absolute.append(absolute[j - 2] * (j - 1) * df / (df - j))
            raw = [  # the moments about the mode, at unit scale
                value * ((1 + self.skew) ** (j + 1) - (self.skew - 1) ** (j + 1)) / 2
                for j, value in enumerate(absolute)
            ]
            central = sum(math.comb(k, j) * raw[j] * (-raw[1]) ** (k - j) for j in range(k + 1))
            return jnp.where(self.df > k, central * self.scale**k, jnp.inf)

        return [moment(k) for k in orders]

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        fixed = lax.stop_gradient(self)
        upper = stream.child(0).uniform(shape, self.df.dtype) < (1 + fixed.skew) / 2
        distance = jnp.abs(stream.child(1).student(fixed.df, shape))
        draws = fixed.loc + fixed.scale * jnp.where(upper, 1 + fixed.skew, fixed.skew - 1) * distance
        return implicit_root(draws, lambda x, law: law.cdf(x), self)  # the choice of a side has no derivative

    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array]:
        return StudentT.fit_start(sample) | {"skew": jnp.zeros_like(sample.sd)}
