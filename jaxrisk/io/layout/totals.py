"""Rows that sum up other rows.

Totals are recognised by their arithmetic, which works in any language, and by a label where they do not add up.
Throughout, `unit` is the last decimal place to which the column is rounded.
"""

import re
from typing import NamedTuple

import numpy as np

from jaxrisk.io.layout.table import FileTable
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
    """Whether the cell is a label and little else, as "Total claims" is and "Total SA" is not."""
    if not is_label(cell):
        return False
    rest = re.sub(r"(?i)loss(es)?|claims?|amount|all", "", _LABEL.sub("", cell))
    return not re.search(r"[^\W\d]", rest)


def _slack(total: float, terms: int, unit: float) -> float:
    """How far a total can be from the sum of its terms, if each was rounded on its own."""
    return unit * min((terms + 1) / 2, terms**0.5 + 0.5) + 1e-11 * abs(total)


def _closing_sums(values: np.ndarray, candidates: np.ndarray, unit: float) -> list[int]:
    """The candidates that equal the sum of the other rows since some earlier total, or since the start.

    One pass keeps the cumulative sum of the rows that are not totals, and its value at each total so far. A candidate
    is compared with the sum since each of the last 13 of those, which finds nested subtotals too.
    """
    running = np.cumsum(values)
    removed = 0.0  # the sum of the totals so far
    totals: list[int] = []
    starts = [(0.0, 0)]  # the sum and the count of the observations before each open group
    tries_every_row = len(candidates) == len(values)
    fewest_terms = 2 if tries_every_row else 1
    for row in map(int, candidates):
        value = values[row]
        before = running[row] - value - removed
        count = row - len(totals)
        if tries_every_row and count - starts[-1][1] > _LONGEST_GROUP:
            break
        for depth in {*range(max(len(starts) - 13, 0), len(starts)), 0}:
            start_sum, start_count = starts[depth]
            terms = count - start_count
            if terms >= fewest_terms and value and abs(before - start_sum - value) <= _slack(before, terms, unit):
                totals.append(row)
                removed += value
                if count > starts[-1][1]:
                    starts.append((before, count))
                break
    return totals


def _sums(values: np.ndarray, candidates: np.ndarray, unit: float) -> list[int]:
    """The candidates that are totals. Those stand below their rows or above them, whichever finds more."""
    last = len(values) - 1
    above = [last - row for row in _closing_sums(values[::-1], last - candidates[::-1], unit)]
    return max(_closing_sums(values, candidates, unit), above, key=len)


def _unmarked_subtotals(values: np.ndarray, unit: float) -> list[int]:
    """Subtotals that only their values show. One row may equal a sum by chance, so they must go on to the very end."""
    for flipped in (False, True):
        ordered = values[::-1] if flipped else values
        for rounding in (0.0, unit) if values.min() >= 0 else (0.0,):
            totals = _closing_sums(ordered, np.arange(len(values)), rounding)
            groups = np.diff([-1, *totals]) - 1
            if np.sum(groups >= 2) >= 2 and totals[-1] == len(values) - 1 and len(totals) <= len(values) / 3:
                sizes = np.abs(values[values != 0])
                if np.median(sizes) > 100 * unit or (not rounding and np.median(sizes) > 10 * unit):
                    return [len(values) - 1 - row if flipped else row for row in totals]
    return []


def _is_grand_total(value: float, others: np.ndarray, unit: float, dated: bool) -> bool:
    """Whether the value is the sum of the others, for a row near either end that has no label."""
    miss = abs(others.sum() - value)
    slack = _slack(value, len(others), unit)
    if miss > slack + 0.5 or np.count_nonzero(others) < 4:
        return False
    size = abs(value) / np.abs(others).max()
    if size > 2 and value % 1 == 0 and abs(value) > 1000:  # it may be shown without its cents
        return True
    if abs(value) <= 10 * unit:  # small counts often add up by chance
        return bool(size > 2 and not miss)
    if size > 1:
        return bool(miss <= slack)
    # A total that is no larger than its terms, as of gains and losses, must be exact.
    return bool(not dated and miss <= _slack(value, 1, 0) and others.std() > 100 * unit)


def _grand_totals(values: np.ndarray, unit: float, dated: bool) -> list[int]:
    """A total at the top, at the bottom, or at both; in the second case with the few figures that may follow it."""
    count = len(values)
    if count > 2 and values[0] == values[-1] and _is_grand_total(values[0], values[1:-1], unit, dated):
        return [0, count - 1]
    last_sizes = np.abs(values[-7:])
    largest = count - 1 if dated or count < 20 else count - len(last_sizes) + int(last_sizes.argmax())
    for row in {count - 1, largest}:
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


class _Signs(NamedTuple):
    """What the other columns say of each row."""

    labelled: np.ndarray  # it has a label such as "Total"
    certain: np.ndarray  # and that label cannot be a name in the data
    odd: np.ndarray  # it has a cell of another sort than is usual in its column


def _signs(table: FileTable, position: int, rows: np.ndarray) -> _Signs:
    labelled, certain, odd = np.zeros((3, len(rows)), bool)
    columns = table.block_of(position)
    for column in columns:
        sorts = table.grid.sorts[column.position, span(rows)]
        cells = table.grid.cells[column.position].take(rows)
        counts = tally(sorts, len(Sort))
        if column.position == position or counts[Sort.NUMBER] == len(rows) or counts[Sort.DATE] == len(rows):
            continue
        usual = counts.argmax()
        unusual = (sorts != usual) & (counts.max() > 0.6 * len(rows))
        if column is columns[0] or (column not in table.numeric and usual > Sort.MARKER):
            odd |= unusual
        has_label = cells.having(is_label) if len(cells.shapes) < 50_000 else np.zeros(len(rows), bool)
        if 0 < has_label.sum() <= max(0.4 * len(rows), 1):
            labelled |= has_label
            # "Total" is also a firm, and a kind of loss; but not among dates or codes, nor alone in the last rows.
            last = set(cells.take(slice(-min(int(has_label.sum()), 10), None)).strings())
            alone = sum(map(_is_bare_label, last)) == has_label.sum() and column is columns[0]
            certain |= has_label & (alone or unusual & (usual >= Sort.CODE))
    starts_empty = table.grid.sorts[columns[0].position, span(rows)] == Sort.EMPTY
    return _Signs(labelled=labelled, certain=certain | (labelled & odd & starts_empty), odd=odd)


def find_totals(
    table: FileTable, position: int, rows: np.ndarray, values: np.ndarray, unit: float, dated: np.ndarray | None
) -> np.ndarray:
    """Which of the rows are no observations. `dated` says which have a date, if the table has dates.

    The search goes from the surest sign to the weakest: labels, a summary at the end, rows that stand out and add up,
    subtotals without a label, and a grand total.
    """
    labelled, totals, odd = _signs(table, position, rows)
    if dated is None:
        totals[len(rows) - _summary_rows(values, unit) :] = True
    candidates = np.flatnonzero(labelled | (odd if dated is None else ~dated))
    if 0 < len(candidates) < min(len(rows), 5 * _LONGEST_GROUP):
        sums = np.array(_sums(values, candidates, unit), int)
        # Rows also stand out for other reasons, and small counts often add up by chance.
        telling = len(sums) > 0 and np.median(np.abs(values[sums])) > 10 * unit and len(sums) < 0.4 * len(rows)
        largest = np.abs(values[sums]) >= np.abs(values).max()
        totals[sums[labelled[sums] | (telling & (largest | (len(sums) >= len(candidates) / 2)))]] = True
    if dated is None and not totals.any():
        totals[_unmarked_subtotals(values, unit)] = True
    kept = values[span(~totals)]
    if len(kept) > 4 and (grand := _grand_totals(kept, unit, dated is not None)):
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
