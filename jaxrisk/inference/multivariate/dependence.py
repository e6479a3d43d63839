"""Maximum likelihood for a normal or t law of several factors, or for its copula, by fixed-point iteration.

Each iteration improves the centre and the matrix at the current degrees of freedom: by an EM step for the law, and by
Fisher scoring for the copula. It then takes a damped BHHH step in 1/df, which is Newton's step with the sum of the
squared scores in place of the curvature.

Berndt, Hall, Hall and Hausman (1974), Estimation and inference in nonlinear structural models.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxrisk.core.pytree import replace
from jaxrisk.data.sample import Sample
from jaxrisk.laws.joint.copula import log_copula_density
from jaxrisk.laws.joint.ellipse import distances, log_density_at
from jaxrisk.laws.joint.scores import Levels, scores_at
from jaxrisk.numerics import matrices
from jaxrisk.numerics.dense import inverse, matmul

LEAST_DF, MOST_DF = 0.5, 1000.0
_FIRST_DF = 8.0
_MOST_STEPS = 1000

Aux = TypeVar("Aux")


class Shape(NamedTuple):
    """The parameters of an elliptical law or its copula, with 0, 1 and 2 axes. `df` is None for the normal law."""

    df: Array | None
    loc: Array
    matrix: Array


def scatter(rows: Array, weights: Array) -> Array:
    """Σ weights·x·xᵀ over the columns x of `rows`."""
    product = matmul(rows * weights[None], rows.T)
    return (product + product.T) / 2


def as_correlation(matrix: Array) -> Array:
    unit = lax.rsqrt(jnp.diagonal(matrix))
    return jnp.where(matrices.identity(matrix) > 0, 1, matrix * (unit[:, None] * unit[None]))


def is_regular(matrix: Array) -> Array:
    """Whether the matrix is clearly positive definite, so that no factor is a combination of the others."""
    unexplained = jnp.diagonal(matrices.cholesky(matrix)) ** 2 / jnp.diagonal(matrix)
    return (unexplained > jnp.finfo(matrix.dtype).eps ** 0.75).all()


def _em_weights(df: Array | None, distance: Array, factors: int) -> Array:
    """The E step: each day's weight in the centre and the scatter, which under a t law falls with its distance."""
    if df is None:
        return jnp.ones_like(distance)
    return (df + factors) / (df + distance)


class _Iteration(NamedTuple):
    steps: Array
    change: Array  # the largest in any parameter during the last step, with the factors standardised
    shape: Shape
    df_step: Array  # the last one in 1/df, before damping
    damping: Array


def _step_in_df(df: Array, scores: Array, shares: Array, state: _Iteration) -> tuple[Array, Array, Array]:
    """The next df, the step in 1/df that was taken before damping, and the next damping."""
    step = (shares * scores).sum() / (shares * scores**2).sum()
    has_overshot = step * state.df_step < -0.5 * state.df_step**2
    damping = jnp.where(has_overshot, state.damping / 2, jnp.minimum(1.2 * state.damping, 1))
    inverse_df = 1 / df + jnp.clip(damping * step, -0.1 - 0.3 / df, 0.1 + 0.3 / df)
    next_df = jnp.where(inverse_df > 1 / MOST_DF, jnp.maximum(1 / inverse_df, LEAST_DF), MOST_DF)
    return next_df, (1 / next_df - 1 / df) / damping, damping


def _maximise(
    step: Callable[[Shape], tuple[Shape, Array | None]], first: Shape, shares: Array, tolerance: float = 0
) -> tuple[Shape, Array]:
    """Iterate until no parameter changes by more than the tolerance. Gives the parameters, and whether they converged.

    `step` improves the centre and the matrix, and gives each day's score in 1/df if that is to be fitted too. `shares`
    are the days' weights, which sum to one.
    """
    tolerance = max(tolerance, float(jnp.finfo(shares.dtype).eps) ** 0.6)

    def goes_on(state: _Iteration) -> Array:
        return (state.steps < _MOST_STEPS) & (state.change > tolerance)

    def advance(state: _Iteration) -> _Iteration:
        before = state.shape
        after, scores = step(before)
        unit = lax.rsqrt(jnp.diagonal(after.matrix))
        df_step, damping = state.df_step, state.damping
        if scores is not None and before.df is not None:
            df, df_step, damping = _step_in_df(before.df, scores, shares, state)
            after = replace(after, df=df)
        loc_change = (after.loc - before.loc) * unit
        matrix_change = (after.matrix - before.matrix) * unit[:, None] * unit[None]
        return _Iteration(
            steps=state.steps + 1,
            change=jnp.stack([jnp.abs(change).max() for change in (loc_change, matrix_change, df_step)]).max(),
            shape=after,
            df_step=df_step,
            damping=damping,
        )

    one = jnp.ones((), shares.dtype)
    start = _Iteration(steps=jnp.int32(0), change=one, shape=first, df_step=0 * one, damping=one)
    last = lax.while_loop(goes_on, advance, start)
    return last.shape, last.change <= tolerance


def _with_scores(
    log_densities: Callable[[Array | None], tuple[Array, Aux]], df: Array | None, fits_df: bool
) -> tuple[Array | None, Aux]:
    """Each day's score in 1/df, or None if that is not fitted; and the second result of `log_densities`."""
    if df is None or not fits_df:
        return None, log_densities(df)[1]
    _, scores, aux = jax.jvp(log_densities, (df,), (-(df**2),), has_aux=True)  # d(df)/d(1/df) = −df²
    return scores, aux


def first_df(fixed: Mapping[str, Array], dtype: DTypeLike) -> Array:
    """The degrees of freedom at which a search starts."""
    return fixed["df"] if "df" in fixed else jnp.asarray(_FIRST_DF, dtype)


def maximise_ellipse(sample: Sample, df: Array | None, fits_df: bool, loc: Array | None) -> tuple[Shape, Array]:
    """Fit a normal or t law by the parameter-expanded EM algorithm. A `loc` that is given is held.

    The centre and the scatter are weighted means. Dividing the scatter by the sum of the weights, and not by the number
    of days, leaves the fixed point as it is and reaches it faster.

    Kent, Tyler and Vardi (1994), A curious likelihood identity for the multivariate t-distribution.
    """
    x = sample.values.T
    shares = sample.weights / sample.size
    origin = matmul(x, shares) if loc is None else loc
    x -= origin[:, None]

    def step(shape: Shape) -> tuple[Shape, Array | None]:
        def log_densities(df: Array | None) -> tuple[Array, None]:
            return log_density_at(df, distance, log_determinant, len(x)), None

        distance, log_determinant = distances(shape.matrix, x - shape.loc[:, None])
        scores, _ = _with_scores(log_densities, shape.df, fits_df)
        weights = shares * _em_weights(shape.df, distance, len(x))
        centre = matmul(x, weights / weights.sum()) if loc is None else shape.loc
        return Shape(shape.df, centre, scatter(x - centre[:, None], weights / weights.sum())), scores

    first = Shape(df, jnp.zeros_like(origin), scatter(x, shares))
    if df is None:  # the sample's mean and covariance are the normal law's maximum
        shape, converged = first, jnp.bool_(True)
    else:
        shape, converged = _maximise(step, first, shares)
    return replace(shape, loc=origin + shape.loc), converged


def maximise_copula(
    levels: Levels, shares: Array, df: Array | None, fits_df: bool, tolerance: float = 0
) -> tuple[Shape, Array]:
    """Fit a Gaussian or t copula to the factors' `levels`, of shape (factors, days).

    The correlation R moves by Fisher scoring, under the constraint that its diagonal is one.
    """

    def step(shape: Shape) -> tuple[Shape, Array | None]:
        correlation = shape.matrix

        def log_densities(df: Array | None) -> tuple[Array, Array]:
            y = scores_at(df, levels)  # the quantiles of the normal or t law
            return log_copula_density(df, correlation, y), y

        scores, y = _with_scores(log_densities, shape.df, fits_df)
        target = scatter(y, shares * _em_weights(shape.df, distances(correlation, y)[0], len(y)))
        # At the maximum that scatter is R + R·D·R, where the diagonal D holds the constraint's Lagrange multipliers.
        multipliers = matmul(inverse(correlation * correlation), jnp.diagonal(target) - 1)
        move = (target - scatter(correlation, multipliers) - correlation) / jnp.maximum(jnp.diagonal(target).max(), 1)
        # No eigenvalue may fall by more than half, or the matrix could cease to be positive definite.
        relative = matmul(inverse(correlation), move)
        size = jnp.sqrt(jnp.abs((relative * relative.T).sum()))
        return replace(shape, matrix=as_correlation(correlation + move / jnp.maximum(2 * size, 1))), scores

    normal_scores = scores_at(None, levels)
    first = Shape(df, jnp.zeros_like(normal_scores[:, 0]), as_correlation(scatter(normal_scores, shares)))
    return _maximise(step, first, shares, tolerance)
