"""Times of day and time zones, as microseconds."""

import re
import zoneinfo

import numpy as np

from jaxrisk.core.extras import require
from jaxrisk.io.parsing import numbers
from jaxrisk.io.parsing.cells import Cells, span, whole
from jaxrisk.io.parsing.spellings import Clock, clock_spelling

SECOND, HOUR, DAY = 10**6, 3600 * 10**6, 86400 * 10**6
# Hours east of Greenwich. CST and IST each name several zones, so they count only beside their summer's name.
_ZONES = {
    name: hours
    for hours, names in {
        -10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "mdt", -5: "est cdt", -4: "edt",
        0: "z ut utc gmt wet", 1: "bst cet mez west", 2: "cest mesz eet sast", 3: "eest msk",
        8: "hkt sgt awst", 9: "jst kst", 10: "aest", 11: "aedt", 12: "nzst", 13: "nzdt",
    }.items()
    for name in names.split()
}  # fmt: skip
_PAIRED = {"cst": ("cdt", -6), "ist": ("idt", 2)}


def is_time_suffix(cell: str) -> bool:
    return cell.lower() in ("am", "pm", *_ZONES, *_PAIRED)


class Times:
    """Each row's time since midnight (negative if it is no time), its stated offset from UTC, and its zone's name."""

    def __init__(self, size: int) -> None:
        self.clock = np.zeros(size, np.int64)
        self.minutes_east = np.zeros(size, np.int16)
        self.zones: dict[str, list[np.ndarray]] = {}

    def read(self, clock: Clock, rows: np.ndarray, digits: np.ndarray) -> None:
        """Fill in these rows, whose times are all written as `clock` says."""

        def digits_of(name: str) -> np.ndarray:
            return digits[:, clock.parts.get(name, slice(0))]

        hour, minute, second = (whole(digits_of(name)) for name in ("h", "m", "s"))
        fraction = digits_of("fraction")[:, :6]
        valid = (hour <= 24) & (minute < 60) & (second <= 60)
        if clock.afternoon is not None:
            hour = np.where(hour > 12, hour, hour % 12 + 12 * clock.afternoon)
        time = (3600 * hour + 60 * minute + second).astype(np.int64) * SECOND
        self.clock[span(rows)] = np.where(valid, time + whole(fraction) * 10 ** (6 - fraction.shape[1]), -1)
        if clock.sign:
            self.minutes_east[rows] = clock.sign * (60 * whole(digits_of("hours")) + whole(digits_of("minutes")))
        elif clock.zone:
            self.zones.setdefault(clock.zone, []).append(rows)

    def take(self, kept: np.ndarray) -> "Times":
        """Only the rows of this mask."""
        subset = Times(0)
        subset.clock = self.clock[kept]
        subset.minutes_east = self.minutes_east[kept]
        new_rows = np.cumsum(kept, dtype=np.int32) - 1
        for zone, groups in self.zones.items():
            kept_groups = [new_rows[rows[kept[rows]]] for rows in groups if kept[rows].any()]
            if kept_groups:
                subset.zones[zone] = kept_groups
        return subset

    def in_utc(self, local: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """Local moments in UTC. A single zone of unknown offset cannot disturb the order, so it is left as written."""
        moments = local
        if self.minutes_east.any():
            moments = local - self.minutes_east.astype(np.int64) * 60 * SECOND
        known = _ZONES | {name: hours for name, (other, hours) in _PAIRED.items() if other in self.zones}
        for zone, groups in self.zones.items():
            rows = np.sort(np.concatenate(groups))
            if zone in known:
                moments[rows] -= known[zone] * HOUR
            elif "/" in zone and (place := _place_named(zone)):
                moments[rows] = _from_place(moments[rows], place)
            elif len(self.zones) > 1:
                raise ValueError(
                    f"row {lines[rows[0]]} has the time zone {zone.upper()!r}, whose offset from the others is not "
                    "known; write offsets like +05:30"
                )
        return moments


def _place_named(zone: str) -> str | None:
    """The time zone database's spelling of a name such as "europe/paris"."""
    return {name.lower(): name for name in zoneinfo.available_timezones()}.get(zone)


def _from_place(local: np.ndarray, place: str) -> np.ndarray:
    """A place's local times in UTC. When the clocks go back an hour comes twice, and the earlier is in summer time."""
    index = require("pandas", "data").DatetimeIndex(local.view("datetime64[us]"))
    summer = ~index.duplicated("first" if local[0] <= local[-1] else "last")
    return index.tz_localize(place, ambiguous=summer, nonexistent="shift_forward").as_unit("us").asi8


def read_times(cells: Cells) -> Times:
    """A column of times alone: written, or as HHMMSS, HHMM, hours, or a spreadsheet's fraction of a day."""
    times = Times(cells.size)
    times.clock[:] = -1
    for shape, rows, digits in cells.groups():
        if clock := clock_spelling(shape):
            times.read(clock, rows, digits)
    bare = np.flatnonzero(cells.having(lambda shape: re.fullmatch(r"1{1,9}|1[.,]1+", shape)))
    if len(bare):
        plain = cells.take(bare)
        values = np.fmax(numbers.parse(plain, "."), numbers.parse(plain, ",") * plain.having(lambda s: "," in s))
        width = max(map(len, plain.present()))
        if (values % 1).any():
            times.clock[bare] = np.where(values <= 1, np.round(values * 86400) * SECOND, -1)
        else:
            # Pad H, HHMM or HHMMSS with zeros to HHMMSSmmm.
            zeros = next((9 - digits for digits in (2, 4, 6) if width <= digits), 0)
            packed = values.astype(np.int64) * 10**zeros
            hour, minute, milli = packed // 10**7, packed // 10**5 % 100, packed % 10**5
            valid = (hour <= 24) & (minute < 60) & (milli < 60_000)
            times.clock[bare] = np.where(valid, hour * HOUR + minute * 60 * SECOND + milli * 1000, -1)
    return times
