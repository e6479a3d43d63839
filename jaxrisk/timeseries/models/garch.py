"""GARCH(1,1) by maximum likelihood."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import derived
from jaxrisk.data.inputs import one_of
from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.reporting.status import Caveat, caveats_where
from jaxrisk.timeseries.estimation.space import SearchSpace
from jaxrisk.timeseries.innovations import InnovationsLike
from jaxrisk.timeseries.models.linear import LinearVolatility

# The fit's coordinates. The first is omega, in units of the variance. The others break the persistence like a stick:
# the weight of the news (of gains, then of losses) and beta each take a share of what is still left, so that every
# constraint is a box.
_MOST_PERSISTENCE = 1 - 1e-6
_OMEGA = Coordinate(1e-8, np.inf, pole=-1e-3)
_NEWS = Coordinate(0, _MOST_PERSISTENCE, pole=-0.03)
_BETA = Coordinate(0, 1, pole=1.003)

# (omega, alpha, beta). The first starts are always tried. They stand for the three kinds of maximum: a long memory, a
# short one, and a mere drift.
_FIRST_STARTS = [(0.005, 0.025, 0.97), (0.5, 0.2, 0.3), (1e-4, 0, 0.999)]
_OTHER_STARTS = [(0.001, 0.008, 0.991), (0.85, 0.1, 0), (0.05, 0.1, 0.85), (0.001, 0, 0.9999), (0.4, 0.9, 0.05)]
_ONE_SIDED_STARTS = [(0.001, 0.008, 0.991), (0.5, 0.2, 0.3)]  # tried with all the news on either side


class _Stationary(SearchSpace):
    """The parameters whose persistence alpha + gamma/2 + beta is below one."""

    _static = ("asymmetric",)
    scouts = len(_FIRST_STARTS)

    def __init__(self, asymmetric: bool, variance: Array) -> None:
        def start(omega: float, alpha: float, beta: float, on_losses: float = 0.5) -> list[float]:
            """The coordinates of these parameters, with the share `on_losses` of alpha given to losses."""
            weights = np.array([alpha * (1 - on_losses), alpha * on_losses, beta] if asymmetric else [alpha, beta])
            left_before = 1 - weights.cumsum() + weights
            return [omega, *(weights / left_before)]

        starts = [start(*params) for params in _FIRST_STARTS + _OTHER_STARTS]
        if asymmetric:
            starts += [start(*params, on_losses) for params in _ONE_SIDED_STARTS for on_losses in (0, 1)]
        self.asymmetric = asymmetric
        self.variance = variance
        self.starts = jnp.asarray(starts, variance.dtype)

    @derived
    def coordinates(self) -> tuple[Coordinate, ...]:
        if self.asymmetric:
            return _OMEGA, _NEWS, _NEWS, _BETA
        return _OMEGA, _NEWS, _BETA

    def parameters(self, point: Array) -> dict[str, Array]:
        omega, *shares = point
        weights = []
        left = jnp.full_like(omega, _MOST_PERSISTENCE)
        for share in shares:
            weights.append(left * share)
            left *= 1 - share
        if self.asymmetric:
            of_gains, of_losses, beta = weights
            news = {"alpha": 2 * of_gains, "gamma": 2 * (of_losses - of_gains)}
        else:
            alpha, beta = weights
            news = {"alpha": alpha}
        return {"omega": omega * self.variance, **news, "beta": beta}

    def log_prior(self, point: Array) -> Array:
        """Each share of the news is Beta(1, 5), and beta's Beta(5, 1).

        The long-run variance omega/(1 − persistence) is lognormal about the series' own, with a log spread of 1.
        """
        omega, *news, beta_share = point
        log_left = sum(jnp.log1p(-share) for share in news)
        log_long_run = jnp.log(omega) - log_left - jnp.log1p(-_MOST_PERSISTENCE * beta_share)
        return 4 * log_left + 4 * jnp.log(beta_share) - log_long_run**2 / 2 - jnp.log(omega)

    def caveats(self, point: Array, on_bound: Array) -> Array:
        persistent = point[-1] >= _BETA.high
        others = on_bound[:-1].any() | (on_bound[-1] & ~persistent)
        return caveats_where((persistent, Caveat.PERSISTENCE_ON_BOUND), (others, Caveat.VOLATILITY_ON_BOUND))


class Garch(LinearVolatility):
    """σ²ₜ₊₁ = omega + (alpha + gamma·[eₜ > 0])·eₜ² + beta·σ²ₜ for the shocks eₜ, and alpha + gamma/2 + beta < 1.

    The likelihood may have several maxima, so it is maximised from several starts. The presample variance and squared
    shock are both the mean of e².

    Args:
        asymmetric: True fits gamma (GJR). Losses are positive, so it is the extra effect of a loss; on returns it comes
            out negative, with the same likelihood.
        innovations, mean: as for `Volatility`.
        covariance: standard errors come from the observed information of the "model", or from the "sandwich". A
            parameter on its bound has none.

    Returns:
        A model to `fit` to a series with days on axis 0, in any unit, or to pass to `Filtered`.

    >>> import numpy as np, jaxrisk as risk
    >>> calm_then_wild = np.random.default_rng(0).normal(size=1000) * np.repeat([1.0, 3.0], 500)
    >>> fit = risk.Garch().fit(calm_then_wild)
    >>> print(fit.ok, fit.next_volatility.round())
    True 3.0

    Reference:
        Bollerslev (1986), Generalized autoregressive conditional heteroskedasticity.
        Glosten, Jagannathan and Runkle (1993), On the relation between the expected value and the volatility of the
            nominal excess return on stocks.
    """

    constraints = {"omega": "positive", "alpha": (0, 2), "gamma": (-2, 2), "beta": (0, 1)}

    def __init__(
        self,
        *,
        asymmetric: bool = False,
        innovations: InnovationsLike = "normal",
        covariance: str = "model",
        mean: str = "constant",
    ) -> None:
        self.asymmetric = bool(one_of(asymmetric, "asymmetric", (False, True)))
        super().__init__(innovations=innovations, covariance=covariance, mean=mean)

    @derived
    def method_name(self) -> str:
        prefix = "GJR-" if self.asymmetric else ""
        return prefix + super().method_name

    def known_parameters(self) -> dict[str, Array | float]:
        return {} if self.asymmetric else {"gamma": 0.0}

    def search_space(self, variance: Array) -> SearchSpace:
        return _Stationary(self.asymmetric, variance)
