"""What is read as asked, but is probably not what the user means."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxrisk.io.columns.meaning import kind_by_name, wanders
from jaxrisk.io.columns.observations import Observations, label
from jaxrisk.io.timestamps.clocks import DAY

_RATE = (
    r"yield|\bytm\b|\brates?\b|spread|\bbps?\b|percent|%|(li|euri|shi|hi)bor|sofr|sonia|eonia|fed ?funds|zins|\btaux\b"
    r"|利率|收益率|^(dgs|dtb|dff|gs|tb)\d*(mo?|yr|ms)?$|^t10y|^\d+\W?(m|mo|months?|y|yr|years?|wk|weeks?)$"
)
_NOT_RATE = r"exchange|\bfx\b|index|\betf\b|fund\b|price|\bnav\b|return|[a-z]{3}/[a-z]{3}"
_SPLITS = np.log([1.5, 2, 2.5, 3, 4])  # the usual ratios of a stock split
_LONGEST_HOLIDAY = 14  # days; markets close for nearly that long at the lunar new year


def _place(observed: Observations, row: int) -> str:
    return f"row {observed.lines[row]}" + ("" if observed.moments is None else f" ({label(observed.moments[row])})")


def _more(rows: list[int], observed: Observations) -> str:
    """The places of the rows after the first, as the end of a sentence."""
    shown = ", ".join(_place(observed, row) for row in rows[1:4])
    if len(rows) > 4:
        shown += f" and {len(rows) - 4} more"
    return f" (likewise {shown})" if shown else ""


def _splits(prices: np.ndarray) -> list[int]:
    """Rows that look like stock splits: the price moves by a simple ratio, far beyond the 20 moves on either side.

    A crash differs from a split in that the moves around it are large too.
    """
    ratios = prices[1:] / prices[:-1]
    rows = []
    for i in np.flatnonzero((ratios > 1.4) | (ratios < 1 / 1.4))[:1000].tolist():
        move = abs(np.log(ratios[i]))
        around = np.r_[max(i - 20, 0) : i, i + 1 : min(i + 21, len(ratios))]
        # The two largest neighbours are left out, as they may be a second split or the way back.
        calm = np.sort(np.abs(np.log(ratios[around])))[: max(len(around) - 2, 1)]
        if not calm.any() or (len(calm) > 10 and np.count_nonzero(calm) < 3):
            continue  # a price that hardly ever moves tells nothing of its usual step
        usual = np.sqrt(np.mean(calm[calm > 0] ** 2))
        distances = np.abs(move - _SPLITS)
        if distances.argmin() == 0:  # real prices do fall by a third, so 3-for-2 needs more evidence
            tolerance, least_multiple = 0.05, 16
        else:
            tolerance, least_multiple = np.clip(4 * usual, 0.08, 0.12), 9
        is_simple = distances.min() < tolerance or move > _SPLITS[-1]
        if is_simple and move > least_multiple * usual:
            rows.append(i + 1)
    return rows


def _gaps(moments: np.ndarray) -> list[int]:
    """Rows that follow a pause longer than weekends, holidays and the series' own pace explain, the longest first."""
    steps: np.ndarray = np.diff(moments.view(np.int64)) / DAY
    if np.count_nonzero(steps) < 3 or steps.max() <= 1:
        return []
    usual = float(np.quantile(steps[steps > 0], 0.75, method="lower"))
    limit = max(_LONGEST_HOLIDAY, (2.5 if usual > 25 else 4) * usual)
    if usual < 1:
        weekdays = np.bincount(moments.astype("datetime64[D]").astype(np.int64) % 7, minlength=7)
        if weekdays.min() > 0.05 * len(moments):  # a market that never closes
            limit = max(1, 12 * usual)
    rows = np.flatnonzero(steps > limit)
    return (rows[np.argsort(-steps[rows], kind="stable")] + 1).tolist()


def _looks_like_rate(observed: Observations, path: Path) -> bool:
    column, values = observed.column, observed.values
    if observed.percent or (column.says(_RATE) and not column.says(_NOT_RATE)):
        return True
    if values.max() > 25:
        return False
    if re.search("yield", path.name, re.IGNORECASE) and not re.search(_NOT_RATE, path.name, re.IGNORECASE):
        return True
    # A price moves in proportion to its level. A rate does not, so near zero its log changes swell.
    moves = np.abs(np.diff(np.log(values)))
    low = values[1:] < values.max() / 4
    swell = low.sum() >= 5 and (~low).any() and moves[low].mean() > 2.5 * moves[~low].mean()
    return bool(kind_by_name(column) != "prices" and swell and moves.max() > 0.15)


def alarms(observed: Observations, kind: str, short: bool, path: Path) -> Iterator[str]:
    """Notices of a kind that seems wrong, of stock splits, and of long gaps between dates."""
    name, values = observed.column.name, observed.values
    gaps = []
    if kind in ("prices", "levels") and observed.moments is not None:
        gaps = _gaps(observed.moments)
    if kind == "returns" and wanders(values):
        yield f"column {name!r} looks like prices, but is read as returns"
    if kind == "levels" and kind_by_name(observed.column) == "losses" and not short:
        yield f"a fall of column {name!r} counts as a loss; pass --short if it is a running total of losses"
    if kind == "prices" and _looks_like_rate(observed, path):
        row = int(np.abs(np.diff(np.log(values))).argmax()) + 1
        yield (
            f"column {name!r} looks like a rate, but its relative changes are taken, as of a price: the largest is "
            f"from {values[row - 1]:g} to {values[row]:g} in {_place(observed, row)}; "
            "pass --kind levels for its differences"
        )
    elif kind == "prices" and (rows := sorted(set(_splits(values)) - set(gaps))):
        before, after = values[rows[0] - 1 : rows[0] + 1]
        times = max(before, after) / min(before, after)
        ratio = f"{round(2 * times) / 2 if times < 2.75 else round(times):g}"
        what = f"a {ratio}-for-1 split" if after < before else f"a 1-for-{ratio} reverse split"
        yield (
            f"the price goes from {before:g} to {after:g} in {_place(observed, rows[0])}, which looks like {what}"
            f"{_more(rows, observed)}; it counts as a real move, so pass --column with adjusted prices if it is not"
        )
    if observed.moments is not None and gaps:
        row = gaps[0]
        start, end = observed.moments[row - 1 : row + 1]
        days = (end - start) / np.timedelta64(1, "D")
        yield (
            f"there is a gap of {days:.0f} days between {_place(observed, row - 1)} "
            f"and {_place(observed, row)}{_more(gaps, observed)}; the change across it counts as one period's"
        )
