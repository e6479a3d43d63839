"""Each rule and each rewrite of the kernel compiler, against XLA."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from both_ways import (
    assert_identical,
    awkward,
    by_xla,
    compiled,
    in_both_layouts,
    left_to_xla,
    logged,
    needs_kernels,
    of_rows,
)
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

from jaxrisk.compilation.kernels import regrouped_sums, translation
from jaxrisk.numerics.special import elementary

pytestmark = [needs_kernels, pytest.mark.cpu]
REPLICATIONS, ROWS = 19, 37  # neither fills its last vector


def unsigned_zero(x):
    """Which zero is the larger is left open."""
    return jnp.where(x == 0, 0, x)


def whole(x):
    """Sums of these are exact in any order."""
    return jnp.clip(jnp.round(x), -9, 9)


def index(x):
    return whole(x).astype(jnp.int32)


def halvings(x):
    return lax.while_loop(lambda s: (s[0] > 1) & (s[1] < 9), lambda s: (s[0] / 2, s[1] + 1), (x, jnp.zeros_like(x)))[1]


def shrunk_until_small(x, start):
    """A loop that passes over the rows in its test and in its body."""

    def body(state):
        return state[0] / 2, state[1] + 1, state[2] + (x > state[0]).sum(dtype=jnp.int32)

    first = start, jnp.int32(0), jnp.int32(0)
    return lax.while_loop(lambda state: ((x < state[0]).sum() > 9) & (state[1] < 7), body, first)


def normalised_twice(table):
    """A pass along an axis, inside another along that axis."""
    return ((table - table.max(0)).min(1) - table[:, 3]).max()


def key_from(v):
    return jax.random.wrap_key_data(lax.bitcast_convert_type(v[:2].astype(jnp.float32), jnp.uint32))


LONG = np.arange(100.0) * 7 % 100  # too long to be unrolled
# Of the rows x, a matrix m of shape (3, 4), and a vector v of four.
EXACT = {
    "arithmetic": lambda x, m, v: [x + v[0], v - m, x * v[1], x / (x - v[2]), -m, abs(x), lax.square(v), jnp.sqrt(x)],
    "identities": lambda x, m, v: [x * 1, x / 1, x * 0, 0 / x, x - x, -(-x), x * np.inf, x == x, (x > 0) & (x > 0)],  # noqa: B002
    "rounding": lambda x, m, v: [jnp.floor(x), jnp.ceil(x), jnp.round(x), lax.round(x), lax.sign(x), lax.rem(x, x[0])],
    "neighbours": lambda x, m, v: [jnp.nextafter(x, v[0]), jnp.nextafter(m, -m)],
    "extremes": lambda x, m, v: list(
        map(unsigned_zero, [jnp.maximum(x, v[0]), jnp.minimum(m, v), lax.clamp(v[0], x, v[1]), x.max(), m.min(0)])
    ),
    "comparisons": lambda x, m, v: [
        *(getattr(operator, name)(x, v[0]) for name in ("lt", "le", "gt", "ge", "eq", "ne")),
        jnp.isfinite(x),
        ~(x > 0) ^ (x < 1) | (x == 2.5),
        (x > 0) > (x > 1),
    ],
    "conversions": lambda x, m, v: [
        *(x.astype(kind) for kind in (jnp.int32, jnp.uint8, jnp.int16, bool, jnp.float32)),
        index(x).astype(jnp.uint32).astype(x.dtype),
        index(x).astype(jnp.int8).astype(int),
        lax.bitcast_convert_type(jnp.nan_to_num(x), f"int{8 * x.dtype.itemsize}"),
    ],
    "sums": lambda x, m, v: list(
        map(
            unsigned_zero,
            [
                whole(x).sum(),
                (whole(x)[:, None] * whole(v)).sum(0),
                whole(m).sum((0, 1)),
                jnp.sign(x).prod(),
                whole(m).prod(1),
                jnp.cumsum(whole(m), 1),
                lax.cumprod(whole(v), reverse=True),
                lax.cummax(m, 1),
                lax.cummin(v),
                index(x).sum(),
                index(x).min(),
                m[:0].sum(),
            ],
        )
    ),
    "logic": lambda x, m, v: [(x > 8).any(), (x != 1).all(), (m > 0).any(1), m.argmax(1), v.argmin(), m.argmin(0)],
    "products": lambda x, m, v: list(
        map(
            unsigned_zero,
            [
                whole(m) @ whole(v),
                whole(x) @ whole(x),
                jnp.einsum("ij,ik->ikj", whole(m), whole(m)),
                jnp.einsum("n,ni->i", whole(x), whole(x)[:, None] + whole(v)),
                (whole(x)[:, None] + whole(v)) @ whole(m).T,
            ],
        )
    ),
    "shapes": lambda x, m, v: [
        m.reshape(2, 6).T,
        m[::-1, 1::2],
        jnp.concatenate([m, v[None]]),
        jnp.stack([x, -x]).T.reshape(-1, 1, 2),
        *jnp.unstack(m),
        *jnp.split(v, [1]),
        lax.pad(m, v[0], [(1, -1, 1), (0, 2, 0)]),
        jnp.pad(x[:, None], [(0, 0), (1, 0)]),
        jnp.arange(x.shape[0]),
        jnp.eye(3),
        jnp.asarray(x.shape[0]),
        x[0],
        (x[:, None] + v)[0, 1:],
        jnp.array(v, copy=True),
    ],
    "indexing": lambda x, m, v: [
        m[index(v[0])],
        m.at[index(v), 1].get(mode="fill", fill_value=7),
        v.at[index(x)].get(mode="clip"),
        (x[:, None] + v)[:, np.array([2, 0])],
        jnp.take_along_axis(m, index(m) % 4, 1),
        lax.dynamic_slice(m, (index(v[1]), index(v[2])), (2, 2)),
        lax.dynamic_update_slice(m, m[:2, :2] + 1, (index(v[1]), index(v[2]))),
        lax.select_n(index(x) % 3, x, -x, x + 1),
    ],
    "single rows": lambda x, m, v: [
        x[-1],
        x[1],
        (x > 0)[-2],
        x[index(v[0])],
        (x[:, None] + v)[5 * index(v[1])],
        x.at[5 * index(v[2])].get(mode="fill", fill_value=7),
        lax.dynamic_index_in_dim(x, (x > 0).sum()),
        (v[0] + LONG.astype(x.dtype)).at[9 * index(v[3])].get(mode="clip"),
        jnp.broadcast_to(v[0], x.shape)[-1],
    ],
    "scatters": lambda x, m, v: list(
        map(
            unsigned_zero,
            [
                m.at[index(v[0])].set(v),
                m.at[1, index(v[0])].set(9, mode="clip"),
                whole(v).at[index(v)].add(whole(m[0])),
                whole(v).at[index(v)].multiply(whole(m[0])),
                v.at[index(v)].max(m[0]),
                (x[:, None] + v).at[:, 1].min(0),
            ],
        )
    ),
    "long axes": lambda x, m, v: list(
        map(
            unsigned_zero,
            [
                (whole(x)[:, None] * LONG.astype(x.dtype)).sum(1),
                (v[:, None] - jnp.arange(90, dtype=x.dtype)).max(1),
                (x[:, None] - LONG.astype(x.dtype))[:, 61],
                lax.dynamic_index_in_dim(v[0] + LONG.astype(x.dtype), 200),
                (lax.pad(whole(v), x.dtype.type(1), [(3, 90, 1)]) * LONG.astype(x.dtype)).sum(),
                (jnp.ones((7, 10), x.dtype).cumsum(1).reshape(-1) * whole(v[0])).sum(),
                (whole(v[1]) + LONG.astype(x.dtype)[:, None] - jnp.arange(70, dtype=x.dtype)).max(1).sum(),
                normalised_twice(v[0] + LONG.astype(x.dtype)[:, None] - jnp.arange(70, dtype=x.dtype)),
                ((LONG > 50) & (v[0] < LONG.astype(x.dtype))).any(),
                lax.fori_loop(0, 99, lambda _, y: y / 2 - jnp.abs(y[:, None] - LONG.astype(x.dtype)).min(1), x),
            ],
        )
    ),
    "long results and scans": lambda x, m, v: [
        v[:, None] - LONG.astype(x.dtype),
        v[0] < LONG.astype(x.dtype),
        lax.scan(lambda y, one: (y / 2 + one, y), v, LONG.astype(x.dtype)),
        lax.scan(lambda y, _: (y / 2 + halvings(y), y), v[0], length=70),
        lax.scan(
            lambda y, one: (y / 2 + lax.scan(lambda a, b: (a / 2 - b, a), one, LONG.astype(x.dtype))[0], y), v[0], v
        ),
    ],
    "keys": lambda x, m, v: [
        jax.random.key_data(keys := jax.random.split(key_from(v), (2, 3))),
        jax.random.bits(keys[1, index(v[0]) % 3], (2, 2), jnp.uint32),
        jax.random.bits(jax.random.fold_in(keys[0, 0], index(v[1])), (100,), jnp.uint8),
        jax.vmap(jax.random.uniform)(keys[0]),
        jax.random.randint(keys[0, 1], (3,), 0, 7),
    ],
    "branches": lambda x, m, v: [
        lax.cond(v[0] > 0, lambda: x + 1, lambda: x * v[1]),
        lax.switch(index(v[0]), [lambda: m[0], lambda: m[1], lambda: v]),
        lax.platform_dependent(v, cpu=jnp.abs, default=jnp.negative),
        lax.optimization_barrier((x / 2, x > 0, v)),
        lax.stop_gradient(v),
    ],
    "loops": lambda x, m, v: [
        halvings(v[0]),
        jax.vmap(halvings)(v),
        jax.vmap(halvings)(x),
        shrunk_until_small(x * 2, v[0]),
        lax.fori_loop(0, index(v[0]), lambda i, y: y / 2 + jax.vmap(halvings)(y), x),
        lax.fori_loop(0, 3, lambda i, y: y[::-1] - v[i], v),
        lax.fori_loop(0, 20, lambda i, y: y + shrunk_until_small(x, y)[1], v[0]),
        lax.scan(lambda total, row: (total - row, total), v, m, reverse=True),
        lax.scan(lambda y, step: (y / 2 - step, None), x, jnp.tile(v, 4), reverse=True)[0],
    ],
}


def inputs(rng, dtype):
    x, m, v = (awkward(rng, (REPLICATIONS, *shape), dtype) for shape in [(ROWS,), (3, 4), (4,)])
    x[::2] = rng.normal(size=x[::2].shape)  # or nearly every reduction would be NaN
    return x, m, v


@pytest.mark.parametrize("name", EXACT)
def test_exact_operations_give_the_bits_that_xla_gives(name, precision, rng):
    args = inputs(rng, precision)
    if name == "long axes":  # XLA's own maximum may lose a NaN there
        args = [np.where(np.isfinite(arg), arg, 1).clip(-99, 99) for arg in args]
    expected = (
        jax.jit(jax.vmap(EXACT[name])) if name.startswith(("loops", "long")) else lambda *a: by_xla(EXACT[name], *a)
    )(*args)
    for found in in_both_layouts(of_rows(EXACT[name]), *args):
        assert_identical(found, expected)


def integer_operations(pairs):
    x, y = pairs.T
    shifts = (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)
    binary = (lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.lt, lax.bitwise_xor, *shifts)
    return [*(fn(x, y) for fn in binary), ~x, -x, abs(x), lax.sign(x), x**3, x.astype(float), x.astype(jnp.int16)]


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64])
def test_integers_wrap_and_never_trap(dtype):
    info = np.iinfo(dtype)
    edges = np.array([0, 1, 2, 7, 8, 31, 32, 33, 63, 64, info.max, info.min, ~dtype(0), ~dtype(6)], dtype)
    pairs = np.stack(np.meshgrid(edges, edges), -1)
    expected = by_xla(integer_operations, pairs)
    for found in in_both_layouts(of_rows(integer_operations), pairs):
        assert_identical(found, expected)


ROUNDED = ["exp", "expm1", "log", "log1p", "logistic", "rsqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh"]
ROUNDED += ["cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "cbrt", "exp2"]


def rounded_operations(pairs):
    x, y = pairs.T
    formulas = [elementary.log, elementary.log1p, elementary.log1p_square, elementary.exprel, elementary.logrel]
    found = {name: getattr(lax, name)(x) for name in ROUNDED} | {fn.__name__ + " formula": fn(x) for fn in formulas}
    found |= {"pow": lax.pow(x, y), "atan2": lax.atan2(x, y), "power": x**-3, "softplus": jax.nn.softplus(x)}
    found["digamma"] = lax.digamma(jnp.where(x == 0, -1, x))  # versions of XLA differ at zero
    found["log2"] = jnp.log2(x)
    a, b = jnp.tanh(x), jnp.tanh(y)
    newer = {"fma": (a, b, a), "fmuladd": (a, b, b), "polynomial": (a, [1.0, b, -2.0]), "one_minus_square": (a,)}
    found |= {name: getattr(lax, name)(*args) for name, args in newer.items() if hasattr(lax, name)}
    return found | {"polygamma": lax.polygamma(jnp.ones_like(x), jnp.minimum(jnp.abs(x), 1e9))}  # XLA has NaN at inf


def test_rounded_operations_agree_with_xla_at_every_special_value(precision, rng):
    x = awkward(rng, (REPLICATIONS, ROWS, 2), precision)
    x = np.where(np.abs(x) == np.finfo(precision).tiny, 1e-30, np.where(np.isinf(x), x, x.clip(-1e30, 1e30)))
    expected, tolerance = by_xla(rounded_operations, x), 200 * np.finfo(precision).eps
    for found in in_both_layouts(of_rows(rounded_operations), x):
        for name in expected:
            assert_allclose(found[name], expected[name], tolerance, tolerance, err_msg=name)


def test_every_rule_is_tried_here():
    def names(jaxpr):
        inner = (
            name for eqn in jaxpr.eqns for sub in jax.extend.core.jaxprs_in_params(eqn.params) for name in names(sub)
        )
        return {eqn.primitive.name for eqn in jaxpr.eqns} | set(inner)

    x, m, v = np.ones(ROWS), np.ones((3, 4)), np.ones(4)
    traces = [jax.make_jaxpr(fn)(x, m, v) for fn in EXACT.values()]
    traces += [jax.make_jaxpr(rounded_operations)(m[:, :2]), jax.make_jaxpr(integer_operations)(np.ones((3, 2), int))]
    tried = set().union(*(names(trace.jaxpr) for trace in traces))
    # These come with derivatives, symbolic lengths, draws and the library's own marks; other tests of kernels run them.
    elsewhere = {
        "threefry2x32",
        "iota_2x32_shape",
        "random_gamma",
        "add_any",
        "dim_as_value",
        "closed_call",
        "custom_vjp_call",
        "custom_vmap_call",
        "kernel",
    }
    newer = {name for name in ("fma", "fmuladd", "polynomial", "one_minus_square", "log2") if not hasattr(lax, name)}
    assert set(translation.RULES) - tried <= elsewhere | newer


def divide(a, b):
    """XLA would multiply by the reciprocal of a scalar."""
    return lax.div(*jnp.broadcast_arrays(a, b))


def random_program(seed):
    """Each step combines earlier values, constants among them, so the simplifications meet every kind of operand."""
    steps = [
        *[operator.add, operator.sub, operator.mul, divide] * 2,
        lambda a, b: jnp.where(a > b, a, -b),
        lambda a, b: jnp.where(((a <= b) | (b != b)) & ~(a == 1), b, a),
        lambda a, b: jnp.maximum(a, b) + 0.25,
        lambda a, b: jnp.sqrt(abs(a)) - jnp.floor(b),
        lambda a, b: a - jnp.where(jnp.isfinite(b), b, 1).max(),
        lambda a, b: divide(a, 1 + (b > 0).sum().astype(a.dtype)),
        lambda a, b: b - jnp.ravel(a)[0],
        lambda a, b: b * halvings(jnp.min(a)),
        lambda a, b: lax.fori_loop(0, 13, lambda _, c: c / 2 - jnp.min(b - c), jnp.ravel(a)[0]),
    ]

    def program(x, v):
        rng = np.random.default_rng(seed)
        values = [x, -x, *v, *(jnp.asarray(c, x.dtype) for c in (1, -1, 2.5, np.inf))]
        for _ in range(30):
            operands = (values[i] for i in rng.integers(len(values), size=2))
            values.append(steps[rng.integers(len(steps))](*operands))
        return [unsigned_zero(value) for value in values[-20:]]

    return program


@pytest.mark.parametrize("seed", range(12))
def test_random_programs_give_the_bits_that_xla_gives(seed, precision):
    x, _, v = inputs(np.random.default_rng(seed), precision)
    program = random_program(seed)
    with jax.disable_jit():
        expected = [
            program(jnp.asarray(rows), jnp.asarray(numbers)) for rows, numbers in zip(x[:5], v[:5], strict=True)
        ]
    for found in in_both_layouts(of_rows(program), x[:5], v[:5]):
        assert_identical(found, [np.stack(parts) for parts in zip(*expected, strict=True)])


def test_the_zeros_of_a_jacobian_survive_an_infinite_entry():
    jacobian = compiled(of_rows(lambda x, v: jax.jacfwd(jnp.sqrt)(v)), np.ones(1), np.array([0.0, 4.0]))
    assert_array_equal(jacobian, [[np.inf, 0], [0, 0.25]])


def random_terms(seed):
    def terms(x, v):
        rng = np.random.default_rng(seed)
        u = (x - v[0]) / v[1]
        values = [x, u, *v, elementary.log1p_square(u), jnp.exp(-u * u), abs(u) ** v[2], u ** jnp.round(3 * v[3])]
        for _ in range(14):
            a, b = (values[i] for i in rng.integers(len(values), size=2))
            values.append([a + b, a - b, a * b, -a * v[3], a / (1 + b * b)][rng.integers(5)])
        return [jnp.broadcast_to(value, x.shape) for value in values]

    return terms


@pytest.mark.parametrize("seed", range(6))
def test_regrouped_sums_are_the_plain_ones(seed, precision, rng):
    x, v = rng.normal(size=(REPLICATIONS, ROWS)).astype(precision), rng.uniform(0.5, 2, (REPLICATIONS, 4))
    x[0, 5], terms = np.nan, random_terms(seed)
    with jax.enable_x64(True):
        exact = np.array(by_xla(terms, x.astype(float), v.astype(precision).astype(float)))
    size = np.abs(exact).sum(-1) + ROWS
    for found in in_both_layouts(of_rows(lambda x, v: regrouped_sums(terms(x, v))), x, v.astype(precision)):
        assert_allclose(np.array(found) / size, exact.sum(-1) / size, 0, 100 * np.finfo(precision).eps)


@pytest.mark.parametrize("scale", [1e-150, 1e-9, 0.03, 1, 1e9, 1e140])
def test_a_sum_of_logarithms_keeps_its_digits_at_any_scale(scale, rng):
    x = scale * rng.standard_t(2, (4, 5000))
    x[2, 7], x[3, 4999] = np.inf, np.nan
    for found in in_both_layouts(of_rows(lambda x: regrouped_sums([elementary.log1p_square(x)])[0]), x):
        assert_allclose(found, np.log1p(x * x).sum(1), 1e-13)


def test_regrouping_leaves_what_a_branch_depends_on():
    """49·(1/49) is less than one."""

    def terms(x):
        return [jnp.where(x / jnp.ceil(x) == 1, x / 7, 0), jnp.floor(x / jnp.ceil(x))]

    assert_allclose(compiled(of_rows(lambda x: regrouped_sums(terms(x))), np.array([49.0, 98, 20.5])), [21, 2])


def test_a_loop_that_is_not_reached_does_not_start():
    def steps_up_to_ten(x):
        return lax.while_loop(lambda total: total < 10, lambda total: total + x[0], 0 * x[0])

    def guarded(x):
        in_a_loop = lax.while_loop(lambda y: (y == 0) & (x[0] > 0), lambda y: steps_up_to_ten(x), 0 * x[0])
        return lax.cond(x[0] > 0, steps_up_to_ten, lambda x: x[0], x), in_a_loop

    for found in in_both_layouts(of_rows(guarded), np.array([[3.0, 0], [-1, 0]])):
        assert_array_equal(found, [[12, -1], [12, 0]])


def test_a_nan_survives_the_maximum_along_a_long_axis():
    assert np.isnan(compiled(of_rows(lambda x: jnp.where(LONG == 7, x[0], LONG).max()), np.array([np.nan])))


def test_a_long_float32_sum_loses_nothing(float32, rng):
    x = rng.random((2, 60_000), np.float32)
    for found in in_both_layouts(of_rows(jnp.sum), x):
        assert_array_equal(found, x.sum(1, dtype=float).astype(np.float32))


UNKNOWN = {
    "sort": jnp.sort,
    "cumsum": jnp.cumsum,
    "argmax": jnp.argmax,
    "reversal": lambda x: x[::-1],
    "differences": jnp.diff,
    "lookups": lambda x: x[(x > 0).astype(int)],
    "two rows": lambda x: x[np.array([1, 3])],
    "update": lambda x: x.at[0].set(1),
    "outer product": lambda x: (x[:, None] * x).max(),
    "shift": lambda x: lax.pad(x, 0.0, [(1, -1, 0)]),
    "reshape": lambda x: jnp.stack([x, -x]).reshape(-1, 2),
    "length": lambda x: x / len(x),
    "scan backwards": lambda x: lax.scan(lambda total, one: (total + one, None), 0.0, x, reverse=True)[0],
    "scan that reads all rows": lambda x: lax.scan(lambda y, one: ((x * y).max() - one, None), 1.0, x)[0],
    "scan that counts rows": lambda x: lax.scan(lambda y, one, n=x.shape: (jnp.full(n, y).max() + one, y), 1.0, x)[0],
    "scan in each row": lambda x: lax.fori_loop(0, 20, lambda _, y: lax.scan(lambda a, b: (b, a), 0.0, y)[1], x),
    "scan for each entry": lambda x: lax.scan(lambda y, one: (y - one, y.max()), jnp.asarray(LONG), x)[1],
    "loop that reduces its rows": lambda x: lax.while_loop(lambda y: y.max() > 0.1, lambda y: y / 2, x),
    "complex": lambda x: jnp.abs(x + 1j),
    "rows for each entry of a result": lambda x: (x[:, None] * jnp.arange(100)).max(0),
    "large result": lambda x: x[0] + jnp.arange(40_000),
    "rows for each entry": lambda x: (x[:, None] - LONG).max(0).min(),
    "long slice": lambda x: (x[0] - LONG)[5:].max(),
    "long join": lambda x: jnp.concatenate([x[0] - LONG, x[:1]]).min(),
    "long scan that reads its axis": lambda x: lax.scan(lambda y, one: ((LONG * y).min() + one, None), x[0], LONG)[0],
    "long scan in each row": lambda x: lax.scan(lambda y, one: (y / 2 + one, None), x, LONG)[0],
    "other keys": lambda x: x[0] + jax.random.bits(jax.random.wrap_key_data(np.ones(4, np.uint32), impl="rbg")),
    "long state": lambda x: lax.fori_loop(0, 20, lambda _, y: y / 2, x[0] - LONG).max(),
    "long square": lambda x: (x[0] * (LONG[:, None] - jnp.asarray(LONG))).max(),
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_what_the_compiler_does_not_know_is_left_to_xla(name, rng):
    x = rng.normal(size=ROWS)
    with logged() as messages:
        assert_array_equal(jax.jit(of_rows(UNKNOWN[name]))(x), jax.jit(UNKNOWN[name])(x))
    assert len(left_to_xla(messages)) == len(messages) == 1


@pytest.mark.parametrize("axes", [(0, 0), (1, 0), (2, 1)])
def test_nested_vmaps_may_put_their_axes_anywhere(axes, rng):
    def mapped(fn):
        return jax.vmap(jax.vmap(jax.vmap(fn, (None, None, 0)), (axes[1], None, None)), (axes[0], 1, None))

    def fn(x, v, w):
        return jnp.stack([x * v[0], x - w]), x.max() - v

    x = rng.normal(size=(5, 5, 5))
    args = x, rng.normal(size=(2, 5)), rng.normal(size=3)
    assert_identical(compiled(mapped(of_rows(fn)), *args), mapped(fn)(*args))
    assert compiled(jax.vmap(of_rows(jnp.max)), np.ones((0, 4))).shape == (0,)


def test_derivatives_are_those_of_the_plain_function(rng):
    def fn(x, v):
        return jnp.sum(jnp.exp(x * v[0])) * v[1], (x > 0).sum()

    def derivatives(fn):
        def value(x, v):
            return jax.vmap(fn, (0, None))(x, v)[0].sum()

        return jax.grad(value, (0, 1)), jax.hessian(value, 1)

    args = rng.normal(size=(3, 5)), rng.normal(size=2)
    for ours, theirs in zip(derivatives(of_rows(fn)), derivatives(fn), strict=True):
        jax.tree.map(lambda a, b: assert_allclose(a, b, 1e-14), jax.jit(ours)(*args), jax.jit(theirs)(*args))


def test_a_kernel_in_an_earlier_trace_becomes_a_part_of_a_later_one(rng):
    inner, x, v = jax.jit(lambda v: of_rows(jnp.max)(v)), rng.normal(size=9), rng.normal(size=3)
    inner(v)
    with logged() as messages:
        assert compiled(of_rows(lambda x, v: x.min() + inner(v)), x, v) == x.min() + v.max()
    assert len(messages) == 1
