"""The value, gradient and Hessian of a function of a few parameters, by autodiff, in layouts that suit a CPU."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core import kernel_mode, platform
from jaxrisk.core.compilation.jaxprs import without_repeats
from jaxrisk.core.compilation.kernels import regrouped_sums
from jaxrisk.core.derivatives import with_jacobian
from jaxrisk.core.lanes import on_lane_blocks


def derivatives(fn: Callable[..., Array], x: Array, *args: Any) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of `fn` from one trace."""

    def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(fn)(x, *args)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(x)
    return value, gradient, hessian


def _entries(x: Array, args: Any) -> list[Array]:
    """Each parameter, with all the lanes that any argument has."""
    return list(jnp.broadcast_to(x, (len(x), max(leaf.shape[-1] for leaf in jax.tree.leaves((x, args))))))


def _along(fn: Callable[[Sequence[Array]], Any], i: int, entries: Sequence[Array]) -> Any:
    """`fn` and its derivative in parameter i."""
    return jax.jvp(
        lambda moved: fn([*entries[:i], moved, *entries[i + 1 :]]), (entries[i],), (jnp.ones_like(entries[i]),)
    )


def _means(
    terms: Callable[..., list[Array]], count: int, x: Array, data: Any, weights: Array | None, *args: Any
) -> Array:
    """The weighted means over the rows of `data` of the `count` elementwise `terms(entries of x, data, args)`.

    Each is added up in a few rows that stay in the cache. Plain sums, as in `derivatives`, store dozens of whole
    arrays; the race of GEV fits shows the gain.
    """

    def weighted(entries: list[Array], data: Any, weights: Array | None, args: Any) -> list[Array]:
        parts = terms(entries, data, args)
        return parts if weights is None else [weights * part for part in parts]

    def kernel(x: Array, data: Any, weights: Array | None, *args: Any) -> Array:
        entries, n = _entries(x, (data, weights, args)), len(jax.tree.leaves(data)[0])
        lanes = len(entries[0])
        blocks = min(-(-n * lanes // platform.block_elements()), n)
        rows = -(-n // blocks)
        blocks = -(-n // rows)
        weights = jnp.ones((n, 1), x.dtype) if weights is None and blocks * rows > n else weights

        def split(arrays: Any, mode: str) -> Any:
            spare = [(0, blocks * rows - n), (0, 0)]
            return jax.tree.map(lambda array: jnp.pad(array, spare, mode).reshape(blocks, rows, -1), arrays)

        def add(totals: list[Array], block: tuple[Any, Array | None]) -> tuple[list[Array], None]:
            parts = without_repeats(weighted, entries, *block, args)
            return [total + part for total, part in zip(totals, parts, strict=True)], None

        totals = [jnp.zeros((rows, lanes), x.dtype)] * count
        if blocks == 1:
            totals = add(totals, (data, weights))[0]
        else:
            totals = lax.scan(add, totals, (split(data, "edge"), split(weights, "constant")))[0]
        return jnp.stack(totals).sum(1) / (n if weights is None else weights.sum(0))

    return on_lane_blocks(kernel, x, data, weights, *args)


def _means_in_kernel(terms: list[Array], weights: Array | None) -> list[Array]:
    """Over axis 0. The compiler finds the terms' common parts and zeros, so one trace may hold all derivatives."""
    if weights is None:
        return [total / terms[0].shape[0] for total in regrouped_sums(terms)]
    weighted = [term * weights.reshape(-1, *[1] * (term.ndim - 1)) for term in terms]
    return [total / weights.sum() for total in regrouped_sums(weighted)]


def derivatives_of_mean(
    term: Callable[..., Array], x: Array, data: Array, weights: Array | None, *args: Any
) -> tuple[Array, Array, Array]:
    """`derivatives` of the mean of the elementwise `term(x, data, *args)` with these `weights`."""
    size = len(x)
    pairs = [(i, j) for i in range(size) for j in range(i, size)]
    places = np.array([[pairs.index((min(i, j), max(i, j))) for j in range(size)] for i in range(size)], np.int32)
    if kernel_mode.is_tracing():
        (values, slopes), (_, bends) = with_jacobian(lambda x: with_jacobian(lambda x: term(x, data, *args), x), x)
        distinct = bends[:, *np.array(pairs, np.int32).T]
        value, gradient, upper = _means_in_kernel([values, slopes, distinct], weights)
        return value, gradient, upper[places]

    def terms(entries: list[Array], data: Array, args: Any) -> list[Array]:
        def slope(i: int) -> Callable[[Sequence[Array]], Any]:
            return lambda entries: _along(lambda entries: term(entries, data, *args), i, entries)

        found = {(i, j): _along(slope(i), j, entries) for i, j in pairs}
        return [found[0, 0][0][0], *(found[i, i][0][1] for i in range(size)), *(found[p][1][1] for p in pairs)]

    means = _means(terms, 1 + size + len(pairs), x, data, weights, *args)
    return means[0], means[1 : 1 + size], means[1 + size + places]


def slopes_of_mean_in_data(
    term: Callable[..., Array], x: Array, data: Array, directions: Array, weights: Array | None, *args: Any
) -> tuple[Array, Array]:
    """The derivative of that mean as the data move along each of the `directions`, and the Jacobian of those in x."""

    def in_data(entries: Sequence[Array] | Array, data: Array, args: Any) -> Array:
        return jax.jvp(lambda data: term(entries, data, *args), (data,), (jnp.ones_like(data),))[1]

    if kernel_mode.is_tracing():
        slopes, bends = with_jacobian(lambda x: in_data(x, data, args), x)
        moved = [directions.T * slopes[:, None], directions.T[:, :, None] * bends[:, None]]
        value, jacobian = _means_in_kernel(moved, weights)
        return value, jacobian

    def terms(entries: list[Array], rows: tuple[Array, list[Array]], args: Any) -> list[Array]:
        found = [_along(lambda entries: in_data(entries, rows[0], args), i, entries) for i in range(len(x))]
        return [direction * part for direction in rows[1] for part in (found[0][0], *(pair[1] for pair in found))]

    count = len(directions) * (1 + len(x))
    means = _means(terms, count, x, (data, list(directions)), weights, *args).reshape(len(directions), -1)
    return means[:, 0], means[:, 1:]
