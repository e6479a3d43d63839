"""Portfolios from wide and long files."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxrisk as risk
from jaxrisk.cli.main import main
from jaxrisk.io.options import positions_in

WEIGHTS = {"AAA": 0.7, "B, Inc.": 0.5, "EURUSD=X": -0.2}
TEXT = "AAA=0.7,B, Inc.=50%, EURUSD=X=-0.2"


@pytest.fixture
def prices(rng):
    days = pd.bdate_range("2021-01-04", periods=300, name="date")
    return pd.DataFrame(50 * np.exp(0.02 * rng.normal(size=(300, 4)).cumsum(0)), days, [*WEIGHTS, "unused"]).round(4)


def expected(prices):
    return -(prices[list(WEIGHTS)].dropna().pct_change().iloc[1:] @ pd.Series(WEIGHTS))


def long(prices):
    return prices.melt(var_name="symbol", value_name="close", ignore_index=False).dropna()


LAYOUTS = {
    "wide": lambda prices: prices,
    "wide, newest first": lambda prices: prices.iloc[::-1, ::-1],
    "long, by symbol": long,
    "long, shuffled, with other fields": lambda prices: long(prices).assign(volume=7.5).sample(frac=1, random_state=0),
    "two header rows": lambda prices: pd.concat({"Open": prices + 1, "Close": prices}, axis=1),
    "joined names": lambda prices: pd.concat([(prices + 1).add_suffix(".Open"), prices.add_suffix(".Close")], axis=1),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_simple_returns_are_weighted_on_the_days_that_all_have(layout, prices, tmp_path):
    prices.iloc[:7, 1] = prices.iloc[100, 0] = prices.iloc[50, 3] = np.nan
    LAYOUTS[layout](prices).to_csv(path := tmp_path / "prices.csv")
    with pytest.warns(
        UserWarning, match="8 days were dropped and 292 kept.*'AAA' lacks 2021-05-24; 'B, Inc.' lacks 7"
    ) as said:
        losses = risk.read_losses(path, weights=TEXT)
    assert len(said) == 1 and losses.index.equals(expected(prices).index)
    assert_allclose(losses, expected(prices), atol=1e-15)
    account = losses.attrs["input"]
    assert account["weights"] == WEIGHTS and account["days_dropped"]["AAA"] == ["2021-05-24"]
    assert account["rows"] == 292 * (3 if "long" in layout else 1) and account["lines_ignored"] >= 0


def test_returns_levels_and_a_short_book(prices, tmp_path):
    path, weights = tmp_path / "file.csv", {"AAA": 0.5, "B, Inc.": 0.5}
    simple = prices.pct_change().iloc[1:]
    for table, flags, truth in (
        (simple, {"kind": "returns"}, -simple),
        (prices, {"kind": "levels", "short": True}, prices.diff().iloc[1:]),
    ):
        table.to_csv(path)
        assert_allclose(risk.read_losses(path, weights=weights, **flags), truth[list(weights)].mean(axis=1), atol=1e-13)
    long(np.log1p(simple)).rename(columns={"close": "log return"}).to_csv(path)
    with pytest.warns(UserWarning, match="made simple"):
        assert_allclose(risk.read_losses(path, weights=weights), -simple[list(weights)].mean(axis=1), atol=1e-13)
    prices.to_csv(path)
    with pytest.warns(UserWarning, match="weights sum to 100, not 1"):
        risk.read_losses(path, weights={"AAA": 60, "B, Inc.": 40})


@pytest.mark.parametrize("text", ["", "AAA", "0.6,0.4", "A=0,6,B=0,4", "A=0.6,B", "A=x,B=1", "A=nan", "A=1,A=2", "A=0"])
def test_weights_that_cannot_be_read_are_refused(text):
    with pytest.raises(ValueError, match="--weights must"):
        positions_in(text)


def test_faults_name_the_asset(prices, tmp_path):
    apart = prices.copy()
    apart.iloc[:150, 0] = apart.iloc[150:, 1] = np.nan
    for table, weights, message in (
        (prices, "AAA=0.5,ZZZ=0.5", "no symbol and no column of numbers is named 'ZZZ'"),
        (long(prices), "AAA=0.5,ZZZ=0.5", "no row has 'ZZZ' in column 'symbol'"),
        (prices, "AAA=0.5,2=0.5", "twice, in two ways"),
        (apart, TEXT, "share 0 days"),
        (long(prices).reset_index(drop=True).set_index("symbol"), TEXT, "needs a column of dates"),
        (
            long(prices).assign(close=lambda rows: rows["close"].mask(np.arange(1200) == 4, 0)),
            TEXT,
            "asset 'AAA': row 6 has the price 0",
        ),
        (
            prices.rename(columns={"unused": "return"}).assign(**{"return": prices["AAA"].diff()}),
            "AAA=1,return=1",
            "weighted together",
        ),
    ):
        table.to_csv(tmp_path / "prices.csv")
        with pytest.raises(ValueError, match=message):
            risk.read_losses(tmp_path / "prices.csv", weights=weights)


@pytest.mark.exhaustive
def test_the_commands_show_each_contribution(prices, tmp_path, capsys):
    long(prices).to_csv(path := tmp_path / "prices.csv")
    assert main(["estimate", str(path), "--weights", TEXT, "--level", "0.95", "--json"]) == 0
    found, parts = (
        json.loads(capsys.readouterr().out),
        -prices[list(WEIGHTS)].pct_change().iloc[1:] * pd.Series(WEIGHTS),
    )
    worst = parts.loc[parts.sum(axis=1).nlargest(15).index]
    shares = np.append(np.ones(14), 0.95) @ worst / 14.95
    assert_allclose([each["es"]["value"] for each in found["contributions"].values()], shares, 1e-9)
    for kind in ("var", "es"):
        assert_allclose(
            sum(each[kind]["value"] for each in found["contributions"].values()), found[kind]["value"], 1e-6
        )
    assert main(["backtest", str(path), "--weights", TEXT, "--level", "0.95", "--out", str(tmp_path / "out")]) == 0
    for text in (capsys.readouterr().out, (tmp_path / "out" / "report.html").read_text()):
        assert "Contributions at 95%" in text and "simple returns" in text and "EURUSD=X" in text
    assert main(["estimate", str(path), "--weights", "0.6,0.4"]) == 2


def test_names_that_could_mislead(prices, tmp_path):
    path, two = tmp_path / "file.csv", prices.iloc[:, :2]
    truth = -two.pct_change().iloc[1:].mean(axis=1)
    two.set_axis(["Fund", "SPY"], axis=1).assign(Benchmark="SPY").to_csv(path)
    assert_allclose(risk.read_losses(path, weights="Fund=.5,SPY=.5"), truth, atol=1e-13)
    two.pct_change().iloc[1:].set_axis(["VOD LN", "BP LN"], axis=1).to_csv(path)
    assert_allclose(risk.read_losses(path, weights="VOD LN=.5,BP LN=.5", kind="returns"), truth, atol=1e-13)
    (two.pct_change().iloc[1:] * [100, 1]).set_axis(["A return", "B return"], axis=1).to_csv(path)
    with pytest.warns(UserWarning, match="only some in percent"):
        risk.read_losses(path, weights="A return=.5,B return=.5")
    prices.iloc[:, :3].set_axis(["A Close", "A Adj Close", "B Close"], axis=1).to_csv(path)
    with pytest.warns(UserWarning, match="some assets are read from adjusted prices"):
        assert risk.read_losses(path, weights="A=.5,B=.5").attrs["input"]["fields"] == {"A": "Adj Close", "B": "Close"}
    prices.iloc[:, :3].set_axis(["1", "2", "5"], axis=1).to_csv(path)
    with pytest.raises(ValueError, match="is named '3'"):
        risk.read_losses(path, weights="1=.5,3=.5")
    long(prices).to_csv(path)
    with pytest.raises(ValueError, match="leave that out of --where"):
        risk.read_losses(path, weights=TEXT, where="symbol=AAA")
