import importlib
import inspect
import re
import subprocess
import sys
import types
import typing
from pathlib import Path

import api_reference
import pytest

import jaxrisk as risk

ROOT = Path(__file__).parent.parent


def test_the_public_signatures_are_the_documented_ones():
    assert api_reference.reference() == api_reference.PAGE.read_text()
    assert api_reference.bibliography() == api_reference.BIBLIOGRAPHY.read_text()
    assert risk.CVaR is risk.ES
    for called in (risk.VaR(0.9), risk.Empirical(risk.VaR(0.9))):
        assert api_reference.signature(called) in api_reference.INTRODUCTION


def test_every_public_name_has_an_example():
    assert not [name for name, target in api_reference.public_objects() if ">>>" not in inspect.getdoc(target)]


def parameters_of(target):
    """Those that a user passes: `replicate` alone makes a study, and `fit` a fit."""
    return (
        []
        if target in (risk.Study, risk.Fit)
        else [name for name in inspect.signature(target).parameters if name != "self"]
    )


def listed_methods(name, target):
    """Its methods and properties in docs/api.md, each as a function."""
    for label, value in api_reference.members(target, capabilities=False):
        yield f"{name}.{label.partition('(')[0]}", value.fget if isinstance(value, property) else value


def documented_arguments(doc):
    section = re.search(r"^Args:\n((?: {4}.*\n?)+)", doc, re.MULTILINE)
    entries = re.findall(r"^ {4}([\w*, ]+): ", section[1] if section else "", re.MULTILINE)
    return [name.lstrip("*") for entry in entries for name in entry.split(", ")]


def test_every_public_docstring_has_its_sections():
    faults = []
    for name, target in api_reference.public_objects():
        doc = inspect.cleandoc(target.__doc__)
        sections = [">>> ", "\nReference:\n", *["\nReturns:\n"] * (target is not risk.Study)]
        faults += [f"{name} lacks {section.strip()}" for section in sections if section not in doc]
        for label, callee in [(name, target), *listed_methods(name, target)]:
            wanted, found = parameters_of(callee), documented_arguments(inspect.getdoc(callee) or "")
            if sorted(found) != sorted(wanted):
                faults.append(f"{label} takes {wanted}, but its Args has {found}")
    assert not faults


def test_no_public_signature_has_a_bare_any():
    def is_bare(annotation):
        if isinstance(annotation, str):
            return "Any" in annotation.split(" | ")
        is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
        return annotation is typing.Any or (is_union and typing.Any in typing.get_args(annotation))

    bare = []
    for name, target in api_reference.public_objects():
        for label, callee in [(name, target), *listed_methods(name, target)]:
            signature = inspect.signature(callee)
            annotations = {p.name: p.annotation for p in signature.parameters.values()}
            annotations["return"] = signature.return_annotation
            bare += [f"{label}: {part}" for part, annotation in annotations.items() if is_bare(annotation)]
    assert bare == ["Chains.to_arviz: return"]  # its class depends on ArviZ's version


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


@pytest.mark.parametrize("release", ["v1", "v2"])
def test_public_names_import_from_the_modules_of_each_release(release):
    public = {name.split(".")[-1]: target for name, target in api_reference.public_objects()}
    lines = (ROOT / "tests" / "fixtures" / f"modules-{release}.txt").read_text().splitlines()
    assert len(lines) > 40
    for module, *names in map(str.split, lines):
        assert [getattr(importlib.import_module(module), name) for name in names] == [public[name] for name in names]


def test_an_old_module_is_loaded_only_when_it_is_asked_for():
    script = """
import sys, jaxrisk
assert "jaxrisk.volatility" not in sys.modules
assert jaxrisk.volatility.garch.Garch is jaxrisk.Garch and jaxrisk.laws.gev.GEV is jaxrisk.GEV
from jaxrisk.estimators.fit import fit
assert fit is jaxrisk.fit and fit.__module__ == sys.modules["jaxrisk.estimators.fit"].__spec__.name
assert not hasattr(jaxrisk, "no_such_module")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_class_that_a_public_function_returns_has_a_public_name():
    exported = [getattr(module, name) for module in (risk, risk.typing) for name in module.__all__]
    returned = [inspect.signature(target).return_annotation for target in exported if inspect.isfunction(target)]
    ours = [cls for cls in returned if inspect.isclass(cls) and cls.__module__.startswith("jaxrisk")]
    assert len(ours) > 8 and [cls for cls in ours if cls not in exported] == []


def test_the_citation_has_this_version():
    assert f"\nversion: {risk.__version__}\n" in (ROOT / "CITATION.cff").read_text()
