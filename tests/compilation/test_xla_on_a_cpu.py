"""What the code that is not a kernel counts on XLA to do. Each test reads the compiled program, beside a plain one."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrisk.compilation.jit import compiler_options
from jaxrisk.core.lanes import in_blocks, on_lanes
from jaxrisk.core.platform import materialise
from jaxrisk.numerics.order import top_k
from jaxrisk.numerics.random.threefry import threefry, threefry_once
from jaxrisk.numerics.special import elementary

pytestmark = pytest.mark.cpu
X = np.ones((300, 128))


def compiled(fn, *args):
    return jax.jit(fn).lower(*args).compile().as_text()


def count(operation, text):
    return len(re.findall(rf"\] ?(?:\{{[\d,]*\}} )?{operation}\(", text))


def test_a_pass_of_its_own_is_not_repeated_in_its_readers():
    def read_twice(y):
        return y + 1, jnp.abs(y)

    assert count("multiply", compiled(lambda x: read_twice(x * x), X)) == 2
    assert count("multiply", compiled(lambda x: read_twice(materialise(lambda x: x * x, x)), X)) == 1


def test_both_words_of_threefry_come_from_one_pass():
    def rounds(cipher):
        words = np.ones((4, 128), np.uint32)
        return count("shift-left", compiled(lambda words: [word.astype(float) for word in cipher(*words)], words))

    assert rounds(threefry_once) == 20 < rounds(threefry)


def test_the_logarithm_of_data_calls_no_library():
    assert count("log", compiled(elementary.log, X)) == 0 < count("log", compiled(jnp.log, X))


def test_a_scan_between_two_states_writes_less_than_a_plain_one():
    def step(top, spare, row):
        return top_k.insert(top, spare, row), None

    def writes_in_a_turn(scan):
        text = compiled(lambda x: scan(top_k.empty(40, x), x)[0], X)
        body = re.search(r"body=(%[\w.]+)", text)[1]
        return len(
            re.findall(r"f64\[4\d,128\]\S* (?:copy|slice|fusion)\(", text.split(f"\n{body} ")[1].split("\n}")[0])
        )

    plain = writes_in_a_turn(lambda first, x: jax.lax.scan(lambda top, row: step(top, top, row), first, x))
    of_two_steps = writes_in_a_turn(lambda first, x: top_k.alternate(step, first, x))
    assert 0 < of_two_steps < 2 * plain


def test_a_mapped_function_of_lanes_sees_the_batch_on_its_last_axis():
    shapes = []

    def total(x):
        shapes.append(x.shape)
        return x.sum(0)

    jax.vmap(jax.vmap(lambda x: on_lanes(total, x)))(np.ones((3, 5, 70)))
    assert shapes[-1] == (70, 15)


def test_many_lanes_go_in_blocks():
    shapes = []

    def total(x):
        shapes.append(x.shape)
        return x.sum(0)

    x = np.arange(3e6).reshape(100, -1)
    np.testing.assert_array_equal(jax.jit(lambda x: in_blocks(total, x))(x), x.sum(0))
    assert min(lanes for _, lanes in shapes) < x.shape[1] / 2


@pytest.mark.parametrize(
    "purpose, option",
    [
        ("fast", "xla_cpu_prefer_vector_width"),
        ("one_core", "xla_disable_hlo_passes"),
        ("light", "xla_backend_optimization_level"),
    ],
)
def test_xla_still_knows_the_options_that_pay(purpose, option):
    assert option in compiler_options("cpu", purpose)
