"""Chunks give what one `vmap` gives, whether or not the last is full."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrisk.execution.mapping import map_in_chunks, map_on_cores, vmap_in_chunks


def square(x):
    return {"square": x**2, "none": jnp.zeros((*x.shape[:1], 0))}


@pytest.mark.parametrize("count", [1, 4, 7])
def test_every_item_comes_back_once_and_in_order(count, precision):
    x = np.arange(2.0 * count, dtype=jnp.result_type(float)).reshape(count, 2)
    in_a_program = map_in_chunks(square, jnp.asarray(x), 4)
    on_cores = map_on_cores(square, square, lambda rows: (x[rows],), np.arange(count), 4)
    for result in (in_a_program, on_cores):
        assert_array_equal(result["square"], x**2, strict=True)
        assert result["none"].shape == (count, 0)


def test_the_repeats_in_the_last_chunk_add_nothing_to_a_gradient():
    x = jnp.arange(7.0)
    assert_allclose(jax.grad(lambda x: vmap_in_chunks(jnp.sin, 4, x).sum())(x), np.cos(x), rtol=1e-6)
