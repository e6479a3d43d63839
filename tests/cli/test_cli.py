import argparse
import csv
import html.parser
import json
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from scipy import stats

import jaxrisk as risk
from jaxrisk.cli.main import main
from jaxrisk.cli.methods import METHODS
from jaxrisk.cli.output import strict_json


@pytest.fixture
def run(capsys):
    def as_json(*args):
        assert main([*map(str, args), "--json"]) == 0
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return as_json


@pytest.fixture
def losses(sp500):
    return sp500.iloc[:600]


@pytest.fixture
def prices(losses, tmp_path):
    table = pd.concat([pd.Series([0.0], [pd.Timestamp("1999-01-04")]), losses])
    (100 * np.exp(-table.cumsum()))[::-1].rename("=Close").rename_axis("Date").to_csv(tmp_path / "prices.csv")
    return tmp_path / "prices.csv"


def test_estimate(run, prices, losses):
    result = run("estimate", prices, "--method", "empirical", "--method", "normal", "--method", "ewma")
    assert (
        result["observations"] == 600
        and result["input"]["kind"] == "prices"
        and result["input"]["start"] == "1999-01-04"
    )
    assert_allclose(
        [result["var"]["value"], result["es"]["value"]], [np.sort(losses)[593], np.sort(losses)[-6:].mean()]
    )
    assert_allclose(result["methods"]["normal"]["var"]["value"], stats.norm.ppf(0.99, *stats.norm.fit(losses)))
    ewma = result["methods"]["ewma"]["var"]
    assert_allclose(ewma["value"], stats.norm.ppf(0.99) * np.sqrt((losses**2).ewm(alpha=0.06).mean().iloc[-1]))
    assert ewma["stderr"] is None
    normal, pivot = result["methods"]["normal"]["var"], stats.nct(599, 600**0.5 * stats.norm.ppf(0.99))
    assert_allclose(normal["interval"], losses.mean() + stats.sem(losses) * pivot.ppf([0.025, 0.975]), 1e-5)
    assert "r*" in normal["interval_method"]


def test_the_interval_can_be_chosen(run, prices, capsys):
    var = run("estimate", prices, "--method", "normal", "--interval", "delta")["var"]
    assert_allclose(var["interval"], stats.norm(var["value"], var["stderr"]).interval(0.95))
    assert main(["estimate", str(prices), "--interval", "profile"]) == 1
    assert "fits a likelihood" in capsys.readouterr().err


@pytest.mark.simulation
def test_garch_forecast_matches_arch(run, prices, losses):
    fit = arch_model(100 * losses, dist="t").fit(disp="off", backcast=1e4 * losses.var())
    expected = fit.params["mu"] + np.sqrt(fit.forecast().variance.iloc[-1, 0]) * fit.model.distribution.ppf(
        0.99, [fit.params["nu"]]
    )
    var = run("estimate", prices, "--method", "garch-t")["var"]
    assert_allclose(100 * var["value"], expected, 2e-3)
    assert 0.02 < var["stderr"] / var["value"] < 0.3


# A model and an ending are independent of each other, so each need appear only once.
CROSSED = {name for name in METHODS if name.startswith(("gjr-", "egarch", "aparch"))} - {"egarch-fhs", "aparch-fhs"}


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", sorted(set(METHODS) - CROSSED - {"empirical", "normal", "ewma", "garch-t"}))
def test_every_method_estimates_a_plausible_risk(method, run, prices, losses):
    result = run("estimate", prices, "--method", method)
    assert (
        result["var"]["ok"] and 1.2 * losses.std() < result["var"]["value"] < result["es"]["value"] < 6 * losses.std()
    )
    assert result["var"]["stderr"] > 0


def test_backtest_compares_and_writes(run, prices, losses, tmp_path, capsys):
    arguments = ["backtest", prices, "--level", "0.95", "--window", "100", "--method", "empirical", "--method", "ewma"]
    arguments += ["--pvalues", "asymptotic"]
    result = run(*arguments, "--out", tmp_path / "out")
    var = losses.rolling(100).quantile(0.95, "lower").shift()
    assert (result["observations"], result["exceedances"]) == (500, (losses > var).sum())
    assert 0 < result["methods"]["ewma"]["diebold_mariano"]["pvalue"] < 1
    header, *rows = csv.reader((tmp_path / "out" / "forecasts.csv").read_text().splitlines())
    assert header[:3] == ["date", "'=Close loss", "empirical var"]
    assert_allclose([float(row[2]) for row in rows[100:]], var[100:])
    assert (tmp_path / "out" / "backtest.png").read_bytes().startswith(b"\x89PNG")
    assert main(list(map(str, arguments))) == 0
    text = capsys.readouterr().out
    assert "Side by side" in text and "newest first" in text and "Kupiec" in text


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.sources = "", set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]


@pytest.mark.exhaustive
def test_the_report_is_one_file_in_which_names_stay_text(run, prices, tmp_path):
    name, path = "終値 <script>&amp; שער", tmp_path / "价格 <i>.csv"
    path.write_text(prices.read_text().replace("=Close", name) + "1998-12-31,-999\n", encoding="utf-8")
    methods = ["--method", "empirical", "--method", "ewma"]
    result = run(
        "backtest", path, "--kind", "prices", "--level", "0.95", "--window", "100", *methods, "--out", tmp_path
    )
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "i", "link"}
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 2
    assert len(result["warnings"]) == 1 and result["pvalues"] == "exact"
    count = f"exceeded VaR on {result['exceedances']} of 500 days"
    for part in (
        name,
        f"jaxrisk backtest '{path}' --kind",
        result["warnings"][0],
        count,
        "Side by side",
        risk.__version__,
    ):
        assert part in page.text
    assert max(method["confidence_set_pvalue"] for method in result["methods"].values()) == 1


@pytest.mark.exhaustive
def test_backtest_over_several_days_with_refits(run, prices, losses):
    flags = ["--mean", "ar1", "--horizon", "5", "--refit", "50", "--window", "300", "--pvalues", "asymptotic"]
    result = run("backtest", prices, "--method", "egarch-fhs", "--level", "0.9", *flags)
    estimator = risk.Filtered(risk.VaR(0.9), risk.Egarch(mean="ar1"), horizon=5)
    var = risk.rolling(estimator, losses, 300, refit=50, key=jax.random.key(0), stderr=False).value
    assert (result["observations"], result["exceedances"]) == (296, (losses.rolling(5).sum().shift(-4) > var).sum())


@pytest.mark.parametrize(
    "arguments, code, message",
    [
        (["estimate", "missing.csv"], 1, "missing.csv"),
        (["estimate", "{}", "--level", "99"], 1, "0.99"),
        (["estimate", "{}", "--method", "magic"], 2, "garch-t"),
        (["backtest", "{}", "--window", "900"], 1, "window"),
        (["estimate", "{}", "--horizon", "10"], 1, "volatility"),
        (["backtest", "{}", "--horizon", "10"], 1, "volatility"),
        (["estimate", "{}", "--mean", "ar1", "--method", "ewma"], 1, "--mean"),
        (["reproduce", "mcmc-var", "--data", "nowhere"], 1, "FRED"),
        (["estimate", "{}", "--where", "AAA"], 2, "NAME=VALUE"),
        (["estimate", "{}", "--table", "0"], 2, "from 1"),
        ([], 2, "--help"),
    ],
)
def test_errors_are_one_line(arguments, code, message, prices, capsys):
    assert main([argument.format(prices) for argument in arguments]) == code
    out, err = capsys.readouterr()
    assert not out and err.count("\n") == 1 and message in err


def test_the_released_flags_and_json_keys_remain(run, prices, capsys):
    shared = "--json --seed --cache --no-cache"
    reading = "--column --kind --level --method --tail --decay --block --resamples --bootstrap-block --date-order "
    reading += "--decimal --repeated --delimiter --encoding --sheet"
    for command, flags in (
        ("estimate", f"{shared} {reading} --horizon"),
        ("backtest", f"{shared} {reading} --window --out"),
        ("reproduce", f"{shared} --data --out"),
    ):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags.split()) <= set(capsys.readouterr().out.split())
    estimate, backtest = (
        run("estimate", prices),
        run("backtest", prices, "--level", "0.95", "--window", "100", "--pvalues", "asymptotic"),
    )
    for found, keys in (
        (estimate, "observations level horizon method var es methods input"),
        (estimate["var"], "value stderr interval ok reason"),
        (estimate["input"], "file column kind kind_from start end order rows rows_skipped lines_ignored"),
        (backtest, "method window methods input files diebold_mariano observations exceedances kupiec traffic_light"),
        (backtest["kupiec"], "statistic pvalue reject reason"),
    ):
        assert set(keys.split()) <= set(found)


def test_the_reading_flags_and_the_list_of_warnings(run, prices, losses, tmp_path, capsys):
    levels = np.r_[0, np.cumsum(losses)]
    lines = [f"{name},{level}" for name in "AB" for level in (*levels, -7, -999)]
    (tmp_path / "long.csv").write_text("\n".join(["x", "1", "2", "3", "4", "", "symbol,x", *lines]))
    flags = ["--table", "2", "--where", "symbol=B", "--missing", "-7", "--kind", "levels", "--short", "--json"]
    assert main(["estimate", str(tmp_path / "long.csv"), *flags]) == 0
    out, err = capsys.readouterr()
    result = json.loads(out)
    assert_allclose(result["var"]["value"], np.sort(losses)[593])
    assert "-999" in err and [f"jaxrisk: warning: {line}" for line in result["warnings"]] == err.splitlines()
    assert run("estimate", prices)["warnings"] == []


def test_json_is_strict():
    assert json.loads(strict_json({"x": np.array([np.nan, np.inf, -np.inf])})) == {"x": [None, "Infinity", "-Infinity"]}


def test_missing_extras_are_named(prices):
    script = """
import sys
sys.modules["pandas"] = sys.modules["matplotlib"] = None
from jaxrisk.cli.main import main
main(sys.argv[1:])
main(["reproduce", "--out", "."])
"""
    errors = subprocess.run(
        [sys.executable, "-c", script, "estimate", prices], capture_output=True, text=True, check=True
    ).stderr.splitlines()
    assert len(errors) == 2 and "[data]" in errors[0] and "[plot]" in errors[1]


def verdicts(paper):
    return [row["agree"] for row in paper["claims"]["rows"]]


@pytest.mark.simulation
def test_exponential_gamma(run, tmp_path):
    paper = run("reproduce", "exponential-gamma", "--out", tmp_path)["exponential-gamma"]
    printed, exact, ours = (
        pd.DataFrame(paper["table_1"]["rows"]).iloc[:, 3:].to_numpy().reshape(10, 3, 4).swapaxes(0, 1)
    )
    assert_allclose(
        exact[[0, 4, 7]],
        [[10.3086, 2.1984, 8.6591, 2.8955], [2.5285, 0.6867, 1.7318, 0.5791], [3.4309, 0.3466, 3.2267, 0.4711]],
        atol=5e-5,
    )
    error = exact[:, [1, 1, 3, 3]] / 100  # the RMSE over √10,000 bounds the error of both statistics
    assert np.all(np.abs(ours - exact) < 4 * error) and np.argwhere(np.abs(printed - exact) > 4 * error).tolist() == [
        [4, 3]
    ]
    assert verdicts(paper) == ["mostly", "mostly", "yes"]
    assert paper["limit"]["rows"][-1]["KS"] < 0.05 and (tmp_path / "exponential-gamma.png").exists()


@pytest.mark.simulation
def test_gumbel_entropic(run, tmp_path):
    paper = run("reproduce", "gumbel-entropic", "--out", tmp_path)["gumbel-entropic"]
    theory = pd.DataFrame(paper["theory"]["rows"])
    assert_allclose(theory["limit"][1:], [0.241932, -1.274149, -1.162123, -1], atol=1e-6)
    assert_allclose(
        [*theory["CBC"][[0, 4]], *theory["C scale"][[1, 3]]], [7.710581, 5.133633, 0.796613, 0.5], atol=1e-6
    )
    assert verdicts(paper) == ["yes", "no", "no", "no"]
    last = {row["statistic"]: row for row in paper["normality"]["rows"]}
    assert (
        abs(last["Q"]["mean"] + 3.12) < 4 / np.sqrt(4000)
        and last["X"]["KS"] < 0.04
        and len(list(tmp_path.glob("*.png"))) == 2
    )


@pytest.mark.simulation
def test_mcmc_var_on_fred_rates(run, data_folder, tmp_path):
    paper = run("reproduce", "mcmc-var", "--data", data_folder, "--out", tmp_path)["mcmc-var"]
    table = pd.DataFrame(paper["table_4"]["rows"]).set_index("model")
    assert paper["value"]["rows"][0]["ours"] == "952.021" and table["not ok"].sum() == 0
    assert table.loc["EWMA(0.94)", ["100 days", "255 days", "510 days"]].tolist() == [4, 13, 24]
    # A 95% quantile of 5,000 scenarios is uncertain by 0.03 standard deviations, which is 0.018 here.
    assert_allclose(table.loc[["Monte Carlo", "MCMC, normal"], "first VaR"], [1.040, 1.065], atol=4 * 0.018)
    assert verdicts(paper) == ["yes", "no", "yes", "no"]
    assert table["Kupiec p"].min() > 0.05 and len(list(tmp_path.glob("*.png"))) == 2


def test_mcmc_var_says_when_it_simulates(key):
    from jaxrisk.cli.reproduce import _first_screen
    from jaxrisk.papers.mcmc_var import _claims, _history
    from jaxrisk.papers.result import Reproduction

    rates, source = _history(key, None)
    assert rates.shape == (610, 3) and "SIMULATED" in source and "DTB6, DTB1YR, DGS2" in source
    assert_allclose(rates[99], [0.0511, 0.0525, 0.0603])
    row = {"first VaR": 5.9, "pinball": 1.0, "510 days": 25, "Kupiec p": 0.9, "DM p": 0.5}
    paper = Reproduction("", {"claims": _claims(952.021, row, row, False)}, {}, source)
    first, table = _first_screen({"mcmc-var": paper})
    assert first == source and table.count("cannot tell") == 4


@pytest.mark.simulation
def test_g_cvar(run, tmp_path):
    paper = run("reproduce", "g-cvar", "--out", tmp_path)["g-cvar"]
    for row in paper["property_1"]["rows"][:3]:
        assert abs(row["G-heat"] - row["normal at high" if row["shape"] == "convex" else "normal at low"]) < 1e-4
    assert [row["subadditivity"] for row in paper["axioms"]["rows"]] == ["fails", "none found", "fails"]
    assert verdicts(paper) == ["yes", "no", "yes"] and (tmp_path / "g-cvar.png").exists()


def test_the_backtest_says_when_its_levels_are_too_fine():
    from jaxrisk.cli.backtest import _scheme

    options, days = (
        argparse.Namespace(window=250, refit=1, horizon=1, pvalues="exact", level=0.99),
        pd.Series([1.0, 2.0]),
    )
    forecasts = {"coarse": {"var": days, "0.995": days}, "fine": {"var": days, "0.995": days + 1}}
    assert "too short for coarse to tell" in _scheme(options, [0.995], forecasts)
