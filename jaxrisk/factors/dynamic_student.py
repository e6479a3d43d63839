"""Heavy-tailed factor changes whose covariance moves with time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import without_derivative
from jaxrisk.compilation.kernels import kernel, sum_of_logs
from jaxrisk.core import platform
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import Data, Number
from jaxrisk.data.constraints import UNIT, Interval, checked
from jaxrisk.data.inputs import as_count, as_floats, as_key, as_size
from jaxrisk.data.sample import Sample
from jaxrisk.factors.ellipses import Ellipses, spherical
from jaxrisk.factors.factor_fit import posterior_parameters
from jaxrisk.factors.forecast_laws import ForecastLaws, Total
from jaxrisk.factors.model import FactorModel, Outlook
from jaxrisk.factors.whitening import Whitening
from jaxrisk.inference.bayes.bayesian import tail_index_prior
from jaxrisk.mcmc.chains import Chains
from jaxrisk.mcmc.driver import checked_schedule
from jaxrisk.mcmc.random_walk import NO_DERIVATIVE, dispersed, random_walk
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.recurrence import by_blocks
from jaxrisk.numerics.special.elementary import log, log1p
from jaxrisk.numerics.special.functions import student_log_constant
from jaxrisk.reporting.status import Caveat, caveats_where

_DF = Interval(2.0, jnp.inf)
_MOST_TIES = 0.2  # a larger share of days without a change gets a caveat


def _parameters(free: Array) -> dict[str, Array]:
    """From the unconstrained coordinates: logit(persistence), logit(reaction/persistence) and log(df − 2)."""
    persistence = UNIT.constrain(free[0])
    reaction = persistence * UNIT.constrain(free[1])
    return {"persistence": persistence, "reaction": reaction, "df": _DF.constrain(free[2])}


def _next_covariance(covariance: Array, shock: Array, persistence: Array, reaction: Array) -> Array:
    """In whitened coordinates, where the long-run covariance is the identity."""
    return (
        (1 - persistence) * matrices.identity(covariance)
        + reaction * matrices.outer(shock, shock)
        + (persistence - reaction) * covariance
    )


# Tomorrow's covariance; and for each day its covariance's determinant and its shock's squared Mahalanobis distance.
_Filtered = tuple[Array, tuple[Array, Array]]


def _day_by_day(persistence: Array, reaction: Array, white: Array, is_day: Array) -> _Filtered:
    def step(covariance: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        shock, is_observed = row
        following = jnp.where(is_observed, _next_covariance(covariance, shock, persistence, reaction), covariance)
        return following, matrices.determinant_and_distance(covariance, shock)

    return lax.scan(step, jnp.eye(white.shape[1], dtype=white.dtype), (white, is_day))


def _all_days(persistence: Array, reaction: Array, white: Array, is_day: Array) -> _Filtered:
    """The covariance is linear in the one before, so an accelerator need not take the days in turn."""
    first = jnp.eye(white.shape[1], dtype=white.dtype)
    is_observed = is_day[:, None, None]
    news = jax.vmap(lambda shock: _next_covariance(jnp.zeros_like(first), shock, persistence, reaction))(white)
    decay = jnp.where(is_observed, persistence - reaction, 1)
    covariances, last = by_blocks(decay, first, jnp.where(is_observed, news, 0))
    return last, jax.vmap(matrices.determinant_and_distance)(covariances, white)


def _filter(free: Array, white: Array, is_day: Array) -> _Filtered:
    """The covariance recursion over the whitened changes, of shape (days, factors). `is_day` is False for padding."""
    persistence, reaction, _ = _parameters(free).values()
    return platform.by_platform(persistence, reaction, white, is_day, cpu=_day_by_day, accelerator=_all_days)


@kernel
def _tomorrows_covariance(free: Array, white: Array, is_day: Array) -> Array:
    return _filter(free, white, is_day)[0]


def _log_likelihood(free: Array, white: Array, is_day: Array) -> Array:
    factors = white.shape[1]
    df = _parameters(free)["df"]
    determinants, distances = _filter(free, white, is_day)[1]
    # Γ((df + factors)/2)/Γ(df/2) as a product of half steps, which does not cancel at large df.
    halves = df + jnp.arange(factors, dtype=df.dtype)
    constant = (student_log_constant(halves) + 0.5 * log(halves / (df - 2))).sum()
    log_determinants = sum_of_logs(jnp.where(is_day, determinants, 1))
    log_kernels = jnp.where(is_day, log1p(distances * (1 / (df - 2))), 0).sum()
    return is_day.sum(dtype=df.dtype) * constant - 0.5 * (log_determinants + (df + factors) * log_kernels)


def _log_posterior(free: Array, white: Array, is_day: Array) -> Array:
    # Each prior with its Jacobian: Beta(5, 1), Beta(1, 5) and Gamma(2, 0.1).
    prior = (
        5 * jax.nn.log_sigmoid(free[0])
        + jax.nn.log_sigmoid(-free[0])
        + jax.nn.log_sigmoid(free[1])
        + 5 * jax.nn.log_sigmoid(-free[1])
        + tail_index_prior(jnp.exp(free[2]))
        + free[2]
    )
    return prior + _log_likelihood(free, white, is_day)


class _DynamicEllipses(NamedTuple):
    """`PathLaws` that start from the laws of `tomorrow`, and whose covariance reverts to the `long_run` one."""

    tomorrow: Ellipses
    long_run: Array
    persistence: Array
    reaction: Array

    def collapsed_on(self, changes: Sample) -> Array:
        return self.tomorrow.collapsed_on(changes)

    def over(self, days: int) -> ForecastLaws:
        return self.tomorrow if days == 1 else Total(self, days)

    def numbers_per_day(self, days: int) -> int:
        return self.tomorrow.numbers_per_day(days)

    def paths(self, z: Array) -> Array:
        mean, root, df = self.tomorrow
        # In units of each factor's long-run volatility, so that float32 holds the covariance at any scale.
        unit = jnp.sqrt(matrices.diagonal(self.long_run))
        long_run = self.long_run / matrices.outer(unit, unit)
        root = root / unit[:, None]
        persistence, reaction = self.persistence[None, None], self.reaction[None, None]

        def day(covariance: Array, innovation: Array) -> tuple[Array, Array]:
            shock = matrices.times(matrices.cholesky(covariance), innovation)
            news = (1 - persistence) * long_run + reaction * matrices.outer(shock, shock)
            return news + (persistence - reaction) * covariance, mean + unit * shock

        first = jnp.broadcast_to(matrices.product(root, root.swapaxes(0, 1)), (*root.shape[:2], z.shape[-1]))
        return lax.scan(day, first, spherical(df, z))[1]


class DynamicStudentT(FactorModel):
    """Heavy-tailed changes whose covariance reacts to shocks, sampled by MCMC.

    They are multivariate t with `df` degrees of freedom, about the window's mean, with the covariance

        Hₜ₊₁ = (1 − persistence)·S + reaction·eₜeₜᵀ + (persistence − reaction)·Hₜ,

    where eₜ is day t's change less the mean, and S, also the first H, is the window's covariance. The three parameters
    are sampled by Metropolis under the priors persistence ~ Beta(5, 1), reaction/persistence ~ Beta(1, 5) and
    df − 2 ~ Gamma(2, 0.1).

    Args:
        chains: the number of chains.
        warmup, draws, thin: as for `metropolis`.

    Returns:
        A model for `Revalued`, which then takes no weights. The estimate's `posterior` holds the parameters by name.

    >>> import jax, numpy as np, jaxrisk as risk
    >>> risk.factors.DynamicStudentT.simulate(jax.random.key(0), 500, covariance=np.eye(3), persistence=0.95,
    ...                                       reaction=0.1, df=6.0).shape
    (500, 3)

    Reference:
        Engle and Kroner (1995), Multivariate simultaneous generalized ARCH, for the recursion.
    """

    _static = ("chains", "schedule")
    is_sampled = True
    reads_time_order = True
    takes_weights = False

    def __init__(self, *, chains: int = 4, warmup: int = 500, draws: int = 250, thin: int = 10) -> None:
        self.chains = as_count(chains, "chains")
        self.schedule = checked_schedule(warmup, draws, thin, self.chains)

    @staticmethod
    def simulate(
        key: Array, days: int, *, covariance: Data, persistence: Number, reaction: Number, df: Number
    ) -> Array:
        """Changes of shape (days, factors) from the model, with mean zero and the long-run `covariance`.

        Args:
            key: a JAX random key.
            days: how many changes to draw.
            covariance: positive definite, of shape (factors, factors).
            persistence: a number between 0 and 1.
            reaction: a positive number, at most `persistence`.
            df: the degrees of freedom, above 2.
        """
        root = matrices.cholesky(jnp.asarray(as_floats(covariance, "covariance")))
        days = as_size(days, "days", each=8)
        persistence = checked(persistence, "persistence", UNIT)
        reaction = checked(reaction, "reaction", UNIT)
        if not is_traced(root, persistence, reaction) and (jnp.isnan(root).any() or reaction > persistence):
            raise ValueError("covariance must be positive definite, and reaction at most persistence")
        identity = matrices.identity(root)[..., None]
        df = checked(df, "df", _DF).astype(root.dtype)
        standard_t = Ellipses(mean=0 * identity[0], root=identity, df=df[None])
        noise = standard_t.draw(Stream.from_key(as_key(key, "simulate")), days)

        def step(covariance: Array, z: Array) -> tuple[Array, Array]:
            shock = matrices.times(matrices.cholesky(covariance), z)
            return _next_covariance(covariance, shock, persistence, reaction), matrices.times(root, shock)

        return lax.scan(step, identity[..., 0], noise.T)[1]

    def work(self, days: int, factors: int) -> int:
        return self.chains * max(days, self.schedule.draws) * factors**2

    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        days = changes.size
        factors = len(whitening.mean)
        dtype = whitening.mean.dtype
        white = without_derivative(whitening.whiten(changes.values), NO_DERIVATIVE)
        is_day = changes.weights > 0 if changes.is_padded else jnp.ones(len(white), bool)

        def density(free: Array) -> Array:
            return _log_posterior(free, white, is_day)

        starts = dispersed(density, jnp.array([2.0, -2.5, 2.0], dtype), 1.0, self.chains, stream.child(0))
        free, acceptance = random_walk(density, starts, stream.child(1), self.schedule)
        flat = free.reshape(-1, 3).T  # shape (parameters, draws of all chains)
        covariances = jax.vmap(_tomorrows_covariance, (-1, None, None), -1)(flat, white, is_day)
        root = matrices.cholesky(covariances)
        mean = stream.child(2).normal((factors, flat.shape[1]), dtype) / days**0.5  # the sample mean's own error
        persistence, reaction, df = _parameters(flat).values()
        long_run = matrices.product(whitening.root, whitening.root.T)
        laws = _DynamicEllipses(
            tomorrow=whitening.restore(Ellipses(mean, root, df)),
            long_run=jnp.broadcast_to(long_run[..., None], root.shape),
            persistence=persistence,
            reaction=reaction,
        )
        chains = Chains(_parameters(jnp.moveaxis(free, -1, 0)), acceptance)
        ties = changes.mean((changes.values == 0).astype(dtype)).max()
        caveats = caveats_where((ties > _MOST_TIES, Caveat.MANY_TIES))
        sampled = Chains(free, acceptance)
        return Outlook(laws, lambda: laws, posterior_parameters(chains), chains, sampled, caveats=caveats)
