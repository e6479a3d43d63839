"""Standard errors and intervals by resampling.

The standard error is the spread of the resampled values. The percentile interval lies between their quantiles, and the
BCa interval moves those quantiles' levels by a median bias and a jackknife acceleration. With `block`, the resamples
come from the circular block bootstrap.

Reference:
    Efron (1987), Better bootstrap confidence intervals.
    Politis and Romano (1992), A circular block-resampling procedure for stationary data.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import derived, replace
from jaxrisk.data.inputs import as_count, as_size, one_of, single_probability
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.calling import estimate_one
from jaxrisk.estimators.coverage_warnings import ObservedData, warn_of_few_beyond
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimator import Estimator, Work
from jaxrisk.estimators.filtered import Filtered
from jaxrisk.estimators.fitted_draws import from_family, from_tail
from jaxrisk.estimators.function import EstimatorLike, Wrapper, as_estimator
from jaxrisk.execution.mapping import map_in_chunks
from jaxrisk.inference.family.checks import checked_family
from jaxrisk.inference.family.fitter import Fitter
from jaxrisk.inference.tails.tail import TailFitter
from jaxrisk.laws.families.normal import normal_quantile
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import Measures
from jaxrisk.numerics.random.resampling import Jackknife, in_blocks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import OneOrNamed, each
from jaxrisk.reporting.status import Status, first_failure, passed, status_and_caveats, with_status
from jaxrisk.results.draws import ResampledInterval, spread_of
from jaxrisk.results.estimate import Estimate, Estimates, estimate_of
from jaxrisk.results.influence import tied

_CHUNK_ELEMENTS = 2**17  # about so many are in the resamples that are worked on at once
_MOST_PADDED_DRAWS = 2**23  # rows × resamples; a larger call is not padded

# From the numbers of some resamples to those resamples, on axis 1, and a key for each.
_DrawChunk = Callable[[Array], tuple[Array, Array]]


class Bootstrap(Wrapper):
    """Any estimator's value, with the spread of its values on `resamples` resamples as the standard error.

    Each loss is resampled with its weight. `Filtered` is resampled through its residuals, `Revalued` through its
    factors' changes, and `MaxMean` within stretches of half its block.

    No resample holds a loss above the sample's largest. With few losses beyond the level the interval is therefore too
    short, and a concrete call warns; draw from a fitted `family` or `tail` then. Those take independent losses without
    weights, and the percentile interval.

    Args:
        estimator: an estimator, a measure or a dict of measures, or a function of a sample.
        resamples: how many to draw; at least 2.
        method: the interval: "percentile", or the bias-corrected and accelerated "bca".
        block: runs of this many observations are drawn, wrapping around, which keeps a time series' dependence.
        family: draw from this family, fitted by maximum likelihood.
        tail: the share of the largest losses, such as 0.1, that is replaced by draws from a fitted GPD. The interval
            comes from as many resamples again, each with its own GPD from the posterior. It errs on the long side.

    Returns:
        An estimator that needs a key. It is called as in `Estimator.__call__`, with `nan_policy=`, and with `weights=`
        if `estimator` takes them. Shapes and signs are those of `estimator`. The estimate also has the `resampled`
        values, on a last axis.

    >>> import jax, jax.numpy as jnp, numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).normal(size=400)
    >>> print(f"{risk.Bootstrap(jnp.mean, resamples=2000)(losses, key=jax.random.key(0)).stderr:.2f}")
    0.05

    Reference:
        Efron (1987), Better bootstrap confidence intervals.
    """

    needs_key = True
    family: type[Law] | None = None
    tail: float | None = None

    def __init__(
        self,
        estimator: EstimatorLike,
        resamples: int = 1000,
        *,
        method: str = "percentile",
        block: int = 1,
        family: type[Law] | None = None,
        tail: float | None = None,
    ) -> None:
        self.estimator = as_estimator(estimator)
        self.resamples = as_size(resamples, "resamples", 2, each=4)
        self.method = one_of(method, "method", ("percentile", "bca"))
        self.block = as_count(block, "block")
        self.family = None if family is None else checked_family(family)
        self.tail = None if tail is None else single_probability(tail, "tail")
        self.estimator.check_resampling()
        if family is not None and tail is not None:
            raise TypeError("pass either family or tail")
        if self._source is not None and (method != "percentile" or block > 1):
            raise ValueError("draws from a fitted family or tail take neither method='bca' nor a block")
        if self._source is not None and (self.in_time_order or self.observation_ndim):
            raise TypeError(
                f"{type(self.estimator).__name__} needs its own order or factors, which draws from a fitted family or "
                "tail would lose; for a filtered series, put the Bootstrap inside Filtered"
            )

    @property
    def _source(self) -> Fitter | TailFitter | None:
        """What fits the law that is drawn from, if that is not the sample's own."""
        if self.family is not None:
            return Fitter(self.family, "mle", "model", None)
        return None if self.tail is None else TailFitter(None, self.tail)

    @derived
    def searches_interval(self) -> bool:
        return False

    @derived
    def observation_ndim(self) -> int:
        return self.estimator.observation_ndim

    @derived
    def in_time_order(self) -> bool:
        return self.estimator.in_time_order

    @derived
    def takes_gaps(self) -> bool:
        return self.estimator.takes_gaps

    @derived
    def takes_weights(self) -> bool:
        return self.estimator.takes_weights and self._source is None

    @derived
    def fewest(self) -> int:
        return max(self.estimator.fewest, 2 * self.block, 0 if self._source is None else self._source.fewest)

    def check_later(self) -> None:
        if self.estimator.filters_between_refits:
            raise ValueError("a Bootstrap cannot filter between refits; put it inside Filtered, or drop refit")

    @property
    def target(self) -> Measures | None:
        return self.estimator.target

    @derived
    def method_name(self) -> str:
        source = ""
        if self._source is not None:
            law = "tail" if self.family is None else self.family.__name__
            source = f" from a fitted {law}"
        return f"{self.estimator.method_name}, with {self.resamples:,} resamples{source} ({self.method})"

    def check_shape(self, shape: tuple[int, ...], name: str) -> None:
        self.estimator.check_shape(shape, name)
        super().check_shape(shape, name)

    def check(self, x: np.ndarray) -> None:
        self.estimator.check(x)
        if self._source is not None:
            self._source.check(x)

    def check_weighted(self) -> None:
        if self._source is not None:
            raise TypeError("draws from a fitted family or tail have no weights; drop the weights, or family and tail")
        super().check_weighted()

    def check_interval(self, evidence: ObservedData) -> None:
        inner = self.estimator
        if isinstance(inner, Filtered) and not inner.parametric and inner.horizon == 1:
            inner = inner.estimator
            evidence = replace(evidence, direct=False)
        if self._source is None and isinstance(inner, Empirical) and not warn_of_few_beyond(self.measure, evidence):
            inner.check_interval(evidence)

    def check_series(self, x: np.ndarray) -> None:
        self.estimator.check_series(x)

    def _lanes(self, shape: tuple[int, ...]) -> int:
        """The number of resamples in a chunk."""
        return int(np.clip(_CHUNK_ELEMENTS // self.estimator.work(shape).largest, 16, 256))

    def work(self, shape: tuple[int, ...]) -> Work:
        size = max(self._lanes(shape) * self.estimator.work(shape).largest, self.resamples)
        return Work(size, size)

    def pads(self, rows: int) -> bool:
        return self.estimator.pads(rows) and rows * self.resamples <= _MOST_PADDED_DRAWS

    def in_unit(self, unit: Array) -> Estimator | None:
        inner = self.estimator.in_unit(unit)
        return None if inner is None else replace(self, estimator=inner)

    def for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return replace(self, estimator=self.estimator.for_data_in(shift, factor))

    def _values(
        self, sample: Sample, total: int, chunk: _DrawChunk, estimate: Callable[[Array, Array], Estimates]
    ) -> OneOrNamed[Array]:
        """`estimate(rows, key)` for `total` resamples, which `chunk(numbers)` gives on axis 1, with their keys."""
        lanes = min(self._lanes(sample.values.shape), total)
        of_chunk = jax.vmap(lambda rows, key: each(_value_or_nan, estimate(rows, key)), (1, 0))
        values = map_in_chunks(lambda numbers: of_chunk(*chunk(numbers)), np.arange(total, dtype=np.uint32), lanes)
        return each(lambda by_resample: jnp.moveaxis(by_resample, 0, -1), values)

    def _from_fitted(self, estimate: Estimates, sample: Sample, stream: Stream) -> Estimates:
        """The parametric bootstrap, from a fitted family or tail.

        A tail draws twice `count` resamples. The first half, from one GPD, gives the standard error. The second, each
        from its own posterior GPD, gives the interval.
        """
        source = self._source
        assert source is not None
        fitted = from_tail(source, sample) if isinstance(source, TailFitter) else from_family(source, sample)
        count = self.resamples
        total = count if self.tail is None else 2 * count

        def chunk(numbers: Array) -> tuple[Array, Array]:
            lanes = stream.fold(0, numbers)
            return fitted.draw(lanes.child(0), numbers >= count), lanes.child(1).to_key()

        def of_draws(x: Array, key: Array) -> Estimates:
            return estimate_one(self.estimator, sample.with_values(x).first(len(x), sample.count), key, False)

        def summarised(estimate: Estimate, values: Array) -> Estimate:
            values = jnp.where(fitted.status == 0, values, jnp.nan)
            status = first_failure(passed(status_and_caveats(estimate)[0]), passed(fitted.status))
            estimate = with_status(estimate, status)
            first_values, last_values = values[..., :count], values[..., -count:]
            for_error = _from_resamples(estimate, first_values)
            for_interval = _from_resamples(estimate, last_values)
            return replace(for_interval, stderr=for_error.stderr, resampled=for_error.resampled)

        return each(summarised, estimate, self._values(sample, total, chunk, of_draws))

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        stream = Stream.from_key(cast(Array, key))
        estimator_key = stream.child(0).to_key()
        estimate = self.estimator.of_sample(sample, estimator_key, False)
        if not errors:
            return each(_value_only, estimate)
        if self._source is not None:
            return self._from_fitted(estimate, sample, stream.child(1))
        units, estimate_from, restrict = self.estimator.resampler(sample)

        def values(total: int, count: int | Array, chunk: _DrawChunk) -> OneOrNamed[Array]:
            """The estimates from `total` sets of `count` rows, which `chunk(numbers)` gives with their keys."""
            padded_count = count if units.is_padded else None
            return self._values(sample, total, chunk, lambda rows, key: estimate_from(rows, padded_count, key))

        def resample(numbers: Array) -> tuple[Array, Array]:
            lanes = stream.child(1).fold(0, numbers)
            rows = in_blocks(units, self.block, lanes.child(0))
            return jax.vmap(restrict, 1, 1)(rows), lanes.child(1).to_key()

        resampled = None
        if self.block == 1:  # the estimator may know a faster way
            resampled = self.estimator.resampled_values(sample, stream.child(1), self.resamples)
        if resampled is None:
            resampled = values(self.resamples, units.count, resample)
        if self.method == "percentile":
            return each(_from_resamples, estimate, resampled)
        jackknife = Jackknife(units, self.block)

        def leave_out(numbers: Array) -> tuple[Array, Array]:
            return jackknife.rows_without(numbers), jnp.broadcast_to(estimator_key, numbers.shape)

        left_out = values(jackknife.most_groups, jackknife.kept, leave_out)
        return each(_from_resamples, estimate, resampled, each(jackknife.of_real_groups, left_out))


def _value_only(estimate: Estimate) -> Estimate:
    return estimate_of(estimate.value, status=status_and_caveats(estimate)[0], resampled=None)


def _from_resamples(estimate: Estimate, resampled: Array, left_out: Array | None = None) -> Estimate:
    """With the jackknife's values `left_out`, the interval is bias-corrected and accelerated."""
    value = estimate.value
    stderr = spread_of(resampled)
    bias = acceleration = jnp.zeros_like(value)
    if left_out is not None:
        bias = _median_bias(resampled, value)
        acceleration = _acceleration(left_out)
    status = first_failure(
        passed(status_and_caveats(estimate)[0]),
        (jnp.isnan(resampled).astype(value.dtype).mean(-1) <= 0.05, Status.RESAMPLES_FAILED),
    )
    interval = ResampledInterval(resampled, bias, acceleration)
    return estimate_of(value, stderr, status, tied(stderr), interval, resampled=resampled)


def _value_or_nan(estimate: Estimate) -> Array:
    return jnp.where(estimate.ok, estimate.value, jnp.nan)


def _median_bias(resampled: Array, value: Array) -> Array:
    """BCa's z₀: the normal quantile of the share of resampled values below the estimate. Ties count half."""
    below = jnp.nanmean(jnp.sign(value[..., None] - resampled), -1) / 2 + 0.5
    below = jnp.clip(below, 0.5 / resampled.shape[-1], 1 - 0.5 / resampled.shape[-1])
    return normal_quantile(below, 1 - below)


def _acceleration(left_out: Array) -> Array:
    """BCa's a: a sixth of the skewness of the estimator's influence, from the jackknife."""
    influence = jnp.nan_to_num(jnp.nanmean(left_out, -1, keepdims=True) - left_out, posinf=0, neginf=0)
    largest = jnp.abs(influence).max(-1, keepdims=True)
    influence = jnp.where(largest > 0, influence / jnp.where(largest > 0, largest, 1), 0)
    return (influence**3).sum(-1) / (6 * jnp.maximum((influence**2).sum(-1), 1) ** 1.5)
