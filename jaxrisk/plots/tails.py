"""A fitted tail against the data, with a band."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxrisk.compilation.jit import largest_input, tuned_jit
from jaxrisk.core.extras import require
from jaxrisk.core.types import Data
from jaxrisk.data.constraints import POSITIVE, checked
from jaxrisk.data.inputs import host_floats, single_probability
from jaxrisk.inference.tails.clusters import clusters_of
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.laws.law import Law
from jaxrisk.plots.axes import axes_or_new
from jaxrisk.plots.bands import band_of
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEYOND_THE_DATA = 10  # the curve runs to this many times the sample's length,
_ROOM_ABOVE = 2  # or until it is this many times the data's range above the largest loss
OFF_THE_AXES = 1e3  # ranges of the picture; matplotlib would leave out an infinite edge, and the band with it
_POINTS = 80
HEAVY = 10  # a largest loss this many times the median of those shown calls for a log axis


class _Picture(NamedTuple):
    """Each array has two rows: the probabilities of a larger loss, and the losses."""

    data: np.ndarray
    curve: np.ndarray
    outline: np.ndarray  # of the band, as a polygon
    label: str  # of the band
    scale: str  # of the losses' axis


def one_series(losses: Data) -> np.ndarray:
    """The losses as a vector, without missing values."""
    sample = host_floats(losses, "losses")
    if sample.size != len(np.atleast_1d(sample)) or np.isinf(sample).any() or np.isnan(sample).all():
        raise ValueError(f"losses must be one series of finite numbers, of shape (observations,); got {sample.shape}")
    return sample[~np.isnan(sample)]


def fitted_part(estimate: Law | Fit | Estimate, sample: np.ndarray) -> np.ndarray:
    """The losses as the fit saw them. Declustering keeps each cluster's peak, and lowers the rest to the threshold."""
    if not isinstance(estimate, Estimate) or not hasattr(estimate, "run_length"):
        return sample
    x = sample.astype(estimate.value.dtype)
    threshold = np.asarray(estimate.law.tail.loc)
    return np.where(_clusters(x, x > threshold, estimate.run_length).is_peak, x, np.minimum(x, threshold))


_clusters = tuned_jit(clusters_of, work=largest_input)


def _picture(estimate: Estimate, losses: Data, confidence: float, interval: str, log: bool | None) -> _Picture:
    if getattr(estimate, "covariance", None) is None or not hasattr(estimate, "law") or estimate.law.batch_shape:
        raise TypeError("estimate must come from PlugIn or PeaksOverThreshold on one sample, with its standard error")
    if not np.all(estimate.ok):
        raise ValueError(f"estimate is not ok: {estimate.reason}")
    if np.isnan(estimate.covariance).any():
        raise ValueError(f"estimate has no band: {estimate.note}")
    confidence = single_probability(confidence, "confidence")
    sample = host_floats(losses, "losses").ravel()
    sample = sample[~np.isnan(sample)]
    observed = np.sort(fitted_part(estimate, sample))[::-1]
    frequencies = np.arange(1, len(sample) + 1) / (len(sample) + 1)  # Weibull's plotting positions

    # The curve's points are evenly spaced in log odds, from the threshold or the smallest loss to beyond the data.
    widest = 0.999 * float(estimate.law.rate) if isinstance(estimate.law, Spliced) else frequencies[-1]
    tails = 1 / (1 + np.geomspace(1 / widest - 1, _BEYOND_THE_DATA * len(observed), _POINTS))
    band = band_of(estimate, sample, tails, confidence, interval)
    data = np.array([frequencies, observed])[:, frequencies <= widest]

    least = min(data[1].min(initial=np.inf), band.value.min())
    if log and least <= 0:
        raise ValueError(f"log=True needs positive losses, and the picture reaches down to {least:g}")
    if log is None:
        log = least > 0 and observed[0] > HEAVY * np.median(data[1])
    drawn = log | (tails >= frequencies[0]) | (band.value <= observed[0] + _ROOM_ABOVE * np.ptp(observed))
    far = OFF_THE_AXES * (np.ptp(band.value[drawn]) + np.ptp(observed))
    floor = least / OFF_THE_AXES if log else band.value - far
    low = np.array([tails, np.maximum(band.low, floor)])[:, drawn]
    high = np.array([tails, np.minimum(band.high, band.value + far)])[:, drawn]
    outline = np.concatenate([low, high[:, ::-1]], 1)
    return _Picture(
        data=data,
        curve=np.array([tails, band.value])[:, drawn],
        outline=outline[:, ~np.isnan(outline[1])],
        label=f"{100 * confidence:g}% band ({band.name})",
        scale="log" if log else "linear",
    )


def _draw(
    ax: "Axes", picture: _Picture, place: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
) -> None:
    """`place(probabilities, losses)` gives x and y. The curve and the data set the axes; the band does not."""
    (line,) = ax.plot(*place(*picture.curve), label="fitted")
    ax.plot(*place(*picture.data), ".", color="black", markersize=4, label="data")
    band = require("matplotlib.collections", "plot").PolyCollection(
        [np.transpose(place(*picture.outline))],
        facecolor=line.get_color(),
        alpha=0.25,
        linewidth=0,
        label=picture.label,
    )
    ax.add_collection(band, autolim=False)


def tail(
    estimate: Estimate,
    losses: Data,
    *,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
    interval: str = "best",
    log: bool | None = None,
) -> "Axes":
    """P(loss > x) on a log scale: the fit of `PlugIn` or `PeaksOverThreshold`, its pointwise band, and the losses.

    Args:
        estimate: from one sample, with its standard error.
        losses: that sample, positive for a loss, of shape (observations,).
        confidence: that of the band.
        ax: the matplotlib axes to draw on; by default new ones.
        interval: "rstar", "profile" or "delta", or "best" for the first that applies. The legend names it.
        log: whether the losses' axis is logarithmic; by default if they are positive and their tail is heavy.

    Returns:
        The axes.

    >>> import jaxrisk as risk
    >>> losses = [1.0, 2.0, 3.0, 2.0]
    >>> risk.plots.tail(risk.PlugIn(risk.VaR(0.99), risk.Exponential)(losses), losses).get_yscale()
    'log'

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """
    picture = _picture(estimate, losses, confidence, interval, log)
    ax = axes_or_new(ax)
    _draw(ax, picture, lambda tails, losses: (losses, tails))
    ax.set(xlabel="loss", ylabel="probability of a larger loss", xscale=picture.scale, yscale="log")
    ax.legend(loc="upper right")
    return ax


def return_levels(
    estimate: Estimate,
    losses: Data,
    *,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
    interval: str = "best",
    log: bool | None = None,
    per_year: float | None = None,
) -> "Axes":
    """The loss exceeded once in T observations, against T on a log scale.

    Args:
        estimate: that of `PlugIn` or `PeaksOverThreshold` from one sample, with its standard error.
        losses: that sample, positive for a loss, of shape (observations,).
        confidence: that of the pointwise band.
        ax: the matplotlib axes to draw on; by default new ones.
        interval, log: as for `tail`.
        per_year: the observations in a year, such as 365.25 or 252, to give T in years.

    Returns:
        The axes.

    >>> import jaxrisk as risk
    >>> losses = [1.0, 2.0, 3.0, 2.0]
    >>> risk.plots.return_levels(risk.PlugIn(risk.VaR(0.99), risk.Exponential)(losses), losses).get_xscale()
    'log'

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """
    rate = 1.0 if per_year is None else float(checked(per_year, "per_year", POSITIVE, scalar=True))
    picture = _picture(estimate, losses, confidence, interval, log)
    ax = axes_or_new(ax)
    _draw(ax, picture, lambda tails, losses: (1 / (rate * tails), losses))
    unit = "observations" if per_year is None else "years"
    ax.set(xlabel=f"return period ({unit})", ylabel="return level", xscale="log", yscale=picture.scale)
    ax.legend(loc="upper left")
    return ax
