"""What all plots share."""

from typing import TYPE_CHECKING

import numpy as np

from jaxrisk.core.extras import require

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
    return ax


def day_axis(index: "pd.Index | None", days: int) -> np.ndarray:
    """The days' labels in a form that matplotlib takes; or their numbers, if they have none."""
    if index is None:
        return np.arange(days)
    return np.asarray(index.to_timestamp() if hasattr(index, "to_timestamp") else index)


def plain(text: object) -> str:
    """A user's name for something, safe from matplotlib's mathematics and from being left out of a legend."""
    return str(text).replace("$", r"\$").lstrip("_")


def is_drawable(text: str) -> bool:
    """Whether matplotlib's font has every character. It would draw the others as boxes."""
    fonts = require("matplotlib.font_manager", "plot")
    return set(map(ord, text)) <= fonts.get_font(fonts.findfont(fonts.FontProperties())).get_charmap().keys()
