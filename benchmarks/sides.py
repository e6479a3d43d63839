"""How often the truth lies above and below each 95% interval of a fitted family."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from benchmarks.coverage import laws
from benchmarks.harness import publish

SIZES, REPLICATIONS, METHODS = (50, 200), 10_000, ("delta", "profile", "rstar")
MEASURES = {"VaR": risk.VaR(0.99), "ES": risk.ES(0.99)}


def _further_laws() -> dict[str, risk.Law]:
    return {
        "StudentT(30)": risk.StudentT(30.0),
        "Weibull(0.8)": risk.Weibull(0.8),
        "InverseGaussian(1, 2)": risk.InverseGaussian(1.0, 2.0),
        "Poisson(4)": risk.Poisson(4.0),
        "NegativeBinomial(3, 2)": risk.NegativeBinomial(3.0, 2.0),
        "SkewStudentT(5, 0.3)": risk.SkewStudentT(5.0, 0.3),
        "Burr(2, 2)": risk.Burr(2.0, 2.0),
    }


def _both(law: risk.Law) -> jax.Array:
    return jnp.stack([measure(law) for measure in MEASURES.values()])


def _cell(above: float, below: float, judged: bool) -> str:
    texts = (
        f"**{miss:.1f}**" if judged and abs(round(miss, 1) - 2.5) > 1 else f"{miss:.1f}" for miss in (above, below)
    )
    return " / ".join(texts)


def _rows(
    name: str, law: risk.Law, build: Callable[..., Any], sizes: tuple[int, ...], key: jax.Array
) -> list[list[Any]]:
    """The smaller samples are filled up with NaN, so that all sizes share a program."""
    rows, truth = [], np.asarray(_both(law))
    for n in sizes:
        x = np.array(law.sample(jax.random.fold_in(key, n), (max(sizes) + 1, REPLICATIONS)))
        x[n:] = np.nan
        cells = []
        for method in METHODS:
            if law.is_count and method == "rstar":
                cells.append(["-", "-"])
                continue
            found = build(interval=method)(x, nan_policy="omit")
            parts = [(part.ok, *part.interval()) for part in (found.values() if isinstance(found, dict) else [found])]
            ok, low, high = (np.column_stack(arrays) for arrays in zip(*parts, strict=True))
            above, below = (100 * (miss & ok).sum(0) / ok.sum(0) for miss in (truth > high, truth < low))
            cells.append([_cell(*pair, method == "rstar") for pair in zip(above, below, strict=True)])
        rows.append([name, f"{n:,}", *np.transpose(cells).ravel(), f"{100 * ok.mean(0).min():.1f}"])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    return rows


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    key, table = jax.random.key(2), []
    for i, (name, law) in enumerate((laws() | _further_laws()).items()):
        measures = MEASURES if law.is_count else _both  # only a VaR that is known as one gets whole ends
        build = functools.partial(risk.PlugIn, measures, type(law))
        table += _rows(name, law, build, SIZES, jax.random.fold_in(key, i))
    peaks = functools.partial(risk.PeaksOverThreshold, MEASURES, tail=0.1)
    table += _rows("peaks: the top tenth of GPD(0.1)", risk.GPD(0.0, 1.0, 0.1), peaks, (500, 2000), key)
    header = [f"{measure}, {method.replace('rstar', 'r*')}" for measure in ("VaR", "ES") for method in METHODS]
    publish("coverage.md", "sides", ["law", "n", *header, "usable"], table, True)
