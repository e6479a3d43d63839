"""GARCH(1,1) by maximum likelihood."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.market.volatility import Recursion, Volatility, VolatilityFit
from jaxrisk.numerics import matrices
from jaxrisk.numerics.elementary import log, log1p
from jaxrisk.numerics.expansions import derivatives_on_lanes
from jaxrisk.numerics.inputs import one_of
from jaxrisk.numerics.lanes import on_lanes
from jaxrisk.numerics.newton import minimize
from jaxrisk.numerics.special import LOG_ROOT_TWO_PI, student_log_constant
from jaxrisk.numerics.sums import moments

# The fit's coordinates, for a series of unit variance, and their bounds. With `share` of the persistence going to the
# news, and `tilt` of that to positive shocks, every constraint is a box.
_BOUNDS = {
    "mu": (-np.inf, np.inf),
    "omega": (1e-8, np.inf),
    "persistence": (0, 1 - 1e-6),
    "share": (0, 1),
    "tilt": (0, 1),
    "inverse_df": (1 / 500, 1 / 2.05),
}
_STARTS = list(itertools.product((0.5, 0.9, 0.98), (0.03, 0.1, 0.2)))


class Garch(Volatility):
    """σ²ₜ₊₁ = omega + (alpha + gamma·[eₜ > 0])·eₜ² + beta·σ²ₜ with eₜ = xₜ − mu, and alpha + gamma/2 + beta < 1.

    `asymmetric=True` fits gamma (GJR). Losses are positive, so it is the extra effect of a loss; on returns it comes
    out negative, with the same likelihood. `innovations` is "normal" or "student" (unit variance, 2.05 ≤ df ≤ 500).
    Standard errors come from the observed information, or from the "sandwich"; a parameter on its bound has none.
    The presample variance and squared shock are both the mean of e². Days are on axis 0, in any unit.

    >>> import numpy as np, jaxrisk as risk
    >>> calm_then_wild = np.random.default_rng(0).normal(size=1000) * np.repeat([1.0, 3.0], 500)
    >>> fit = risk.Garch().fit(calm_then_wild)
    >>> print(fit.ok, fit.next_volatility.round())
    True 3.0
    """

    _static = ("asymmetric", "innovations", "covariance")
    _fewest = 20

    def __init__(self, *, asymmetric: bool = False, innovations: str = "normal", covariance: str = "model") -> None:
        self.asymmetric = bool(one_of(asymmetric, "asymmetric", (False, True)))
        self.innovations = one_of(innovations, "innovations", ("normal", "student"))
        self.covariance = one_of(covariance, "covariance", ("model", "sandwich"))

    @property
    def _names(self) -> list[str]:
        return list(_BOUNDS)[:4] + ["tilt"] * self.asymmetric + ["inverse_df"] * (self.innovations == "student")

    def _model(self, free: Array) -> tuple[Recursion, Array | None]:
        mu, omega, persistence, share = free[:4]
        news = persistence * share
        alpha, gamma = (2 * news * (1 - free[4]), 2 * news * (2 * free[4] - 1)) if self.asymmetric else (news, None)
        return Recursion(mu, omega, alpha, gamma, persistence - news), 1 / free[
            -1
        ] if self.innovations == "student" else None

    def _log_losses(self, free: Array, z: Array) -> Array:
        """Minus each day's log density. Both arguments may have trailing lanes."""
        recursion, df = self._model(free)
        variances = recursion.variances(z)[0]
        squares = (z - recursion.mu) ** 2 / variances
        if df is None:
            return 0.5 * (log(variances) + squares) + LOG_ROOT_TWO_PI
        constant = student_log_constant(df) - 0.5 * log1p(-2 / df)
        return 0.5 * (log(variances) + (df + 1) * log1p(squares * (1 / (df - 2)))) - constant

    def _mean_log_loss(self, free: Array, z: Array) -> Array:
        return self._log_losses(free, z).mean(0)

    def _start(self, z: Array) -> Array:
        rest = [0.5] * self.asymmetric + [1 / 8] * (self.innovations == "student")
        starts = np.array(
            [[0, 1 - persistence, persistence, alpha / persistence, *rest] for persistence, alpha in _STARTS], z.dtype
        )
        return jnp.asarray(starts)[
            jnp.argmin(on_lanes(lambda z: lax.map(lambda free: self._mean_log_loss(free[:, None], z), starts), z))
        ]

    def _fit(self, x: Array) -> VolatilityFit:
        sample = moments(x)
        centre, unit = lax.stop_gradient((sample.mean, sample.sd))
        z = (x - centre) / unit
        low, high = np.array([_BOUNDS[name] for name in self._names]).T
        found = minimize(
            self._mean_log_loss,
            self._start(z),
            z,
            low=low,
            high=high,
            expansion=functools.partial(derivatives_on_lanes, self._mean_log_loss),
        )

        def in_units(free: Array) -> dict[str, Any]:
            recursion, df = self._model(free)
            named = recursion._replace(mu=centre + unit * recursion.mu, omega=unit**2 * recursion.omega)._asdict() | {
                "df": df
            }
            return {name: value for name, value in named.items() if value is not None}

        covariance = found.inverse_hessian
        if self.covariance == "sandwich":
            scores = jax.jacfwd(self._log_losses)(found.x, z).T
            covariance = matrices.sandwich(covariance, matrices.outer(scores, scores).mean(-1))
        slopes = dict(sorted(jax.jacfwd(in_units)(found.x).items()))
        covariance = matrices.sandwich(jnp.stack(list(slopes.values())), covariance) / len(x)
        stderr = {
            name: jnp.sqrt(jnp.where(covariance[i, i] > 0, covariance[i, i], jnp.nan)) for i, name in enumerate(slopes)
        }
        named = {"gamma": None, "df": jnp.asarray(jnp.inf, x.dtype)} | in_units(found.x)
        return VolatilityFit._of(
            Recursion(*(named[name] for name in Recursion._fields)),
            x,
            found.stationary,
            df=named["df"],
            loglik=-len(x) * (found.value + jnp.log(unit)),
            stderr=stderr,
            _covariance=covariance,
        )
