"""The base classes of all measures."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core import platform
from jaxrisk.core.contexts import inside_transformation, unsharded
from jaxrisk.core.lanes import over_columns
from jaxrisk.core.pytree import Extensible, as_pytree_callable, capability, cast, float_dtype, is_traced
from jaxrisk.core.shortcuts import withdraw
from jaxrisk.core.types import AnyArray, Data, Number
from jaxrisk.core.user_code.watching import watched
from jaxrisk.data import padding
from jaxrisk.data.columns import NAN_POLICIES
from jaxrisk.data.inputs import as_floats, as_sample, one_of
from jaxrisk.data.labels import by_rows, named_by_columns
from jaxrisk.data.level import Level, loosen_levels
from jaxrisk.data.sample import Sample, Sizes
from jaxrisk.laws.combinations.scenarios import scenarios_of
from jaxrisk.laws.combinations.smoothed import smoothed
from jaxrisk.laws.grids import law_jit
from jaxrisk.laws.guards import masked
from jaxrisk.laws.law import Law
from jaxrisk.laws.weights import checked_weights
from jaxrisk.measures.likelihood_ratios import check_ratios, mass_from_ratios
from jaxrisk.numerics.order.ranked import HostRanks, Rank, Ranks, SampleRanks
from jaxrisk.reporting.named import checked_each
from jaxrisk.results.estimate import Estimate, explained
from jaxrisk.results.influence import from_influence

if TYPE_CHECKING:
    import pandas as pd

# A measure or any function of a law, or several by name.
Measures: TypeAlias = Callable[[Law], Array] | Mapping[str, Callable[[Law], Array]]
# What is true of a measure need not be of a subclass that computes something else.
_CLAIMS = (
    "homogeneous",
    "convex",
    "is_quantile",
    "tail_share",
    "in_unit",
    "ranks",
    "estimate_from_ranks",
    "estimate_from",
)


class Measure(Extensible):
    """A risk measure ρ: a function of a law, or of a sample of losses. To add one, write `of_law`.

    A sample is the law that puts its weights on its losses, so that one method serves laws, samples and every
    estimator. `Empirical` finds the standard error from ρ's derivative in those weights, its influence function.
    Attributes that are arrays or measures may be traced; any other is a setting, which compiles anew.

    Attributes:
        homogeneous: whether ρ(aX + b) = a·ρ(X) + b for a > 0; None if that is not known.
        convex: whether ρ is convex, which `minimize_risk` needs.

    Returns:
        A measure. Calling it gives the risk, positive for a loss: on a law with the batch's shape, and on a sample with
        the sample's shape less `axis`.

    >>> import jaxrisk as risk
    >>> class Range(risk.Measure):
    ...     def of_law(self, law):
    ...         return law.quantile(0.75) - law.quantile(0.25)
    >>> print(f"{Range()(risk.Normal(0.0, 1.0)):.3f}", Range()(range(100)))
    1.349 50.0

    Reference:
        Hampel (1974), The influence curve and its role in robust estimation.
    """

    homogeneous: bool | None = None
    convex: Number = False
    is_quantile = False  # so that the chance of a larger loss is of interest, and its derivative needs smoothing
    tail_share: Number | None = None  # the probability of the upper tail, if the measure looks at nothing else

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        withdraw(cls, Measure, ["of_law"], _CLAIMS)

    @classmethod
    def _wrapped(cls, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        return method if name == "ranks" else watched(method)  # ranks are worked out on the host

    @overload
    def __call__(
        self,
        losses: Law | Data,
        *,
        weights: Data | None = ...,
        likelihood_ratios: Data | None = ...,
        axis: int | None = ...,
        nan_policy: str = ...,
        keep_names: Literal[False] = ...,
    ) -> Array: ...

    @overload
    def __call__(
        self,
        losses: Data,
        *,
        weights: Data | None = ...,
        likelihood_ratios: Data | None = ...,
        axis: int = ...,
        nan_policy: str = ...,
        keep_names: Literal[True],
    ) -> "pd.Series | pd.DataFrame": ...

    def __call__(
        self,
        losses: Law | Data,
        *,
        weights: Data | None = None,
        likelihood_ratios: Data | None = None,
        axis: int | None = 0,
        nan_policy: str = "propagate",
        keep_names: bool = False,
    ) -> "Array | pd.Series | pd.DataFrame":
        """The measure of a law or of a sample.

        Args:
            losses: a law, or a sample; positive is a loss.
            weights: the observations' relative probabilities: a vector, or an array shaped like the sample.
            likelihood_ratios: in place of `weights`, those of your own importance sampling. They are not normalised:
                P(loss > x) is Σ ratioᵢ·1{lossᵢ > x}/n. Only a measure of the tail alone, VaR or ES, takes them.
            axis: that of the observations; None for all.
            nan_policy: "propagate" makes the result NaN if a loss is; or "omit", or "raise".
            keep_names: for a DataFrame, True gives a pandas Series under the names of its columns (or, with `axis=1`,
                of its rows). Several levels, of shape (levels, 1), give a DataFrame with a row for each.

        Returns:
            The risk, positive for a loss, with the shape of the law's batch, or of the sample without `axis`.
        """
        one_of(nan_policy, "nan_policy", NAN_POLICIES)
        if likelihood_ratios is None:
            risk = self._risk_of(losses, weights, axis, nan_policy)
        else:
            sample, ratios = with_ratios(losses, likelihood_ratios, axis, nan_policy)
            check_ratios(self, ratios, weights)
            risk = _of_ratios(loosen_levels(self), sample, ratios)
        return named_by_columns(risk, losses, axis, getattr(self, "level", None)) if keep_names else risk

    def _risk_of(self, losses: Law | Data, weights: Data | None, axis: int | None, nan_policy: str) -> Array:
        if isinstance(losses, Law):
            if weights is not None:
                raise TypeError("weights belong to a sample; a law carries its own probabilities")
            return _of_law(losses, loosen_levels(self))
        if isinstance(losses, type) and issubclass(losses, Law):
            raise TypeError(f"{losses.__name__} is a family; give it parameters, or fit it with PlugIn")
        sample, weights = _arranged(losses, weights, axis)
        _refuse_nan(sample, nan_policy)

        if weights is not None:
            self.check_weighted()
        elif nan_policy != "omit":
            # Equal weights: order statistics are the quickest way, if they give this measure.
            ranks = self.ranks(np.asarray(len(sample)), False)
            if ranks and _is_on_host(sample):
                return jnp.asarray(self.of_ranks(HostRanks(np.asarray(sample), ranks)), sample.dtype)
            if ranks:
                return _of_columns(self, sample)

        # Otherwise the sample is taken as a law. Padding rows of weight zero let similar lengths share a program.
        if padding.is_worth_padding(sample):
            if weights is None:
                weights = np.ones(len(sample), sample.dtype)
            weights = padding.padded(weights, with_zeros=True)
            sample = padding.padded(sample)
        return _of_weighted(loosen_levels(self), sample, weights, omit=nan_policy == "omit")

    def of_law(self, law: Law) -> Array:
        """The measure of a law, written with its methods and `jax.numpy`, with the shape of its batch.

        Args:
            law: the law of the loss. A sample comes as `Scenarios`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define of_law(self, law)")

    @capability
    def valid_lanes(self) -> Array | bool:
        """False in the lanes whose traced parameters are not allowed."""
        return True

    @capability
    def check_weighted(self) -> None:
        """Raise if this measure has no meaning for a weighted sample."""

    @capability
    def in_unit(self, unit: Array) -> "Measure | None":
        """The measure m with ρ(shift + unit·X) = shift + unit·m(X); None if there is none."""
        return self if self.homogeneous else None

    @capability
    def ranks(self, n: np.ndarray, errors: bool) -> tuple[Rank, ...]:
        """The order statistics that give the measure of n equal weights, and its error if asked; none if they cannot.

        `n` is a NumPy integer or vector of sizes, and each rank has its shape.
        """
        return ()

    @capability
    def of_ranks(self, ranks: Ranks) -> Array:
        """The measure, from `ranks.at(rank)` for each of those ranks."""
        raise NotImplementedError

    @capability
    def estimate_from_ranks(self, ranks: Ranks, sample: Sample | None) -> Estimate:
        """The measure with its error, from the ranks asked for with `errors`. Without it, `estimate_from` is used."""
        raise NotImplementedError

    @capability
    def estimate_from(self, sample: Sample) -> Estimate:
        """The measure of any sample, with the error from its influence function."""
        x = sample.values

        def under(weights: Array) -> tuple[Array, Array]:
            value = _of_law(smoothed(x, weights), self)
            return value, value  # one to differentiate, and one to keep

        slopes, value = jax.jacrev(under, has_aux=True)(sample.weights)
        influence = jnp.where(sample.weights > 0, slopes, 0) * sample.weights
        has_single_maximum = ((x == x.max()) & sample.present).sum() == 1
        return explained(from_influence(value, influence, at_edge=has_single_maximum))


class LevelMeasure(Measure):
    """A measure with a confidence level."""

    homogeneous = True
    convex: Number = True

    def __init__(self, level: Number) -> None:
        self._level = Level(level)

    @property
    def level(self) -> Number:
        """The confidence, such as 0.99."""
        return self._level.value

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in vars(self).items() if not name.startswith("_"))
        return f"{type(self).__name__}({self.level}{settings})"

    def valid_lanes(self) -> Array | bool:
        return self._level.valid()

    def _probabilities(self, law: Law) -> tuple[Array, Array]:
        """The level and 1 − level, in the law's precision and broadcast against its batch."""
        return self._level.arrays(float_dtype(law), law.batch_shape)


def as_function_of_law(measure: Measures) -> Any:
    """A measure, a function of a law or a dict of them, ready for `jit`. Another level then compiles nothing."""

    def prepared(function: Callable[[Law], Array]) -> Callable[[Law], Array]:
        if hasattr(function, "of_sample"):
            raise TypeError(f"measure must be a measure such as VaR(0.99), got the estimator {function!r}")
        return loosen_levels(as_pytree_callable(function, "measure"))

    return checked_each(prepared, measure, "measure")


def ranks_of(measure: Measure, n: np.ndarray, errors: bool) -> tuple[Rank, ...]:
    """The ranks that a measure needs; none if an error is wanted and ranks give only its value."""
    knows_errors = inspect.unwrap(type(measure).estimate_from_ranks) is not Measure.estimate_from_ranks
    if errors and not knows_errors:
        return ()
    return measure.ranks(n, errors)


def measure_of(measure: Measure, sample: Sample) -> Array:
    """The value alone, for one sample."""
    wanted = () if sample.is_weighted else measure.ranks(Sizes.of(sample).n, False)
    if wanted:
        return measure.of_ranks(SampleRanks(sample, wanted))
    return _of_law(scenarios_of(sample.values, sample.weights), measure)


def _is_on_host(sample: AnyArray) -> bool:
    """Whether NumPy can read the sample without a transfer."""
    if isinstance(sample, np.ndarray):
        return True
    if is_traced(sample) or inside_transformation():
        return False
    return platform.name_of(next(iter(sample.devices()))) == "cpu"


def _refuse_nan(sample: AnyArray, nan_policy: str) -> None:
    if nan_policy == "raise" and (is_traced(sample) or np.isnan(sample).any()):
        raise ValueError("losses holds NaN, or is traced and cannot be checked; use nan_policy='omit'")


def with_ratios(losses: Law | Data, ratios: Data, axis: int | None, nan_policy: str) -> tuple[AnyArray, AnyArray]:
    """A sample and its likelihood ratios, checked, with the observations on axis 0."""
    if isinstance(losses, Law):
        raise TypeError("likelihood_ratios belong to a sample; a law carries its own probabilities")
    if nan_policy == "omit":
        raise ValueError("likelihood_ratios count every scenario that was drawn, so none can be omitted")
    sample, checked = _arranged(losses, ratios, axis, "likelihood_ratios")
    assert checked is not None
    _refuse_nan(sample, nan_policy)
    return sample, checked


def _arranged(
    losses: Data, weights: Data | None, axis: int | None, name: str = "weights"
) -> tuple[AnyArray, AnyArray | None]:
    """The sample and its weights with the observations on axis 0."""
    sample = as_sample(losses, "losses")
    if axis is not None and not -sample.ndim <= axis < sample.ndim:
        raise ValueError(f"axis {axis} does not exist in losses of shape {sample.shape}")

    def arrange(array: AnyArray) -> AnyArray:
        if axis is None:
            return unsharded(array).reshape(-1)
        if axis == 0:
            return array
        if isinstance(array, np.ndarray):
            return np.moveaxis(array, axis, 0)
        return jnp.moveaxis(array, axis, 0)

    if weights is None:
        return arrange(sample), None
    weights = as_floats(by_rows(weights, losses, name, axis or 0), name)
    if weights.ndim > 1:
        if weights.shape != sample.shape:
            raise ValueError(f"{name} has shape {weights.shape}; pass a vector, or the losses' shape {sample.shape}")
        weights = arrange(weights)
    sample = arrange(sample)
    return sample, checked_weights(weights, len(sample), axis=0, of="losses", name=name)


def _evaluate(law: Law, measure: Measure) -> Array:
    """The measure in the law's precision; NaN where the parameters of either are not allowed."""
    measure, law = cast((measure, law), float_dtype(law))
    return masked(law, jnp.where(measure.valid_lanes(), measure.of_law(law), jnp.nan))


_of_law = law_jit(_evaluate)


@sized_jit
def _of_columns(measure: Measure, sample: Array) -> Array:
    return over_columns(lambda x: measure_of(measure, Sample(x)), sample.ndim - 1)(sample)


@sized_jit
def _of_ratios(measure: Measure, sample: Array, ratios: Array) -> Array:
    losses, ratios = jnp.moveaxis(sample, 0, -1), jnp.moveaxis(ratios, 0, -1).astype(sample.dtype)
    mass_of = functools.partial(mass_from_ratios, tail=jnp.asarray(measure.tail_share, sample.dtype))
    return _evaluate(scenarios_of(losses, jnp.vectorize(mass_of, signature="(n),(n)->(n)")(losses, ratios)), measure)


@functools.partial(sized_jit, static_argnames=("omit",))
def _of_weighted(measure: Measure, sample: Array, weights: Array | None, omit: bool) -> Array:
    losses = jnp.moveaxis(sample, 0, -1)
    if weights is None:
        weights = jnp.ones(len(sample), sample.dtype)
    else:
        weights = jnp.moveaxis(weights, 0, -1).astype(sample.dtype)
    if omit:
        missing = jnp.isnan(losses)
        losses = jnp.where(missing, 0, losses)
        weights = jnp.where(missing, 0, jnp.broadcast_to(weights, losses.shape))
    return _evaluate(scenarios_of(losses, weights), measure)
