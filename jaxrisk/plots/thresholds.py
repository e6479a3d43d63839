"""Where a generalised Pareto tail begins."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.pytree import Module, replace
from jaxrisk.core.types import Data
from jaxrisk.data.inputs import as_floats, host_floats, one_of, single_probability, warn
from jaxrisk.data.labels import require_date_order
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.calling import estimate_one
from jaxrisk.estimators.peaks import PeaksOverThreshold
from jaxrisk.inference.tails.tail import FEWEST_EXCEEDANCES
from jaxrisk.laws.law import Law
from jaxrisk.plots.axes import axes_or_new, plain
from jaxrisk.plots.tails import OFF_THE_AXES, one_series
from jaxrisk.results.estimate import Estimate, Estimates, with_interval
from jaxrisk.results.intervals import NormalInterval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"shape": "shape", "scale": "scale − shape × threshold"}
# The default thresholds:
_FEWEST_FOR_A_FIT = 20  # losses above the highest one of the stability plot
_FITS = 24  # their number in the stability plot
_MOST_MEANS = 400  # and in the mean excess plot


class _Parameter(Module):
    """The shape or the modified scale, as a measure. Each is the same at all thresholds above which the tail is GPD."""

    _static = ("name",)
    tail_share = 0.0

    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, law: Any) -> Array:
        tail = getattr(law, "tail", law)
        return tail.shape if self.name == "shape" else tail.scale - tail.shape * tail.loc


def _thresholds(given: Data | None, falling: np.ndarray, widest: float, fewest: int, most: int) -> np.ndarray:
    """The `given` thresholds, or up to `most` of the losses, which are in `falling` order.

    The numbers of losses above those run from `fewest` to the share `widest` of all, evenly on a log scale.
    """
    if given is not None:
        thresholds = host_floats(given, "thresholds")
        if thresholds.ndim != 1 or not np.isfinite(thresholds).all():
            raise ValueError("thresholds must be a list of finite losses")
        return np.unique(thresholds)
    if len(falling) < 2 * fewest:
        raise ValueError(f"losses has {len(falling)} observations; this plot needs {2 * fewest}, or thresholds")
    counts = np.geomspace(fewest, max(widest * len(falling), 2 * fewest - 1), most)
    return np.unique(falling[np.round(counts).astype(int)])


def _draw(
    ax: "Axes | None",
    thresholds: np.ndarray,
    curves: Sequence[np.ndarray] | np.ndarray,
    falling: np.ndarray,
    label: str,
    band: str,
) -> "Axes":
    """`curves` are the value and the band's two ends. The y-axis shows all values, but not the band's extremes."""
    value, low, high = curves
    ax = axes_or_new(ax)
    (line,) = ax.plot(thresholds, value, ".-" if len(value) < 100 else "-", markersize=4)
    bottom, top = np.quantile(np.asarray(curves)[np.isfinite(curves)], [0.02, 0.95])
    bottom = min(bottom, np.nanmin(value))
    top = max(top, value[np.isfinite(value)].max())
    far = OFF_THE_AXES * (top - bottom)
    low, high = np.maximum(low, bottom - far), np.minimum(high, top + far)
    ax.fill_between(thresholds, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=band)
    ax.set(xlabel="threshold", ylabel=label)
    if top > bottom:
        ax.set_ylim(bottom - 0.05 * (top - bottom), top + 0.05 * (top - bottom))
    ticks = [tick for tick in ax.get_xticks() if thresholds[0] <= tick <= thresholds[-1]]
    counts = ax.secondary_xaxis("top")
    counts.set_xticks(ticks, [f"{np.sum(falling > tick):,}" for tick in ticks])
    counts.set_xlabel("losses above it")
    ax.legend(loc="best")
    return ax


def mean_excess(
    losses: Data, *, thresholds: Data | None = None, confidence: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The mean of loss − u over the losses above u, against u.

    Where the tail is generalised Pareto this is a line, with the slope shape/(1 − shape). The band is Student's
    interval of each mean, which needs a shape below ½.

    Args:
        losses: positive for a loss, of shape (observations,).
        thresholds: by default from the median up to where ten losses are left.
        confidence: that of the pointwise band.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes, with the number of losses above each threshold along the top.

    >>> import jaxrisk as risk
    >>> risk.plots.mean_excess(range(100)).get_ylabel()
    'mean excess'

    Reference:
        Davison and Smith (1990), Models for exceedances over high thresholds.
    """
    from scipy.special import stdtrit

    confidence = single_probability(confidence, "confidence")
    falling = np.sort(one_series(losses))[::-1].astype(float)
    thresholds = _thresholds(thresholds, falling, widest=0.5, fewest=10, most=_MOST_MEANS)
    counts = np.searchsorted(-falling, -thresholds)
    is_kept = counts >= 2
    if not is_kept.any():
        raise ValueError("no threshold has two losses above it")
    thresholds, counts = thresholds[is_kept], counts[is_kept]
    # Cumulative sums give two moments above every threshold at once. Centring on the median limits their cancellation.
    centred = falling - np.median(falling)
    first, second = (np.cumsum(centred**power)[counts - 1] / counts for power in (1, 2))
    value = first + np.median(falling) - thresholds
    margin = stdtrit(counts - 1, 0.5 + confidence / 2) * np.sqrt(np.maximum(second - first**2, 0) / (counts - 1))
    band = f"{100 * confidence:g}% band (Student's)"
    return _draw(ax, thresholds, (value, value - margin, value + margin), falling, "mean excess", band)


@functools.partial(tuned_jit, static_argnames=("width",))
def _at_each(estimator: PeaksOverThreshold, x: Array, thresholds: Array, width: int) -> Estimate:
    """The estimate at each threshold, `width` of them at a time."""

    def at(threshold: Array) -> Estimates:
        estimate = estimate_one(replace(estimator, threshold=threshold), Sample(x), None, True)
        return replace(estimate, law=None)

    return jax.lax.map(at, thresholds, batch_size=width)


def threshold_stability(
    losses: Data,
    of: str | Callable[[Law], Array] = "shape",
    *,
    thresholds: Data | None = None,
    confidence: float = 0.95,
    interval: str = "best",
    decluster: int | str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """What `PeaksOverThreshold` gives at each threshold, from one batch of fits. Choose one from which on it is level.

    Args:
        losses: positive for a loss, of shape (observations,).
        of: "shape"; "scale", which is drawn as scale − shape·threshold; or a measure, such as VaR(0.999).
        thresholds: by default 24, from where a quarter of the losses lie above to where 20 do.
        confidence: that of the pointwise band.
        interval, decluster: as for `PeaksOverThreshold`; "best" is r*.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes, with the number of losses above each threshold along the top. A warning names any that failed.

    >>> import numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).exponential(size=200)
    >>> risk.plots.threshold_stability(losses, interval="delta").get_ylabel()
    'shape'

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """
    if decluster is not None:
        require_date_order(losses, "losses")
    confidence = single_probability(confidence, "confidence")
    x = as_floats(one_series(losses), "losses")
    measure = _Parameter(one_of(of, "of", _LABELS)) if isinstance(of, str) else of
    estimator = PeaksOverThreshold(measure, threshold=0.0, interval=interval, decluster=decluster)
    falling = np.sort(x)[::-1]
    thresholds = _thresholds(thresholds, falling, widest=0.25, fewest=_FEWEST_FOR_A_FIT, most=_FITS).astype(x.dtype)
    if len(x) <= FEWEST_EXCEEDANCES:
        raise ValueError(f"losses has {len(x)} observations, and a fit needs {FEWEST_EXCEEDANCES} above its threshold")
    width = len(thresholds) if len(thresholds) * len(x) < 2**23 else 1  # all at once, unless that takes much memory
    estimates = _at_each(estimator, x, thresholds, width=width)
    if not isinstance(estimates, Estimate) or estimates.value.ndim > 1:
        raise ValueError("of must give one number for each threshold")
    if isinstance(of, str) and interval == "delta":
        estimates = with_interval(estimates, NormalInterval())
    curves = np.array([estimates.value, *estimates.interval(confidence)], float)
    if not np.isfinite(curves[0]).any():
        raise ValueError(f"no threshold gives a finite value: {estimates.reason or 'the fitted tail is too heavy'}")
    if not np.all(estimates.ok):
        failed = thresholds[~np.asarray(estimates.ok)]
        warn(f"{len(failed)} of {len(thresholds)} thresholds failed, the lowest at {failed[0]:.4g}: {estimates.reason}")
    label = _LABELS[of] if isinstance(of, str) else plain(repr(estimator.measure))
    return _draw(ax, thresholds, curves, falling, label, f"{100 * confidence:g}% band ({estimates.interval_method})")
