"""The two figures of a simulation section: a statistic across the design, and the ranked intervals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.data.inputs import one_of
from jaxrisk.plots.axes import axes_or_new, plain
from jaxrisk.studies.statistics.summary import Summary, checked_statistics, distinct_texts, heading_of, layout_of
from jaxrisk.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS_IN_A_ROW = 4
_MARKERS = "osD^vP"
_STYLES = ("-", "--", ":", "-.")
_MOST_INTERVALS = 1000  # more could not be told apart
_AIMS = {"bias": 0, "median_bias": 0, "relative_precision": 1}


def _panels(count: int, ax: "Axes | Sequence[Axes] | np.ndarray | None") -> np.ndarray:
    if ax is not None:
        panels = np.ravel(np.array(ax, object))
        if len(panels) != count:
            raise ValueError(f"ax must hold {count} axes, one for each law; got {len(panels)}")
        return panels
    rows = -(-count // _PANELS_IN_A_ROW)
    columns = -(-count // rows)
    size = (1.5 + 3 * columns, 3.2 * rows)
    _, grid = require("matplotlib.pyplot", "plot").subplots(rows, columns, figsize=size, layout="constrained")
    for unused in np.ravel(grid)[count:]:
        unused.remove()
    return np.ravel(grid)[:count]


def _aim(statistic: str, confidence: float | None) -> float | None:
    """The value that a right method has, or at which two methods are level."""
    if confidence is not None and statistic == "coverage":
        return confidence
    if confidence is not None and statistic.startswith("miss_"):
        return (1 - confidence) / 2
    return 0 if statistic.endswith("_difference") else _AIMS.get(statistic)


def _varies(values: np.ndarray) -> bool:
    return len(np.unique(values)) > 1


def _curves(labels: dict[str, np.ndarray], against: str) -> dict[str, np.ndarray]:
    """The cells as curves, each in the order of `against` and under the values of the other labels that vary."""
    others = {name: distinct_texts(values) for name, values in labels.items() if name != against and _varies(values)}
    curves: dict[str, list[int]] = {}
    for cell in np.argsort(labels[against], kind="stable"):
        curves.setdefault("".join(f", {name} = {texts[cell]}" for name, texts in others.items()), []).append(cell)
    return {text: np.array(curve) for text, curve in curves.items()}


def _draw_curve(
    ax: "Axes", x: np.ndarray, y: np.ndarray, errors: np.ndarray, label: str, colour: int, kind: int
) -> None:
    """An infinite value is a triangle at the edge of the panel."""
    bars = np.where(np.isfinite(errors), 2 * errors, 0)
    style = f"C{colour % 10}{_MARKERS[colour % len(_MARKERS)]}{_STYLES[kind % len(_STYLES)]}"
    ax.errorbar(x, np.where(np.isfinite(y), y, np.nan), bars, fmt=style, markersize=4, capsize=2, label=label)
    for infinity, height, triangle in ((np.inf, 1, "^"), (-np.inf, 0, "v")):
        if (at := x[y == infinity]).size:
            edge = ax.get_xaxis_transform()
            ax.plot(at, np.full(at.shape, height), triangle, color=f"C{colour}", transform=edge, clip_on=False)


def _draw_panel(ax: "Axes", summary: Summary, statistic: str, against: str | None, cells: np.ndarray) -> None:
    """These cells, which are those of one law."""
    layout = layout_of(summary)
    of_cells = {name: values.ravel()[cells] for name, values in layout.labels.items() if values.dtype.kind != "U"}
    labels = {name: values for name, values in of_cells.items() if not np.isnan(values).all()}  # this law's own
    against = against or next((name for name, values in labels.items() if _varies(values)), "n")
    one_of(against, "against", tuple(labels))
    x = labels[against]
    for colour, (name, statistics) in enumerate(summary.items()):
        values = statistics[statistic].ravel()[cells]
        errors = np.ravel(statistics.get(f"{statistic}_mcse", np.zeros(statistics[statistic].shape)))[cells]
        for kind, (text, curve) in enumerate(_curves(labels, against).items()):
            _draw_curve(ax, x[curve], values[curve], errors[curve], plain(name + text), colour, kind)
    if (aim := _aim(statistic, layout.confidence)) is not None:
        ax.axhline(aim, color="black", linewidth=1)
    if against == "n":
        ax.set_xscale("log")
        ax.set_xticks(np.unique(x), [f"{n:,}" for n in np.unique(x)])
        ax.minorticks_off()
    ax.set_xlabel(plain(against))


def performance(
    study: Study | Summary,
    statistic: str = "rmse",
    *,
    against: str | None = None,
    ax: "Axes | Sequence[Axes] | np.ndarray | None" = None,
) -> "Axes | np.ndarray":
    """A statistic of each estimator, ± two Monte Carlo errors, against n or a parameter; in a panel for each named law.

    A black line marks the value to aim at, if there is one. A triangle at a panel's edge stands for an infinite value.

    Args:
        study: from `replicate`; or its `summary()`, or a comparison from its `compare`.
        statistic: any in that summary, such as "rmse", "coverage" or "mse_difference".
        against: "n", or a parameter of the grid. By default n, unless only a parameter varies.
        ax: the matplotlib axes to draw on, or for named laws one for each; by default new ones.

    Returns:
        The axes; for named laws an array of them.

    >>> import jax, jaxrisk as risk
    >>> study = risk.replicate(risk.ES(0.9), risk.Normal(), n=50, replications=1000, key=jax.random.key(0))
    >>> risk.plots.performance(study, "rmse").get_ylabel()
    'RMSE'

    Reference:
        Morris, White and Crowther (2019), Using simulation studies to evaluate statistical methods.
    """
    summary = study.summary() if isinstance(study, Study) else study
    checked_statistics(summary, [statistic])
    if all(np.isnan(statistics[statistic]).all() for statistics in summary.values()):
        raise ValueError(f"the study has no {statistic}: it may need a truth, or standard errors")
    labels = layout_of(summary).labels
    is_named = "law" in labels and labels["law"].dtype.kind == "U"
    laws = labels["law"].ravel() if is_named else np.full(labels["n"].size, "")
    names = list(dict.fromkeys(laws.tolist()))
    panels = _panels(len(names), ax)
    for panel, law in zip(panels, names, strict=True):
        _draw_panel(panel, summary, statistic, against, np.flatnonzero(laws == law))
        panel.set_title(plain(law))
    panels[0].set_ylabel(heading_of(statistic))

    have_one_legend = len({tuple(panel.get_legend_handles_labels()[1]) for panel in panels}) == 1
    if have_one_legend and ax is None:
        panels[0].figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    else:
        for panel in panels[:1] if have_one_legend else panels:
            panel.legend()
    return panels if is_named else panels[0]


def _limits(low: np.ndarray, high: np.ndarray) -> tuple[float, float]:
    """A range that holds zero and most of the intervals, but not the far ends of the few that are very long."""
    is_finite = np.isfinite(low) & np.isfinite(high)
    if not is_finite.any():
        reach = np.abs(np.nan_to_num([low, high], posinf=0, neginf=0)).max() or 1
        return -reach, reach
    low, high = low[is_finite], high[is_finite]
    length = np.median(high - low) or 1
    left = min(max(low.min(), np.median(low) - 1.5 * length), 0)
    right = max(min(high.max(), np.median(high) + 1.5 * length), 0)
    return left - length / 20, right + length / 20


def ranked_intervals(
    study: Study, estimator: str | None = None, *, cell: int | tuple[int, ...] = (), ax: "Axes | None" = None
) -> "Axes":
    """One estimator's intervals, less the truth, ranked by how nearly they miss it: the zip plot.

    The rank is that of the error over the interval's reach on the truth's side, so the misses come last. The line is
    where they should begin. Their two sides show whether the interval misses above or below.

    Args:
        study: from `replicate`, with standard errors and a truth, and without `summary_only`.
        estimator: its name, unless the study has only one.
        cell: an index for each axis of the study's values but the last; none for one size and one law.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes. Of over 1,000 intervals, that many are drawn, at evenly spaced ranks. Very long ones are cut off.

    >>> import jax, jaxrisk as risk
    >>> study = risk.replicate(risk.ES(0.9), risk.Normal(), n=50, replications=1000, key=jax.random.key(0))
    >>> risk.plots.ranked_intervals(study).get_xlabel()
    'interval less the truth'

    Reference:
        Morris, White and Crowther (2019), Using simulation studies to evaluate statistical methods.
    """
    names = tuple(study.values)
    name = names[0] if estimator is None and len(names) == 1 else str(one_of(estimator, "estimator", names))
    values, truth = study.values[name], np.asarray(study.truth[name])
    if np.size(cell) != values.ndim - 1:
        raise ValueError(f"pass cell=, an index into the study's shape {values.shape[:-1]}")
    truth = np.broadcast_to(truth if truth.shape == values.shape else truth[..., None], values.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        error, low, high = (array[cell] - truth[cell] for array in (values, *study.intervals[name]))
        nearness = np.nan_to_num(error / np.where(error > 0, error - low, error - high), nan=0, posinf=np.inf)
    known = np.flatnonzero(study.ok[name][cell] & ~np.isnan(low) & ~np.isnan(high))
    if not known.size:
        raise ValueError("the study has no intervals in this cell: it needs standard errors and a truth")
    misses = (low > 0) | (high < 0)
    ranked = known[np.lexsort((nearness[known], misses[known]))]
    places = np.unique(np.linspace(0, len(ranked) - 1, _MOST_INTERVALS).round().astype(int))
    drawn, centiles = ranked[places], 100 * (places + 0.5) / len(ranked)

    left, right = _limits(low[drawn], high[drawn])
    ax = axes_or_new(ax)
    share = misses[known].mean()
    for is_miss, colour, label in ((False, "C0", f"cover: {1 - share:.1%}"), (True, "C3", f"miss: {share:.1%}")):
        chosen = misses[drawn] == is_miss
        starts, stops = (np.clip(end[drawn[chosen]], left, right) for end in (low, high))
        ax.hlines(centiles[chosen], starts, stops, colour, linewidth=0.6, label=label)
    ax.axvline(0, color="black", linewidth=1)
    ax.axhline(100 * study.metadata["confidence"], color="black", linewidth=1, linestyle="--", label="claimed")
    ax.set(xlim=(left, right), ylim=(0, 100), xlabel="interval less the truth", ylabel="centile", title=plain(name))
    ax.legend(loc="lower right")
    return ax
