"""The data's quantiles against a fitted law's."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.core.types import AnyArray, Data
from jaxrisk.data.inputs import single_probability
from jaxrisk.fitting.record_fit import RecordFit, residuals_of
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.laws.law import Law
from jaxrisk.plots.axes import axes_or_new
from jaxrisk.plots.tails import HEAVY, fitted_part, one_series
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 2000  # of more, the body is thinned; each tail stays whole


def _ranks(censored: np.ndarray) -> np.ndarray:
    """The expected rank of each exact loss, from the largest, given which of the rising losses are censored.

    These are Johnson's adjusted ranks: a censored loss could lie anywhere among the larger ones, and so shifts them.
    See Johnson (1964), The Statistical Treatment of Fatigue Experiments.
    """
    at_risk = np.arange(len(censored), 0, -1)
    survival = np.cumprod(np.where(censored, 1, at_risk / (at_risk + 1)))
    return ((len(censored) + 1) * survival)[~censored]


def _exponential_isf(tails: np.ndarray) -> np.ndarray:
    return -np.log(tails)


def _law_and_losses(model: Law | Fit | Estimate, losses: Data | None) -> tuple[Law, np.ndarray]:
    """The law and the losses to compare. Of a fit above a threshold, they are its tail and the exceedances."""
    law = getattr(model, "law", None) if isinstance(model, Fit | Estimate) else model
    if not isinstance(law, Law) or law.batch_shape or not law.is_single_law:
        raise TypeError("model must be one law, or a fit or an estimate from one sample that has a law")
    if losses is None:
        raise TypeError("pass the losses too; only a fit with covariates, truncation or censoring keeps its own")
    sample = fitted_part(model, one_series(losses))
    if not isinstance(law, Spliced):
        return law, sample
    return law.tail, sample[sample.astype(law.tail.loc.dtype) > np.asarray(law.tail.loc)]


def qq(
    model: Law | Fit | Estimate,
    losses: Data | None = None,
    *,
    confidence: float = 0.95,
    ax: "Axes | None" = None,
    log: bool | None = None,
) -> "Axes":
    """The i-th largest of n losses against the law's value that is exceeded with probability i/(n + 1).

    The band is where that loss would lie under the law, by its beta distribution. It is pointwise, and takes the law as
    known, so a law that was fitted to these losses stays inside it more often.

    Args:
        model: a law, a fit, or the estimate of `PlugIn` or `PeaksOverThreshold`, which shows its exceedances alone.
            With covariates, truncation or censoring each loss has its own law, so the fit shows its own residuals
            −log P(a larger loss), which are exponential. Censored ones only move the others' ranks.
        losses: positive for a loss, of shape (observations,); not needed for such a fit.
        confidence: that of the band.
        ax: the matplotlib axes to draw on; by default new ones.
        log: whether the axes are logarithmic; by default if the losses are positive and their tail is heavy.

    Returns:
        The axes. Points above the line at the right are losses that the law makes too rare.

    >>> import jaxrisk as risk
    >>> risk.plots.qq(risk.Exponential(0.5), [1.0, 2.0, 3.0, 2.0]).get_xlabel()
    'quantile of the law'

    Reference:
        Coles (2001), An Introduction to Statistical Modeling of Extreme Values.
    """
    from scipy.special import betaincinv

    margin = (1 - single_probability(confidence, "confidence")) / 2
    if isinstance(model, Fit | Estimate) and not np.all(model.ok):
        raise ValueError(f"model is not ok: {model.reason}")
    isf: Callable[[np.ndarray], AnyArray]
    if isinstance(model, RecordFit):
        sample, censored = residuals_of(model)
        labels = ("exponential quantile", "residual")
        isf = _exponential_isf
        log = bool(log)
    else:
        law, sample = _law_and_losses(model, losses)
        censored = np.zeros(len(sample), bool)
        labels = ("quantile of the law", "loss")
        isf = law.isf
    n = len(sample)
    order = np.lexsort((censored, sample))
    observed = sample[order][~censored[order]]
    ranks = _ranks(censored[order])
    if len(observed) > _MOST_POINTS:
        ends = np.geomspace(1, len(observed) / 2, _MOST_POINTS // 2).astype(int)
        shown = np.unique(np.concatenate([ends - 1, len(observed) - ends]))
        observed, ranks = observed[shown], ranks[shown]
    tails = np.stack([ranks / (n + 1), *(betaincinv(ranks, n + 1 - ranks, p) for p in (1 - margin, margin))])
    expected, low, high = np.array(isf(tails), float)
    if log and min(observed[0], expected[0]) <= 0:
        raise ValueError(
            f"log=True needs positive losses, and the picture reaches down to {min(observed[0], expected[0]):g}"
        )
    if log is None:
        log = min(observed[0], low[0]) > 0 and observed[-1] > HEAVY * np.median(sample)
    scale = "log" if log else "linear"
    ax = axes_or_new(ax)
    (line,) = ax.plot(expected, expected, label="the law")
    ax.plot(expected, observed, ".", color="black", markersize=4, label="data")
    ax.set(xlabel=labels[0], ylabel=labels[1], xscale=scale, yscale=scale)
    ax.set_ylim(ax.get_ylim())  # the band does not set the axes
    label = f"{100 * confidence:g}% band (pointwise)"
    ax.fill_between(expected, low, high, color=line.get_color(), alpha=0.25, linewidth=0, label=label)
    ax.legend(loc="upper left")
    return ax
