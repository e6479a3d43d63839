"""The profile likelihood of a measure."""

import math
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.core.pytree import replace
from jaxrisk.data.inputs import single_probability
from jaxrisk.inference.intervals.likelihood_interval import LikelihoodInterval
from jaxrisk.plots.axes import axes_or_new, plain
from jaxrisk.results.estimate import Estimate, interval_rule, with_interval
from jaxrisk.results.intervals import normal_critical_value
from jaxrisk.results.report import metadata_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROOTS = np.arange(1, 27) / 20  # in units of the critical value


def profile(estimate: Estimate, *, confidence: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """The profile log likelihood −r²/2 of a measure, with the cut-off −z²/2 at which its interval ends.

    For an r* interval −r*²/2 is drawn too. The dotted parabola is what the delta method assumes.

    Args:
        estimate: one value with a likelihood interval, as from `fit.estimate` or `PlugIn(..., interval="profile")`.
        confidence: that of the interval.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes. A side on which the data cannot bound the measure has no end marked.

    >>> import jaxrisk as risk
    >>> estimate = risk.PlugIn(risk.VaR(0.99), risk.Exponential, interval="profile")([1.0, 2.0, 3.0, 2.0])
    >>> risk.plots.profile(estimate).get_xlabel()
    'VaR(0.99)'

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """
    if not isinstance(estimate, Estimate) or not interval_rule(estimate).may_fail or estimate.value.ndim:
        raise TypeError("estimate must be one value with a likelihood interval; pass interval='profile' or 'rstar'")
    if np.isnan(estimate.value):
        raise ValueError(f"estimate is not ok: {estimate.reason}")
    confidence = single_probability(confidence, "confidence")
    rule = interval_rule(estimate)
    curves = [estimate]
    if isinstance(rule, LikelihoodInterval) and rule.method == "rstar":
        curves.append(with_interval(estimate, replace(rule, method="profile", usual=None)))
    # The interval of confidence erf(r/√2) ends where the likelihood root is ±r, so intervals trace out the curve.
    roots = normal_critical_value(confidence) * _ROOTS
    ax = axes_or_new(ax)
    heights = -(np.concatenate([roots[::-1], roots]) ** 2) / 2
    for curve in curves:
        low, high = np.array(curve.interval(np.vectorize(math.erf)(roots / math.sqrt(2))), float)
        ends = np.array([low[_ROOTS == 1][0], high[_ROOTS == 1][0]])
        label = f"{curve.interval_method}: {ends[0]:.4g} to {ends[1]:.4g}"
        (line,) = ax.plot(np.concatenate([low[::-1], high]), heights, label=label)
        ax.plot(ends, np.full(2, -(roots[_ROOTS == 1][0] ** 2) / 2), "o", color=line.get_color())
    parabola = float(estimate.value) + float(estimate.stderr) * np.concatenate([-roots[::-1], roots])
    ax.plot(parabola, heights, ":", color="grey", label="delta method")
    cut_off = -(normal_critical_value(confidence) ** 2) / 2
    ax.axhline(cut_off, color="black", linewidth=1, label=f"{confidence:.0%} cut-off")
    ax.set(xlabel=plain(metadata_of(estimate).measure or "value"), ylabel="log likelihood, less its maximum")
    ax.legend(loc="lower center", fontsize="small")
    return ax
