"""A fitted tail against the data, with a delta-method band."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxrisk.core.compilation.jit import tuned_jit
from jaxrisk.core.extras import require
from jaxrisk.core.inputs import host_floats
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import Data
from jaxrisk.estimators.delta import delta_method
from jaxrisk.estimators.peaks import above_threshold
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.plots.axes import axes_or_new
from jaxrisk.results.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEYOND_THE_DATA = 10  # the curve runs to this many times the sample's length,
_ROOM_ABOVE = 2  # or until it is this many times the data's range above the largest loss
_OFF_THE_AXES = 1e3  # ranges of the picture; matplotlib would leave out an infinite edge, and the band with it


@tuned_jit
def _quantiles(law: Any, covariance: Any, tails: Any) -> Any:
    if not isinstance(law, Spliced):
        return delta_method(lambda law: law.isf(tails), law, covariance)
    vector = jnp.stack([law.rate, law.tail.scale, law.tail.shape])
    fitted = delta_method(lambda v: replace(law.tail, scale=v[1], shape=v[2]).isf(tails / v[0]), vector, covariance)
    return above_threshold(fitted, law.tail.loc, covariance[0, 0])


def _curves(estimate: Any, losses: Any, confidence: float) -> tuple[np.ndarray, ...]:
    """The data's tail probabilities and values; then probabilities, fitted quantiles, and the band's two edges."""
    if getattr(estimate, "covariance", None) is None or not hasattr(estimate, "law") or estimate.law.batch_shape:
        raise TypeError("estimate must come from PlugIn or PeaksOverThreshold on one sample, with its standard error")
    if not np.all(estimate.ok):
        raise ValueError(f"estimate is not ok: {estimate.reason}")
    if np.isnan(estimate.covariance).any():
        raise ValueError(f"estimate has no band: {estimate.note}")
    observed = host_floats(losses, "losses").ravel()
    observed = np.sort(observed[~np.isnan(observed)])[::-1]
    frequencies = np.arange(1, len(observed) + 1) / (len(observed) + 1)
    widest = 0.999 * float(estimate.law.rate) if isinstance(estimate.law, Spliced) else frequencies[-1]
    tails = 1 / (1 + np.geomspace(1 / widest - 1, _BEYOND_THE_DATA * len(observed), 200))
    fitted = _quantiles(estimate.law, estimate.covariance, tails.astype(estimate.covariance.dtype))
    shown = frequencies <= widest
    curves = np.array([fitted.value, *fitted.interval(confidence)], float)
    drawn = (tails >= frequencies[0]) | (curves[0] <= observed[0] + _ROOM_ABOVE * np.ptp(observed))
    curve, low, high = curves[:, drawn]
    far = _OFF_THE_AXES * (np.ptp(curve) + np.ptp(observed))
    return (
        frequencies[shown],
        observed[shown],
        tails[drawn],
        curve,
        np.fmax(low, curve - far),
        np.fmin(high, curve + far),
    )


def _draw(ax: Any, curve: Any, low: Any, high: Any, data: Any, confidence: float) -> None:
    """Each is a pair (x, y). The curve and the data set the axes; the band does not."""
    (line,) = ax.plot(*curve, label="fitted")
    ax.plot(*data, ".", color="black", markersize=4, label="data")
    outline = np.concatenate([np.transpose(low), np.transpose(high)[::-1]])
    band = require("matplotlib.collections", "plot").PolyCollection(
        [outline], facecolor=line.get_color(), alpha=0.25, linewidth=0, label=f"{confidence:.0%} band"
    )
    ax.add_collection(band, autolim=False)


def tail(estimate: Estimate, losses: Data, *, confidence: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """P(loss > x) on a log scale: the fit of `PlugIn` or `PeaksOverThreshold`, its pointwise band, and the losses.

    Args:
        estimate: from one sample, with its standard error.
        losses: that sample, positive for a loss, of shape (observations,).
        confidence: that of the band.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    >>> import jaxrisk as risk
    >>> losses = [1.0, 2.0, 3.0, 2.0]
    >>> risk.plots.tail(risk.PlugIn(risk.VaR(0.99), risk.Exponential)(losses), losses).get_yscale()
    'log'

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """
    frequencies, observed, tails, fitted, low, high = _curves(estimate, losses, confidence)
    ax = axes_or_new(ax)
    _draw(ax, (fitted, tails), (low, tails), (high, tails), (observed, frequencies), confidence)
    ax.set(xlabel="loss", ylabel="probability of a larger loss", yscale="log")
    ax.legend(loc="upper right")
    return ax


def return_levels(estimate: Estimate, losses: Data, *, confidence: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """The loss exceeded once in T observations, against T on a log scale. The arguments are those of `tail`.

    Args:
        estimate: that of `PlugIn` or `PeaksOverThreshold` from one sample, with its standard error.
        losses: that sample, positive for a loss, of shape (observations,).
        confidence: that of the pointwise band.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    >>> import jaxrisk as risk
    >>> losses = [1.0, 2.0, 3.0, 2.0]
    >>> risk.plots.return_levels(risk.PlugIn(risk.VaR(0.99), risk.Exponential)(losses), losses).get_xscale()
    'log'

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """
    frequencies, observed, tails, fitted, low, high = _curves(estimate, losses, confidence)
    ax = axes_or_new(ax)
    periods = 1 / tails
    _draw(ax, (periods, fitted), (periods, low), (periods, high), (1 / frequencies, observed), confidence)
    ax.set(xlabel="return period (observations)", ylabel="return level", xscale="log")
    ax.legend(loc="upper left")
    return ax
