"""Exponential GARCH(1,1)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.numerics.special.elementary import inverse_root, log
from jaxrisk.timeseries.estimation.space import Parameters, SearchSpace
from jaxrisk.timeseries.models.model import Volatility

# (omega, alpha, gamma, beta). The first starts, with a long memory and a short one, are always tried.
_FIRST_STARTS = [(0, 0.1, 0, 0.98), (0, 0.3, 0, 0.5)]
_OTHER_STARTS = [(0, 0.2, 0, 0.9), (0, 0.02, 0, 0.998), (0, 0.2, 0, 0)]


class _Space(SearchSpace):
    """The coordinates are omega, alpha, gamma and beta, with omega as for a series of unit variance."""

    coordinates = (
        Coordinate(-np.inf, np.inf, pole=-10.0),
        Coordinate(0, np.inf, pole=-0.1),
        Coordinate(-np.inf, np.inf, pole=-10.0),
        Coordinate(0, 1 - 1e-6, pole=1.003),
    )
    scouts = len(_FIRST_STARTS)

    def __init__(self, variance: Array) -> None:
        self.log_variance = jnp.log(variance)
        self.starts = jnp.asarray(_FIRST_STARTS + _OTHER_STARTS, variance.dtype)

    def parameters(self, point: Array) -> dict[str, Array]:
        omega, alpha, gamma, beta = point
        return {"omega": omega + (1 - beta) * self.log_variance, "alpha": alpha, "gamma": gamma, "beta": beta}


class Egarch(Volatility):
    """log σ²ₜ₊₁ = omega + alpha·(|zₜ| − √(2/π)) + gamma·zₜ + beta·log σ²ₜ, where zₜ is the shock over σₜ.

    Losses are positive, so gamma is the extra effect of a loss; on returns it changes its sign. The fit keeps
    0 ≤ beta < 1, and alpha ≥ 0, below which the filter amplifies its own errors. The day before the series has the mean
    squared shock as its variance, and no news.

    Args:
        innovations, mean, covariance: as for `Volatility`.

    Returns:
        A model to `fit` to a series with days on axis 0, in any unit, or to pass to `Filtered`.

    >>> import numpy as np, jaxrisk as risk
    >>> calm_then_wild = np.random.default_rng(0).normal(size=1000) * np.repeat([1.0, 3.0], 500)
    >>> print(risk.Egarch().fit(calm_then_wild).next_volatility.round())
    3.0

    Reference:
        Nelson (1991), Conditional heteroskedasticity in asset returns: a new approach.
    """

    constraints = {"omega": "real", "alpha": "positive", "gamma": "real", "beta": (0, 1)}

    def step(self, params: Parameters, variance: Array, shock: Array) -> Array:
        z = shock * inverse_root(variance)
        news = params["alpha"] * (jnp.abs(z) - math.sqrt(2 / math.pi)) + params["gamma"] * z
        return jnp.exp(params["omega"] + news + params["beta"] * log(variance))

    def first_variance(self, params: Parameters, mean_square: Array) -> Array:
        return jnp.exp(params["omega"] + params["beta"] * log(mean_square))

    def has_mean_ahead(self) -> bool:
        return self.innovations == "normal"  # E exp(c·|Z|) is infinite for Student's law

    def search_space(self, variance: Array) -> SearchSpace:
        return _Space(variance)
