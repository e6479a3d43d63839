"""The value, gradient and Hessian of a function of a few parameters, by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.compilation.kernels import regrouped_sums
from jaxrisk.core.types import PyTree


def derivatives(fn: Callable[..., Array], x: Array, *args: PyTree) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of `fn` from one trace."""

    def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(fn)(x, *args)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return value, gradient, hessian


def _means(terms: list[Array], weights: Array | None) -> list[Array]:
    """Over axis 0. The compiler finds the terms' common parts and zeros, so one trace holds all derivatives."""
    if weights is None:
        return [total / terms[0].shape[0] for total in regrouped_sums(terms)]
    weighted = [term * weights.reshape(-1, *[1] * (term.ndim - 1)) for term in terms]
    return [total / weights.sum() for total in regrouped_sums(weighted)]


def derivatives_of_mean(
    term: Callable[..., Array], x: Array, data: Array, weights: Array | None, *args: PyTree
) -> tuple[Array, Array, Array]:
    """`derivatives` of the mean of the elementwise `term(x, data, *args)` with these `weights`."""
    size = len(x)
    # The Hessian is symmetric, so only its upper triangle is summed. `places` says where each entry is in that.
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    places = np.array([[pairs.index((min(i, j), max(i, j))) for j in range(size)] for i in range(size)], np.int32)

    def values_and_gradients(x: Array) -> tuple[Array, Array]:
        return with_jacobian(lambda x: term(x, data, *args), x)

    (values, gradients), (_, hessians) = with_jacobian(values_and_gradients, x)
    triangles = hessians[:, *np.array(pairs, np.int32).T]
    value, gradient, upper = _means([values, gradients, triangles], weights)
    return value, gradient, upper[places]


def slopes_of_mean_in_data(
    term: Callable[..., Array], x: Array, data: Array, directions: Array, weights: Array | None, *args: PyTree
) -> tuple[Array, Array]:
    """The derivative of that mean as the data move along each of the `directions`, and the Jacobian of those in x."""

    def in_data(x: Array) -> Array:
        return jax.jvp(lambda data: term(x, data, *args), (data,), (jnp.ones_like(data),))[1]

    slopes, mixed_derivatives = with_jacobian(in_data, x)
    value_terms = directions.T * slopes[:, None]
    jacobian_terms = directions.T[:, :, None] * mixed_derivatives[:, None]
    value, jacobian = _means([value_terms, jacobian_terms], weights)
    return value, jacobian
