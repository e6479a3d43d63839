"""The delta method: f(θ) has about the covariance C·Σ·Cᵀ, where Σ is that of θ and C is the Jacobian of f.

van der Vaart (1998), Asymptotic Statistics.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrisk.core.contexts import unsharded
from jaxrisk.core.pytree import Module, is_traced
from jaxrisk.core.types import Data, PyTree
from jaxrisk.data.inputs import as_floats
from jaxrisk.numerics.matrices import is_covariance
from jaxrisk.results.estimate import standard_error


class Propagated(Module):
    """A function's value and gradient C, the covariance C·Σ·Cᵀ of the value, and its standard error."""

    def __init__(self, fn: Callable[[Array], Array], vector: Array, covariance: Array) -> None:
        def value_twice(vector: Array) -> tuple[Array, Array]:
            value = jnp.asarray(fn(vector))
            return value, value

        self.gradient, self.value = jax.jacrev(value_twice, has_aux=True)(vector)
        rows = self.gradient.reshape(-1, len(vector))

        # The square of a gradient may overflow where the variance does not, so each row is taken in a unit of its own.
        contributions = jax.lax.stop_gradient(jnp.abs(rows) * jnp.sqrt(jnp.diagonal(covariance))[None])
        unit = jnp.where(jnp.isfinite(contributions), contributions, 0).max(1)
        unit = jnp.where(unit > 0, unit, 1)
        rows = rows / unit[:, None]

        # C·Σ·Cᵀ is summed term by term, on the axes (value, value, parameter, parameter), so that 0·inf can be zero:
        # a parameter that the value ignores, or one that is known exactly, adds nothing even next to an inf.
        left, right = rows[:, None, :, None], rows[None, :, None, :]
        is_nonzero = (left != 0) & (right != 0) & (covariance[None, None] != 0)
        unbounded = is_nonzero & jnp.isinf(covariance)[None, None]
        terms = left * jnp.where(jnp.isinf(covariance), 0, covariance)[None, None] * right
        terms = jnp.where(is_nonzero | jnp.isfinite(terms), terms, 0)
        matrix = jnp.where(unbounded.any((2, 3)), jnp.inf, terms.sum((2, 3)))
        self.covariance = (unit[:, None] * matrix * unit[None]).reshape(self.value.shape * 2)
        relative = standard_error(jnp.diagonal(matrix).reshape(self.value.shape), self.value)
        self.stderr = unit.reshape(self.value.shape) * relative


def flatten_parameters(params: PyTree, covariance: Data) -> tuple[Array, Callable[[Array], PyTree], Array]:
    """The parameters as one vector, the way back, and their covariance as a checked matrix."""
    if isinstance(params, list) and all(np.ndim(entry) == 0 for entry in params):
        params = as_floats(params, "params")
    vector, rebuild = ravel_pytree(jax.tree.map(lambda leaf: unsharded(as_floats(leaf, "params")), params))
    matrix = unsharded(as_floats(covariance, "covariance"))
    if matrix.shape != (vector.size,) * 2 and not matrix.size == vector.size == 1:
        raise ValueError(f"covariance must have shape {(vector.size,) * 2} for these params, got {matrix.shape}")
    matrix = matrix.reshape(vector.size, vector.size)
    if not is_traced(matrix) and np.isfinite(matrix).all() and not is_covariance(np.asarray(matrix)):
        raise ValueError("covariance must be symmetric and positive semi-definite")
    return vector, rebuild, jnp.asarray(matrix, vector.dtype)
