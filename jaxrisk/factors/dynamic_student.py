"""Heavy-tailed factor changes whose covariance moves with time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.compilation import variants
from jaxrisk.core.compilation.whole_loops import as_one_kernel
from jaxrisk.core.constraints import UNIT, Interval, checked
from jaxrisk.core.derivatives import without_derivative
from jaxrisk.core.inputs import as_count, as_floats, as_key
from jaxrisk.core.lanes import on_lanes
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.sample import Sample
from jaxrisk.core.types import Data, Number
from jaxrisk.factors.factor_model import Ellipses, FactorModel, Outlook, Whitening
from jaxrisk.inference.bayesian import tail_index_prior
from jaxrisk.mcmc.chains import Chains
from jaxrisk.mcmc.driver import checked_schedule
from jaxrisk.mcmc.random_walk import NO_DERIVATIVE, dispersed, random_walk
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.recurrence import by_doubling
from jaxrisk.numerics.special.elementary import log, log1p
from jaxrisk.numerics.special.functions import student_log_constant

_DF = Interval(2.0, jnp.inf)


def _parameters(free: Array) -> dict[str, Array]:
    persistence = UNIT.constrain(free[0])
    return {"persistence": persistence, "reaction": persistence * UNIT.constrain(free[1]), "df": _DF.constrain(free[2])}


def _next_covariance(covariance: Array, shock: Array, persistence: Array, reaction: Array) -> Array:
    """In whitened coordinates, where the long-run covariance is the identity. Lanes are on the last axis."""
    return (
        (1 - persistence) * matrices.identity(covariance)
        + reaction * matrices.outer(shock, shock)
        + (persistence - reaction) * covariance
    )


def _determinant_and_distance(covariance: Array, shock: Array) -> tuple[Array, Array]:
    """det H and shockᵀH⁻¹shock, by Gaussian elimination."""
    determinant, distance = jnp.ones_like(covariance[0, 0]), jnp.zeros_like(covariance[0, 0])
    for _ in range(len(shock)):
        pivot, column = covariance[0, 0], covariance[1:, 0]
        ratios = column * (1 / pivot)[None]
        determinant, distance = determinant * pivot, distance + shock[0] ** 2 / pivot
        covariance, shock = covariance[1:, 1:] - matrices.outer(ratios, column), shock[1:] - ratios * shock[:1]
    return determinant, distance


def _day_by_day(persistence: Array, reaction: Array, first: Array, white: Array, counted: Array | None) -> Any:
    def step(covariance: Array, day: tuple[Array, Array | None]) -> tuple[Array, Any]:
        following = _next_covariance(covariance, day[0], persistence, reaction)
        following = following if day[1] is None else jnp.where(day[1] > 0, following, covariance)
        return following, _determinant_and_distance(covariance, day[0])

    return lax.scan(step, first, (white, counted))


def _all_days(persistence: Array, reaction: Array, first: Array, white: Array, counted: Array | None) -> Any:
    """The covariance is linear in the one before, so an accelerator need not take the days in turn."""
    news = jax.vmap(lambda shock: _next_covariance(jnp.zeros_like(first), shock, persistence, reaction))(white)
    is_day = (jnp.ones_like(white[:, 0]) if counted is None else counted)[:, None, None] > 0
    covariances, last = by_doubling(jnp.where(is_day, persistence - reaction, 1), first, jnp.where(is_day, news, 0))
    return last, jax.vmap(_determinant_and_distance)(covariances, white)


def _filter(free: Array, white: Array, counted: Array | None) -> tuple[Array, Array]:
    """The log likelihood and tomorrow's covariance, for `free` (3, lanes) and `white` (days, factors, lanes).

    `counted` (days, lanes) is zero in rows that are no days. It is a lane kernel.
    """
    days, factors, _ = white.shape
    persistence, reaction, df = _parameters(free).values()
    lanes = max(leaf.shape[-1] for leaf in jax.tree.leaves((free, white, counted)))
    first = jnp.broadcast_to(jnp.eye(factors, dtype=white.dtype)[..., None], (factors, factors, lanes))
    last, (determinants, distances) = variants.by_platform_late(
        persistence,
        reaction,
        first,
        white,
        counted,
        cpu=functools.partial(as_one_kernel, _day_by_day),
        accelerator=_all_days,
    )
    # Γ((df + factors)/2)/Γ(df/2) as a product of half steps, which does not cancel at large df.
    halves = df[None] + jnp.arange(factors, dtype=df.dtype)[:, None]
    constant = (student_log_constant(halves) + 0.5 * log(halves / (df - 2)[None])).sum(0)
    losses = log(determinants) + (df + factors)[None] * log1p(distances * (1 / (df - 2))[None])
    if counted is None:
        return days * constant - 0.5 * losses.sum(0), last
    return counted.sum(0) * constant - 0.5 * (counted * losses).sum(0), last


def _log_posterior(free: Array, white: Array, counted: Array | None) -> Array:
    # Each prior with its Jacobian: Beta(5, 1), Beta(1, 5) and Gamma(2, 0.1).
    prior = (
        5 * jax.nn.log_sigmoid(free[0])
        + jax.nn.log_sigmoid(-free[0])
        + jax.nn.log_sigmoid(free[1])
        + 5 * jax.nn.log_sigmoid(-free[1])
        + tail_index_prior(jnp.exp(free[2]))
        + free[2]
    )
    return prior + on_lanes(lambda *args: _filter(*args)[0], free, white, counted)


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
    reads_time_order, takes_weights = True, False

    def __init__(self, *, chains: int = 4, warmup: int = 500, draws: int = 250, thin: int = 10) -> None:
        self.chains, self.schedule = as_count(chains, "chains"), checked_schedule(warmup, draws, thin)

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
        root, days = matrices.cholesky(jnp.asarray(as_floats(covariance, "covariance"))), as_count(days, "days")
        persistence, reaction = checked(persistence, "persistence", UNIT), checked(reaction, "reaction", UNIT)
        if not is_traced(root, persistence, reaction) and (jnp.isnan(root).any() or reaction > persistence):
            raise ValueError("covariance must be positive definite, and reaction at most persistence")
        unit, df = matrices.identity(root)[..., None], checked(df, "df", _DF).astype(root.dtype)
        noise = Ellipses(0 * unit[0], unit, df[None]).draw(Stream.from_key(as_key(key, "simulate")), days)

        def step(covariance: Array, z: Array) -> tuple[Array, Array]:
            shock = matrices.times(matrices.cholesky(covariance), z)
            return _next_covariance(covariance, shock, persistence, reaction), matrices.times(root, shock)

        return lax.scan(step, unit[..., 0], noise.T)[1]

    def work(self, days: int, factors: int) -> int:
        return self.chains * max(days, self.schedule.draws) * factors**2

    def outlook_from(self, changes: Sample, whitening: Whitening, stream: Stream) -> Outlook:
        days, factors, dtype = changes.size, len(whitening.mean), whitening.mean.dtype
        white = without_derivative(whitening.whiten(changes.values), NO_DERIVATIVE)
        counted = changes.weights if changes.is_padded else None

        def density(free: Array) -> Array:
            return _log_posterior(free, white, counted)

        first = dispersed(density, jnp.array([2.0, -2.5, 2.0], dtype), 1.0, self.chains, stream.child(0))
        free, acceptance = random_walk(density, first, stream.child(1), self.schedule)
        flat = free.reshape(-1, 3).T
        tomorrow = jax.vmap(lambda free: on_lanes(lambda *args: _filter(*args)[1], free, white, counted), -1, -1)
        root = matrices.cholesky(tomorrow(flat))
        mean = stream.child(2).normal((factors, flat.shape[1]), dtype) / days**0.5  # the sample mean's own error
        laws = whitening.restore(Ellipses(mean, root, _parameters(flat)["df"]))
        return Outlook(
            laws, lambda: laws, Chains(_parameters(jnp.moveaxis(free, -1, 0)), acceptance), Chains(free, acceptance)
        )
