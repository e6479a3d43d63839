"""What a reproduction returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MOSTLY = 0.85


class Table(NamedTuple):
    title: str
    rows: list[dict[str, Any]]
    note: str = ""


class Reproduction(NamedTuple):
    """Tables by name, and for each figure's name the function that draws it on a matplotlib figure."""

    title: str
    tables: dict[str, Table]
    figures: dict[str, Callable[[Any], None]]
    notice: str = ""  # what must be read before any figure


def _verdict(share: float | None) -> str:
    return "cannot tell" if share is None else "yes" if share == 1 else "mostly" if share >= _MOSTLY else "no"


def claims(*rows: tuple[str, str, Any]) -> Table:
    """For each, what the paper says, what we get, and whether or in what share those agree; None if unknown."""
    return Table("What the paper claims", [{"claim": a, "we get": b, "agree": _verdict(share)} for a, b, share in rows])


def tends_to_normal(rows: list[dict[str, Any]]) -> tuple[str, bool]:
    """From the distances at rising sample sizes: the last is under 0.05, and not above the first."""
    first, last = rows[0]["KS"], rows[-1]["KS"]
    return f"KS distance {first:.2f} at n={rows[0]['n']}, {last:.2f} at {rows[-1]['n']:,}", last <= min(first, 0.05)


def distance_from_normal(z: np.ndarray) -> dict[str, float]:
    """The mean, the standard deviation and the Kolmogorov distance of a statistic that should be N(0, 1)."""
    from scipy.special import ndtr

    gaps = ndtr(np.sort(z)) - (np.arange(len(z)) + 0.5) / len(z)
    return {"mean": z.mean(), "sd": z.std(ddof=1), "KS": np.abs(gaps).max() + 0.5 / len(z)}


def draw_against_normal(ax: Any, z: np.ndarray, title: str) -> None:
    """A histogram with its kernel density, dashed, and the N(0, 1) curve."""
    from scipy import stats

    grid = np.linspace(min(-4, z.min()), max(4, z.max()), 200)
    ax.hist(z, bins=40, density=True, color="0.8")
    ax.plot(grid, stats.gaussian_kde(z)(grid), "--", color="C3", label="kernel density")
    ax.plot(grid, stats.norm.pdf(grid), color="C0", label="N(0, 1)")
    ax.set_title(title, fontsize="medium")
