"""Dates and times, containers, large files, warnings, and the public function."""

import gzip
import inspect
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlwt
from files import DAYS, HOURS, MONTHS, OTHER, PRICES, RETURNS, log_losses, reader, rows
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxrisk as risk
from jaxrisk.cli.arguments import parser
from jaxrisk.io.files import delimited
from jaxrisk.io.options import Options
from jaxrisk.io.parsing import cells, numbers, text


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def assert_is_the_series(reading, moments):
    assert_allclose(reading.losses, log_losses(PRICES), atol=1e-14)
    assert_array_equal(reading.losses.index, moments[1:])


def epoch(moments, unit):
    return moments.as_unit(unit).asi8


TRADING = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in DAYS[:20] for hour in range(10, 16)])
OLD = pd.date_range("1962-01-01", periods=120, freq="QS")
TIMES = {
    **{f"x in {unit}": ("x", [epoch(HOURS, unit)], HOURS) for unit in ("s", "ms", "us", "ns")},
    "seconds with a fraction": ("t", [epoch(HOURS, "s") + 0.5], HOURS + pd.Timedelta("500ms")),
    "with separators": ("unix", [[f'"{moment:,}"' for moment in epoch(HOURS, "s")]], HOURS),
    "two units": ("open_time", [np.r_[epoch(HOURS[:30], "ms"), epoch(HOURS[30:], "us")]], HOURS),
    "around 1970": ("timestamp", [epoch(OLD, "ms")], OLD),
    "serial": ("Date", [(HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)], HOURS),
    "serial weekdays": ("x", [(DAYS - pd.Timestamp("1899-12-30")).days], DAYS),
    "epoch beside days": ("unix,date", [epoch(HOURS, "s"), HOURS], HOURS),
    **{f"{name} {form}": (name, [MONTHS.strftime(form)], MONTHS) for name, form in (
        ("", "%Y%m"), ("Month", "%Y%m"), ("x", "%Y%m.0"), ("Period", "%YM%m"), ("Date", "%b %Y"),
        ("x", "%b-%y"), ("Date", "%B %y"), ("x", "%Y.%m"),
    )},
    **{form: ("Date", [DAYS.strftime(form)], DAYS) for form in ("%y%m%d", "%d%m%Y", "%m%d%Y")},
    **{form: ("Date", [HOURS.strftime(form)], HOURS) for form in (
        "%Y-%m-%d %I-%p", "%m/%d/%Y %I:%M:%S %p", "%d %b %Y %I%p", "%Y-%m-%d %I.%M %p", "%Y%m%d %H%M%S", "%Y%m%d%H%M",
        "%Y%m%d%H%M%S", "%Y%m%dT%H%M%SZ", "%Y-%m-%d %H", "%d.%m.%Y %H:%M:%S.000 GMT+0000", "%Y%m%d  %H:%M:%S",
        "%H:%M %Y-%m-%d", "%I:%M %p %d %b %Y", "%H:%M UTC %b %d %Y", "%a %b %d %H:%M:%S %Y",
        "%a %b %d %H:%M:%S +0000 %Y",
    )},
    "October as a float": ("Date", [MONTHS.strftime("%Y.%m").astype(float)], MONTHS),
    "after the expiry": ("Expiry,Date", [DAYS[::-1] + pd.Timedelta(days=700), DAYS], DAYS),
    "p.m.": ("Date", [HOURS.strftime("%Y-%m-%d %I:%M %p").str.replace("AM", "a.m.").str.replace("PM", "p.m.")], HOURS),
    **{f"{header} {time}": (header, [HOURS.strftime(day), HOURS.strftime(time)], HOURS) for header, day, time in (
        ("<DATE>,<TIME>", "%Y%m%d", "%H%M%S"), ("Date,Time", "%m/%d/%Y", "%I:%M %p"), ("Date,Hour", "%Y-%m-%d", "%H"),
        ("a,b", "%Y.%m.%d", "%H:%M"), ("Date,Time", "%Y-%m-%d 00:00:00", "%H%M"),
    )},
    "time without zeros": ("Date,Time", [HOURS, HOURS.hour * 10000], HOURS),
    "AM and PM apart": ("Date,Time,", [HOURS, HOURS.strftime("%I:%M"), HOURS.strftime("%p")], HOURS),
    "no AM or PM": ("Date", [TRADING.strftime("%Y-%m-%d %I:%M")], TRADING),
    "time first": ("Time,Date", [HOURS.strftime("%H:%M"), HOURS], HOURS),
}  # fmt: skip


@pytest.mark.parametrize("form", TIMES)
def test_dates_and_times_put_the_rows_in_order(form, read):
    header, columns, moments = TIMES[form]
    assert_is_the_series(read([f"{header},<CLOSE>", *rows(*columns, PRICES)[::-1]]), moments)


def test_shuffled_numbers_are_sorted_if_evenly_spaced_and_else_pointed_out(read, rng):
    order, odd = rng.permutation(120), HOURS + pd.Timedelta("7s")
    for column, moments in ((epoch(odd, "s"), odd), (MONTHS.strftime("%Y%m"), MONTHS)):
        assert_is_the_series(read(["x,Close", *rows(column[order], PRICES[order])]), moments)
    uneven = rows(1_600_000_000 + np.cumsum(rng.integers(1, 900, 120))[order], PRICES[order])
    (notice,) = read(["x,Close", *uneven]).notices
    assert "'x'" in notice and "'timestamp'" in notice and not read(["Volume,Close", *uneven]).notices
    assert_allclose(read(["timestamp,Close", *uneven]).losses, log_losses(PRICES), atol=1e-14)


def test_days_without_a_year_and_prices_near_2000_are_no_months(read):
    prices = np.tile(PRICES, 3)
    for column in (pd.date_range("2021", periods=360).strftime("%b-%d"), np.round(1900 + prices, 2)):
        reading = read(["x,Close", *rows(column, prices)])
        assert reading.account["start"] is None
        assert_allclose(reading.losses, log_losses(prices), atol=1e-14)


def test_exchange_downloads(read):
    start = epoch(HOURS, "ms")
    assert_is_the_series(read(rows(start, OTHER, OTHER, OTHER, PRICES, "7.5", start + 3599999, "0"), column=5), HOURS)
    assert_is_the_series(read(rows(2 * 10**9 - 10**8 + np.arange(120), PRICES, start), column=2), HOURS)
    bars = rows("A.US", "60", HOURS, HOURS.strftime("%H%M%S"), OTHER, PRICES, "0", date="%Y%m%d")
    assert_is_the_series(read(["<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<OPENINT>", *bars]), HOURS)
    volumes = np.round(1e9 + 1e7 * RETURNS).astype(int)
    assert read(["x,Close", *rows(volumes, PRICES)]).account["start"] is None


@pytest.mark.parametrize("place, day", [("America/New_York", "2021-11-05"), ("Europe/Berlin", "2021-10-29")])
@pytest.mark.parametrize("zone", ["%Z", "%z", None])
def test_time_zones_when_the_clocks_go_back(place, day, zone, read):
    moments = pd.date_range(day, periods=120, freq="30min", tz="UTC") + pd.Timedelta(hours=12)
    lines = rows(moments.tz_convert(place), PRICES, date=f"%Y-%m-%d %H:%M {zone or place}")
    assert_is_the_series(read(["Time,Close", *lines[::-1]]), moments.tz_localize(None))


def test_an_unknown_zone_among_others_and_a_bad_time_are_named(read):
    with pytest.raises(ValueError, match="row 3 .*'XYZ'"):
        read(["Time,Close", *rows(HOURS.strftime("%Y-%m-%d %H:%M ") + ["UTC", "XYZ"] * 60, PRICES)])
    with pytest.raises(ValueError, match="row 2 has '25:61' where a time"):
        read(["Date,Time,Close", *rows(HOURS, ["25:61", *HOURS[1:].strftime("%H:%M")], PRICES)])


CSV = "\n".join(["Date,Close", *rows(DAYS, PRICES)]).encode()
FRAME = pd.DataFrame({"Open": OTHER, "Close": PRICES}, DAYS)


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def xlsx():
    with pd.ExcelWriter(file := io.BytesIO()) as book:
        FRAME.to_excel(book, startrow=1, startcol=1)
        (FRAME + 1).to_excel(book, startrow=125, startcol=1)
    return file.getvalue()


def xls(*names):
    book = xlwt.Workbook()
    for sheet in map(book.add_sheet, names):
        sheet.write(0, 1, "Close")
        for row, (day, price) in enumerate(zip(DAYS, PRICES, strict=True), 1):
            sheet.write(row, 0, day, xlwt.easyxf(num_format_str="DD/MM/YY"))
            sheet.write(row, 1, price)
    book.save(file := io.BytesIO())
    return file.getvalue()


def unstyled():
    """openpyxl warns of a workbook without a default style."""
    archive = zipfile.ZipFile(io.BytesIO(xlsx()))
    members = {name: archive.read(name) for name in archive.namelist()}
    styles = members["xl/styles.xml"]
    cut = styles[: styles.index(b"<cellStyles")] + styles.partition(b"</cellStyles>")[2]
    return zipped(members | {"xl/styles.xml": cut})


CONTAINERS = {
    "zip": lambda: zipped({"data/": "", "data/a.csv": CSV, "__MACOSX/._a.csv": "x", "README.txt": "x"}),
    "gzip in zip": lambda: zipped({"a.csv.gz": gzip.compress(CSV)}),
    "xz": lambda: lzma.compress(CSV),
    "xlsx with two tables": xlsx,
    "xlsx in zip": lambda: zipped({"a.xlsx": xlsx()}),
    "xlsx without styles": unstyled,
    "xls": lambda: xls("one"),
    "xls with bytes to spare": lambda: xls("one") + b"\0" * 7,
    "Parquet": lambda: FRAME[::-1].to_parquet(),
    "Parquet with periods": lambda: FRAME.to_period("D")[::-1].to_parquet(),
    "Parquet with a zone": lambda: FRAME.tz_localize("Asia/Tokyo").rename_axis("Date").to_parquet(),
    "Parquet with a column of dates": lambda: FRAME.assign(day=DAYS.date, tags=[[1]] * 120).to_parquet(index=False),
}


@pytest.mark.parametrize("form", CONTAINERS)
def test_containers_open_quietly(form, read, capfd):
    assert_is_the_series(read(CONTAINERS[form]()), DAYS)
    assert capfd.readouterr() == ("", "")


def test_sheets_and_members_are_chosen(read):
    for content in (xls("a", "b"), zipped({"a.csv": "1", "data/b.csv": CSV})):
        with pytest.raises(ValueError, match="--sheet.*'a"):
            read(content)
        assert_is_the_series(read(content, sheet="b"), DAYS)
    assert_allclose(read(xlsx(), table=2).losses, log_losses(PRICES + 1), atol=1e-14)
    assert read(pd.DataFrame({"0": [1.234, None, 2.345, 1.001]}).to_parquet(), kind="losses").losses.sum() == 4.58


def test_a_long_parquet_file(read):
    panel = pd.concat({"A": FRAME + 1, "B": FRAME}, names=["symbol", "date"]).assign(note=None, sector="x")
    for frame in (panel, panel.reset_index().astype({"symbol": "category"}).iloc[np.r_[0:240:2, 1:240:2]]):
        assert_is_the_series(read(frame.to_parquet(), where="symbol=B"), DAYS)
        with pytest.raises(ValueError, match="--where symbol=A"):
            read(frame.to_parquet())


def test_containers_that_are_refused(read, monkeypatch):
    monkeypatch.setattr(text, "SIZE_LIMIT", 10**5)
    for content, message in (
        (zipped({"a.csv": b"1\n" * 10**5}), "limit"),
        (pd.DataFrame({"x": np.ones(50_000)}).to_parquet(), "limit"),
        (pd.DataFrame({"x": PRICES, "note": "a" * 2000}).to_parquet(), "limit"),
        (zipped({"a.csv": CSV})[:300], "damaged"),
        (zipped({}), "holds no"),
        (FRAME.to_parquet()[:-20], "Parquet"),
        (xls("a")[:2000], "xls"),
        (b"<!DOCTYPE html>\n<p>404</p>", "web page"),
    ):
        with pytest.raises(ValueError, match=message):
            read(content)


def test_blocks_and_batches_change_nothing(read, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK", 100)
    monkeypatch.setattr(cells, "_BATCH", 17)
    notes = ['"two\nlines"', "", '"a, b"', "", "", "", ""] * 18
    lines = ["Date,Close,Note", *rows(HOURS, [f'"{p}"' for p in PRICES], notes, date="%d/%m/%Y %H:%M")]
    assert_is_the_series(read([*lines[:50], "a note", *lines[50:], "Total,1"]), HOURS)
    with pytest.raises(ValueError, match=f"row {101 + 15} has '1O0'"):
        read([*lines[:100], "15/01/2021 02:30,1O0,", *lines[100:]])


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_numbers_are_read_to_the_last_bit(values):
    assert numbers.parse(cells.Cells.of_strings(list(map(repr, values))), ".").tolist() == values


@pytest.mark.parametrize("factor, words", [(1 / 2, "2-for-1"), (1 / 3, "3-for-1"), (0.1, "10-for-1"), (8, "1-for-8")])
def test_a_split_is_named_and_left_as_it_is(factor, words, read):
    prices = np.r_[PRICES[:60], factor * PRICES[60:]].round(3)
    reading = read(["Date,Close", *rows(DAYS, prices)[::-1]])
    assert_allclose(reading.losses, log_losses(prices), atol=1e-14)
    assert len(reading.notices) == 1 and f"row 61 ({DAYS[60].date()}), which looks like a {words}" in reading.notices[0]


@pytest.mark.parametrize(
    "moments, pause", [(DAYS, 21), (MONTHS, 365), (pd.date_range("2021", periods=120, freq="4h"), 3)]
)
def test_a_gap_is_named(moments, pause, read):
    moments = moments[:60].append(moments[60:] + pd.Timedelta(days=pause))
    (notice,) = read(["Date,Close", *rows(moments, PRICES, date="%Y-%m-%d %H:%M")]).notices
    assert "gap" in notice and "row 61" in notice and f"row 62 ({moments[60].date()}" in notice


def test_crashes_weekends_and_holidays_raise_no_alarm(read):
    from arch.data import nasdaq, sp500, wti

    for prices in (
        wti.load()["DCOILWTICO"].dropna(),  # fell by a third on 17 January 1991
        sp500.load()["Close"],  # closed for a week in September 2001
        nasdaq.load()["Close"].resample("ME").last(),
        pd.Series(np.r_[PRICES[:60], 0.774 * PRICES[60:]], DAYS),
        pd.Series(PRICES, TRADING),
        pd.Series(np.where(RETURNS > 3, 0.02, 0.01), DAYS),
    ):
        assert not read(prices.rename("Close").to_csv().encode()).notices


@pytest.mark.parametrize("name", ["Yield", "10 Yr", "DGS2", "x"])
def test_rates_and_levels(name, read):
    rates = np.round(np.abs(np.linspace(2, 0, 120) + 0.01 * RETURNS) + 0.01, 2)
    content = [f"Date,{name}", *rows(DAYS, rates)]
    (notice,) = read(content).notices
    assert "--kind levels" in notice and "in row " in notice
    long, short = read(content, kind="levels"), read(content, kind="levels", short=True)
    assert_array_equal([long.losses, short.losses], [-np.diff(rates), np.diff(rates)])
    assert not long.notices and not read(["Date,Exchange rate", *rows(DAYS, PRICES / 100)]).notices


def test_the_public_reader_takes_the_flags_and_warns_at_the_caller(tmp_path):
    (path := tmp_path / "a.csv").write_text("\n".join(["Date,Close", *rows(DAYS, PRICES), "2022-01-03,-999"]))
    with pytest.warns(UserWarning, match="-999 in row 122") as caught:
        losses = risk.read_losses(str(path), column="Close", short=True)
    assert caught[0].filename == __file__ and losses.name == "Close" and losses.attrs["input"]["rows"] == 120
    assert_allclose(losses, -log_losses(PRICES), atol=1e-14)
    keywords = {name: each.default for name, each in inspect.signature(risk.read_losses).parameters.items()}
    assert keywords.pop("path") and keywords == vars(Options())
    assert keywords.items() <= vars(parser().parse_args(["estimate", "a.csv"])).items()
    for wrong in ({"kind": "price"}, {"table": 0}, {"delimiter": "::"}, {"repeated": True}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            risk.read_losses(path, **wrong)
