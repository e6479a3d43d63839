"""Rows that sum up other rows. Their arithmetic tells them in any language; a label tells those that do not add up."""

import re

import numpy as np

from jaxrisk.io.cells import span, tally
from jaxrisk.io.grid import Sort
from jaxrisk.io.table import Table

_LABEL = re.compile(
    r"(^|\W)((grand|sub|sous|running)?\W?tota(l[es]?|al|ux|li)|sum(me|ma|a)?|somm[ae]|soma|(zwischen|end)summe"
    r"|(ins)?gesamt\w*|razem|ogółem|celkem|toplam|összesen|yhteensä|i alt|jumlah|tổng|σύνολο|итого?|всего|сумма|разом"
    r"|المجموع|الإجمالي|סה.?כ|कुल|รวม|average|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|среднее"
    r"|std\.?\W?(dev\w*)?|standard deviation)($|\W)|^(min|max|minimum|maximum|count)\W*$"
    r"|[合总總小総共累]\s*[计計]|总和|總和|总额|^計$|平均|[합총소]\s*계",
    re.IGNORECASE,
)
_LONGEST_GROUP = 20_000  # rows above a subtotal that nothing but its value marks


def is_label(cell: str) -> bool:
    return len(cell) < 50 and bool(_LABEL.search(cell))


def _slack(total: float, terms: int, unit: float) -> float:
    """How far a total can be from the sum of its terms, if each was rounded on its own."""
    return unit * min((terms + 1) / 2, terms**0.5 + 0.5) + 1e-11 * abs(total)


def _closing_sums(values: np.ndarray, candidates: np.ndarray, unit: float) -> list[int]:
    """The candidates that equal the sum of the other rows since some earlier total, or since the start."""
    running, removed = np.cumsum(values), 0.0
    found: list[int] = []
    starts = [(0.0, 0)]  # the sum and the count of the observations before each open group
    for row in map(int, candidates):
        value = values[row]
        before, count = running[row] - value - removed, row - len(found)
        if len(candidates) == len(values) and count - starts[-1][1] > _LONGEST_GROUP:
            break
        for depth in {*range(max(len(starts) - 13, 0), len(starts)), 0}:
            terms, least = count - starts[depth][1], 2 if len(candidates) == len(values) else 1
            if terms >= least and value and abs(before - starts[depth][0] - value) <= _slack(before, terms, unit):
                found.append(row)
                removed += value
                starts += [(before, count)] * (count > starts[-1][1])
                break
    return found


def _sums(values: np.ndarray, candidates: np.ndarray, unit: float) -> list[int]:
    """Totals stand below their rows, or above them."""
    last = len(values) - 1
    above = [last - row for row in _closing_sums(values[::-1], last - candidates[::-1], unit)]
    return max(_closing_sums(values, candidates, unit), above, key=len)


def _unmarked_subtotals(values: np.ndarray, unit: float) -> list[int]:
    """Chance makes a row equal the sum of those before it, but not group after group to the very end."""
    for flipped in (False, True):
        ordered = values[::-1] if flipped else values
        for rounding in (0.0, unit) if values.min() >= 0 else (0.0,):
            found = _closing_sums(ordered, np.arange(len(values)), rounding)
            groups = np.diff([-1, *found]) - 1
            if np.sum(groups >= 2) >= 2 and found[-1] == len(values) - 1 and len(found) <= len(values) / 3:
                sizes = np.abs(values[values != 0])
                if np.median(sizes) > 100 * unit or (not rounding and np.median(sizes) > 10 * unit):
                    return [len(values) - 1 - row if flipped else row for row in found]
    return []


def _is_grand_total(value: float, others: np.ndarray, unit: float, dated: bool) -> bool:
    """For a first or last row that looks like any other."""
    if np.count_nonzero(others) < 4 or abs(value) <= 10 * unit:
        return False
    miss = abs(others.sum() - value)
    if abs(value) > max(others.max(), -others.min()):
        return bool(miss <= _slack(value, len(others), unit))
    return bool(not dated and miss <= _slack(value, len(others), 0) and others.std() > 100 * unit)


def _marks(table: Table, position: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows labelled as totals; those of them whose label cannot be a name in the data; and rows that stand out."""
    labelled, certain, odd = np.zeros((3, len(rows)), bool)
    for column in table.columns:
        sorts, cells = table.grid.sorts[column.position, span(rows)], table.grid.cells[column.position]
        found = tally(sorts, len(Sort))
        if column.position == position or found[Sort.NUMBER] == len(rows) or found[Sort.DATE] == len(rows):
            continue
        if column is table.columns[0] or column not in table.numeric:
            odd |= (sorts != found.argmax()) & (found.max() > 0.6 * len(rows))
        few = len(cells.shapes) < 50_000 or len(rows) - np.arange(len(rows)) < 20
        says = np.zeros(len(rows), bool)
        says[few & (sorts <= Sort.CODE)] = cells.take(rows[few & (sorts <= Sort.CODE)]).having(is_label)
        if 0 < says.sum() <= max(0.4 * len(rows), 1):
            labelled |= says
            # "Total" is also a firm, and a kind of loss; but not in a column of dates, codes or nothing.
            last = cells.take(rows[-min(int(says.sum()), 10) :]).strings()
            alone = column is table.columns[0] and len(set(filter(is_label, last))) == says.sum()
            certain |= says & (found.argmax() != Sort.WORD or alone) & (found.argmax() != Sort.EMPTY or says.sum() == 1)
    unnamed = table.grid.sorts[table.columns[0].position, span(rows)] == Sort.EMPTY
    return labelled, certain | (labelled & odd & unnamed), odd


def find_totals(
    table: Table, position: int, rows: np.ndarray, values: np.ndarray, unit: float, dated: np.ndarray | None
) -> np.ndarray:
    """Which of the rows are no observations. `dated` says which have a date, if the table has dates."""
    labelled, totals, odd = _marks(table, position, rows)
    candidates = np.flatnonzero(labelled | (odd if dated is None else ~dated))
    if 0 < len(candidates) < min(len(rows), 5 * _LONGEST_GROUP):
        found = np.array(_sums(values, candidates, unit), int)
        # Rows also stand out for other reasons, and small counts often add up by chance.
        telling = len(found) > 0 and np.median(np.abs(values[found])) > 10 * unit and len(found) < 0.4 * len(rows)
        largest = np.abs(values[found]) >= np.abs(values).max()
        totals[found[labelled[found] | (telling & (largest | (len(found) >= len(candidates) / 2)))]] = True
    if dated is None and not totals.any():
        totals[_unmarked_subtotals(values, unit)] = True
    kept = values[span(~totals)]
    if len(kept) > 4 and _is_grand_total(kept[-1], kept[:-1], unit, dated is not None):
        totals[np.flatnonzero(~totals)[-1]] = True
    elif len(kept) > 4 and _is_grand_total(kept[0], kept[1:], unit, dated is not None):
        totals[totals.argmin()] = True
    if dated is None:  # what stands out below a total, or below an empty line, is a summary
        tail = len(rows) - int((odd | labelled | totals)[::-1].argmin())
        begins = (totals | (table.grid.after_blank()[rows] if tail < len(rows) else False))[tail:]
        totals[tail:] |= np.logical_or.accumulate(begins) & (len(rows) - tail <= 12)
    return totals
