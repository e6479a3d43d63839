"""Scans along the rows, and the volatility models that are made of them, run as kernels and agree with XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from both_ways import (
    assert_identical,
    awkward,
    built,
    compiled,
    in_both_layouts,
    left_to_xla,
    logged,
    needs_kernels,
    of_rows,
    without_kernels,
)
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from references import cases
from scipy import signal

import jaxrisk as risk
from jaxrisk.compilation.kernels import sum_of_logs
from jaxrisk.reporting.status import status_and_caveats

pytestmark = [needs_kernels, pytest.mark.cpu]


def halved(first, x):
    """Halving is exact, so it does not matter whether XLA fuses it with the sum."""
    return lax.scan(lambda y, one: (y / 2 + one, y), first, x)


def with_a_loop_in_its_step(x, v):
    def step(y, one):
        smaller, count = lax.while_loop(lambda s: (s[0] > 1) & (s[1] < 5), lambda s: (s[0] / 2, s[1] + 1), (y + one, 0))
        return lax.cond(one > 0, lambda: lax.optimization_barrier(smaller), lambda: v[1]), count

    return lax.scan(step, v[0], x)


def inside_a_loop(x, v):
    def unfinished(state):
        return (halved(state[0], x)[1].max() > 2) & (state[1] < 4)

    return lax.while_loop(unfinished, lambda state: (halved(state[0] / 4, x - state[0])[0], state[1] + 1), (v[0], 0))


SCANS = {
    "plain": lambda x, v: halved(v[0], x),
    "constant start": lambda x, v: halved(jnp.zeros((), x.dtype), x)[0],
    "vector": lambda x, v: halved(v, x[:, None] - v),
    "states that trade places": lambda x, v: lax.scan(lambda s, one: ((s[1], s[0] - one), s[0]), (v[0], v[1]), x),
    "constant step": lambda x, v: lax.scan(lambda y, _: (v[1], y), v[0], x),
    "counts and flags": lambda x, v: lax.scan(lambda s, up: ((s[0] + up, s[1] ^ up), s), (0, v[0] > 0), x > 0),
    "one after another": lambda x, v: halved(v[1], halved(v[0], x)[1] - x),
    "from the end of another": lambda x, v: halved(halved(v[0], x)[0], x - x.max()),
    "read by two passes": lambda x, v: ((y := halved(v[0], x)[1]) - y.min()).max(),
    "loop in its step": with_a_loop_in_its_step,
    "inside a loop": inside_a_loop,
    "long axis in its step": lambda x, v: lax.scan(
        lambda y, one: (jnp.abs(y - one - jnp.arange(70, dtype=x.dtype)).min(), y), jnp.ones((), x.dtype), jnp.round(x)
    ),
}


@pytest.mark.parametrize("name", SCANS)
def test_scans_give_the_bits_that_xla_gives(name, precision, rng):
    x, v = rng.normal(size=(19, 37)).astype(precision), rng.normal(size=(19, 4)).astype(precision)
    if name != "long axis in its step":  # XLA's own minimum may lose a NaN there
        x[::3, 30:], v[::4] = awkward(rng, (7, 7), precision), awkward(rng, (5, 4), precision)
    expected = jax.jit(jax.vmap(SCANS[name]))(x, v)
    for found in in_both_layouts(of_rows(SCANS[name]), x, v):
        jax.tree.map(lambda ours, theirs: assert_array_equal(ours, theirs, strict=True), found, expected)


@pytest.mark.parametrize("rows", [1, 2, 70_000])
def test_a_recurrence_and_its_derivative_are_scipys_at_any_length(rows, rng):
    def smoothed(x, decay):
        return jax.jvp(lambda decay: lax.scan(lambda y, one: (decay * y + one, y), 0.0, x)[1], (decay,), (1.0,))

    x = rng.normal(size=(2, rows))
    values = signal.lfilter([0, 1], [1, -0.9], x)
    for found in in_both_layouts(of_rows(smoothed), x, np.full(2, 0.9)):
        assert_allclose(found, [values, signal.lfilter([0, 1], [1, -0.9], values)], 0, 1e-12)


@pytest.mark.parametrize("scale", [1e-290, 1e-9, 1, 1e9, 1e280])
def test_a_sum_of_logarithms_is_numpys_at_any_scale(scale, rng):
    x = scale * rng.lognormal(0, 2, (6, 5001))
    x[2:, 7] = np.inf, np.nan, 0, -1
    with np.errstate(all="ignore"):
        expected = np.log(x).sum(1)
    for found in in_both_layouts(of_rows(sum_of_logs), x):
        assert_allclose(found, expected, 1e-14, 1e-11)


def test_results_that_nothing_reads_are_not_worked_out():
    def last_two(x):
        return of_rows(lambda x: (x.min(), x[0] + jnp.arange(7.0), -x, x.max()))(x)[2:]

    x = np.array([1.0, 0.5, -3.0])
    assert "tensor<7xf64>" not in jax.jit(last_two).lower(x).as_text()
    assert_identical(compiled(last_two, x), (-x, x.max()))
    assert_identical(jax.export.export(jax.jit(last_two))(x).call(x), (-x, x.max()))


class Threshold(risk.Volatility):
    """A user's own model, after Zakoïan (1994)."""

    constraints = {"omega": "positive", "up": (0, 1), "down": (0, 1), "beta": (0, 1)}

    def step(self, params, variance, shock):
        news = jnp.where(shock > 0, params["up"], -params["down"]) * shock
        return (params["omega"] + news + params["beta"] * jnp.sqrt(variance)) ** 2


MODELS = {
    "garch": risk.Garch(),
    "ewma": risk.Ewma(),
    "everything": risk.Garch(asymmetric=True, innovations="skew-student", mean="ar1", covariance="sandwich"),
    "egarch": risk.Egarch(innovations="student"),
    "aparch": risk.Aparch(),
    "own": Threshold(),
}


def awkward_series(sp500, dtype):
    """Columns of 500 real days: as they are, far from the unit scale, with gaps, ties or an outlier, and unusable."""
    x = 100 * sp500.to_numpy()[:5000].reshape(10, 500).T[:, np.arange(17) % 10]
    x[:, 10:12] *= [1e-9, 1e9]
    x[100:140, 12], x[-8:, 13], x[::3, 14], x[250, 15], x[7, 16] = np.nan, 0, 0, 12, np.inf
    return x.astype(dtype)


@pytest.mark.parametrize("name", cases(MODELS, slow=("everything", "egarch", "aparch", "own")))
def test_every_volatility_model_both_ways_on_awkward_series(name, sp500):
    def fit(x):
        return MODELS[name].fit(x, nan_policy="omit")

    x = awkward_series(sp500, float)
    with logged() as messages:
        ours = compiled(fit, x)
    assert "volatility_fit" in built(messages) and not left_to_xla(messages)
    with without_kernels():
        theirs = jax.jit(lambda x: fit(x))(x)
    assert_array_equal(status_and_caveats(ours), status_and_caveats(theirs))
    assert ours.ok[:13].all() and not ours.ok[16]
    assert_allclose(ours.loglik, theirs.loglik, 0, 1e-4)  # where a search stops on a kink or a flat ridge
    assert_allclose(ours.volatility, theirs.volatility, 1e-3)
    for parameter, error in theirs.stderr.items():
        assert_allclose(ours.stderr[parameter], error, 1e-2)


def test_a_fit_depends_on_neither_its_neighbours_nor_the_width_of_its_batch(precision, sp500, rng):
    x = np.stack([100 * sp500.to_numpy()[25 * i :][:500] for i in range(150)], 1).astype(precision)
    x[rng.integers(500, size=150), np.arange(150)] = rng.choice([-40, 15, 40], 150)
    fit, order = jax.jit(risk.Garch().fit), rng.permutation(150)[:21]

    def figures(found, columns):
        parts = found.params, found.stderr, found.loglik, found.volatility, found.ok
        return jax.tree.map(lambda part: np.asarray(part)[..., columns], parts)

    whole = fit(x)
    assert_identical(figures(fit(x[:, order]), slice(None)), figures(whole, order))
    assert_identical(figures(fit(x[:, 7:8]), 0), figures(whole, 7))
    assert_identical(figures(risk.Garch().fit(x), slice(None)), figures(whole, slice(None)))


FORECASTS = {
    "residuals": (
        lambda x, key: risk.Filtered(risk.ES(0.95), risk.Garch())(x),
        ["after_series", "average_slopes", "covariance_of_scores"],
    ),
    "between refits": (
        lambda x, key: risk.rolling(risk.Filtered(risk.VaR(0.99), risk.Garch(), parametric=True), x, 400, refit=25),
        ["after_series", "on_later_days"],
    ),
    "profile": (
        lambda x, key: risk.Filtered(risk.VaR(0.99), risk.Garch(), parametric=True, interval="profile")(x),
        ["interval_end"],
    ),
    "several days": (
        lambda x, key: risk.Filtered(risk.VaR(0.95), risk.Garch(mean="ar1"), horizon=5, scenarios=500)(x, key),
        ["after_series"],
    ),
}


@pytest.mark.parametrize("name", cases(FORECASTS, slow=("between refits", "profile", "several days")))
def test_forecasts_and_their_errors_both_ways(name, sp500, key):
    def figures():
        found = call(100 * sp500.to_numpy()[2000:2500], key)
        return [found.value, found.stderr, *(found.interval() if name == "profile" else ())]

    call, kernels = FORECASTS[name]
    with logged() as messages:
        ours = figures()
    assert {"volatility_fit", *kernels} <= set(built(messages)) and not left_to_xla(messages)
    with without_kernels():
        assert_allclose(ours, figures(), 1e-6)
    assert np.isfinite(np.array(ours)[..., -1]).all()


def test_a_users_own_variances_are_used_with_and_without_padding(rng):
    class Floored(risk.Ewma):
        def variances(self, params, first, shocks):
            return tuple(jnp.maximum(part, 4.0) for part in super().variances(params, first, shocks))

    x = rng.normal(size=128) * np.repeat([1, 3], 64)
    for days in (100, 128):
        plain = risk.Ewma().fit(x[:days])
        for found in (Floored().fit(x[:days]), compiled(Floored().fit, x[:days])):
            assert_allclose(found.volatility, np.maximum(plain.volatility, 2))
            assert_allclose(found.next_volatility, plain.next_volatility)


@pytest.mark.exhaustive
def test_a_step_may_return_another_precision(sp500):
    class InDouble(risk.Volatility):
        constraints = {"omega": "positive", "alpha": (0, 1), "beta": (0, 1)}

        def step(self, params, variance, shock):
            return np.float64(1) * (params["omega"] + params["alpha"] * shock**2 + params["beta"] * variance)

    x = 100 * sp500.to_numpy()[:1000].astype(np.float32)
    found = InDouble().fit(x).next_volatility
    assert found.dtype == np.float32
    assert_allclose(found, risk.Garch().fit(x).next_volatility, 1e-3)


def test_a_huge_unsigned_index_reads_the_last_entry():
    x, index = np.arange(200.0), np.uint64(2**64 - 1)
    found = compiled(of_rows(lambda x, v, i: [lax.dynamic_index_in_dim(y, i) for y in (x, v)]), x, x[:4], index)
    assert_array_equal(found, [[199], [3]])
