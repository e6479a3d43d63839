"""The manual's pages and notebooks: their links, their examples and what is stored of them."""

import ast
import doctest
import inspect
import json
import re
import shlex

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from refresh import NOTEBOOKS, PAGES, ROOT, run_notebook

import jaxrisk as risk
from jaxrisk.cli.main import main

COMMANDS = [
    line for page in PAGES for line in re.findall(r"^jaxrisk (.+)", "".join(page.read_text().split("```")[1::2]), re.M)
]


@pytest.fixture
def among_files(tmp_path, monkeypatch):
    """The files that the manual's examples name."""
    from arch.data import nasdaq, sp500

    prices = sp500.load()[-700:]
    prices.to_csv(tmp_path / "prices.csv")
    both = {"AAA": prices["Close"], "BBB": nasdaq.load()["Close"][-700:]}
    pd.concat(both, names=["symbol"]).to_csv(tmp_path / "panel.csv")
    pd.DataFrame({"2 Yr": both["AAA"] / 1000, "10 Yr": both["BBB"] / 2000}).to_excel(tmp_path / "yields.xlsx")
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_no_example_escapes_the_tests(page):
    for target in re.findall(r"\]\(([^)#]+)", "".join(page.read_text().split("```")[::2])):
        assert (page.parent / target).exists()
    assert set(re.findall(r"^```(\w+)", page.read_text(), re.MULTILINE)) <= {"pycon", "sh"}


def in_its_part(page):
    computes_much = "replications=" in page.read_text()
    return pytest.param(page, marks=pytest.mark.simulation if computes_much else pytest.mark.exhaustive, id=page.name)


@pytest.mark.parametrize("page", [in_its_part(page) for page in PAGES if ">>>" in page.read_text()])
def test_examples_in_the_manual(page, float32, among_files):
    assert doctest.testfile(str(page), module_relative=False, encoding="utf-8").failed == 0


@pytest.mark.exhaustive
@pytest.mark.parametrize("command", COMMANDS)
def test_commands_in_the_manual(command, among_files):
    assert main(shlex.split(command)) == 0


def test_the_calls_for_newcomers_exist():
    cells = re.findall(r"`(risk\.[^`]+)`", (ROOT / "docs" / "coming-from.md").read_text())
    calls = [node for cell in cells for node in ast.walk(ast.parse(cell)) if isinstance(node, ast.Call)]
    own = [call for call in calls if re.fullmatch(r"risk[.\w]+", ast.unparse(call.func))]
    assert len(own) > 20
    for call in own:
        target = eval(ast.unparse(call.func), {"risk": risk})
        inspect.signature(target).bind(*call.args, **{keyword.arg: None for keyword in call.keywords})


def outputs_of(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", ())]


def is_clean_and_drawn(notebook):
    outputs = outputs_of(notebook)
    is_clean = not any(output.get("name") == "stderr" or output["output_type"] == "error" for output in outputs)
    return is_clean and any("image/png" in output.get("data", ()) for output in outputs)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_results(path):
    notebook = json.loads(path.read_text())
    first, *_, last = notebook["cells"]
    counts = [cell["execution_count"] for cell in notebook["cells"] if cell["cell_type"] == "code"]
    assert counts == list(range(1, len(counts) + 1)) and is_clean_and_drawn(notebook)
    assert first["source"][0].strip().endswith("?") and last["source"][0].startswith("## Answer")
    assert path.stat().st_size < 250_000


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch, request):
    if "JAXRISK_DATA" in path.read_text():
        request.getfixturevalue("data_folder")
    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    assert is_clean_and_drawn(run_notebook(path, tmp_path))
