"""What a simulation study shows."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.plots.axes import axes_or_new, plain
from jaxrisk.reporting.tables import number
from jaxrisk.studies.statistics.summary import layout_of
from jaxrisk.studies.study import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDES = {"above": "^", "below": "v"}


def sampling_distribution(study: Study, *, cell: int | tuple[int, ...] = (), ax: "Axes | None" = None) -> "Axes":
    """A histogram of each estimator's values, with the truth marked. `cell` indexes the study's sizes and grid.

    Args:
        study: from `replicate`, without `summary_only`.
        cell: an index for each axis of the study's values but the last; none for one size and one law.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    >>> import jax, jaxrisk as risk
    >>> study = risk.replicate(risk.ES(0.9), risk.Normal(), n=50, replications=1000, key=jax.random.key(0))
    >>> risk.plots.sampling_distribution(study).get_xlabel()
    'estimate'

    Reference:
        docs/studies.md.
    """
    values = {name: np.where(study.ok[name], array, np.nan)[cell] for name, array in study.values.items()}
    if any(array.ndim != 1 for array in values.values()):
        raise ValueError(f"pass cell=, an index into the study's shape {study._shape}")
    pooled = np.concatenate(list(values.values()))
    if not np.isfinite(pooled).any():
        raise ValueError("the study has no finite estimate in this cell")
    ax = axes_or_new(ax)
    summary = study.summary()
    edges = np.histogram_bin_edges([], 60, tuple(np.quantile(pooled[np.isfinite(pooled)], [0.001, 0.999])))
    for name, array in values.items():
        density = np.histogram(array, edges)[0] / np.diff(edges) / len(array)
        ax.stairs(density, edges, fill=True, alpha=0.45, label=plain(name))
    truths = {float(summary[name].truth[cell]) for name in values if np.isfinite(summary[name].truth[cell])}
    for i, truth in enumerate(truths):
        ax.axvline(truth, color="black", linewidth=1, label=None if i else "truth")
    ax.set(xlabel="estimate", ylabel="density")
    ax.legend()
    return ax


def coverage(study: Study, *, ax: "Axes | None" = None) -> "Axes":
    """Each estimator's real coverage for each size and cell, ± two Monte Carlo errors, against what it claims.

    The triangles show each side: one less the share of misses above, and below. Both should lie on the dashed line.

    Args:
        study: from `replicate`, with standard errors and a truth.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    >>> import jax, jaxrisk as risk
    >>> study = risk.replicate(risk.ES(0.9), risk.Normal(), n=50, replications=1000, key=jax.random.key(0))
    >>> risk.plots.coverage(study).get_ylabel()
    'coverage'

    Reference:
        docs/studies.md.
    """
    summary = study.summary()
    known = {name: statistics for name, statistics in summary.items() if np.isfinite(statistics.coverage).any()}
    if not known:
        raise ValueError("the study has no coverage: it needs standard errors and a truth")
    ax = axes_or_new(ax)
    labels = {name: values.ravel() for name, values in layout_of(summary).labels.items()}
    places = np.arange(len(labels["n"]))
    gap = min(0.2, 0.8 / len(known))  # between the estimators' markers for one cell
    for i, (name, statistics) in enumerate(known.items()):
        at = places + gap * (i - (len(known) - 1) / 2)
        coverages = statistics.coverage.ravel()
        errors = 2 * statistics.coverage_mcse.ravel()
        colour = ax.errorbar(at, coverages, errors, fmt="o", capsize=3, label=plain(name))[0].get_color()
        for side, marker in _SIDES.items():
            ax.plot(at + gap / 3, 1 - statistics[f"miss_{side}"].ravel(), marker, color=colour, fillstyle="none")
    for side, marker in _SIDES.items():
        ax.plot([], [], marker, color="black", fillstyle="none", label=f"1 − misses {side}")
    confidence = study.metadata["confidence"]
    ax.axhline(confidence, color="black", linewidth=1, label="claimed")
    ax.axhline((1 + confidence) / 2, color="black", linewidth=1, linestyle="--", label="claimed for each side")
    ax.set_xticks(places, ["\n".join(plain(number(values[i].item())) for values in labels.values()) for i in places])
    ax.set(xlabel=plain(", ".join(labels)), ylabel="coverage")
    ax.legend()
    return ax
