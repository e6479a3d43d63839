import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxrisk.io.fred import read_rates
from jaxrisk.io.losses import read_losses
from jaxrisk.io.parsing import text

DAYS = pd.bdate_range("2024-01-02", periods=40)
PRICES = np.round(1000 * np.exp(np.cumsum(0.01 * np.sin(np.arange(40) ** 2))), 2)
LOSSES = -np.diff(np.log(PRICES))


def lines(header="Date,Close", date="%Y-%m-%d", number="{:.2f}".format, sep=","):
    return [header, *(f"{day.strftime(date)}{sep}{number(price)}" for day, price in zip(DAYS, PRICES, strict=True))]


def european(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def from_content(content, encoding_written="utf-8", **options):
        (tmp_path / "file").write_bytes(
            content if isinstance(content, bytes) else "\r\n".join(content).encode(encoding_written)
        )
        return read_losses(tmp_path / "file", **options)

    return from_content


CLEAN = lines()
FORMS = {
    "byte-order mark": (CLEAN, "utf-8-sig"),
    "utf-16": (lines("Date\tClose", sep="\t"), "utf-16"),
    "utf-16 unmarked": (CLEAN, "utf-16-be"),
    "windows": (lines("Datum;Clôture €", "%d.%m.%Y", european, ";"), "cp1252"),
    "chinese": (lines("日期,收盘价", "%Y年%m月%d日"), "gbk"),
    "thousands": (lines(number='"${:,.2f}"'.format), "utf-8"),
    "spaces": (lines("Date;Close", number=lambda p: european(p).replace(".", "\xa0"), sep=";"), "utf-8"),
    "titles and notes": (
        ["Prices, daily", "Printed,2024-03-01", "", *CLEAN, ",", "Total,123", "Source: an exchange"],
        "utf-8",
    ),
    "holidays": ([*CLEAN[:5], "2024-01-06,.", "", "2024-01-07,holiday", *CLEAN[5:]], "utf-8"),
    "newest first": ([CLEAN[0], *CLEAN[:0:-1]], "utf-8"),
    "shuffled": ([CLEAN[0], *CLEAN[1::2], *CLEAN[2::2]], "utf-8"),
    "gzip": (gzip.compress("\n".join(CLEAN).encode()), None),
    "no header": (CLEAN[1:], "utf-8"),
    **{
        date: (lines(date=date), "utf-8")
        for date in (
            "%m/%d/%Y",
            "%d/%m/%y",
            "%d-%b-%y",
            '"%A, %B %d, %Y"',
            "%Y%m%d",
            "%Y-%m-%dT00:00:00+09:00",
            "%Y-%m-%d 4:00 PM EST",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_clean_file(form, read):
    losses = read(*FORMS[form]).losses
    assert_allclose(losses, LOSSES, atol=1e-15)
    assert_array_equal(losses.index, DAYS[1:])


def test_workbooks(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name in ("one", "two"):
            pd.DataFrame({"Date": DAYS, "Close": PRICES}).to_excel(book, sheet_name=name, startrow=2, index=False)
    assert_allclose(read_losses(tmp_path / "book.xlsx", sheet="two").losses, LOSSES, atol=1e-15)
    with pytest.raises(ValueError, match="--sheet"):
        read_losses(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    "number", ["{:.2f}".format, "{:,.2f}".format, european, lambda price: f"{price:.2f}".replace(".", ",")]
)
def test_a_single_column_with_no_header(number, read):
    assert_allclose(read(list(map(number, PRICES)), kind="prices").losses, LOSSES, atol=1e-15)


def test_returns_percent_signs_years_and_quarters(read):
    assert_allclose(read(["Return", "1.5%", "(2%)", "−0.5 %", "0.25%"]).losses, [-0.015, 0.02, 0.005, -0.0025])
    for labels in (("Year", 2022, 2021, 2020, 2019), ("Period", "2021Q2", "2021Q1", "2020Q4", "2020Q3")):
        assert_allclose(
            read([f"{label},{cell}" for label, cell in zip(labels, ("Price", 16, 8, 4, 2), strict=True)]).losses,
            -np.log(2),
        )


def test_the_account_says_what_was_read(read):
    account = read(*FORMS["holidays"]).account
    assert [account[fact] for fact in ("column", "kind", "start", "end", "rows", "rows_skipped")] == [
        "Close",
        "prices",
        "2024-01-02",
        "2024-02-26",
        40,
        2,
    ]


@pytest.mark.parametrize(
    "content, flag, settled, expected",
    [
        (lines(date="%d/%m/%Y")[:8], "--date-order", {"date_order": "dmy"}, LOSSES[:6]),
        (lines("Date,a,b", number="1,{:.2f}".format), "--column", {"column": "B", "kind": "prices"}, LOSSES),
        (["x", "0.5", "-1", "2"], "--kind", {"kind": "losses"}, [0.5, -1, 2]),
        ([*CLEAN, "2024-02-26 17:00,5"], "rows 41 and 42.*--repeated", {"repeated": "first"}, LOSSES),
        (["loss", '"1,234"', '"2,500"', '"3,750"'], "--decimal", {"decimal": ","}, [1.234, 2.5, 3.75]),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(content, flag, settled, expected, read):
    with pytest.raises(ValueError, match=flag):
        read(content)
    assert_allclose(read(content, **settled).losses, expected, atol=1e-15)


@pytest.mark.parametrize(
    "row",
    ["2024-01-08,0", "2024-01-08,-3", "2024-01-08,1O2.5", "2024-01-08,inf", "2024-13-45,1000", "2024-01-08,1,002.5"],
)
def test_a_bad_row_is_named(row, read):
    with pytest.raises(ValueError, match="row 6 "):
        read([*CLEAN[:5], row, *CLEAN[6:]])


def test_files_that_are_refused(read, monkeypatch):
    monkeypatch.setattr(text, "SIZE_LIMIT", 10**6)
    large = b"1\n" * 600_000
    for content, message in (
        (large, "limit of 1 MB"),
        (gzip.compress(large), "limit"),
        (gzip.compress(large)[:200], "damaged"),
        (b"", "empty"),
        (b"PK\x03\x04", "xlsx"),
        (bytes(range(256)), "not text"),
    ):
        with pytest.raises(ValueError, match=message):
            read(content)


DOWNLOADS = {
    "DGS2.csv": ("DGS2", {}),
    "DGS2_dots.csv": ("DGS2", {}),
    "DTB1YR.csv": ("DTB1YR", {}),
    "DTB6.csv": ("DTB6", {}),
    "FRB_H15.csv": ("RIFLGFCY10_N.B", {"header": 5}),
    "treasury_2000.csv": ("10 Yr", {}),
    "sp500_yahoo.csv": ("Adj Close", {}),
    "sp500_yfinance.csv": ("Adj Close", {"skiprows": [1, 2]}),
    "sp500_investing.csv": ("Price", {"thousands": ","}),
}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_downloads_as_they_come(name, data_folder):
    column, options = DOWNLOADS[name]
    prices = (
        pd.read_csv(data_folder / name, index_col=0, parse_dates=True, na_values=[".", "ND"], **options)[column]
        .dropna()
        .sort_index()
    )
    reading = read_losses(data_folder / name, column=column if name.startswith(("FRB", "treasury")) else None)
    assert_allclose(reading.losses, -np.diff(np.log(prices)), atol=1e-14)
    assert_array_equal(reading.losses.index, prices.index[1:])


def test_port_pirie_and_fred_rates(data_folder, port_pirie):
    assert_array_equal(read_losses(data_folder / "portpirie.csv", kind="losses").losses, port_pirie)
    days, rates = read_rates(data_folder, ("DTB6", "DTB1YR", "DGS2"))
    assert_allclose(rates[days == np.datetime64("1996-05-22")], [[0.0511, 0.0525, 0.0603]])


def test_only_fred_rates_are_read_without_the_extra(read, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(ImportError, match=r"\[data\]"):
        read(CLEAN)
    monkeypatch.setitem(sys.modules, "pandas", None)
    (tmp_path / "R.csv").write_text("DATE;R\n13.01.2020;1,5\n14.01.2020;.\n15.01.2020;1,25\n")
    days, rates = read_rates(tmp_path, ["R"])
    assert list(map(str, days)) == ["2020-01-13", "2020-01-15"] and rates.tolist() == [[0.015], [0.0125]]


def test_a_column_of_gains_and_losses_holds_gains_and_a_running_total_is_refused(read):
    for name in ("Gain/Loss", "Net income (loss)", "P/L"):
        assert_allclose(read([name, "1", "-2", "3.5"]).losses, [-1, 2, -3.5])
    with pytest.raises(ValueError, match="running total"):
        read(["Cumulative PnL", "1", "-2", "3.5"])


@pytest.mark.parametrize("header, form", [("Month", "%b"), ("Month", "%m")])
def test_periods_that_are_not_dates_must_rise(header, form, read):
    months = pd.date_range("2020-01-01", periods=11, freq="MS")
    rows = [f"{month.strftime(form)},{price}" for month, price in zip(months, PRICES, strict=False)]
    assert_allclose(read([f"{header},Close", *rows]).losses, LOSSES[:10], atol=1e-15)
    with pytest.raises(ValueError, match="newest first"):
        read([f"{header},Close", *rows[::-1]])


@pytest.mark.parametrize("form", ["%d-%b", "%d de %B de %Y", "%G-W%V-%u", "%d мес. %m %Y", "%m:%d:00"])
def test_dates_of_an_unknown_form_must_rise(form, read):
    assert_allclose(read(content := lines("x,Close", form)).losses, LOSSES, atol=1e-15)
    with pytest.raises(ValueError, match="'x' the rows are newest first"):
        read([content[0], *content[:0:-1]])
