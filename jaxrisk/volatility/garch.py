"""GARCH(1,1) by maximum likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.core.inputs import one_of
from jaxrisk.core.status import Caveat, Status, caveats_where, first_failure
from jaxrisk.numerics import matrices
from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.numerics.sums import moments
from jaxrisk.volatility.innovations import NormalInnovations, StudentInnovations
from jaxrisk.volatility.likelihood import Likelihood
from jaxrisk.volatility.model import Recursion, Volatility, VolatilityFit

# The fit's coordinates, for a series of unit variance. The news (of gains, then of losses) and beta each take a share
# of the persistence that is still left, so that every constraint is a box.
_MOST = 1 - 1e-6
_MU = Coordinate(-np.inf, np.inf, pole=-3.0)
_OMEGA = Coordinate(1e-8, np.inf, pole=-1e-3)
_NEWS = Coordinate(0, _MOST, pole=-0.03)
_BETA = Coordinate(0, 1, pole=1.003)

# (omega, alpha, beta). The scouts stand for the three kinds of maximum: a long memory, a short one, and a mere drift.
_SCOUTS = [(0.005, 0.025, 0.97), (0.5, 0.2, 0.3), (1e-4, 0, 0.999)]
_OTHERS = [(0.001, 0.008, 0.991), (0.85, 0.1, 0), (0.05, 0.1, 0.85), (0.001, 0, 0.9999), (0.4, 0.9, 0.05)]
_ONE_SIDED = [(0.001, 0.008, 0.991), (0.5, 0.2, 0.3)]  # tried with all the news on either side


class Garch(Volatility):
    """σ²ₜ₊₁ = omega + (alpha + gamma·[eₜ > 0])·eₜ² + beta·σ²ₜ with eₜ = xₜ − mu, and alpha + gamma/2 + beta < 1.

    `asymmetric=True` fits gamma (GJR). Losses are positive, so it is the extra effect of a loss; on returns it comes
    out negative, with the same likelihood. `innovations` is "normal" or "student" (unit variance, 2.05 ≤ df ≤ 500).
    Standard errors come from the observed information, or from the "sandwich"; a parameter on its bound has none.
    The likelihood may have several maxima, so it is climbed from several starts.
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

    def _dynamics(self, coordinates: Array) -> Recursion:
        mu, omega, *shares = coordinates
        parts, left = [], jnp.full_like(mu, _MOST)
        for share in shares:
            parts.append(left * share)
            left *= 1 - share
        if self.asymmetric:
            return Recursion(mu, omega, 2 * parts[0], 2 * (parts[1] - parts[0]), parts[2])
        return Recursion(mu, omega, parts[0], None, parts[1])

    def _starts(self) -> list[list[float]]:
        def start(omega: float, alpha: float, beta: float, on_losses: float = 0.5) -> list[float]:
            parts = np.array([alpha * (1 - on_losses), alpha * on_losses, beta] if self.asymmetric else [alpha, beta])
            return [0, omega, *(parts / (1 - parts.cumsum() + parts))]

        sides = (0, 1) if self.asymmetric else ()
        return [start(*even) for even in _SCOUTS + _OTHERS] + [start(*s, side) for s in _ONE_SIDED for side in sides]

    def _fit(self, x: Array, forecast_only: bool = False) -> VolatilityFit:
        sample = moments(x)
        centre, unit = lax.stop_gradient((sample.mean, sample.sd))
        z = (x - centre) / unit
        student = self.innovations == "student"
        likelihood = Likelihood(self._dynamics, StudentInnovations() if student else NormalInnovations())
        coordinates = [_MU, _OMEGA, *[_NEWS] * (1 + self.asymmetric), _BETA]
        found, on_bound = likelihood.maximize(z, coordinates, self._starts(), len(_SCOUTS))

        def parameters(free: Array) -> dict[str, Array]:
            dynamics, shape = likelihood.split(free)
            named = self._dynamics(dynamics)._asdict() | {"df": 1 / shape[0] if student else None}
            return {name: value for name, value in named.items() if value is not None}

        covariance = found.inverse_hessian
        if self.covariance == "sandwich":
            scores = jax.jacfwd(likelihood.daily)(found.x, z).T
            covariance = matrices.sandwich(covariance, matrices.outer(scores, scores).mean(-1))
        slopes = dict(sorted(jax.jacfwd(parameters)(found.x).items()))
        covariance = matrices.sandwich(jnp.stack(list(slopes.values())), covariance) / len(x)
        units = {name: {"mu": unit, "omega": unit**2}.get(name, jnp.ones_like(unit)) for name in slopes}
        variances = matrices.diagonal(covariance)
        stderr = jnp.stack(list(units.values())) * jnp.sqrt(jnp.where(variances > 0, variances, jnp.nan))
        named = {name: units[name] * value for name, value in parameters(found.x).items()}

        beta = len(coordinates) - 1
        persistent = found.x[beta] >= _BETA.high
        return VolatilityFit._of(
            Recursion(centre + named["mu"], named["omega"], named["alpha"], named.get("gamma"), named["beta"]),
            x,
            first_failure((found.stationary, Status.FIT_FAILED)),
            df=named.get("df", jnp.asarray(jnp.inf, x.dtype)),
            bounds=caveats_where(
                (persistent, Caveat.PERSISTENCE_ON_BOUND),
                (on_bound.at[beta].set(on_bound[beta] & ~persistent).any(), Caveat.VOLATILITY_ON_BOUND),
            ),
            loglik=-len(x) * (found.value + jnp.log(unit)),
            stderr=dict(zip(slopes, stderr, strict=True)),
            _covariance=covariance,
            _units=jnp.stack(list(units.values())),
        )
