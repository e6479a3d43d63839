"""Small dense matrices in plain array operations. Batched LAPACK calls can hang on a CPU, and are slow at this size.

The matrix axes come first, and any further axes are a batch.

Reference:
    Golub and Van Loan (2013), Matrix Computations, chapters 3 and 4.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.lanes import leading

State = TypeVar("State")


def _sweep(size: int, step: Callable[[Array, State], State], state: State) -> State:
    """One step of an elimination for each column."""
    return lax.fori_loop(0, size, step, state, unroll=size <= 3)


def identity(like: Array) -> Array:
    return jnp.eye(len(like), dtype=like.dtype).reshape(like.shape[:2] + (1,) * (like.ndim - 2))


def diagonal(matrix: Array) -> Array:
    return jnp.where(identity(matrix) > 0, matrix, 0).sum(axis=1)


def outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None]


def times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)


def product(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[None]).sum(axis=1)


def sandwich(bread: Array, filling: Array) -> Array:
    """bread · filling · breadᵀ."""
    return product(product(bread, filling), bread.swapaxes(0, 1))


def cholesky(matrix: Array, repair: bool = False) -> Array:
    """The lower factor, with NaN if the matrix is not positive definite.

    With `repair`, each pivot is made positive instead, which turns a Newton step into a descent direction.
    """
    rows = leading(jnp.arange(len(matrix)), matrix[0, 0])
    floor = jnp.finfo(matrix.dtype).eps * jnp.abs(diagonal(matrix)) + jnp.finfo(matrix.dtype).tiny ** 0.5

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = state
        pivot = jnp.maximum(jnp.abs(rest[j, j]), floor[j]) if repair else jnp.where(rest[j, j] > 0, rest[j, j], jnp.nan)
        column = jnp.where(rows > j, rest[j], jnp.where(rows == j, pivot[None], 0)) * lax.rsqrt(pivot)[None]
        return rest - outer(column, column), jnp.where(rows[None] == j, column[:, None], factor)

    return _sweep(len(matrix), eliminate, (matrix, jnp.zeros_like(matrix)))[1]


def invert_lower(factor: Array) -> Array:
    """The inverse of a lower triangular matrix, by forward substitution."""
    rows = leading(jnp.arange(len(factor)), factor[0])

    def eliminate(j: Array, inverse: Array) -> Array:
        row = inverse[j] / factor[j, j][None]
        return jnp.where(rows == j, row[None], inverse - outer(factor[:, j], row))

    return _sweep(len(factor), eliminate, jnp.broadcast_to(identity(factor), factor.shape))


def invert(matrix: Array, repair: bool = False) -> Array:
    """The inverse of a positive definite matrix; see `cholesky`."""
    root = invert_lower(cholesky(matrix, repair))
    return product(root.swapaxes(0, 1), root)


def solve(matrix: Array, vector: Array) -> Array:
    """For a positive definite matrix."""
    return times(invert(matrix), vector)


def determinant(matrix: Array) -> Array:
    """Of any square matrix, by Gaussian elimination with partial pivoting."""
    rows = leading(jnp.arange(len(matrix)), matrix[0, 0])

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, total = state
        best = jnp.argmax(jnp.where(rows >= j, jnp.abs(rest[:, j]), -1), axis=0).astype(rows.dtype)
        chosen = (rows == best[None])[:, None]
        row = jnp.where(chosen, rest, 0).sum(0)
        rest = jnp.where(chosen, rest[j][None], rest)
        rest -= outer(rest[:, j] / jnp.where(row[j] == 0, 1, row[j])[None], row)
        return rest, total * jnp.where(best == j, row[j], -row[j])  # an exchange of rows changes the sign

    return _sweep(len(matrix), eliminate, (matrix, jnp.ones_like(matrix[0, 0])))[1]


def determinant_and_distance(covariance: Array, shock: Array) -> tuple[Array, Array]:
    """det H and shockᵀH⁻¹shock for a positive definite H, by Gaussian elimination, which is unrolled."""
    determinant = jnp.ones_like(shock[0])
    distance = jnp.zeros_like(shock[0])
    for _ in range(len(shock)):
        pivot, column = covariance[0, 0], covariance[1:, 0]
        inverse = 1 / pivot
        ratios = column * inverse
        determinant = determinant * pivot
        distance = distance + shock[0] ** 2 * inverse
        covariance = covariance[1:, 1:] - outer(ratios, column)  # the Schur complement
        shock = shock[1:] - ratios * shock[0]
    return determinant, distance


def solve_any(matrix: Array, vector: Array) -> Array:
    """By Cramer's rule, for a matrix that need be neither symmetric nor definite. There is no batch."""
    unit = lax.stop_gradient(jnp.abs(matrix).max(1))
    matrix, vector = matrix / unit[:, None], vector / unit
    eye = identity(matrix)
    # Entry (i, j) of the adjugate is the determinant with the j-th unit vector as the i-th column.
    adjugate = determinant(jnp.where(eye[None, :, :, None] > 0, eye[:, None, None, :], matrix[:, :, None, None]))
    return times(adjugate / determinant(matrix), vector)


def bordered(matrix: Array, column: Array, row: Array) -> Array:
    """With a further column and row, which meet in a zero."""
    last = jnp.concatenate([row, jnp.zeros_like(row[:1])])
    return jnp.concatenate([jnp.concatenate([matrix, column[:, None]], 1), last[None]])


def is_covariance(matrices: np.ndarray) -> bool:
    """Whether host matrices, on the last two axes, are symmetric and positive semi-definite up to printed digits."""
    sd = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1), dtype=float)) + 1e-150
    correlations = matrices / (sd[..., :, None] * sd[..., None, :])
    return bool(
        np.isfinite(correlations).all()
        and np.abs(correlations - correlations.swapaxes(-1, -2)).max() < 1e-3
        and np.linalg.eigvalsh(correlations).min() > -1e-3
    )
