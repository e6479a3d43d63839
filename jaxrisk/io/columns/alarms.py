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
_SPLITS = np.log([1.5, 2, 2.5, 3, 4])
_LONGEST_HOLIDAY = 14  # days; markets close for nearly that long at the lunar new year


def _place(found: Observations, row: int) -> str:
    return f"row {found.lines[row]}" + ("" if found.moments is None else f" ({label(found.moments[row])})")


def _more(rows: list[int], found: Observations) -> str:
    shown = ", ".join(_place(found, row) for row in rows[1:4]) + f" and {len(rows) - 4} more" * (len(rows) > 4)
    return f" (likewise {shown})" if shown else ""


def _splits(prices: np.ndarray) -> list[int]:
    """Rows where the price moves by a simple ratio, far beyond the moves around. A crash has wild neighbours."""
    ratios, found = prices[1:] / prices[:-1], []
    for i in np.flatnonzero((ratios > 1.4) | (ratios < 1 / 1.4))[:1000].tolist():
        move, around = abs(np.log(ratios[i])), np.r_[max(i - 20, 0) : i, i + 1 : min(i + 21, len(ratios))]
        calm = np.sort(np.abs(np.log(ratios[around])))[: max(len(around) - 2, 1)]  # no second split or way back
        if not calm.any() or (len(calm) > 10 and np.count_nonzero(calm) < 3):
            continue  # a price that hardly ever moves tells nothing of its usual step
        usual = np.sqrt(np.mean(calm[calm > 0] ** 2))
        miss, nearest = np.abs(move - _SPLITS).min(), np.abs(move - _SPLITS).argmin()
        simple = miss < (np.clip(4 * usual, 0.08, 0.12) if nearest else 0.05) or move > _SPLITS[-1]
        if simple and move > (9 if nearest else 16) * usual:  # real prices do fall by a third
            found.append(i + 1)
    return found


def _gaps(moments: np.ndarray) -> list[int]:
    """Rows that follow a pause longer than weekends, holidays and the series' own pace explain, the longest first."""
    steps: np.ndarray = np.diff(moments.view(np.int64)) / DAY
    if np.count_nonzero(steps) < 3 or steps.max() <= 1:
        return []
    usual = float(np.quantile(steps[steps > 0], 0.75, method="lower"))
    limit = max(_LONGEST_HOLIDAY, (2.5 if usual > 25 else 4) * usual)
    if usual < 1:
        weekdays = np.bincount(moments.astype("datetime64[D]").astype(np.int64) % 7, minlength=7)
        limit = max(1, 12 * usual) if weekdays.min() > 0.05 * len(moments) else limit  # a market that never closes
    rows = np.flatnonzero(steps > limit)
    return (rows[np.argsort(-steps[rows], kind="stable")] + 1).tolist()


def _looks_like_rate(found: Observations, path: Path) -> bool:
    column, values = found.column, found.values
    if found.percent or (column.says(_RATE) and not column.says(_NOT_RATE)):
        return True
    if values.max() > 25:
        return False
    if re.search("yield", path.name, re.IGNORECASE) and not re.search(_NOT_RATE, path.name, re.IGNORECASE):
        return True
    # A price moves in proportion to its level. A rate does not, so near zero its log changes swell.
    moves, low = np.abs(np.diff(np.log(values))), values[1:] < values.max() / 4
    swell = low.sum() >= 5 and (~low).any() and moves[low].mean() > 2.5 * moves[~low].mean()
    return bool(kind_by_name(column) != "prices" and swell and moves.max() > 0.15)


def alarms(found: Observations, kind: str, short: bool, path: Path) -> Iterator[str]:
    name, values = found.column.name, found.values
    gaps = _gaps(found.moments) if kind in ("prices", "levels") and found.moments is not None else []
    if kind == "returns" and wanders(values):
        yield f"column {name!r} looks like prices, but is read as returns"
    if kind == "levels" and kind_by_name(found.column) == "losses" and not short:
        yield f"a fall of column {name!r} counts as a loss; pass --short if it is a running total of losses"
    if kind == "prices" and _looks_like_rate(found, path):
        row = int(np.abs(np.diff(np.log(values))).argmax()) + 1
        yield (
            f"column {name!r} looks like a rate, but its relative changes are taken, as of a price: the largest is "
            f"from {values[row - 1]:g} to {values[row]:g} in {_place(found, row)}; "
            "pass --kind levels for its differences"
        )
    elif kind == "prices" and (rows := sorted(set(_splits(values)) - set(gaps))):
        before, after = values[rows[0] - 1 : rows[0] + 1]
        times = max(before, after) / min(before, after)
        ratio = f"{round(2 * times) / 2 if times < 2.75 else round(times):g}"
        what = f"a {ratio}-for-1 split" if after < before else f"a 1-for-{ratio} reverse split"
        yield (
            f"the price goes from {before:g} to {after:g} in {_place(found, rows[0])}, which looks like {what}"
            f"{_more(rows, found)}; it counts as a real move, so pass --column with adjusted prices if it is not"
        )
    if found.moments is not None and (rows := gaps):
        start, end = found.moments[rows[0] - 1 : rows[0] + 1]
        yield (
            f"there is a gap of {(end - start) / np.timedelta64(1, 'D'):.0f} days between {_place(found, rows[0] - 1)} "
            f"and {_place(found, rows[0])}{_more(rows, found)}; the change across it counts as one period's"
        )
