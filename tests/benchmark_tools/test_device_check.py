"""`python -m benchmarks.device`, on small works."""

import json
import subprocess
import sys

import numpy as np
import pytest

from benchmarks.device import draws
from benchmarks.device.__main__ import largest_difference
from benchmarks.device.report import failures
from benchmarks.harness import ROOT


def test_a_difference_is_relative_and_a_nan_must_match():
    expected = np.array([0.0, 2, 2, 100, np.nan, np.inf])
    assert largest_difference(expected, expected) == 0
    assert largest_difference(expected + [0.1, 0, 0, 1, 0, 0], expected) == pytest.approx(0.05)
    assert largest_difference(np.nan_to_num(expected), expected) == np.inf


def test_other_draws_other_results_and_errors_are_failures():
    works = {"near": {"tolerance": 1, "difference": 1e-9}, "far": {"tolerance": 1, "difference": 1e-7}}
    device, host = {"changed_draws": ["gamma"], "works": works}, {"changed_draws": [], "works": {"big": {"error": "?"}}}
    found = failures(device, host, "float64")
    assert [word in text for word, text in zip(("gamma", "big", "far"), found, strict=True)] == [True] * 3


@pytest.mark.exhaustive
def test_the_draws_are_the_released_ones(precision):
    assert draws.changed(precision.__name__) == []


@pytest.mark.exhaustive
def test_the_command_writes_its_report(tmp_path):
    options = ["--only", "gumbel", "--only", "gev", "--share", "0.001", "--json", tmp_path / "report.json"]
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.device", *options], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0 and "| 200 GEV fits of 100 |" in done.stdout, done.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["failures"] == [] and report["device"]["works"]["gumbel"]["plain"]["warm"] > 0
