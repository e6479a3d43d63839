"""The commands' arguments."""

import argparse
from pathlib import Path
from typing import NoReturn

from jaxrisk.backtests.pvalues import PVALUES
from jaxrisk.cli.methods import METHOD_NAMES, METHODS
from jaxrisk.cli.reproduce import PAPERS
from jaxrisk.core.version import __version__
from jaxrisk.inference.intervals.likelihood_interval import INTERVALS
from jaxrisk.io.options import DECIMALS, KINDS, ORDERS, REPEATS, positions_in
from jaxrisk.timeseries.recursion import MEANS


class UsageError(ValueError):
    """Wrong arguments, as opposed to a failure while running."""


class _Parser(argparse.ArgumentParser):
    """Raises instead of exiting, so that `main` reports every error in the same way."""

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see {self.prog} --help")


def _character(text: str) -> str:
    if text in ("tab", r"\t"):
        text = "\t"
    if len(text) != 1:
        raise argparse.ArgumentTypeError("must be one character, or 'tab'")
    return text


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError("must be a whole number from 0 to 2^63 - 1")
    return int(text)


def _table(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError("must be a whole number from 1")
    return int(text)


def _condition(text: str) -> str:
    if text.find("=") < 1:
        raise argparse.ArgumentTypeError("must be written NAME=VALUE")
    return text


def _weights(text: str) -> dict[str, float]:
    try:
        return positions_in(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error).removeprefix("--weights ")) from None


def _add_file_and_method(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", type=Path, help="CSV, xlsx, xls or Parquet, also in zip or gzip, up to 100 MB")
    command.add_argument(
        "--column", metavar="NAME", help="a name or a position from 1 (default: the only one, or the close)"
    )
    command.add_argument(
        "--kind", choices=KINDS, help="what the column holds (default: by its name, or prices if it wanders)"
    )
    command.add_argument("--short", action="store_true", help="the position is short, so a rise is a loss")
    command.add_argument(
        "--weights",
        type=_weights,
        metavar="NAME=0.6,NAME=0.4",
        help="a portfolio of these columns, or of these symbols of a long table",
    )
    command.add_argument("--level", type=float, default=0.99, help="the confidence (default: 0.99)")
    command.add_argument(
        "--method",
        action="append",
        choices=METHODS,
        metavar="NAME",
        help=f"repeat it to compare several (default: empirical): {METHOD_NAMES}",
    )


def _add_method_options(command: argparse.ArgumentParser) -> None:
    tuning = command.add_argument_group("options of some methods")
    tuning.add_argument(
        "--tail",
        type=float,
        default=0.1,
        help="pot, bootstrap-tail: the share of losses above the threshold (default: 0.1)",
    )
    tuning.add_argument("--decay", type=float, default=0.94, help="ewma: the weight of the day before (default: 0.94)")
    tuning.add_argument(
        "--horizon", type=int, default=1, help="days ahead, for the methods with a volatility model (default: 1)"
    )
    tuning.add_argument(
        "--mean", choices=MEANS, default="constant", help="that of a fitted volatility model (default: constant)"
    )
    tuning.add_argument("--block", type=int, help="g-var: days in a block (default: chosen from the data)")
    tuning.add_argument("--resamples", type=int, default=1000, help="bootstrap: how many (default: 1000)")
    tuning.add_argument("--bootstrap-block", type=int, default=1, help="bootstrap: days drawn together (default: 1)")


def _add_layout_options(command: argparse.ArgumentParser) -> None:
    layout = command.add_argument_group("options for a file that is ambiguous")
    layout.add_argument("--table", type=_table, metavar="N", help="which of the file's tables (default: the first)")
    layout.add_argument(
        "--where", type=_condition, action="append", metavar="NAME=VALUE", help="keep only these rows; may be repeated"
    )
    layout.add_argument(
        "--missing",
        action="append",
        metavar="CODE",
        help="a further code for a missing value; may be repeated; 'none' keeps -999 and its like as values",
    )
    layout.add_argument("--date-order", choices=ORDERS, help="the order of year, month and day")
    layout.add_argument("--decimal", choices=DECIMALS, metavar="MARK", help="the decimal mark, . or ,")
    layout.add_argument("--repeated", choices=REPEATS, help="which rows of a repeated date to keep")
    layout.add_argument("--delimiter", type=_character, help="the character between cells, or 'tab'")
    layout.add_argument("--encoding", help="such as utf-16, cp1252 or gbk")
    layout.add_argument("--sheet", help="the workbook's sheet, or the file in a zip archive")


def parser() -> argparse.ArgumentParser:
    main = _Parser(
        prog="jaxrisk", description="Estimate and backtest risk measures. Losses are positive.", allow_abbrev=False
    )
    main.add_argument("--version", action="version", version=f"jaxrisk {__version__}")
    commands = main.add_subparsers(dest="command", required=True)

    def add_command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    estimate = add_command("estimate", "estimate VaR and ES from a file, with standard errors")
    backtest = add_command("backtest", "forecast each day of a file from the days before, and test the forecasts")
    reproduce = add_command("reproduce", "reproduce the four papers, or one of them")
    for command in (estimate, backtest):
        _add_file_and_method(command)
        _add_method_options(command)
        _add_layout_options(command)
    estimate.add_argument(
        "--interval",
        choices=INTERVALS,
        default="best",
        help="for the methods that fit a likelihood (default: best, the first of the others that applies)",
    )
    backtest.add_argument("--window", type=int, default=250, help="the days that each forecast uses (default: 250)")
    backtest.add_argument("--refit", type=int, default=1, metavar="DAYS", help="from one fit to the next (default: 1)")
    backtest.add_argument(
        "--pvalues", choices=PVALUES, default="exact", help="for this number of days, or a long series (default: exact)"
    )
    reproduce.add_argument("paper", nargs="?", choices=PAPERS)
    reproduce.add_argument(
        "--data", type=Path, metavar="DIR", help="a folder with FRED's DTB6.csv, DTB1YR.csv and DGS2.csv"
    )
    backtest.add_argument(
        "--out", type=Path, metavar="DIR", help="write report.html, backtest.png and forecasts.csv here"
    )
    reproduce.add_argument("--out", type=Path, metavar="DIR", help="write the figures here")
    for command in (estimate, backtest, reproduce):
        command.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
        command.add_argument("--seed", type=_seed, default=0, help="for everything random (default: 0)")
        cache = command.add_mutually_exclusive_group()
        cache.add_argument(
            "--cache", type=Path, metavar="DIR", help="keep compiled programs here (default: in your cache folder)"
        )
        cache.add_argument("--no-cache", action="store_true", help="neither read nor keep compiled programs")
    return main
