"""Several tables, blocks of columns, long files, totals and codes."""

import numpy as np
import pandas as pd
import pytest
from files import CLAIMS, DAYS, MONTHS, OTHER, PRICES, RETURNS, log_losses, reader, rows
from numpy.testing import assert_allclose, assert_array_equal


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


FIRST, SECOND = rows(DAYS, PRICES), rows(DAYS, OTHER)
LATER = rows(DAYS + pd.Timedelta(days=364), OTHER)
TWO_TABLES = {
    "titled": ["Alpha", "Date,Close", *FIRST, "", "Beta", "Date,Close", *SECOND],
    "titled, one after the other in time": ["Alpha", "Date,Close", *FIRST, "Beta", "Date,Close", *LATER],
    "the header again": ["Date,Close", *FIRST, "Date,Close", *SECOND],
    "another header": ["Date,Close", *FIRST, "Date,Price", *LATER],
    "an empty line": ["Date,Close", *FIRST, "", *SECOND],
    "the header again, later": ["Date,Close", *FIRST, "", "Date,Close", *LATER],
    "an empty line, later": ["Date,Close", *FIRST, "", *LATER],
    "a title alone, later": ["Date,Close", *FIRST, "Beta", *LATER],
    "a title alone": ["Date,Close", *FIRST, "Beta", *SECOND],
    "day first": ["Date,Close", *rows(DAYS, PRICES, date="%d/%m/%Y"), ",", *rows(DAYS, OTHER, date="%d/%m/%Y")],
    "facts above each": ["Fund,1", "Date,Close", *FIRST, "", "Fund,2", "As of,2022-01-01", "Date,Close", *SECOND],
    "wider": ["Date,Close", *FIRST, "", "Date,Open,Close", *rows(DAYS, PRICES, OTHER)],
    "no dates": ["Close", *rows(PRICES), "", "Close", *rows(OTHER)],
    "no dates, titled": ["Alpha", "n,Close", *rows(range(120), PRICES), "", "Beta", *rows(range(120), OTHER)],
}


@pytest.mark.parametrize("form", TWO_TABLES)
def test_tables_are_never_pooled(form, read):
    first, second = read(TWO_TABLES[form], kind="prices"), read(TWO_TABLES[form], kind="prices", table=2)
    assert_allclose([first.losses, second.losses], [log_losses(PRICES), log_losses(OTHER)], atol=1e-14)
    assert "2 tables" in first.notices[0] and "--table" in first.notices[0] and not second.notices
    with pytest.raises(ValueError, match="no --table 3"):
        read(TWO_TABLES[form], table=3)


ONE_TABLE = {
    "pages": ["Page 1", "Date,Close", *FIRST[:50], "", "Page 2", "Date,Close", *FIRST[50:]],
    "downloads joined": ["Date,Close", *FIRST[50:], "Date,Close", *FIRST[:50]],
    "a short first page": ["Date,Close", *FIRST[:2], "Date,Close", *FIRST[2:]],
    "a note": ["Date,Close", *FIRST[:50], "", "The exchange moved", "", *FIRST[50:]],
    "double spacing": ["Date,Close", *(line + "\n" for line in FIRST)],
    "weeks apart": ["Date,Close", *(line + "\n" * (i % 5 == 4) for i, line in enumerate(FIRST))],
    "facts above": ["Quote", "Open,1.5", "High,2.5", "Low,1", "Shares,100", "From,2021-01-04", "Date,Close", *FIRST],
    "no dates, a gap": ["Close", *rows(PRICES[:50]), "", "NA", "NA", *rows(PRICES[50:])],
    "no dates, pages": ["Close", *rows(PRICES[:50]), "Close", *rows(PRICES[50:])],
    "no value in the first row": ["Item,Close", "A0,n/a", *rows([f"A{i}" for i in range(1, 121)], PRICES)],
    "a series from pandas": [",0", *rows(range(120), PRICES)],
    "numbers as names": ["Date,10", *FIRST],
}


@pytest.mark.parametrize("form", ONE_TABLE)
def test_a_break_is_not_always_a_new_table(form, read):
    reading = read(ONE_TABLE[form], kind="prices")
    assert_allclose(reading.losses, log_losses(PRICES), atol=1e-14)
    assert not reading.notices


@pytest.mark.parametrize("sep", [",", "  "])
def test_a_library_of_portfolio_returns(sep, read):
    coded, header = np.r_[[-99.99] * 7, RETURNS[7:-1], -999], sep.join(["", "Food", "Soda"])
    content = [
        "This file was made from the 202412 database.", "It has returns for 2 portfolios, in percent.", "",
        "Missing data are marked by -99.99 or -999.", "", "",
        "  Value Weighted -- Monthly", header, *rows(MONTHS, RETURNS[::-1], coded, date="%Y%m", sep=sep), "", "",
        "  Equal Weighted Returns -- Monthly", header, *rows(MONTHS, RETURNS, -RETURNS, date="%Y%m", sep=sep), "",
        "  Annual: January-December", header, *rows(MONTHS[::12], RETURNS, RETURNS, date="  %Y", sep=sep), "",
        "Copyright 2024",
    ]  # fmt: skip
    first, second, third = (read(content, column="Soda", kind="returns", table=n) for n in (None, 2, 3))
    assert first.losses.to_dict() == dict(zip(MONTHS[7:-1], -RETURNS[7:-1], strict=True))
    assert second.losses.to_dict() == dict(zip(MONTHS, RETURNS, strict=True))
    assert third.losses.to_dict() == dict(zip(MONTHS[::12], -RETURNS[:10], strict=True))
    for words in ("3 tables", "Equal Weighted", "-99.99 in 7", "-999 in"):
        assert words in " ".join(first.notices)


BACK = pd.date_range("2019-01-01", periods=120)[::-1]
SERIAL = (BACK - pd.Timestamp("1899-12-30")).days
BLOCKS = {
    "parted": (["Date,A,,Date,B", *rows(DAYS, PRICES, "", BACK, OTHER)], "B"),
    "adjoining": (["Date,A,Date.1,B", *rows(DAYS, PRICES, BACK, OTHER)], "B"),
    "other names": (["Day,A,When,B", *rows(DAYS, PRICES, BACK, OTHER)], "B"),
    "dates on the right": (["A,Date,B,Date", *rows(PRICES, DAYS, OTHER, BACK)], "B"),
    "no header": (rows(DAYS, PRICES, BACK, OTHER), 4),
    "serial numbers": (["Date,A,,Date,B", *rows(DAYS, PRICES, "", SERIAL, OTHER)], "B"),
    "the first is shorter": (
        ["Date,A,,Date,B", *rows(DAYS[:30], PRICES, "", BACK, OTHER), *rows("", "", "", BACK[30:], OTHER[30:])], "B",
    ),
    "the second is shorter": (
        ["Date,A,,Date,B", *rows(DAYS, PRICES, "", BACK, OTHER), *rows(DAYS + pd.Timedelta(days=364), PRICES)], "B",
    ),
    "a terminal's export": (
        ["AA US Equity,,,BB US Equity,", "Dates,PX_LAST,,Dates,PX_LAST", *rows(DAYS, PRICES, "", BACK, OTHER)],
        "BB US Equity",
    ),
}  # fmt: skip


@pytest.mark.parametrize("form", BLOCKS)
def test_a_column_takes_the_dates_of_its_own_block(form, read):
    losses = read(BLOCKS[form][0], column=BLOCKS[form][1], kind="prices").losses
    assert_allclose(losses, log_losses(OTHER[::-1]), atol=1e-14)
    assert_array_equal(losses.index, BACK[::-1][1:])


@pytest.mark.parametrize("between", [("Expiry", "2022-06-17"), ("Settlement date", BACK), ("", "")])
def test_other_dates_and_spacers_begin_no_block(between, read):
    losses = read([f"Date,Strike,{between[0]},Close", *rows(DAYS, OTHER, between[1], PRICES)]).losses
    assert_array_equal(losses.index, DAYS[1:])


def long_file(layout, names, first, second):
    own = {"stacked": (DAYS, DAYS), "interleaved": (DAYS, DAYS), "apart": (DAYS, DAYS + pd.Timedelta(days=168))}
    every = pd.date_range("2021-01-01", periods=240)
    days = own.get(layout, (every[::2], every[1::2]))
    parts = rows(days[0], names[0], first), rows(days[1], names[1], second)
    return [*parts[0], *parts[1]] if layout in ("stacked", "apart") else [*np.ravel(parts, "F")]


@pytest.mark.parametrize("layout", ["stacked", "interleaved", "apart", "in turns"])
@pytest.mark.parametrize(
    "key, names, kind",
    [
        ("Ticker", ("AAA", "BBB"), "returns"),
        ("permno", ("10107", "14593"), "returns"),
        ("id", ("1", "2"), "returns"),
        ("what", ("AAA", "BBB"), "returns"),
        ("Wertpapier", ("Alpha AG", "Total"), "prices"),
        ("k", ("7", "12"), "prices"),
        ("symbol", ("AAA", "BBB"), "losses"),
    ],
)
def test_long_files_are_never_read_across_symbols(layout, key, names, kind, read):
    first, second = (PRICES, OTHER) if kind == "prices" else (RETURNS[::-1], RETURNS)
    content = [f"date,{key},value", *long_file(layout, names, first, second)]
    for repeated in (None, "all", "last"):
        with pytest.raises(ValueError, match=f"'{key}'.*--where"):
            read(content, column="value", kind=kind, repeated=repeated)
    expected = {"prices": log_losses(OTHER), "returns": -RETURNS, "losses": RETURNS}[kind]
    assert_allclose(read(content, kind=kind, where=f"{key}={names[1]}").losses, expected, atol=1e-14)


def test_where(read):
    content = ["Symbol,Date,Close", *rows(["FB", *[""] * 59], DAYS, PRICES), *rows("META", DAYS[60:], PRICES[60:])]
    assert_allclose(read(content, where={"symbol": "fb"}).losses, log_losses(PRICES[:60]), atol=1e-14)
    assert_allclose(read(content, where=["1=FB", "1=META"]).losses, log_losses(PRICES), atol=1e-14)
    for where, message in (("Symbol=X", "'FB', 'META'"), ("Ticker=FB", "'Symbol' \\(1\\)"), ("FB", "NAME=VALUE")):
        with pytest.raises(ValueError, match=message):
            read(content, where=where)
    years = ["Country,Year,Price", *rows("X", range(1901, 2021), PRICES), *rows("Y", range(1901, 2021), OTHER)]
    with pytest.raises(ValueError, match="Country"):
        read(years)
    assert read(years, where="Country=Y").account["start"] == "1901-01-01"


def test_symbols_that_are_less_plain(read):
    spaced = ["Symbol,Date,Close", *rows("A", DAYS, PRICES), "", *rows("NA", DAYS, OTHER)]
    assert_allclose(read(spaced, where="Symbol=NA").losses, log_losses(OTHER), atol=1e-14)
    (notice,) = read(["Date,x,Return", *rows(DAYS, ["Alpha AG"] * 60 + ["Beta AG"] * 60, RETURNS)]).notices
    assert '--where "x=Alpha AG"' in notice
    revised = ["Date,Status,Close", *rows(DAYS, "first", PRICES + 0.01), *rows(DAYS, "final", PRICES)]
    assert_allclose(read(revised, repeated="last").losses, log_losses(PRICES), atol=1e-14)


def test_categories_are_not_symbols(read):
    beside = DAYS.strftime("%a").str.upper(), DAYS.month_name(), np.where(RETURNS > 0, "up", "down"), DAYS.quarter
    assert len(read(["Date,Weekday,Month,Move,Q,Symbol,Close", *rows(DAYS, *beside, "A", PRICES)]).losses) == 119
    claims = [
        "Date,Company,Type,Loss",
        *rows(DAYS.repeat(2), ["X", "Y", "Z"] * 40, ["Fire", "Theft", "Total loss"] * 40, CLAIMS),
    ]
    assert_array_equal(read(claims, repeated="all").losses, CLAIMS)


IDS = [f"C{i:03}" for i in range(120)]
NAMES = [f"{a}{b}son" for a in "ABCDEFGHIJKL" for b in "aeiouyrlnm"]
TOTAL = f"{CLAIMS.sum():.2f}"


def grouped(labels, label, above=False, grand=True):
    lines = []
    for part in np.split(np.arange(120), [20, 70]):
        own = rows(*([np.array(labels)[part]] if labels else []), CLAIMS[part])
        total = [f"{label}{',' * bool(labels)}{CLAIMS[part].sum():.2f}"]
        lines += total + own if above else own + total
    return lines + [f"{label}{',' * bool(labels)}{TOTAL}"] * grand


TOTALS = {
    **{
        f"{label or 'no label'} under {what}": ["Claim,Loss", *rows(labels, CLAIMS), f"{label},{TOTAL}"]
        for label in ("Summe", "合計", "Итого", "Jami", "")
        for what, labels in (("codes", IDS), ("names", NAMES), ("dates", DAYS), ("numbers", range(120)))
    },
    "one column": ["Loss", *rows(CLAIMS), TOTAL],
    "without its cents": ["Loss", *rows(CLAIMS), f"{CLAIMS.sum():.0f}"],
    "at both ends": ["Loss", TOTAL, *rows(CLAIMS), TOTAL],
    "and a mean, one column": ["Loss", *rows(CLAIMS), TOTAL, "612.50"],
    "first": ["Claim,Loss", f"Gesamt,{TOTAL}", *rows(IDS, CLAIMS)],
    "first, one column": ["Loss", TOTAL, *rows(CLAIMS)],
    "first, dated": ["Date,Loss", f",{TOTAL}", *rows(DAYS, CLAIMS)],
    "with a date of its own": ["Date,Loss", *rows(DAYS, CLAIMS), f"2021-12-31,{TOTAL}"],
    "rounded": ["Loss", *rows(CLAIMS), f"{CLAIMS.sum() + 0.04:.2f}"],
    "of more than is shown": ["Claim,Loss", *rows(IDS, CLAIMS), "Grand total,999000"],
    "and a summary": ["Claim,Loss", *rows(IDS, CLAIMS), "", f"Jami,{TOTAL}", "Ortalama,612.5", "Adet,120"],
    "and an average": ["Name,Loss", *rows(NAMES, CLAIMS), f"Total,{TOTAL}", "Average,612.5"],
    "an average, then": ["Name,Loss", *rows(NAMES, CLAIMS), "Average,612.5", f"Total,{TOTAL}"],
    "a mean and a count, then": ["Loss", *rows(CLAIMS), f"{CLAIMS.mean():.2f}", "120", TOTAL],
    "a mean, then a known label": ["Claim,Loss", *rows(IDS, CLAIMS), f"Medel,{CLAIMS.mean():.2f}", f"Summa,{TOTAL}"],
    "subtotals": ["Claim,Loss", *grouped(IDS, "Jami")],
    "subtotals above": ["Claim,Loss", *grouped(IDS, "", above=True, grand=False)],
    "subtotals among names": ["Name,Loss", *grouped(NAMES, "Jami")],
    "subtotals among dates": ["Date,Loss", *grouped(list(DAYS.date), "Q1 2021")],
    "subtotals, one column": ["Loss", *grouped(None, "", grand=False)],
}


@pytest.mark.parametrize("form", TOTALS)
def test_a_total_is_no_observation(form, read):
    reading = read(TOTALS[form], column="Loss")
    assert_array_equal(reading.losses, CLAIMS)
    assert len(reading.notices) == 1 and "total" in reading.notices[0]


def test_a_total_of_gains_and_losses(read):
    for line in (f"Jami,{RETURNS.sum():.2f}", f",{RETURNS.sum():.2f}"):
        assert_array_equal(read(["Trade,PnL", *rows(IDS, RETURNS), line]).losses, -RETURNS)
    assert_array_equal(read(["PnL", *rows(RETURNS), f"{RETURNS.sum():.2f}"]).losses, -RETURNS)


def test_the_word_total_alone_drops_no_claim_and_a_near_total_is_pointed_out(read):
    notes = ["total loss of a car" * (i == 50) for i in range(120)]
    content = ["Firm,Loss,Note", *rows([*NAMES[:-1], "Total Logistics Ltd"], CLAIMS, notes)]
    assert_array_equal(read(content).losses, CLAIMS)
    (notice,) = read([*content, "Jami,80000"]).notices
    assert "row 122 is close to the sum" in notice and "--missing=80000" in notice


def test_chance_makes_no_total(read, rng):
    for _ in range(25):
        for values in (rng.poisson(2, 40), np.round(rng.normal(size=60), 1), np.round(rng.pareto(0.7, 30), 2)):
            assert_array_equal(read(["Name,Loss", *rows(NAMES, values)]).losses, values)


@pytest.mark.parametrize(
    "code", ["-99.99", "-999", "-999.00", "-9999", "-99.9", "-99", "99999", "-999.25", "9999.99", "1e30"]
)
def test_codes_are_skipped_with_a_notice(code, read):
    for name, values, expected in (("Return", RETURNS, -RETURNS[1:]), ("Close", PRICES, log_losses(PRICES[1:]))):
        reading = read([f"Date,{name}", *rows(DAYS, [code, *values[1:]])])
        assert_allclose(reading.losses, expected, atol=1e-14)
        assert "row 2, skipped" in reading.notices[0] and reading.account["rows_skipped"] == 1


def test_a_true_value_like_a_code_stays_and_other_codes_can_be_named(read):
    gains = np.r_[np.round(200 * RETURNS), -999]
    reading = read(["PnL", *rows(gains)])
    assert reading.losses.iloc[-1] == 999 and "row 122, kept" in reading.notices[0]
    assert read(["PnL", *rows(gains)], missing=-999).losses.tolist() == list(-gains[:-1])
    assert read(["PnL", *rows(RETURNS), "-999"], missing="none").losses.iloc[-1] == 999
    assert len(read(["PnL", *rows(gains), *["-999"] * 5]).losses) == 120
    assert not read(["Close", "99.5", "99.99", "99.9", "100.2", "99.99", "99.99"]).notices
    content = ["Date;Return", *rows(DAYS, ["1,5", "-7,77", "E404", "0", "2,5"], sep=";")]
    assert read(content, missing=["-7,77", "E404", 0]).losses.tolist() == [-1.5, -2.5]
    assert read(content, missing=[-7.77, "E404"]).losses.tolist() == [-1.5, 0, -2.5]


@pytest.mark.parametrize(
    "content, row",
    [
        (["1O0.25", *rows(PRICES)], 1),
        (["100..25", *rows(PRICES)], 1),
        (["Item,Close", "A000,about 100", *rows([f"A{i:03}" for i in range(120)], PRICES)], 2),
        (["Close", "inf", *rows(PRICES)], 2),
        (["Close", "100.2x", *rows(PRICES)], 2),
        ([*rows(PRICES), "1O0.25"], 121),
        (["2021-01-O1,100", *FIRST], 1),
        (["2021-01-01,1O0.25", *FIRST], 1),
        (["2021-01-O1 09:30:00,100", *rows(DAYS, PRICES, date="%Y-%m-%d 09:30:00")], 1),
        (["Date,Close", *FIRST, '2022-01-03,"100'], 122),
    ],
)
def test_a_slip_at_either_end_is_no_header_or_note(content, row, read):
    with pytest.raises(ValueError, match=f"row {row} "):
        read(content, kind="prices")


@pytest.mark.parametrize("name", ["7203.T", "10Y", "SP500", "600519.SS"])
def test_a_name_with_digits_is_a_header(name, read):
    assert read([name, *rows(np.round(30 * PRICES, 1))]).losses.name == name


def test_a_name_that_is_written_once_holds_for_the_rows_below(read):
    content = ["Fund,Date,Close", *rows(["Alpha"] + [""] * 119, FIRST), *rows(["Beta"] + [""] * 119, LATER)]
    with pytest.raises(ValueError, match="--where Fund=Alpha"):
        read(content)
    assert_allclose(read(content, where="Fund=Beta").losses, log_losses(OTHER), atol=1e-14)


def test_minus_nine_is_a_code_only_far_from_all_returns(read):
    small = read(["Return", *rows(RETURNS / 100), "-9"])
    assert_allclose(small.losses, -RETURNS / 100)
    assert "--missing" in small.notices[0] and read(["Return", *rows(RETURNS / 10), "-9"]).losses.iloc[-1] == 9
