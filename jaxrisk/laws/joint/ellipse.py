"""What the normal and the t law of several factors share: their matrix, its root, and their density."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced
from jaxrisk.data.constraints import checked
from jaxrisk.data.labels import by_name, is_pandas
from jaxrisk.numerics import dense, matrices
from jaxrisk.numerics.special.elementary import log1p
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI, stirling_error

_SLACK = 4e-6  # of the largest eigenvalue: what rounding to float32 may cost a matrix of correlations


def labels_of(matrix: Any) -> tuple[Any, ...] | None:
    return tuple(matrix.columns) if is_pandas(matrix) and matrix.ndim == 2 else None


def _in_units(matrix: Any, xp: Any) -> tuple[Any, Any]:
    """The square roots of the diagonal, with one for a constant factor; and the matrix in those units."""
    variances = xp.diagonal(matrix, axis1=-2, axis2=-1)
    sd = xp.sqrt(xp.where(variances != 0, xp.abs(variances), 1))
    return sd, matrix / sd[..., :, None] / sd[..., None, :]


def _factorises(matrices: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def checked_matrix(given: Any, name: str) -> Array:
    """Symmetric and positive semidefinite on its last two axes. A traced one is checked where it is used."""
    matrix = checked(by_name(given, labels_of(given), name) if is_pandas(given) else given, name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise ValueError(f"{name} must be a square matrix, of shape (factors, factors); got {matrix.shape}")
    if is_traced(matrix):
        return matrix
    unit = _in_units(np.asarray(matrix, float), np)[1]
    if (gaps := np.abs(unit - unit.swapaxes(-1, -2))).max() > _SLACK:
        *_, i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ValueError(f"{name} must be symmetric, but its entries ({i}, {j}) and ({j}, {i}) differ")
    if not _factorises(unit):
        values = np.linalg.eigvalsh(unit)
        if np.any(values[..., 0] < -_SLACK * values[..., -1]):
            raise ValueError(
                f"{name} is not positive semidefinite: as correlations it has the eigenvalue {values.min():.3g}, so "
                "some portfolio would have a negative variance. That can come from rounded entries, or from pairs "
                "estimated on different days; estimate it from the days that all factors share"
            )
    return matrix


def require_regular(matrix: Array, name: str) -> None:
    if not is_traced(matrix):
        unit = _in_units(np.asarray(matrix, float), np)[1]
        if not _factorises(unit - 8 * len(unit.T) ** 0.5 * np.finfo(matrix.dtype).eps * np.eye(unit.shape[-1])):
            raise ValueError(f"{name} is singular, so the law has no density; it can be sampled all the same")


def is_symmetric(matrix: Array) -> Array:
    unit = _in_units(matrix, jnp)[1]
    return (jnp.abs(unit - unit.swapaxes(-1, -2)) <= _SLACK).all((-1, -2))


def root_of(matrix: Array) -> Array:
    """R with R·Rᵀ = matrix; NaN unless that is symmetric and positive semidefinite."""
    sd, unit = _in_units(matrix, jnp)
    root, values = dense.symmetric_root(unit)
    slack = jnp.maximum(_SLACK * values[-1], dense.rounding_of(values))
    return jnp.where((values[0] >= -slack) & is_symmetric(matrix), sd[:, None] * root, jnp.nan)


def distances(matrix: Array, centred: Array) -> tuple[Array, Array]:
    """xᵀ·matrix⁻¹·x for each column x of `centred`, and log det matrix."""
    root = matrices.cholesky(jnp.where(is_symmetric(matrix), (matrix + matrix.T) / 2, jnp.nan))
    white = dense.matmul(matrices.invert_lower(root), centred)
    return (white * white).sum(0), 2 * jnp.log(jnp.diagonal(root)).sum()


def log_density_at(df: Array | None, distance: Array, log_determinant: Array, factors: int) -> Array:
    """Of the normal law, or with `df` of the t law, from what `distances` gives."""
    constant = -factors * LOG_ROOT_TWO_PI - log_determinant / 2
    if df is None:
        return constant - distance / 2
    # The ratio of gamma functions by Stirling's series, which does not cancel at large df.
    upper, lower = stirling_error(jnp.stack([df + factors, df]) / 2)
    constant += (df + factors - 1) / 2 * jnp.log1p(factors / df) - factors / 2 + upper - lower
    return constant - (df + factors) / 2 * log1p(distance / df)
