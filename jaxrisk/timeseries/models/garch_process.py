"""GARCH(1,1) with given parameters."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core.pytree import cast, is_traced
from jaxrisk.data.constraints import NON_NEGATIVE, POSITIVE, Interval, checked
from jaxrisk.laws.guards import each_in_batch
from jaxrisk.laws.law import Law
from jaxrisk.timeseries.innovations import InnovationsLike, law_of
from jaxrisk.timeseries.models.garch import Garch
from jaxrisk.timeseries.volatility_process import VolatilityProcess


def _is_zero(value: ArrayLike) -> bool:
    return isinstance(value, int | float) and value == 0


class GarchProcess(VolatilityProcess):
    """Losses mₜ + eₜ with eₜ = σₜ·Zₜ, and σ²ₜ₊₁ = omega + (alpha + gamma·[eₜ > 0])·eₜ² + beta·σ²ₜ.

    The mean is mₜ = mu + phi·(xₜ₋₁ − mu). The persistence alpha + gamma·E(Z²; Z > 0) + beta must be below 1, and the
    shocks then have the variance omega/(1 − persistence).

    Args:
        omega: positive.
        alpha, beta: not negative.
        gamma: the extra effect of a loss; at least −alpha.
        mu: the mean of the losses; positive is a loss.
        phi: between −1 and 1.
        innovations: any law with a finite variance, which is moved to mean zero and unit variance; by default normal.
            Or a name or a family, as for `Garch`.
        df, skew: the parameters that such a name or family needs.

    Returns:
        A `Process` whose `batch_shape` is what the parameters, and those of the innovations, broadcast to.

    >>> import jax, jaxrisk as risk
    >>> process = risk.GarchProcess(omega=0.05, alpha=0.1, beta=0.85, innovations=risk.StudentT(8.0))
    >>> paths = process.sample(jax.random.key(0), (1000, 500))
    >>> print(paths.shape, f"{paths.var():.1f}")
    (1000, 500) 1.0

    Reference:
        Bollerslev (1986), Generalized autoregressive conditional heteroskedasticity.
    """

    model: Garch

    def __init__(
        self,
        omega: ArrayLike,
        alpha: ArrayLike,
        beta: ArrayLike,
        *,
        gamma: ArrayLike = 0.0,
        mu: ArrayLike = 0.0,
        phi: ArrayLike = 0.0,
        innovations: InnovationsLike | None = None,
        df: ArrayLike | None = None,
        skew: ArrayLike | None = None,
    ) -> None:
        shape = {name: value for name, value in (("df", df), ("skew", skew)) if value is not None}
        innovations = law_of("normal" if innovations is None else innovations, shape)
        params = {"mu": checked(mu, "mu")}
        if not _is_zero(phi):
            params["phi"] = checked(phi, "phi", Interval(-1, 1))
        params |= {
            "omega": checked(omega, "omega", POSITIVE),
            "alpha": checked(alpha, "alpha", NON_NEGATIVE),
            "gamma": checked(gamma, "gamma"),
            "beta": checked(beta, "beta", NON_NEGATIVE),
        }
        model = Garch(asymmetric=not _is_zero(gamma), mean="ar1" if "phi" in params else "constant")
        super().__init__(model, params, innovations, near=params["omega"])
        try:
            self.batch_shape  # noqa: B018
        except ValueError as error:
            raise ValueError(f"the parameters of GarchProcess do not broadcast together: {error}") from None
        if not is_traced(self):
            with jax.core.eval_context():
                GarchProcess.check(self)

    def burn_in(self) -> Array:
        allowed = (self.omega > 0) & (self.alpha >= 0) & (self.beta >= 0) & (self.alpha + self.gamma >= 0)
        allowed &= jnp.isfinite(self.innovations.variance())
        return jnp.where(allowed & (_persistence(self) < 1), super().burn_in(), jnp.nan)

    def check(self) -> None:
        if not np.isfinite(self.innovations.variance()).all():
            raise ValueError(
                f"innovations must have a finite variance to be standardised by, unlike {self.innovations}"
            )
        if np.any(np.asarray(self.alpha) + np.asarray(self.gamma) < 0):
            raise ValueError("alpha + gamma must not be negative, or a large loss would make the variance so")
        # A sum such as 0.1 + 0.9 counts as one, even if it rounds to just below.
        persistence = np.asarray(_persistence(self))
        if not np.all(persistence < 1 - np.finfo(persistence.dtype).eps):
            raise ValueError(
                "the process is not stationary: its persistence (alpha + gamma/2 + beta, for symmetric innovations) "
                f"is {persistence.max():.6g}, and must be below 1"
            )


def _upper_variance(law: Law) -> Array:
    """The share of the variance that lies above the mean."""
    return law.mean_of(lambda x: jnp.maximum(x - law.mean(), 0) ** 2) / law.variance()


@sized_jit
def _persistence(process: GarchProcess) -> Array:
    process = cast(jax.lax.stop_gradient(process))
    share = each_in_batch(process.innovations, _upper_variance) if process.model.asymmetric else 0
    return process.alpha + process.gamma * share + process.beta
