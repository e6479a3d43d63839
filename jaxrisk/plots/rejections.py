"""What a study of the backtests' power shows."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.backtests.report import TESTS
from jaxrisk.plots.axes import axes_or_new, plain
from jaxrisk.studies.rejections import Power

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def power(result: Power, *, ax: "Axes | None" = None) -> "Axes":
    """Each test's rate of rejection ± two Monte Carlo errors, for each number of days and cell, and the significance.

    Args:
        result: from `jaxrisk.power`.
        ax: the matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    >>> import jax, jaxrisk as risk
    >>> found = risk.power(risk.VaR(0.9), risk.Normal(), window=100, days=250, level=0.99, replications=50,
    ...                    pvalues="asymptotic", key=jax.random.key(0))
    >>> risk.plots.power(found).get_xlabel()
    'share of histories rejected'

    Reference:
        docs/time-series-studies.md.
    """
    if not isinstance(result, Power):
        raise TypeError(f"result must come from jaxrisk.power, got {type(result).__name__}")
    ax = axes_or_new(ax)
    cells = list(np.ndindex(result.labels["days"].shape))
    places = np.arange(len(result.rejection))
    gap = min(0.2, 0.7 / len(cells))  # between the cells' markers for one test
    for i, cell in enumerate(cells):
        rates = np.array([result.rejection[name][cell] for name in result.rejection])
        errors = np.array([result.rejection_mcse[name][cell] for name in result.rejection_mcse])
        label = ", ".join(f"{name} {values[cell]:g}" for name, values in result.labels.items())
        at = places + gap * (i - (len(cells) - 1) / 2)
        ax.errorbar(rates, at, xerr=2 * errors, fmt="o", markersize=4, capsize=2, label=plain(label), clip_on=False)
    ax.axvline(result.significance, color="black", linewidth=1, label="significance")
    ax.set_yticks(places, [TESTS[name][0] for name in result.rejection])
    ax.set(xlabel="share of histories rejected", xlim=(0, min(ax.get_xlim()[1], 1)), ylim=(len(places) - 0.5, -0.5))
    ax.grid(axis="x", alpha=0.3)
    ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax
