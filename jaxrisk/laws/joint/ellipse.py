"""What the normal and the t law of several factors share: their matrix, its root, and their density."""

from collections.abc import Hashable
from types import ModuleType
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import Data
from jaxrisk.data.constraints import checked
from jaxrisk.data.labels import by_name, is_pandas
from jaxrisk.numerics import dense, matrices
from jaxrisk.numerics.special.elementary import log1p, sqrt_or_zero
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI, stirling_error

Matrix = TypeVar("Matrix", Array, np.ndarray)

_SLACK = 4e-6  # of the largest eigenvalue: what rounding to float32 may cost a matrix of correlations


def labels_of(matrix: object) -> tuple[Hashable, ...] | None:
    """The names of a DataFrame's columns, or of a Series' entries; None for anything else."""
    if is_pandas(matrix) and matrix.ndim == 1:
        return tuple(matrix.index)
    if is_pandas(matrix) and matrix.ndim == 2:
        return tuple(matrix.columns)
    return None


def _standardised(matrix: Matrix, xp: ModuleType) -> tuple[Matrix, Matrix]:
    """The standard deviations, with one for a constant factor; and the matrix in those units."""
    variances = xp.diagonal(matrix, axis1=-2, axis2=-1)
    sd = xp.sqrt(xp.where(variances != 0, xp.abs(variances), 1))
    return sd, matrix / sd[..., :, None] / sd[..., None, :]


def _has_cholesky(matrices: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def checked_matrix(given: Data, name: str) -> Array:
    """Symmetric and positive semidefinite on its last two axes. A traced one is checked where it is used."""
    if is_pandas(given):
        given = by_name(given, labels_of(given), name)  # the rows in the columns' order
    matrix = checked(given, name)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or not matrix.shape[-1]:
        raise ValueError(f"{name} must be a square matrix, of shape (factors, factors); got {matrix.shape}")
    if is_traced(matrix):
        return matrix
    _, correlations = _standardised(np.asarray(matrix, float), np)
    gaps = np.abs(correlations - correlations.swapaxes(-1, -2))
    if gaps.max() > _SLACK:
        *_, i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ValueError(f"{name} must be symmetric, but its entries ({i}, {j}) and ({j}, {i}) differ")
    if not _has_cholesky(correlations):
        eigenvalues = np.linalg.eigvalsh(correlations)
        if np.any(eigenvalues[..., 0] < -_SLACK * eigenvalues[..., -1]):
            raise ValueError(
                f"{name} is not positive semidefinite: as correlations it has the eigenvalue {eigenvalues.min():.3g}, "
                "so some portfolio would have a negative variance. That can come from rounded entries, or from pairs "
                "estimated on different days; estimate it from the days that all factors share"
            )
    return matrix


def require_regular(matrix: Array, name: str, is_diagonal: bool = False) -> None:
    """Raise if the matrix is singular to within rounding. A traced one cannot be checked."""
    if is_traced(matrix):
        return
    on_host = np.asarray(matrix, float)
    _, correlations = _standardised(on_host[..., None, None] if is_diagonal else on_host, np)
    factors = correlations.shape[-1]
    rounding = 8 * factors**0.5 * np.finfo(matrix.dtype).eps
    if not _has_cholesky(correlations - rounding * np.eye(factors)):
        raise ValueError(f"{name} is singular, so the law has no density; it can be sampled all the same")


def is_symmetric(matrix: Array) -> Array:
    _, correlations = _standardised(matrix, jnp)
    return (jnp.abs(correlations - correlations.swapaxes(-1, -2)) <= _SLACK).all((-1, -2))


def root_of(matrix: Array) -> Array:
    """R with R·Rᵀ = matrix; NaN unless that is symmetric and positive semidefinite. A vector is a diagonal."""
    if matrix.ndim == 1:
        return jnp.where((matrix >= 0).all(), sqrt_or_zero(matrix), jnp.nan)
    sd, correlations = _standardised(matrix, jnp)
    root, eigenvalues = dense.symmetric_root(correlations)
    slack = jnp.maximum(_SLACK * eigenvalues[-1], dense.rounding_of(eigenvalues))
    return jnp.where((eigenvalues[0] >= -slack) & is_symmetric(matrix), sd[:, None] * root, jnp.nan)


def distances(matrix: Array, centred: Array) -> tuple[Array, Array]:
    """The squared Mahalanobis distance xᵀ·matrix⁻¹·x of each column x of `centred`, and log det matrix."""
    if matrix.ndim == 1:  # its diagonal
        return (centred**2 / matrix[:, None]).sum(0), jnp.log(matrix).sum()
    root = matrices.cholesky(jnp.where(is_symmetric(matrix), (matrix + matrix.T) / 2, jnp.nan))
    whitened = dense.matmul(matrices.invert_lower(root), centred)
    return (whitened * whitened).sum(0), 2 * jnp.log(jnp.diagonal(root)).sum()


def log_density_at(df: Array | None, distance: Array, log_determinant: Array, factors: int) -> Array:
    """Of the normal law, or with `df` of the t law, from what `distances` gives."""
    constant = -factors * LOG_ROOT_TWO_PI - log_determinant / 2
    if df is None:
        return constant - distance / 2
    # The ratio of gamma functions by Stirling's series, which does not cancel at large df.
    upper, lower = stirling_error(jnp.stack([df + factors, df]) / 2)
    constant += (df + factors - 1) / 2 * jnp.log1p(factors / df) - factors / 2 + upper - lower
    return constant - (df + factors) / 2 * log1p(distance / df)
