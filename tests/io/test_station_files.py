"""Files from weather services, river gauges and insurers."""

import numpy as np
import pandas as pd
import pytest
from files import CLAIMS, DAYS, HOURS, MONTHS, PRICES, log_losses, reader, rows
from numpy.testing import assert_allclose, assert_array_equal

import jaxrisk as risk
from jaxrisk.cli.main import main


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize(
    "header, form, dates",
    [
        ("YYYY,MM,DD", "%Y,%-m,%-d", DAYS),
        ("Day,Month,Year", "%d,%b,%Y", DAYS),
        ("Jahr,Monat", "%Y,%m", MONTHS),
        ("年份,月份", "%Y,%m", MONTHS),
        ("Year,DOY", "%Y,%j", DAYS),
        ("yr,mo,dy,hh,mm", "%Y,%m,%d,%H,%M", HOURS),
        ("Rok,Miesiąc,Dzień", "%Y,%m,%d", DAYS),
        ("m,d,y", "%m,%d,%Y", DAYS),
        ("a,b,c,d", "%Y,%m,%d,%H", HOURS),
    ],
    ids=lambda part: part if isinstance(part, str) else "",
)
def test_dates_that_are_split_over_columns(header, form, dates, step, read):
    losses = read([f"{header},Level", *rows(dates, PRICES, date=form)[::step]], kind="prices").losses
    assert_allclose(losses, log_losses(PRICES))
    assert list(losses.index) == list(dates[1:])


def test_a_year_beside_a_small_number_is_no_month(read):
    years, quarters = np.repeat(range(1991, 2021), 4), np.tile(range(1, 5), 30)
    assert read(["Year,Q,Loss", *rows(years, quarters, CLAIMS)], column="Loss").account["start"] is None


def test_unknown_days(read):
    lines = ["date,peak", "1887-00-00,980", "1931-05-14,20", "1933-03-00,49", "1934-08-18,16"]
    losses = read(lines, kind="losses").losses
    assert list(losses) == [980, 20, 49, 16] and list(losses.index.year) == [1887, 1931, 1933, 1934]
    with pytest.raises(ValueError, match="1887-00-00"):
        read(lines, kind="prices")


@pytest.mark.parametrize("form", ["{}*", "{} E", "{}e", "{}#", "{} (p)", "*{}"])
def test_marks_for_estimates(form, read):
    cells = [form.format(claim) if i in (0, 50, 119) else claim for i, claim in enumerate(CLAIMS)]
    for lines in (["Loss", *rows(cells)], ["Date,Loss", *rows(DAYS, cells)]):
        reading = read(lines)
        assert_array_equal(reading.losses, CLAIMS)
        assert "has a mark in rows 2, 52, 121" in reading.notices[0]


def test_a_letter_that_may_be_a_multiple_is_no_mark(read):
    with pytest.raises(ValueError, match="'1.5K'"):
        read(["Date,Loss", *rows(DAYS, [*CLAIMS[:50], "1.5K", *CLAIMS[51:]])])


@pytest.mark.parametrize("code, is_skipped", [("99.00", True), ("88.8", False), ("-50", False)])
def test_codes_among_small_values(code, is_skipped, read, rng):
    waves = rng.gamma(4, 0.4, 120).round(2)
    reading = read(["Date,Loss", *rows(DAYS, [code if i % 20 == 3 else wave for i, wave in enumerate(waves)])])
    assert len(reading.losses) == 120 - 6 * is_skipped and f"has {float(code):g} in 6 rows" in reading.notices[0]


@pytest.mark.parametrize("name", ["site_no", "Station", "STN", "gauge id"])
def test_several_stations(name, read):
    lines = [f"{name},date,peak", *rows("0901", DAYS[::2], CLAIMS), *rows("0902", DAYS[1::2], 20 * CLAIMS)]
    with pytest.raises(ValueError, match=f"'{name}' parts the rows into 2 series.*--where"):
        read(lines, column="peak", kind="losses")
    assert_array_equal(read(lines, kind="losses", where={name: "0901"}).losses, CLAIMS[:60])
    assert len(read(lines, column="peak", kind="losses", repeated="all").losses) == 120


def test_any_column_at_whose_change_time_starts_again_is_named(read):
    lines = ["Fluss,date,peak", *rows("Aare", DAYS[::2], CLAIMS), *rows("Reuss", DAYS[1::2], CLAIMS)]
    assert "pass --where Fluss=Aare" in read(lines, kind="losses").notices[0]


def test_records_in_no_order_serve_the_methods_that_need_none(read, rng, tmp_path, capsys):
    years = rng.integers(2015, 2021, 120)
    losses = read(["Policy,Year,Loss", *rows(5000 + np.arange(120) // 3, years, CLAIMS)], column="Loss").losses
    assert_array_equal(losses, CLAIMS)
    assert risk.block_maxima(losses).to_dict() == pd.Series(CLAIMS).groupby(years).max().to_dict()
    with pytest.raises(ValueError, match="not in date order"):
        risk.rolling(risk.VaR(0.9), losses, 50)
    assert main(["backtest", str(tmp_path / "file"), "--column", "Loss", "--window", "50"])
    assert "--repeated all" in capsys.readouterr().err


@pytest.mark.parametrize("frequencies", [("D", "h"), ("h", "D"), ("2D", "10min")])
def test_a_change_of_frequency_leaves_every_block_complete(frequencies, rng):
    spans = ("2022-01-01", "2022-05-01"), ("2022-05-01", "2022-10-01")
    first, second = (pd.date_range(*span, freq=f, inclusive="left") for span, f in zip(spans, frequencies, strict=True))
    series = pd.Series(rng.normal(size=len(first) + len(second)), first.append(second))
    assert risk.block_maxima(series, "month").tolist() == series.groupby(series.index.month).max().tolist()
    with pytest.warns(UserWarning, match="left out: 2022-03, 2022-07;"):
        risk.block_maxima(series[~(series.index.month.isin([3, 7]) & (series.index.day > 10))], "month")


@pytest.mark.parametrize("below", ["15s\t10d\t8s", "id\tdate\tcfs"], ids=["formats", "units"])
def test_a_row_below_the_names_does_not_name_the_columns(below, read):
    body = [*rows("0901", DAYS[::2], CLAIMS), *rows("0902", DAYS[1::2], 20 * CLAIMS)]
    lines = ["site_no\tpeak_dt\tpeak_va", below, *(line.replace(",", "\t") for line in body)]
    with pytest.raises(ValueError, match="--where site_no=0901"):
        read(lines, column="peak_va", kind="losses")
    assert read(lines, column="peak_va", kind="losses", where="site_no=0902").account["column"] == "peak_va"


def test_a_year_with_a_mark_for_thousands(read):
    dates = [f"{day:%Y;%m;%d}".replace("2", "2.", 1) for day in DAYS]
    body = [f"{date};{str(price).replace('.', ',')}" for date, price in zip(dates, PRICES, strict=False)]
    assert_allclose(read(["YYYY;MM;DD;Close", *body[::-1]]).losses, log_losses(PRICES), atol=1e-15)


def test_a_column_with_units_in_its_cells_is_named_as_text(read):
    with pytest.raises(ValueError, match="holds text, such as '5.8 mm'"):
        read(["Station,Wind,Rain", "A,1,5.8 mm", "A,2,0.0 mm", "A,4,1.5 mm"], column="Rain", kind="losses")
