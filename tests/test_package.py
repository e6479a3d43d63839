import doctest
import importlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import api_reference
import pytest

import jaxrisk as risk

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_public_signatures_are_the_documented_ones():
    assert api_reference.reference() == api_reference.PAGE.read_text()
    assert risk.CVaR is risk.ES
    for called in (risk.VaR(0.9), risk.Empirical(risk.VaR(0.9))):
        assert api_reference.signature(called) in api_reference.INTRODUCTION


def test_every_public_name_has_an_example():
    assert not [name for name, target in api_reference.public_objects() if ">>>" not in inspect.getdoc(target)]


def test_importing_loads_no_extra_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxrisk
jaxrisk.Empirical(jaxrisk.ES(0.9))(range(50))
assert jax.config.values == before
assert not {"pandas", "matplotlib", "charset_normalizer", "openpyxl"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()


@pytest.mark.exhaustive
@pytest.mark.parametrize("page", [page for page in PAGES if ">>>" in page.read_text()], ids=lambda page: page.name)
def test_examples_in_the_manual(page, float32):
    assert doctest.testfile(str(page), module_relative=False, encoding="utf-8").failed == 0


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    notebook = nbclient.execute(nbformat.read(path, 4), cwd=tmp_path)
    assert any("image/png" in output.get("data", ()) for cell in notebook.cells for output in cell.get("outputs", ()))


def test_public_names_import_from_the_modules_of_the_first_release():
    public = {name.split(".")[-1]: target for name, target in api_reference.public_objects()}
    lines = (ROOT / "tests" / "fixtures" / "modules-v1.txt").read_text().splitlines()
    assert len(lines) > 40
    for module, *names in map(str.split, lines):
        assert [getattr(importlib.import_module(module), name) for name in names] == [public[name] for name in names]
