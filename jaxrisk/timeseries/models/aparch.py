"""Asymmetric power ARCH(1,1)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.recurrence import decayed_sums
from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.numerics.special.elementary import log
from jaxrisk.timeseries.estimation.space import Parameters, SearchSpace
from jaxrisk.timeseries.models.model import Volatility

_MOST_GAMMA = 0.9997
_DELTAS = (0.5, 4.0)

# (omega, alpha, gamma, beta, delta). The first starts, with a long memory and a short one, are always tried.
_FIRST_STARTS = [(0.02, 0.06, 0, 0.925, 1.5), (0.5, 0.2, 0, 0.3, 2)]
_OTHER_STARTS = [(0.05, 0.1, 0.5, 0.87, 1), (0.001, 0.008, 0, 0.991, 2), (0.05, 0.06, 0, 0.85, 3)]


def _power(base: Array, exponent: Array) -> Array:
    """base^exponent, with a derivative of zero at a base of zero, as on a day without a shock."""
    return jnp.where(base == 0, 0, jnp.exp(exponent * log(jnp.where(base == 0, 1, base))))


class _Space(SearchSpace):
    """The coordinates are omega, alpha, gamma, beta and delta, with omega as for a series of unit variance."""

    coordinates = (
        Coordinate(1e-8, np.inf, pole=-1e-3),
        Coordinate(0, 2, pole=-0.03),
        Coordinate(-_MOST_GAMMA, _MOST_GAMMA, pole=-2.0),
        Coordinate(0, 1 - 1e-6, pole=1.003),
        Coordinate(*_DELTAS, pole=-1.0),
    )
    scouts = len(_FIRST_STARTS)

    def __init__(self, variance: Array) -> None:
        self.variance = variance
        self.starts = jnp.asarray(_FIRST_STARTS + _OTHER_STARTS, variance.dtype)

    def parameters(self, point: Array) -> dict[str, Array]:
        omega, alpha, gamma, beta, delta = point
        omega *= self.variance ** (delta / 2)
        return {"omega": omega, "alpha": alpha, "gamma": gamma, "beta": beta, "delta": delta}


class Aparch(Volatility):
    """σₜ₊₁^delta = omega + alpha·(|eₜ| + gamma·eₜ)^delta + beta·σₜ^delta, for the shocks eₜ.

    Losses are positive, so gamma is the extra effect of a loss; on returns it changes its sign. The fit keeps
    0.5 ≤ delta ≤ 4, |gamma| < 1 and beta < 1, and does not impose stationarity. The day before the series has the root
    of the mean squared shock as its volatility and as its |e| + gamma·e.

    Args:
        innovations, mean, covariance: as for `Volatility`.

    Returns:
        A model to `fit` to a series with days on axis 0, in any unit, or to pass to `Filtered`.

    >>> import numpy as np, jaxrisk as risk
    >>> calm_then_wild = np.random.default_rng(0).normal(size=1000) * np.repeat([1.0, 3.0], 500)
    >>> print(risk.Aparch().fit(calm_then_wild).next_volatility.round())
    3.0

    Reference:
        Ding, Granger and Engle (1993), A long memory property of stock market returns and a new model.
    """

    constraints = {"omega": "positive", "alpha": (0, 2), "gamma": (-1, 1), "beta": (0, 1), "delta": _DELTAS}

    def _news(self, params: Parameters, shock: Array) -> Array:
        return params["omega"] + params["alpha"] * _power(jnp.abs(shock) + params["gamma"] * shock, params["delta"])

    def step(self, params: Parameters, variance: Array, shock: Array) -> Array:
        half_delta = params["delta"] / 2
        return _power(self._news(params, shock) + params["beta"] * _power(variance, half_delta), 1 / half_delta)

    def first_variance(self, params: Parameters, mean_square: Array) -> Array:
        half_delta = params["delta"] / 2
        return _power(
            params["omega"] + (params["alpha"] + params["beta"]) * _power(mean_square, half_delta), 1 / half_delta
        )

    def variances(self, params: Parameters, first: Array, shocks: Array) -> tuple[Array, Array]:
        half_delta = params["delta"] / 2
        earlier, last = decayed_sums(params["beta"], _power(first, half_delta), self._news(params, shocks))
        return _power(earlier, 1 / half_delta), _power(last, 1 / half_delta)

    def search_space(self, variance: Array) -> SearchSpace:
        return _Space(variance)
