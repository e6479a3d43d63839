"""Any family with any prior, sampled by random-walk Metropolis.

The chains run in the unconstrained coordinates of a maximum-likelihood fit, so the log posterior includes the Jacobian
of that map. The predictive law is the mixture of the laws at all draws.
"""

from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.core.pytree import Extensible, as_pytree_callable, derived, replace, unchecked
from jaxrisk.core.types import Number
from jaxrisk.data.constraints import POSITIVE, Constraint
from jaxrisk.data.inputs import as_count
from jaxrisk.data.sample import Later, Sample
from jaxrisk.inference.bayes.posterior import BayesianModel
from jaxrisk.inference.family.checks import blaming_sample, check_sample, checked_family, checked_fixed
from jaxrisk.inference.family.coordinates import Coordinates, prepare
from jaxrisk.inference.family.likelihood import FamilyLikelihood, collapses, mean_log_loss
from jaxrisk.laws.combinations.mixture import Mixture, ScaleMixture
from jaxrisk.laws.families.gev import GEV
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.laws.families.lomax import Lomax
from jaxrisk.laws.families.skew_student import SkewStudentT
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import has_scale, parameters_of, rescale
from jaxrisk.mcmc.chains import Chains, convergence_checks
from jaxrisk.mcmc.driver import Schedule, checked_schedule
from jaxrisk.mcmc.random_walk import dispersed, random_walk, score_weights
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.status import Caveat, Status, first_failure
from jaxrisk.results.draws import CredibleInterval, batch_error, spread_of
from jaxrisk.results.estimate import Estimate, estimate_of


def tail_index_prior(index: Array) -> Array:
    """The log density of Gamma(2, 0.1), which Juárez and Steel (2010) propose for degrees of freedom."""
    return jnp.log(index) - 0.1 * index


# A flat prior would leave these posteriors improper, or nearly so in small samples.
_SHAPE_PRIORS: dict[tuple[type, str], Callable[[Array], Array]] = {
    (StudentT, "df"): tail_index_prior,
    (SkewStudentT, "df"): tail_index_prior,
    (Lomax, "shape"): tail_index_prior,
    (GEV, "shape"): lambda shape: -2 * shape**2,
    (GPD, "shape"): lambda shape: -2 * shape**2,
}


class Draws(NamedTuple):
    """`laws` has all draws on its one batch axis. Their `weights` are one, and carry the derivative in the data."""

    chains: Chains
    laws: Law
    weights: Array
    mixture: type[Mixture]
    usable: Array
    status: Array
    caveats: ArrayLike = Caveat.NONE

    def estimate(self, measure: Callable[[Law], Array], predictive: bool, errors: bool) -> Estimate:
        def mixture_of(laws: Law, weights: Array) -> Mixture:
            return unchecked(self.mixture, components=laws, weights=weights)

        def value_of(laws: Law, weights: Array) -> Array:
            if predictive:
                return measure(mixture_of(laws, weights))
            at_posterior_mean = jax.tree.map(lambda draws: (draws * weights).sum() / weights.sum(), laws)
            return measure(at_posterior_mean)

        value = jnp.where(self.usable, value_of(self.laws, self.weights), jnp.nan)
        stderr = mcse = jnp.full_like(value, jnp.nan)
        interval = None
        if errors:
            draws = jax.vmap(measure, out_axes=-1)(self.laws)
            stderr = spread_of(draws)
            mcse = batch_error(value_of, self.laws, self.weights)
            interval = CredibleInterval(draws)
        law = mixture_of(self.laws, self.weights)
        stderr = jnp.where(jnp.isinf(value), jnp.inf, stderr)
        return estimate_of(
            value, stderr, self.status, self.caveats, interval, mcse=mcse, posterior=self.chains, law=law
        )


class SeriesModel(Extensible):
    """What `Bayesian` needs of a `Volatility`. That class documents these, and lies in a higher layer."""

    constraints: ClassVar[Mapping[str, Constraint]]
    fewest: int
    method_name: str

    def check_sample(self, x: np.ndarray) -> None:
        raise NotImplementedError

    def posterior_of(
        self,
        sample: Sample,
        later: Later | None,
        log_prior: Callable[..., Number] | None,
        chains: int,
        schedule: Schedule,
        stream: Stream,
    ) -> Draws:
        raise NotImplementedError


def _log_posterior(
    free: Array, coordinates: Coordinates, z: Sample, n: Array, log_prior: Callable[[Law], Number] | None
) -> Array:
    """The log density of the coordinates, up to a constant. The standardised sample `z` counts as `n` losses."""
    values = coordinates.constrain(free)
    total = -n * mean_log_loss(free, coordinates, z)
    if log_prior is not None:
        total += jnp.sum(log_prior(coordinates.law(values)))
        for i, interval in enumerate(coordinates.intervals):
            total += interval.log_jacobian(free[i])
        return total

    family = coordinates.family
    for i, (name, interval) in enumerate(zip(coordinates.free, coordinates.intervals, strict=True)):
        shape_prior = _SHAPE_PRIORS.get((family, name))
        if shape_prior is not None:
            total += shape_prior(values[name])
        elif name in family.fit_ceilings:
            # The likelihood levels off towards a limiting law, so 1/x alone would leave the posterior improper.
            total -= values[name] / family.fit_ceilings[name]
        if shape_prior is not None or interval != POSITIVE:  # else the prior 1/x cancels the Jacobian
            total += interval.log_jacobian(free[i])
    return total


def _prior_before_rescaling(log_prior: Callable[[Law], Number], shift: Array, factor: Array, law: Law) -> Number:
    """The log prior of a law of shift + factor·x, from the one for laws of x."""
    return log_prior(replace(law, **rescale(law.constraints, parameters_of(law), -shift / factor, 1 / factor)))


def _checked_volatility(model: SeriesModel, fixed: Mapping[str, Number] | None) -> SeriesModel:
    if not model.constraints:
        raise TypeError(
            f"{type(model).__name__} has no parameters, and so no posterior; use Filtered with parametric=True"
        )
    if fixed:
        raise TypeError("fixed is for a family; a volatility model takes known innovations, such as StudentT(5.0)")
    return model


class Bayesian(BayesianModel):
    """A model for `Predictive`: losses from `family`, whose parameters have the prior exp(log_prior(law)).

    The default prior is flat in real and bounded parameters and 1/x in positive ones, so 1/scale for a location-scale
    family; but Gamma(2, 0.1) for Student's `df` and Lomax's `shape`, and Normal(0, 0.5) for the `shape` of GEV and GPD.
    Where another positive one can run off to a limiting law, its 1/x tapers off far out. A volatility model's
    default prior is proper, but for its mean, and weak. docs/mcmc.md has both.

    Args:
        family: a subclass of `Law` with constraints, such as `GEV`; or a volatility model such as `Garch()`, whose
            predictive law is that of the day after a series.
        log_prior: gets a law of the family, in the data's units, and returns the log density of its parameters up to a
            constant. For a volatility model it gets a dict of the fitted parameters.
        fixed: known values of a family's parameters, by name.
        chains: the number of random-walk Metropolis chains.
        warmup, draws, thin: as for `metropolis`.

    Returns:
        A model with which `Predictive`, or for `GPD` also `PeaksOverThreshold`, needs a key. The predictive law is the
        mixture over the draws.

    >>> import jax, jaxrisk as risk
    >>> model = risk.Bayesian(risk.Exponential, log_prior=lambda law: risk.Gamma(2.0, 4.0).log_prob(law.rate))
    >>> estimate = risk.Predictive(risk.VaR(0.95), model)([1.0, 2.0, 3.0], key=jax.random.key(0))
    >>> bool(abs(estimate.value - 8.2056) < 4 * estimate.mcse)
    True

    Reference:
        Gelman, Carlin, Stern, Dunson, Vehtari and Rubin (2013), Bayesian Data Analysis.
    """

    _static = ("family", "chains", "schedule")
    needs_key = True
    family: type[Law] = None  # type: ignore[assignment]
    volatility: SeriesModel | None = None  # in the place of a family

    def __init__(
        self,
        family: type[Law] | SeriesModel,
        log_prior: Callable[..., Number] | None = None,
        *,
        fixed: Mapping[str, Number] | None = None,
        chains: int = 4,
        warmup: int = 600,
        draws: int = 1000,
        thin: int = 3,
    ) -> None:
        if isinstance(family, type) and issubclass(family, SeriesModel):
            raise TypeError(f"a volatility model needs its brackets: write {family.__name__}()")
        if isinstance(family, SeriesModel):
            self.volatility = _checked_volatility(family, fixed)
            self.fixed: dict[str, Array] = {}
        else:
            self.family = checked_family(family)
            self.fixed = checked_fixed(family, fixed)
        self.log_prior = None if log_prior is None else as_pytree_callable(log_prior, "log_prior")
        self.chains = as_count(chains, "chains")
        self.schedule = checked_schedule(warmup, draws, thin, self.chains)

    def __repr__(self) -> str:
        return super().__repr__() if self.volatility is None else f"Bayesian({self.volatility!r})"

    @derived
    def is_of_series(self) -> bool:
        return self.volatility is not None

    @property
    def _mixture(self) -> type[Mixture]:
        """The default prior leaves a free scale's posterior with a power tail."""
        free = {name: role for name, role in self.family.constraints.items() if name not in self.fixed}
        return ScaleMixture if self.log_prior is None and has_scale(free) else Mixture

    @derived
    def fewest(self) -> int:
        if self.volatility is not None:
            return self.volatility.fewest
        return len(self.family.constraints) - len(self.fixed)

    @derived
    def method_name(self) -> str:
        return f"Bayesian({self.family.__name__ if self.volatility is None else self.volatility.method_name})"

    def check(self, x: np.ndarray) -> None:
        if self.volatility is None:
            check_sample(self.family, self.fixed, x)
        else:
            self.volatility.check_sample(x)

    def work(self, n: int) -> tuple[int, int]:
        parameters = len((self.family if self.volatility is None else self.volatility).constraints)
        return self.chains * max(n, self.schedule.draws * parameters), self.chains * n

    def for_data_in(self, shift: Array, factor: Array) -> Self:
        if self.volatility is not None:
            if self.log_prior is not None:
                raise TypeError("Bayesian filters the series itself, in the units of your prior; leave Filtered out")
            return self
        prior = self.log_prior and jax.tree_util.Partial(_prior_before_rescaling, self.log_prior, shift, factor)
        return replace(self, fixed=rescale(self.family.constraints, self.fixed, shift, factor), log_prior=prior)

    def posterior_of(self, sample: Sample, key: Array | None, later: Later | None = None) -> Draws:
        assert key is not None
        if self.volatility is not None:
            stream = Stream.from_key(key)
            return self.volatility.posterior_of(sample, later, self.log_prior, self.chains, self.schedule, stream)
        coordinates, moments, usable = prepare(self.family, sample, self.fixed)
        # The coordinates get no derivative, so that the posterior's whole dependence on the data lies in its density.
        coordinates = lax.stop_gradient(coordinates)
        likelihood = FamilyLikelihood.of(coordinates, sample, moments)
        z = likelihood.shortened()
        args = (coordinates, z, jnp.asarray(sample.effective_size, z.values.dtype), self.log_prior)
        # No derivative goes through the chains. `score_weights` supplies it, by the score-function method.
        constant_args = lax.stop_gradient(args)
        _, constant_z, n, _ = constant_args
        stream = Stream.from_key(key)

        def log_density(free: Array) -> Array:
            return _log_posterior(free, *constant_args)

        centre = coordinates.start(constant_z.values, likelihood.moments, lambda free: -log_density(free))
        start = dispersed(log_density, centre, 2 / n**0.5, self.chains, stream.child(0))
        free, acceptance = random_walk(log_density, start, stream.child(1), self.schedule)
        flat = free.reshape(-1, free.shape[-1])
        laws = jax.vmap(lambda free: coordinates.law(coordinates.constrain(free)))(flat)
        chains = Chains({name: getattr(laws, name).reshape(free.shape[:2]) for name in coordinates.free}, acceptance)

        # Ties leave the posterior improper, and a chain that finds their spike stays in it.
        stuck = jax.vmap(lambda last: collapses(coordinates.law_at(last), z))(free[:, -1]).any()
        status = first_failure((usable, Status.BAD_DATA), (~stuck, Status.TIES), *convergence_checks(chains))
        status = blaming_sample(status, self.family, self.fixed, sample.values)
        return Draws(
            chains=chains,
            laws=laws,
            weights=score_weights(_log_posterior, flat, *args),
            mixture=self._mixture,
            usable=usable & ~stuck,
            status=status,
        )
