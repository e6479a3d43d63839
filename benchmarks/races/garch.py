"""GARCH fits, against arch and against Fisher scoring in Numba."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from arch import arch_model
from arch.data import sp500

import jaxrisk as risk
from benchmarks import garch_reference
from benchmarks.harness import Peer, Race
from benchmarks.peers.garch import fit_garch
from jaxrisk.core.pytree import replace

DAYS = FITS = 1000
_PARAMETERS = ("mu", "omega", "alpha", "gamma", "beta", "df")
_SAMPLED = range(0, FITS, 40)  # the windows that arch fits


def _history() -> np.ndarray:
    return -100 * np.log(sp500.load()["Adj Close"]).diff().to_numpy()[1501 : 1501 + DAYS + FITS]


def _windows() -> np.ndarray:
    return np.lib.stride_tricks.sliding_window_view(_history(), DAYS)[:FITS].T.copy()


def _against_arch(ours: Any, model: risk.Volatility, others: tuple[Peer, ...] = ()) -> Race:
    """`ours()` gives each window's log likelihood. It must be the reference's, and arch's fit must score no better."""
    windows, asymmetric, student = _windows().T, getattr(model, "asymmetric", False), model.innovations == "student"

    def with_arch(window: np.ndarray) -> list[float]:
        model = arch_model(-window, o=int(asymmetric), dist="t" if student else "normal")
        fit = model.fit(disp="off", backcast=window.var()).params
        return [
            -fit["mu"],
            fit["omega"],
            fit["alpha[1]"],
            fit.get("gamma[1]", 0),
            fit["beta[1]"],
            fit.get("nu", np.inf),
        ]

    def check(found: Any, theirs: Any) -> None:
        if np.ndim(theirs) == 1:  # another way through jaxrisk
            return np.testing.assert_allclose(found, theirs, atol=1e-3, equal_nan=False)
        params = jax.device_get(model.fit(windows.T).params)
        own = np.transpose([params.get(name, np.zeros(FITS)) for name in _PARAMETERS])[_SAMPLED]
        ours, theirs = (
            [garch_reference.log_likelihood(windows[i], *fit) for i, fit in zip(_SAMPLED, fits, strict=True)]
            for fits in (own, theirs)
        )
        np.testing.assert_allclose(np.asarray(found)[_SAMPLED], ours, 1e-9, equal_nan=False)
        # arch may end on a persistence of one, or a hair beyond, which jaxrisk keeps a millionth away from.
        return np.testing.assert_array_less(np.array(theirs) - 1e-3, ours)

    peer = Peer("arch", "plain", lambda: [with_arch(windows[i]) for i in _SAMPLED], len(_SAMPLED) / FITS)
    return Race(ours, [peer, *others], check)


def direct(asymmetric: bool, innovations: str) -> Race:
    model, windows = risk.Garch(asymmetric=asymmetric, innovations=innovations), _windows()
    return _against_arch(lambda: model.fit(windows).loglik, model)


def lone() -> Race:
    """arch's fit gives standard errors too, but only when they are read."""
    window = _history()[:DAYS]

    def with_arch() -> list[float]:
        fit = arch_model(-window).fit(disp="off", backcast=window.var(), cov_type="classic")
        assert np.isfinite(fit.std_err).all()
        mu, omega, alpha, beta = fit.params
        return [-mu, omega, alpha, 0, beta, np.inf]

    def check(ours: jax.Array, theirs: list[float]) -> None:
        """On one likelihood, since arch's own has another presample variance."""
        np.testing.assert_allclose(ours, garch_reference.log_likelihood(window, *theirs), atol=1e-3, equal_nan=False)

    return Race(lambda: risk.Garch().fit(window).loglik, [Peer("arch", "plain", with_arch)], check)


def _log_likelihood(window: jax.Array) -> jax.Array:
    return risk.Garch().fit(window).loglik


def rolling() -> Race:
    losses = _history()
    return _against_arch(lambda: risk.rolling(_log_likelihood, losses, DAYS, stderr=False).value[DAYS:], risk.Garch())


class OwnGarch(risk.Volatility):
    constraints = {"omega": "positive", "alpha": (0, 1), "beta": (0, 1)}

    def step(self, params: Any, variance: jax.Array, shock: jax.Array) -> jax.Array:
        return params["omega"] + params["alpha"] * shock**2 + params["beta"] * variance


def own_model() -> Race:
    windows = _windows()
    built_in = Peer("`Garch`", "own", lambda: risk.Garch().fit(windows).loglik)
    return _against_arch(lambda: OwnGarch().fit(windows).loglik, OwnGarch(), (built_in,))


class _FromOneStart(risk.Garch):
    def search_space(self, variance: jax.Array) -> Any:
        start = jnp.array([[0.05, 0.1, 0.85 / 0.9]], variance.dtype)  # beta as its share of what alpha leaves
        return replace(super().search_space(variance), starts=start)


class _Parameters(risk.Estimator):
    """The peer's output, without the standard errors and the filtered series that `fit` also gives."""

    def of_sample(self, sample: risk.Sample, key: Any, errors: bool) -> risk.Estimate:
        fit = _FromOneStart().fit(sample.values)
        return risk.Estimate(jnp.stack([fit.mu, fit.omega, fit.alpha, fit.beta]))


def one_start() -> Race:
    x, variance = np.random.default_rng(0).normal(size=(DAYS, FITS)), 1.0
    for day in x:
        day *= variance**0.5
        variance = 0.05 + 0.1 * day**2 + 0.85 * variance
    by_series, start = x.T.copy(), np.array([0, 0.05, 0.1, 0.85])
    return Race(
        lambda: _Parameters()(x, stderr=False).value,
        [Peer("Numba", "tuned", lambda: fit_garch(by_series, start))],
        lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-3, equal_nan=False),
    )


def search_against_one_start() -> Race:
    """The peer has no search, errors or filtered series. On one likelihood, its fits must score no better."""
    windows = _windows()
    by_series, start = windows.T.copy(), np.array([0, 0.05, 0.1, 0.85])

    def check(ours: jax.Array, theirs: np.ndarray) -> None:
        scores = [
            garch_reference.log_likelihood(by_series[i], *theirs[i, :3], 0, theirs[i, 3], np.inf) for i in _SAMPLED
        ]
        np.testing.assert_array_less(np.array(scores) - 1e-3, np.asarray(ours)[_SAMPLED])

    peer = Peer("Numba, from one start", "tuned", lambda: fit_garch(by_series, start))
    return Race(lambda: risk.Garch().fit(windows).loglik, [peer], check)


def six_measures() -> Race:
    losses = _history()
    six = {f"{kind.__name__} {level}": kind(level) for kind in (risk.VaR, risk.ES) for level in (0.95, 0.975, 0.99)}

    def roll(measure: Any) -> Any:
        return risk.rolling(risk.Filtered(measure, risk.Garch(), parametric=True), losses, DAYS)

    return Race(
        lambda: roll(six)["ES 0.99"].value,
        [Peer("one measure", "own", lambda: roll(six["ES 0.99"]).value)],
        lambda ours, theirs: np.testing.assert_allclose(ours[DAYS:], theirs[DAYS:], 1e-9, equal_nan=False),
    )


RACES = {
    "one GARCH fit of 1,000 days": lone,
    "1,000 GARCH fits of 1,000 days, from one start": one_start,
    "1,000 GARCH fits with the search, directly": functools.partial(direct, False, "normal"),
    "1,000 GARCH fits of real windows, with the search and errors": search_against_one_start,
    "1,000 GARCH fits with the search, in `rolling`": rolling,
    "1,000 Student GARCH fits, directly": functools.partial(direct, False, "student"),
    "1,000 GJR-GARCH fits, directly": functools.partial(direct, True, "normal"),
    "1,000 fits of a user's own GARCH": own_model,
    "1,000 rolling GARCH fits with errors, for six measures": six_measures,
}
