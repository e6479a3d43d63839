"""Factorisations of matrices of any size. Batched LAPACK calls can hang on a CPU, so a batch goes one at a time."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core import platform

Operand = TypeVar("Operand")
Result = TypeVar("Result")


def matmul(left: Array, right: Array) -> Array:
    """In full precision, which an accelerator does not use unless asked."""
    return jnp.matmul(left, right, precision="highest")


def _one_at_a_time(fn: Callable[[Operand], Result], matrix: Operand) -> Result:
    sequential = jax.custom_batching.sequential_vmap(fn) if platform.is_cpu() else fn
    return sequential(lax.stop_gradient(matrix))


def eigen(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns. They have no derivative."""
    values, vectors = _one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)), matrix)
    return values, vectors


def orthonormal(columns: Array) -> Array:
    """As many orthonormal columns, whose span holds these. They have no derivative."""
    return _one_at_a_time(lambda columns: jnp.linalg.qr(columns)[0], columns)


def solver_of(matrix: Array) -> Callable[[Array], Array]:
    """b ↦ matrix⁻¹·b for a positive definite matrix, whose rows may each have a unit of their own. No derivative.

    What rounding may have taken from the diagonal is added to it.
    """
    unit = lax.rsqrt(jnp.diagonal(matrix))
    ridge = 8 * jnp.finfo(matrix.dtype).eps * jnp.eye(len(matrix), dtype=matrix.dtype)
    scaled = matrix * unit[:, None] * unit[None] + ridge
    root = _one_at_a_time(lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False), scaled)

    def solve(root_and_b: tuple[Array, Array]) -> Array:
        return jax.scipy.linalg.cho_solve((root_and_b[0], True), root_and_b[1])

    return lambda b: unit * _one_at_a_time(solve, (root, unit * b))


@jax.custom_jvp
def inverse(matrix: Array) -> Array:
    """Of a matrix that need not be symmetric, and whose rows and columns may each have a unit of their own."""
    unit = lax.rsqrt(jnp.abs(jnp.diagonal(matrix)))
    units = unit[:, None] * unit[None]
    return _one_at_a_time(lambda matrix: jnp.linalg.inv(matrix), matrix * units) * units


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(primals[0])
    return inverted, -matmul(inverted, matmul(tangents[0], inverted))


@jax.custom_jvp
def distance_and_log_determinant(matrix: Array, x: Array) -> tuple[Array, Array]:
    """xᵀ·matrix⁻¹·x and log det matrix, for a positive definite matrix."""

    def from_bordered(bordered: Array) -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(bordered[:-1])
        whitened = jax.scipy.linalg.solve_triangular(root, bordered[-1], lower=True)
        return (whitened**2).sum(), 2 * jnp.log(jnp.diagonal(root)).sum()

    return _one_at_a_time(from_bordered, jnp.concatenate([matrix, x[None]]))


@distance_and_log_determinant.defjvp
def _distance_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (matrix, x), (d_matrix, d_x) = primals, tangents
    inverted = inverse(matrix)
    solved = matmul(inverted, x)
    d_distance = (solved * (2 * d_x - matmul(d_matrix, solved))).sum()
    return distance_and_log_determinant(matrix, x), (d_distance, (inverted * d_matrix).sum())


def rounding_of(eigenvalues: Array) -> Array:
    """The size up to which an eigenvalue cannot be told from zero."""
    return 2 * len(eigenvalues) ** 0.5 * jnp.finfo(eigenvalues.dtype).eps * eigenvalues[-1]


def symmetric_root(matrix: Array) -> tuple[Array, Array]:
    """The symmetric S with S·S = matrix, and the matrix's eigenvalues, of which negative ones count as zero.

    Unlike Cholesky's factor it exists for a singular matrix, and is continuous there. Its derivative at such a matrix
    is that along the changes that keep the rank.
    """
    return _root((matrix + matrix.T) / 2)


def _root_and_parts(matrix: Array) -> tuple[Array, Array, Array, Array]:
    """The root, the eigenvalues, their square roots, and the eigenvectors."""
    values, vectors = eigen(matrix)
    roots = jnp.sqrt(jnp.where(values > rounding_of(values), values, 0 * values))
    return matmul(vectors * roots[None], vectors.T), values, roots, vectors


@jax.custom_jvp
def _root(matrix: Array) -> tuple[Array, Array]:
    return _root_and_parts(matrix)[:2]


@_root.defjvp
def _root_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """dS solves the Sylvester equation S·dS + dS·S = d(matrix), which is elementwise in the basis of eigenvectors."""
    root, values = _root(primals[0])
    roots, vectors = _root_and_parts(primals[0])[2:]
    sums = roots[:, None] + roots[None]
    inverse_sums = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 0)

    def solve(_: Callable[[Array], Array], change: Array) -> Array:
        in_eigenbasis = matmul(vectors.T, matmul(change, vectors))
        return matmul(vectors, matmul(in_eigenbasis * inverse_sums, vectors.T))

    change = lax.custom_linear_solve(lambda x: matmul(root, x) + matmul(x, root), tangents[0], solve, symmetric=True)
    return (root, values), (change, jnp.zeros_like(values))
