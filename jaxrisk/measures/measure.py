"""The base classes of all measures."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.compilation.jit import sized_jit
from jaxrisk.core.contexts import inside_transformation, unsharded
from jaxrisk.core.inputs import as_floats, as_sample, one_of
from jaxrisk.core.labels import by_rows
from jaxrisk.core.lanes import over_columns
from jaxrisk.core.pytree import Module, cast, is_traced
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.guards import masked
from jaxrisk.laws.law import Law
from jaxrisk.laws.weights import checked_weights
from jaxrisk.measures.level import Level, loosen_levels
from jaxrisk.numerics.order.ranked import HostRanks, Ranks, SampleRanks


class Measure(Module):
    """A risk measure: a function of a law, or of a sample of losses."""

    _homogeneous: ClassVar[bool] = True  # ρ(aX) = a·ρ(X) for a > 0
    _convex: ClassVar[bool] = True

    def __call__(
        self, losses: Any, *, weights: Any = None, axis: int | None = 0, nan_policy: str = "propagate"
    ) -> Array:
        """The measure of a law, with its batch's shape, or of a sample, with `axis` removed.

        `weights` are the observations' relative probabilities: a vector, or an array shaped like the sample.
        A NaN makes the result NaN, unless `nan_policy` is "omit" or "raise".
        """
        one_of(nan_policy, "nan_policy", ("propagate", "omit", "raise"))
        if isinstance(losses, Law):
            if weights is not None:
                raise TypeError("weights belong to a sample; a law carries its own probabilities")
            return _of_law(loosen_levels(self), losses)
        if isinstance(losses, type) and issubclass(losses, Law):
            raise TypeError(f"{losses.__name__} is a family; give it parameters, or fit it with PlugIn")
        sample, weights = _arranged(losses, weights, axis)
        if nan_policy == "raise" and (is_traced(sample) or np.isnan(sample).any()):
            raise ValueError("losses holds NaN, or is traced and cannot be checked; use nan_policy='omit'")
        if weights is not None:
            self._check_weighted()
        elif self._ranks(len(sample)) and nan_policy != "omit":
            if _is_on_host(sample):
                return jnp.asarray(
                    self._of_ranks(HostRanks(np.asarray(sample), self._ranks(len(sample)))), sample.dtype
                )
            return _of_sample(self, sample)
        return of_weighted(loosen_levels(self), sample, weights, omit=nan_policy == "omit")

    def _of_law(self, law: Law) -> Array:
        raise NotImplementedError

    def _valid(self) -> Any:
        """False in the lanes whose traced parameters are not allowed."""
        return True

    def _in_unit(self, unit: Array) -> "Measure":
        """The measure m with self(unit·X) = unit·m(X)."""
        return self

    def _check_weighted(self) -> None:
        """Raise if this measure has no meaning for a weighted sample."""

    def _ranks(self, n: int) -> tuple[int, ...]:
        """The order statistics from which `_of_ranks` gives the measure of n equal weights; none if it cannot."""
        return ()

    def _of_ranks(self, ranks: Ranks) -> Any:
        raise NotImplementedError

    def _of_vector(self, x: Array) -> Array:
        """The measure of one sample with equal weights."""
        wanted = self._ranks(len(x))
        return self._of_ranks(SampleRanks(x, wanted)) if wanted else of_weighted(self, x, None, omit=False)


class LevelMeasure(Measure):
    """A measure with a confidence level."""

    def __init__(self, level: Any) -> None:
        self._level = Level(level)

    @property
    def level(self) -> Any:
        """The confidence, such as 0.99."""
        return self._level.value

    def __repr__(self) -> str:
        settings = "".join(f", {name}={value!r}" for name, value in vars(self).items() if name != "_level")
        return f"{type(self).__name__}({self.level}{settings})"

    def _valid(self) -> Any:
        return self._level.valid()

    def _probabilities(self, law: Law) -> tuple[Array, Array]:
        return self._level.arrays(law._dtype, law.batch_shape)


def _is_on_host(sample: Any) -> bool:
    if isinstance(sample, np.ndarray):
        return True
    return not is_traced(sample) and not inside_transformation() and next(iter(sample.devices())).platform == "cpu"


def _arranged(losses: Any, weights: Any, axis: int | None) -> tuple[Any, Any]:
    """The sample and its weights with the observations on axis 0."""
    sample = as_sample(losses, "losses")
    if axis is not None and not -sample.ndim <= axis < sample.ndim:
        raise ValueError(f"axis {axis} does not exist in losses of shape {sample.shape}")

    def arrange(array: Any) -> Any:
        return (
            unsharded(array).reshape(-1)
            if axis is None
            else (np if isinstance(array, np.ndarray) else jnp).moveaxis(array, axis, 0)
        )

    if weights is None:
        return arrange(sample), None
    weights = as_floats(by_rows(weights, losses, "weights", axis or 0), "weights")
    if weights.ndim > 1:
        if weights.shape != sample.shape:
            raise ValueError(f"weights has shape {weights.shape}; pass a vector, or the losses' shape {sample.shape}")
        weights = arrange(weights)
    sample = arrange(sample)
    return sample, checked_weights(weights, len(sample), 0, "losses")


def _evaluate(measure: Measure, law: Law) -> Array:
    measure, law = cast((measure, law), law._dtype)
    return masked(law, jnp.where(measure._valid(), measure._of_law(law), jnp.nan))


_of_law = sized_jit(_evaluate)


@sized_jit
def _of_sample(measure: Measure, sample: Array) -> Array:
    return over_columns(measure._of_vector, sample.ndim - 1)(sample)


@functools.partial(sized_jit, static_argnames=("omit",))
def of_weighted(measure: Measure, sample: Array, weights: Array | None, omit: bool) -> Array:
    losses = jnp.moveaxis(sample, 0, -1)
    weights = (
        jnp.ones(len(sample), sample.dtype) if weights is None else jnp.moveaxis(weights, 0, -1).astype(sample.dtype)
    )
    if omit:
        missing = jnp.isnan(losses)
        losses, weights = jnp.where(missing, 0, losses), jnp.where(missing, 0, jnp.broadcast_to(weights, losses.shape))
    return _evaluate(measure, Scenarios._unchecked(_losses=losses, _weights=weights))
