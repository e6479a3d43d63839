"""The API reference, made from the public signatures. Run this file to rewrite docs/api.md."""

import inspect
from pathlib import Path

import jaxrisk

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
SECTIONS = {
    "laws": "Laws",
    "measures": "Measures",
    "estimators": "Estimators",
    "inference": "Bayesian models",
    "mcmc": "MCMC",
    "market": "Markets and portfolios",
    "studies": "Studies",
    "backtests": "Backtests",
    "plots": "Plots",
}
INTRODUCTION = """# API

Public is what `jaxrisk`, `jaxrisk.factors` and `jaxrisk.plots` export, and nothing else. `help(name)` gives each one's
formula, shapes and an example. `CVaR` is `ES`. Every law has the methods of `Law`.

- A measure is called as `measure(losses, *, weights=None, axis=0, nan_policy='propagate')`, on a law or a sample.
- An estimator is called as `estimator(sample, key=None, *, stderr=True, nan_policy='propagate')`.
"""


def public_objects():
    for module, prefix in ((jaxrisk, ""), (jaxrisk.factors, "factors."), (jaxrisk.plots, "plots.")):
        yield from (
            (prefix + name, getattr(module, name))
            for name in module.__all__
            if name not in ("factors", "plots", "CVaR")
        )


def signature(target):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(target).parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def rows(name, target):
    def row(label, documented):
        return f"| `{label}` | {inspect.getdoc(documented).splitlines()[0].replace('|', '∣')} |"

    yield row(name if target is jaxrisk.Study else name + signature(target), target)
    inherited = dir(jaxrisk.Law) if inspect.isclass(target) and jaxrisk.Law in target.__mro__[1:] else ()
    for member in dir(target) if inspect.isclass(target) else ():
        value = getattr(target, member)
        if (
            not member.startswith("_")
            and member not in inherited
            and (callable(value) or isinstance(value, property))
            and inspect.getdoc(value)
        ):
            yield row(f"{name}.{member}{signature(value) if callable(value) else ''}", value)


def reference():
    parts = [INTRODUCTION]
    for folder, title in SECTIONS.items():
        lines = [
            row
            for name, target in public_objects()
            if target.__module__.split(".")[1] == folder
            for row in rows(name, target)
        ]
        parts.append("\n".join([f"## {title}\n", "| name | summary |", "|---|---|", *lines, ""]))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(reference())
