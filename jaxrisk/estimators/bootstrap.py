"""Standard errors and intervals by resampling."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr

from jaxrisk.core.inputs import as_count, one_of
from jaxrisk.core.named import OneOrNamed, each
from jaxrisk.core.status import Caveat, Status, caveats_where, first_failure
from jaxrisk.estimators.estimate import Estimate, normal_critical_value
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.estimators.function import as_estimator
from jaxrisk.estimators.posterior import central_interval, spread_of
from jaxrisk.laws.families.normal import normal_quantile
from jaxrisk.numerics.random.streams import Stream

_CHUNK_ELEMENTS = 2**17
_MOST_JACKKNIFE_GROUPS = 2500


class BootstrapEstimate(Estimate):
    """Also holds the `resampled` estimates on the last axis, NaN where one failed."""

    resampled: Array | None
    _bias: Array
    _acceleration: Array

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        if self.resampled is None:
            return super()._interval(confidence)

        def level(z: Any) -> Array:
            shifted = self._bias + z
            return ndtr(self._bias + shifted / jnp.maximum(1 - self._acceleration * shifted, 1e-3))

        z = normal_critical_value(confidence)
        return central_interval(self.resampled, level(-z), level(z), self.value)


class Bootstrap(Estimator):
    """Any estimator's value, with the spread of its values on `resamples` resamples as the standard error.

    `method` sets the interval: "percentile", or Efron's (1987) bias-corrected and accelerated "bca". With `block`,
    runs of that many observations are drawn, wrapping around, which keeps a time series' dependence. `Filtered` is
    resampled through its residuals, `Revalued` through its factors' changes, and `MaxMean` within stretches of half
    its block. It needs a key; shapes and signs are the estimator's.
    The estimate also has the `resampled` values.

    >>> import jax, jax.numpy as jnp, numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).normal(size=400)
    >>> print(f"{risk.Bootstrap(jnp.mean, resamples=2000)(losses, key=jax.random.key(0)).stderr:.2f}")
    0.05
    """

    _static = ("resamples", "method", "block")

    def __init__(self, estimator: Any, resamples: int = 1000, *, method: str = "percentile", block: int = 1) -> None:
        self.estimator, self.resamples = as_estimator(estimator), as_count(resamples, "resamples", 2)
        self.method, self.block = one_of(method, "method", ("percentile", "bca")), as_count(block, "block")
        self.estimator._check_resampling()

    @property
    def _observation_ndim(self) -> int:  # type: ignore[override]
        return self.estimator._observation_ndim

    @property
    def _is_time_series(self) -> bool:  # type: ignore[override]
        return self.estimator._is_time_series

    @property
    def _names(self) -> tuple[str, ...] | None:
        return self.estimator._names

    @property
    def _needs_key(self) -> bool:
        return True

    @property
    def _fewest(self) -> int:
        return max(self.estimator._fewest, 2 * self.block)

    def _check_shape(self, shape: tuple[int, ...], name: str = "sample") -> None:
        self.estimator._check_shape(shape, name)
        super()._check_shape(shape, name)

    def _check(self, x: np.ndarray) -> None:
        self.estimator._check(x)

    def _check_series(self, x: np.ndarray) -> None:
        self.estimator._check_series(x)

    def _lanes(self, shape: tuple[int, ...]) -> int:
        return int(np.clip(_CHUNK_ELEMENTS // self.estimator._work(shape), 16, 256))

    def _work(self, shape: tuple[int, ...]) -> int:
        return max(self._lanes(shape) * self.estimator._work(shape), self.resamples)

    def _target(self) -> Any:
        return self.estimator._target()

    def _in_unit(self, unit: Array) -> Estimator | None:
        inner = self.estimator._in_unit(unit)
        return None if inner is None else self._replace(estimator=inner)

    def _for_data_in(self, shift: Array, factor: Array) -> Estimator:
        return self._replace(estimator=self.estimator._for_data_in(shift, factor))

    def _estimate(self, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        stream = Stream.from_key(key)
        own_key = stream.child(0).to_key()
        estimate = self.estimator._estimate(x, own_key, False)
        if not errors:
            return each(_without_resamples, estimate)
        n, estimate_from = self.estimator._resampler(x)

        def values(count: int, chunk: Callable[[Array], tuple[Array, Array]]) -> OneOrNamed[Array]:
            """The estimates for `count` sets of indices, which `chunk(numbers)` gives with their keys."""
            lanes = min(self._lanes(x.shape), count)
            numbers = (np.arange(-(-count // lanes) * lanes, dtype=np.uint32) % count).reshape(-1, lanes)
            results = lax.map(
                lambda numbers: jax.vmap(lambda *args: each(_or_nan, estimate_from(*args)), (1, 0))(*chunk(numbers)),
                numbers,
            )
            return each(lambda part: jnp.moveaxis(part.reshape(-1, *part.shape[2:])[:count], 0, -1), results)

        def resample(numbers: Array) -> tuple[Array, Array]:
            lanes = stream.child(1).fold(0, numbers)
            starts = lanes.child(0).indices(n, (-(-n // self.block),))
            runs = (starts[:, None] + jnp.arange(self.block, dtype=jnp.int32)[None, :, None]).reshape(-1, len(numbers))[
                :n
            ]
            return jnp.where(runs < n, runs, runs - n), lanes.child(1).to_key()

        direct = self.estimator._resampled_values(x, stream.child(1), self.resamples) if self.block == 1 else None
        resampled = values(self.resamples, resample) if direct is None else direct
        if self.method == "percentile":
            return each(_from_resamples, estimate, resampled)
        size = max(self.block, -(-n // _MOST_JACKKNIFE_GROUPS))
        # Independent observations are dealt into the groups in turn, so that their order does not matter.
        order = np.arange(n) if self.block > 1 else np.argsort(np.arange(n) % (n // size), kind="stable")

        def leave_out(numbers: Array) -> tuple[Array, Array]:
            kept = jnp.arange(n - size, dtype=jnp.int32)[:, None]
            kept += size * (kept >= size * numbers.astype(jnp.int32)[None])
            return jnp.asarray(order)[kept], jnp.broadcast_to(own_key, numbers.shape)

        return each(_from_resamples, estimate, resampled, values(n // size, leave_out))


def _without_resamples(estimate: Estimate) -> Estimate:
    none = jnp.zeros_like(estimate.value)
    return BootstrapEstimate._of(
        estimate.value, jnp.nan, estimate._status, resampled=None, _bias=none, _acceleration=none
    )


def _from_resamples(estimate: Estimate, resampled: Array, left_out: Array | None = None) -> Estimate:
    """With the jackknife's values `left_out`, the interval is bias-corrected and accelerated."""
    value, stderr = estimate.value, spread_of(resampled)
    bias = acceleration = jnp.zeros_like(value)
    if left_out is not None:
        bias, acceleration = _median_bias(resampled, value), _acceleration(left_out)
    status = first_failure(
        (estimate.ok, estimate._status),
        (jnp.isnan(resampled).astype(value.dtype).mean(-1) <= 0.05, Status.RESAMPLES_FAILED),
    )
    caveats = caveats_where((stderr == 0, Caveat.TIED_TAIL))
    return BootstrapEstimate._of(
        value, stderr, status, caveats, resampled=resampled, _bias=bias, _acceleration=acceleration
    )


def _or_nan(estimate: Estimate) -> Array:
    return jnp.where(estimate.ok, estimate.value, jnp.nan)


def _median_bias(resampled: Array, value: Array) -> Array:
    below = jnp.nanmean(jnp.sign(value[..., None] - resampled), -1) / 2 + 0.5
    below = jnp.clip(below, 0.5 / resampled.shape[-1], 1 - 0.5 / resampled.shape[-1])
    return normal_quantile(below, 1 - below)


def _acceleration(left_out: Array) -> Array:
    """A sixth of the skewness of the estimator's influence."""
    influence = jnp.nan_to_num(jnp.nanmean(left_out, -1, keepdims=True) - left_out, posinf=0, neginf=0)
    largest = jnp.abs(influence).max(-1, keepdims=True)
    influence = jnp.where(largest > 0, influence / jnp.where(largest > 0, largest, 1), 0)
    return (influence**3).sum(-1) / (6 * jnp.maximum((influence**2).sum(-1), 1) ** 1.5)
