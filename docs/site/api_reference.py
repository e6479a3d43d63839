"""The list of public signatures, and the bibliography. Run this file to rewrite both pages."""

import inspect
import re
from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk
from jaxrisk.fitting.comparison import Comparison
from jaxrisk.fitting.nested import LikelihoodRatio
from jaxrisk.studies.rejections import Power

PAGE, BIBLIOGRAPHY = (Path(__file__).parent.parent / name for name in ("api.md", "bibliography.md"))
SECTIONS = {
    "laws": "Laws",
    "measures": "Measures",
    "estimators": "Estimators",
    "fitting": "Fits",
    "inference": "Bayesian models",
    "mcmc": "MCMC",
    "timeseries": "Volatility",
    "processes": "Processes",
    "factors": "Factor models",
    "portfolios": "Portfolios",
    "sampling": "Monte Carlo",
    "studies": "Studies",
    "backtests": "Backtests",
    "io": "Files",
    "plots": "Plots",
    "compilation": "Compilation",
}
FOLDERS = {
    "block_maxima": "estimators",
    "drawdown": "portfolios",
    "Estimate": "estimators",
    "Fit": "fitting",
    "Sample": "estimators",
    "Process": "processes",
    "GarchProcess": "processes",
}
BASES = (jaxrisk.Law, jaxrisk.Measure, jaxrisk.Estimator, jaxrisk.Volatility, jaxrisk.Process)
INTRODUCTION = """# API

Public is what `jaxrisk`, `jaxrisk.factors`, `jaxrisk.plots` and `jaxrisk.typing` export, and nothing else.
`help(name)` gives each one's formula, shapes and an example. `CVaR` is `ES`. Every law has the methods of `Law`,
and so for the other base classes.

- A measure is called as
  `measure(losses, *, weights=None, likelihood_ratios=None, axis=0, nan_policy='propagate', keep_names=False)`.
- An estimator is called as
  `estimator(sample, key=None, *, stderr=True, nan_policy='propagate', weights=None, likelihood_ratios=None)`.
"""
CAPABILITIES = """Each has a general default, which [a subclass](extending.md) may replace with a faster one.
A lane is one entry of a batch, such as one replication.
"""
TYPES = """`jaxrisk.typing` names what your code receives, for annotations and `isinstance`.
Only the library makes these objects.
"""
CITED_IN_PAGES = (
    "Belzile and Davison (2020), Improved inference on risk measures for univariate extremes, arXiv 2007.10780.",
    "Dufour (2006), Monte Carlo tests with nuisance parameters.",
    "Simes (1986), An improved Bonferroni procedure for multiple tests of significance.",
    "Yan and Yan, Parameter estimation of entropic risk measure based on the Gumbel distribution and asymptotic "
    "behaviors.",
)


def public_objects():
    for module, prefix in ((jaxrisk, ""), (jaxrisk.factors, "factors."), (jaxrisk.plots, "plots.")):
        yield from (
            (prefix + name, getattr(module, name))
            for name in module.__all__
            if name not in ("factors", "plots", "CVaR")
        )


def folder_of(name, target):
    return FOLDERS.get(name, target.__module__.split(".")[1])


def in_section(folder):
    return [item for item in public_objects() if folder_of(*item) == folder]


def page_name(name, target):
    """No two differ in case alone, which some file systems ignore."""
    return f"{'class' if inspect.isclass(target) else 'function'}-{name}"


def signature(target):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(target).parameters.values() if p.name != "self"
    ]
    return str(inspect.Signature(parameters))


def row(label, documented):
    return f"| `{label}` | {inspect.getdoc(documented).splitlines()[0].replace('|', '∣')} |"


def is_documented(target, member):
    """`inspect.getdoc` would lend a property the text of a number that it overrides."""
    values = (getattr(base, member, None) for base in target.__mro__)
    return any(
        (callable(value) or isinstance(value, property)) and value.__doc__ and not inspect.isclass(value)
        for value in values
    )


def members(target, capabilities):
    """The rows of its documented methods and properties: either its capabilities, or all the others."""
    for member in dir(target) if inspect.isclass(target) else ():
        value = getattr(target, member)
        is_capability = any(hasattr(getattr(base, member, None), "is_capability") for base in target.__mro__)
        inherited = member != "fit" and any(member in dir(base) for base in BASES if base in target.__mro__[1:])
        documented = is_documented(target, member)
        if not member.startswith("_") and not inherited and documented and is_capability == capabilities:
            yield f"{member}{signature(value) if callable(value) else ''}", value


def rows(name, target):
    yield row(
        name
        if target in (jaxrisk.Study, jaxrisk.Fit, jaxrisk.Measure, jaxrisk.Estimator, jaxrisk.Process)
        else name + signature(target),
        target,
    )
    yield from (row(f"{name}.{label}", value) for label, value in members(target, False))


def results():
    """One of each kind of result. Those of estimators are traced, not computed."""
    risk, key, var = jaxrisk, jax.random.key(0), jaxrisk.VaR(0.9)
    x, joint = np.sin(np.arange(100.0)) + 2, risk.MultivariateNormal(0.0, [[1.0]])
    estimators = {
        "Empirical": risk.Empirical(var),
        "PlugIn": risk.PlugIn(var, risk.Normal, "moments"),
        "fit": lambda x, key: risk.fit(risk.Normal, x, "moments"),
        "fit, of records": lambda x, key: risk.fit(risk.Exponential, x, censored=x > 2.9),
        "fit, of a joint law": lambda x, key: risk.fit(risk.MultivariateNormal, x.reshape(50, 2)),
        "fit, of factors": lambda x, key: risk.fit(risk.factors.Historical(), x.reshape(50, 2)),
        "fit, of DCC": lambda x, key: risk.fit(risk.factors.DCC(risk.Ewma()), x.reshape(50, 2)),
        "monte_carlo": lambda x, key: risk.monte_carlo(var, jnp.sum, joint, key=key, sampling="plain"),
        "Predictive, conjugate": risk.Predictive(var, risk.NormalInverseGamma()),
        "Predictive, Bayesian": risk.Predictive(var, risk.Bayesian(risk.Normal)),
        "PeaksOverThreshold": risk.PeaksOverThreshold(var, tail=0.2),
        "PeaksOverThreshold, declustered": risk.PeaksOverThreshold(var, tail=0.2, decluster=1),
        "PeaksOverThreshold, Bayesian": risk.PeaksOverThreshold(var, tail=0.2, model=risk.Bayesian(risk.GPD)),
        "Filtered": risk.Filtered(var, risk.Ewma()),
        "MaxMean": risk.MaxMean(var, 10),
        "Bootstrap": risk.Bootstrap(var),
        "Revalued": lambda x, key: risk.Revalued(var, jnp.sum, risk.factors.PlugInNormal())(x[:, None], key),
        "delta_method": lambda x, key: risk.delta_method(jnp.sum, x, jnp.eye(100)),
        "Volatility.fit": lambda x, key: risk.Ewma().fit(x),
        "metropolis, gibbs": lambda x, key: risk.Chains(x, x),
        "minimize_risk": lambda x, key: risk.minimize_risk(risk.ES(0.9), x.reshape(50, 2)),
    }
    yield from ((name, jax.eval_shape(lambda x, fn=fn: fn(x, key), x)) for name, fn in estimators.items())
    study = risk.replicate({"estimate": jnp.mean, "median": jnp.median}, risk.Normal(), n=2, replications=4, key=key)
    report = risk.backtest(x, 2.95, 0.9)
    yield from {
        "replicate": study,
        "Study.summary()": study.summary(),
        "Study.summary()[name]": study.summary()["estimate"],
        "Study.compare(baseline)[name]": study.compare("estimate")["median"],
        "check_axioms(...)[axiom]": risk.check_axioms(jnp.var, key=key, trials=4)["translation"],
        "likelihood_ratio": LikelihoodRatio(x, 1, x),
        "compare_families": Comparison({}, {}, {}, {}, {}, {}),
        "rolling": risk.rolling(jnp.mean, x, 10),
        "backtest": report,
        "each of its tests, and diebold_mariano": report.kupiec,
        "model_confidence_set": risk.model_confidence_set(x.reshape(50, 2), key=key, resamples=99),
        "power": Power(dict.fromkeys(("days", "count"), x), {"days": np.array(100)}, 0.05, ""),
    }.items()


def fields(result):
    names = list(result) if isinstance(result, dict) else [name for name in dir(result) if not hasattr(Mapping, name)]
    names += ["values"] * isinstance(result, jaxrisk.Study)
    return ", ".join(f"`{name}`" for name in sorted(names) if not name.startswith("_"))


def reference():
    parts = [INTRODUCTION]
    for folder, title in SECTIONS.items():
        lines = [row for name, target in in_section(folder) for row in rows(name, target)]
        parts.append("\n".join([f"## {title}\n", "| name | summary |", "|---|---|", *lines, ""]))
    lines = [row(f"{base.__name__}.{label}", value) for base in BASES for label, value in members(base, True)]
    parts.append("\n".join(["## Capabilities\n", CAPABILITIES, "| name | summary |", "|---|---|", *lines, ""]))
    lines = [f"| {name} | {fields(result)} |" for name, result in results()]
    parts.append("\n".join(["## Results\n", "| from | fields and methods |", "|---|---|", *lines, ""]))
    lines = [row(f"typing.{name}", getattr(jaxrisk.typing, name)) for name in jaxrisk.typing.__all__]
    parts.append("\n".join(["## Types\n", TYPES, "| name | summary |", "|---|---|", *lines, ""]))
    return "\n".join(parts)


def works_in(section):
    """The entries of a docstring's last section, each on one line."""
    return [" ".join(entry.split()) for entry in re.split(r"^ {4}(?! )", section, flags=re.MULTILINE) if entry.strip()]


def bibliography():
    citing = {work: [] for work in CITED_IN_PAGES}
    for name, target in public_objects():
        for work in works_in(inspect.getdoc(target).partition("\nReference:\n")[2]):
            if re.search(r"\(\d{4}\)", work):
                citing.setdefault(work.replace(", for the recursion", ""), []).append(f"`{name}`")
    rows = [f"| {work} | {', '.join(citing[work])} |" for work in sorted(citing, key=str.casefold)]
    return "\n".join(["# Bibliography\n", "| work | behind |", "|---|---|", *rows, ""])


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
    BIBLIOGRAPHY.write_text(bibliography(), "utf-8")
