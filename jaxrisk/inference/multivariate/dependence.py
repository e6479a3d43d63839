"""The maximum of the likelihood of a normal or t law of several factors, or of its copula, by fixed-point steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import replace
from jaxrisk.data.sample import Sample
from jaxrisk.laws.joint.copula import log_copula_density
from jaxrisk.laws.joint.ellipse import distances, log_density_at
from jaxrisk.laws.joint.scores import Levels, scores_at
from jaxrisk.numerics import matrices
from jaxrisk.numerics.dense import inverse, matmul

LEAST_DF, MOST_DF = 0.5, 1000.0
_FIRST_DF, _MOST_STEPS = 8.0, 1000


class Shape(NamedTuple):
    """`df` is None for the normal law."""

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
    """Whether no factor is a combination of the others."""
    unexplained = jnp.diagonal(matrices.cholesky(matrix)) ** 2 / jnp.diagonal(matrix)
    return (unexplained > jnp.finfo(matrix.dtype).eps ** 0.75).all()


def _pull(df: Array | None, distance: Array, factors: int) -> Array:
    """A day's weight in the centre and the scatter, which under a t law falls with its distance."""
    return jnp.ones_like(distance) if df is None else (df + factors) / (df + distance)


def _climb(
    step: Callable[[Shape], tuple[Shape, Array | None]], first: Shape, shares: Array, tolerance: float = 0
) -> tuple[Shape, Array]:
    """`step` improves the centre and the matrix, and gives each day's score in 1/df if that is to be fitted too."""
    tolerance = max(tolerance, float(jnp.finfo(shares.dtype).eps) ** 0.6)

    def turn(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, before, last_move, damping = state
        after, scores = step(before)
        unit, move = lax.rsqrt(jnp.diagonal(after.matrix)), last_move
        if scores is not None and before.df is not None:
            # Berndt, Hall, Hall and Hausman's step, shortened whenever it has overshot.
            move = (shares * scores).sum() / (shares * scores**2).sum()
            damping = jnp.where(move * last_move < -0.5 * last_move**2, damping / 2, jnp.minimum(1.2 * damping, 1))
            inverse_df = 1 / before.df + jnp.clip(damping * move, -0.1 - 0.3 / before.df, 0.1 + 0.3 / before.df)
            df = jnp.where(inverse_df > 1 / MOST_DF, jnp.maximum(1 / inverse_df, LEAST_DF), MOST_DF)
            after, move = replace(after, df=df), (1 / df - 1 / before.df) / damping
        changes = (after.loc - before.loc) * unit, (after.matrix - before.matrix) * unit[:, None] * unit[None], move
        return count + 1, jnp.stack([jnp.abs(change).max() for change in changes]).max(), after, move, damping

    one = jnp.ones((), shares.dtype)
    state = lax.while_loop(
        lambda s: (s[0] < _MOST_STEPS) & (s[1] > tolerance), turn, (jnp.int32(0), one, first, 0 * one, one)
    )
    return state[2], state[1] <= tolerance


def _with_scores(densities: Callable[[Array], tuple[Array, Any]], df: Any, fits_df: bool) -> tuple[Array | None, Any]:
    """Each day's derivative in 1/df, and whatever else `densities` gives."""
    return jax.jvp(densities, (df,), (-(df**2),), has_aux=True)[1:] if fits_df else (None, densities(df)[1])


def first_df(fixed: dict[str, Any], dtype: Any) -> Array | None:
    return fixed["df"] if "df" in fixed else jnp.asarray(_FIRST_DF, dtype)


def maximise_ellipse(sample: Sample, df: Array | None, fits_df: bool, loc: Array | None) -> tuple[Shape, Array]:
    """By the EM algorithm, expanded as by Kent, Tyler and Vardi (1994). A `loc` that is given is held."""
    x, shares = sample.values.T, sample.weights / sample.size
    origin = matmul(x, shares) if loc is None else loc
    x -= origin[:, None]

    def step(shape: Shape) -> tuple[Shape, Array | None]:
        distance, log_determinant = distances(shape.matrix, x - shape.loc[:, None])
        scores = _with_scores(
            lambda df: (log_density_at(df, distance, log_determinant, len(x)), None), shape.df, fits_df
        )[0]
        pull = shares * _pull(shape.df, distance, len(x))
        centre = matmul(x, pull / pull.sum()) if loc is None else shape.loc
        return Shape(shape.df, centre, scatter(x - centre[:, None], pull / pull.sum())), scores

    first = Shape(df, jnp.zeros_like(origin), scatter(x, shares))
    found, converged = (first, jnp.bool_(True)) if df is None else _climb(step, first, shares)
    return replace(found, loc=origin + found.loc), converged


def maximise_copula(
    levels: Levels, shares: Array, df: Array | None, fits_df: bool, tolerance: float = 0
) -> tuple[Shape, Array]:
    """From each factor's `levels`, of shape (factors, days). The correlation moves by Fisher's scoring."""

    def step(shape: Shape) -> tuple[Shape, Array | None]:
        def densities(df: Array) -> tuple[Array, Array]:
            y = scores_at(df, levels)
            return log_copula_density(df, now, y), y

        now = shape.matrix
        scores, y = _with_scores(densities, shape.df, fits_df)
        wanted = scatter(y, shares * _pull(shape.df, distances(now, y)[0], len(y)))
        # At the maximum the scatter is R + R·D·R, where the diagonal D prices the ones on the diagonal of R.
        prices = matmul(inverse(now * now), jnp.diagonal(wanted) - 1)
        move = (wanted - scatter(now, prices) - now) / jnp.maximum(jnp.diagonal(wanted).max(), 1)
        # No eigenvalue may fall by more than half, or the matrix could cease to be positive definite.
        relative = matmul(inverse(now), move)
        size = jnp.sqrt(jnp.abs((relative * relative.T).sum()))
        return replace(shape, matrix=as_correlation(now + move / jnp.maximum(2 * size, 1))), scores

    normal = scores_at(None, levels)
    return _climb(
        step, Shape(df, jnp.zeros_like(normal[:, 0]), as_correlation(scatter(normal, shares))), shares, tolerance
    )
