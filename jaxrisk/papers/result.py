"""What a reproduction returns."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOSTLY = 0.85  # the least share of agreeing figures that counts as "mostly"

# Whether a paper's claim agrees with our result, or in what share; None if that is unknown.
Agreement = float | np.bool_ | None
# A table's cells by column. Some columns hold text and others numbers.
Row = dict[str, Any]


class PaperTable(NamedTuple):
    title: str
    rows: list[Row]
    note: str = ""


class Reproduction(NamedTuple):
    """Tables by name, and for each figure's name the function that draws it on a matplotlib figure."""

    title: str
    tables: dict[str, PaperTable]
    figures: dict[str, Callable[["Figure"], None]]
    notice: str = ""  # what must be read before any figure


def _in_words(share: Agreement) -> str:
    if share is None:
        return "cannot tell"
    if share == 1:
        return "yes"
    return "mostly" if share >= _MOSTLY else "no"


def claims(*rows: tuple[str, str, Agreement]) -> PaperTable:
    """For each claim, what the paper says, what we get, and whether those agree."""
    return PaperTable(
        "What the paper claims",
        [{"claim": claim, "we get": ours, "agree": _in_words(share)} for claim, ours, share in rows],
    )


def tends_to_normal(rows: list[Row]) -> tuple[str, bool]:
    """From the distances at rising sample sizes: the last is under 0.05, and not above the first."""
    first, last = rows[0], rows[-1]
    text = f"KS distance {first['KS']:.2f} at n={first['n']}, {last['KS']:.2f} at {last['n']:,}"
    return text, last["KS"] <= min(first["KS"], 0.05)


def distance_from_normal(z: np.ndarray) -> dict[str, float]:
    """The mean, the standard deviation and the Kolmogorov distance of a statistic that should be N(0, 1)."""
    from scipy.special import ndtr

    # To the middle of each step of the empirical cdf; the further end of the step is 0.5/n beyond.
    gaps = ndtr(np.sort(z)) - (np.arange(len(z)) + 0.5) / len(z)
    return {"mean": z.mean(), "sd": z.std(ddof=1), "KS": np.abs(gaps).max() + 0.5 / len(z)}


def draw_against_normal(ax: "Axes", z: np.ndarray, title: str) -> None:
    """A histogram with its kernel density, dashed, and the N(0, 1) curve."""
    from scipy import stats

    grid = np.linspace(min(-4, z.min()), max(4, z.max()), 200)
    ax.hist(z, bins=40, density=True, color="0.8")
    ax.plot(grid, stats.gaussian_kde(z)(grid), "--", color="C3", label="kernel density")
    ax.plot(grid, stats.norm.pdf(grid), color="C0", label="N(0, 1)")
    ax.set_title(title, fontsize="medium")
