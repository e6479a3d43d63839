"""Rows that sum up other rows. Their arithmetic tells them in any language; a label tells those that do not add up."""

import re

import numpy as np

from jaxrisk.io.layout.table import Table
from jaxrisk.io.parsing.cells import span, tally
from jaxrisk.io.parsing.grid import Sort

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


def _is_bare_label(cell: str) -> bool:
    return is_label(cell) and not re.search(
        r"[^\W\d]", re.sub(r"(?i)loss(es)?|claims?|amount|all", "", _LABEL.sub("", cell))
    )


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
    """For a row near either end that looks like any other."""
    miss, slack = abs(others.sum() - value), _slack(value, len(others), unit)
    if miss > slack + 0.5 or np.count_nonzero(others) < 4:
        return False
    size = abs(value) / np.abs(others).max()
    if size > 2 and value % 1 == 0 and abs(value) > 1000:  # it may be shown without its cents
        return True
    if abs(value) <= 10 * unit:  # small counts often add up by chance
        return bool(size > 2 and not miss)
    return bool(miss <= slack if size > 1 else not dated and miss <= _slack(value, 1, 0) and others.std() > 100 * unit)


def _grand_totals(values: np.ndarray, unit: float, dated: bool) -> list[int]:
    """A total at the top, at the bottom, or at both; in the second case with the few figures that may follow it."""
    count, size = len(values), np.abs(values[-7:])
    if count > 2 and values[0] == values[-1] and _is_grand_total(values[0], values[1:-1], unit, dated):
        return [0, count - 1]
    for row in {count - 1, count - 1 if dated or count < 20 else count - len(size) + int(size.argmax())}:
        if _is_grand_total(values[row], values[:row], unit, dated or row < count - 1):
            return list(range(row, count))
    return [0] if _is_grand_total(values[0], values[1:], unit, dated) else []


def _summary_rows(values: np.ndarray, unit: float) -> int:
    """How many last rows are a summary in which the mean, the count or the like stands above the total."""
    for size in range(2, min(8, len(values) - 10)):
        data, summary = values[:-size], values[-size:]
        total = data.sum()
        adds_up = np.abs(summary - total) <= _slack(total, len(data), unit)
        if adds_up[1:].any() and abs(total) > max(2 * np.abs(data).max(), 100 * unit):
            figures = [data.mean(), np.median(data), data.min(), data.max(), data.std(), data.std(ddof=1), len(data)]
            if (np.abs(summary[: adds_up.argmax(), None] - figures).min(1) <= unit).all():
                return size
    return 0


def _marks(table: Table, position: int, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows labelled as totals; those of them whose label cannot be a name in the data; and rows that stand out."""
    labelled, certain, odd = np.zeros((3, len(rows)), bool)
    columns = table.block_of(position)
    for column in columns:
        sorts, cells = table.grid.sorts[column.position, span(rows)], table.grid.cells[column.position].take(rows)
        found = tally(sorts, len(Sort))
        if column.position == position or found[Sort.NUMBER] == len(rows) or found[Sort.DATE] == len(rows):
            continue
        usual = found.argmax()
        unusual = (sorts != usual) & (found.max() > 0.6 * len(rows))
        if column is columns[0] or (column not in table.numeric and usual > Sort.MARKER):
            odd |= unusual
        says = cells.having(is_label) if len(cells.shapes) < 50_000 else np.zeros(len(rows), bool)
        if 0 < says.sum() <= max(0.4 * len(rows), 1):
            labelled |= says
            # "Total" is also a firm, and a kind of loss; but not among dates or codes, nor alone in the last rows.
            last = set(cells.take(slice(-min(int(says.sum()), 10), None)).strings())
            alone = sum(map(_is_bare_label, last)) == says.sum() and column is columns[0]
            certain |= says & (alone or unusual & (usual >= Sort.CODE))
    return labelled, certain | (labelled & odd & (table.grid.sorts[columns[0].position, span(rows)] == 0)), odd


def find_totals(
    table: Table, position: int, rows: np.ndarray, values: np.ndarray, unit: float, dated: np.ndarray | None
) -> np.ndarray:
    """Which of the rows are no observations. `dated` says which have a date, if the table has dates."""
    labelled, totals, odd = _marks(table, position, rows)
    if dated is None:
        totals[len(rows) - _summary_rows(values, unit) :] = True
    candidates = np.flatnonzero(labelled | (odd if dated is None else ~dated))
    if 0 < len(candidates) < min(len(rows), 5 * _LONGEST_GROUP):
        found = np.array(_sums(values, candidates, unit), int)
        # Rows also stand out for other reasons, and small counts often add up by chance.
        telling = len(found) > 0 and np.median(np.abs(values[found])) > 10 * unit and len(found) < 0.4 * len(rows)
        largest = np.abs(values[found]) >= np.abs(values).max()
        totals[found[labelled[found] | (telling & (largest | (len(found) >= len(candidates) / 2)))]] = True
    if dated is None and not totals.any():
        totals[_unmarked_subtotals(values, unit)] = True
    if len(kept := values[span(~totals)]) > 4 and (grand := _grand_totals(kept, unit, dated is not None)):
        totals[np.flatnonzero(~totals)[grand]] = True
    if dated is None:  # what stands out below a total, or below an empty line, is a summary
        tail = len(rows) - int((odd | labelled | totals)[::-1].argmin())
        begins = (totals | (table.grid.after_blank()[rows] if tail < len(rows) - 1 else False))[tail:]
        totals[tail:] |= np.logical_or.accumulate(begins) & (len(rows) - tail <= 12)
    return totals


def likely_total(values: np.ndarray) -> int | None:
    """The first or last row, if it is close to the sum of the others without being equal to it."""
    for row, others in ((len(values) - 1, values[:-1]), (0, values[1:])):
        total = others.sum()
        if len(others) >= 10 and abs(values[row] - total) < 0.25 * abs(total) and abs(total) > 3 * np.abs(others).max():
            return row
    return None
