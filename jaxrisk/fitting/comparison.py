"""The comparison of several families on one sample, by AIC and by a goodness-of-fit test of the upper tail.

The test's p-value comes from a parametric bootstrap that fits each simulated sample anew, and so allows for the
estimated parameters.

Stute, González Manteiga and Presedo Quindimil (1993), Bootstrap based goodness-of-fit tests.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.extras import require
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import Data, Number
from jaxrisk.data.inputs import as_key, as_sample, as_size, one_of
from jaxrisk.fitting.distance import Records, simulated, upper_tail_distance
from jaxrisk.fitting.fit import FitResult, fit
from jaxrisk.fitting.record_fit import RecordFit
from jaxrisk.inference.covariates.records import CENSORED, FLOOR, LOSS, records_of
from jaxrisk.inference.family.fitter import Fitter
from jaxrisk.inference.intervals.likelihood_interval import INTERVALS
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import Measures, as_function_of_law
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import Named, parts_of
from jaxrisk.reporting.tables import Listed, Table
from jaxrisk.results.estimate import Estimates

if TYPE_CHECKING:
    import pandas as pd

_MOST_AT_ONCE = 2**22  # simulated losses in one chunk
_MOST_FAILED = 0.05  # the share of the refits that may fail without a note
_MOST_TIED = 0.2  # the share of the losses that may be ties without a note


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Listed):
    """What `compare_families` returns.

    Each field is by the family's name, from the lowest AIC up. One that could not be fitted is in `notes` alone.
    """

    fits: dict[str, FitResult | RecordFit]
    aic: dict[str, float]
    distance: dict[str, float]
    pvalue: dict[str, float]
    estimates: dict[str, Estimates]
    notes: dict[str, str]

    @property
    def best(self) -> str:
        """The name of the family with the lowest AIC."""
        return next(iter(self.aic))

    def _columns(self) -> dict[str, list[float]]:
        columns: dict[str, list[float]] = {
            "parameters": [fitted.parameter_count for fitted in self.fits.values()],
            "AIC": list(self.aic.values()),
            "above best": [aic - self.aic[self.best] for aic in self.aic.values()],
            "tail distance": list(self.distance.values()),
            "p-value": list(self.pvalue.values()),
        }
        for estimates in self.estimates.values():
            by_measure = estimates if isinstance(estimates, Named) else {"": estimates}
            for name, estimate in by_measure.items():
                labels = (name or "value", f"{name} 95% from".strip(), f"{name} to".strip())
                for label, figure in zip(labels, (estimate.value, *estimate.interval()), strict=True):
                    columns.setdefault(label, []).append(float(figure))
        return columns

    def _table(self) -> Table:
        figures = self._columns()
        columns: dict[str, Sequence[float | str]] = dict(figures)
        for name, form in {"AIC": ".1f", "above best": ".1f", "tail distance": ".3g", "p-value": ".3f"}.items():
            columns[name] = [figure if np.isnan(figure) else format(figure, form) for figure in figures[name]]
        n = int(self.fits[self.best].n)
        return Table(
            header=["family", *columns],
            rows=list(zip(self.fits, *columns.values(), strict=True)),
            title=f"Families fitted to {n:,} losses; a small p-value rejects a family's upper tail",
            notes=[f"{name}: {text}." for name, text in self.notes.items()],
        )

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each family that could be fitted."""
        return require("pandas", "data").DataFrame(self._columns(), list(self.fits))


class _Scheme(NamedTuple):
    """How the losses were recorded."""

    is_truncated: bool
    is_censored: bool


def _fitted(fitter: Fitter, records: Records, scheme: _Scheme) -> FitResult | RecordFit:
    return fit(
        fitter.family,
        records.losses,
        fixed=fitter.fixed,
        truncated_below=records.floors.ravel() if scheme.is_truncated else None,
        censored=records.censored if scheme.is_censored else None,
    )


@functools.partial(tuned_jit, static_argnames=("scheme",))
def _refitted(fitter: Fitter, records: Records, scheme: _Scheme) -> Law:
    """The fit is traced, so that a sample which cannot be fitted gives NaN, and raises no error for all of them."""
    return _fitted(fitter, records, scheme).law


def _null_distances(
    fitter: Fitter, law: Law, records: Records, scheme: _Scheme, stream: Stream, count: int
) -> np.ndarray:
    """The distances of `count` samples from the law, each fitted anew as the data were; NaN where that fails."""
    chunks = -(-count * len(records.losses) // _MOST_AT_ONCE)  # both divisions round up
    width = -(-count // chunks)

    def of_chunk(stream: Stream) -> np.ndarray:
        drawn = simulated(law, records, stream.child(0), width)
        return upper_tail_distance(_refitted(fitter, drawn, scheme=scheme), drawn, stream.child(1))

    return np.concatenate([of_chunk(stream.child(first)) for first in range(0, count, width)])[:count]


def _checked_fitters(
    families: Sequence[type[Law]], fixed: Mapping[type[Law], Mapping[str, Number]]
) -> dict[str, Fitter]:
    if isinstance(families, type | str | Law) or not len(families):
        raise TypeError(f"families must be a list such as [LogNormal, Gamma], got {families!r}")
    fitters = [Fitter(family, method="mle", covariance="model", fixed=fixed.get(family)) for family in families]
    if not set(fixed) <= set(families):
        raise ValueError("fixed must map some of the families to their known parameters, such as {GPD: {'loc': 10.0}}")
    if len({fitter.family.is_count for fitter in fitters}) > 1:
        raise ValueError("a probability and a density cannot be compared; pass families of counts alone, or none")
    by_name = {fitter.family.__name__: fitter for fitter in fitters}
    if len(by_name) < len(fitters):
        raise ValueError("two of the families have one name")
    return by_name


def _checked_records(
    fitter: Fitter, sample: Data, truncated_below: Data | None, censored: Data | None, nan_policy: str
) -> Records:
    if as_sample(sample).ndim != 1 or is_traced(sample):
        raise ValueError("sample must be one concrete series of losses, of shape (observations,)")
    omits = one_of(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
    table, _ = records_of(
        fitter, sample, covariates=None, truncated_below=truncated_below, censored=censored, omits=omits
    )
    is_missing = np.isnan(table).any(1)
    if is_missing.any() and not omits:
        raise ValueError(f"sample holds NaN at row {is_missing.argmax()}; drop it, or use nan_policy='omit'")
    complete = np.asarray(table)[~is_missing]
    return Records(losses=complete[:, LOSS], floors=complete[:, FLOOR], censored=complete[:, CENSORED] > 0)


def _fits_by_aic(
    fitters: dict[str, Fitter], records: Records, scheme: _Scheme
) -> tuple[dict[str, FitResult | RecordFit], dict[str, list[str]]]:
    """The fits that succeed, from the lowest AIC up; and the notes on every family."""
    fits = {}
    notes = {}
    for name, fitter in fitters.items():
        try:
            fitted = _fitted(fitter, records, scheme)
        except ValueError as error:  # the data are outside this family's support
            notes[name] = [f"not fitted: {error}"]
            continue
        if fitted.ok:
            fits[name] = fitted
            notes[name] = [fitted.note]
        else:
            notes[name] = [f"not fitted: {fitted.reason}"]
    if not fits:
        raise ValueError("no family can be fitted. " + " ".join(f"{name}: {text[0]}." for name, text in notes.items()))
    return dict(sorted(fits.items(), key=lambda item: float(item[1].aic))), notes


def _joined_notes(notes: dict[str, list[str]]) -> dict[str, str]:
    """One text for each name that has any notes, without repeats."""
    texts = {name: "; ".join(dict.fromkeys(filter(None, sentences))) for name, sentences in notes.items()}
    return {name: text for name, text in texts.items() if text}


def compare_families(
    families: Sequence[type[Law]],
    sample: Data,
    measure: Measures | None = None,
    *,
    key: Array,
    simulations: int = 999,
    interval: str = "best",
    fixed: Mapping[type[Law], Mapping[str, Number]] | None = None,
    truncated_below: Data | None = None,
    censored: Data | None = None,
    nan_policy: str = "raise",
) -> Comparison:
    """Fit each family, and set side by side its AIC, its distance from the data's upper tail, and its measure.

    The distance is n·∫ (Fₙ − F)²/(1 − F) dF. Its p-value is the share of samples from the fitted law, each fitted anew,
    that lie as far from their own fit. A count or a censored loss takes a random place within what is known of it.

    Args:
        families: subclasses of `Law`; all of counts, or none.
        sample: losses, positive for a loss, of shape (observations,).
        measure: a measure or any function of a law, or a dict of them; each gives one number.
        key: a JAX random key.
        simulations: the samples for each p-value; 0 for none.
        interval, truncated_below, censored: as for `fit` and its `estimate`.
        fixed: for some of the families, their known parameters: {GPD: {"loc": 10.0}}.
        nan_policy: "raise" or "omit".

    Returns:
        A table on the host, with `to_pandas()`. `fits`, `aic`, `distance`, `pvalue` and `estimates` are dicts by the
        families' names, from the lowest AIC up, and `best` is the first name. `notes` says why any was not fitted.

    >>> import jax, jaxrisk as risk
    >>> losses = [0.1, 0.4, 0.5, 1.0, 2.0, 7.0]
    >>> risk.compare_families([risk.Normal, risk.Exponential], losses, key=jax.random.key(0), simulations=0).best
    'Exponential'

    Reference:
        Sinclair, Spurr and Ahmad (1990), Modified Anderson Darling test.
    """
    fitters = _checked_fitters(families, fixed or {})
    stream = Stream.from_key(as_key(key, "compare_families"))
    simulations = as_size(simulations, "simulations", 0)
    functions = as_function_of_law(measure) if measure else None
    one_of(interval, "interval", INTERVALS)
    records = _checked_records(next(iter(fitters.values())), sample, truncated_below, censored, nan_policy)
    scheme = _Scheme(is_truncated=truncated_below is not None, is_censored=censored is not None)
    fits, notes = _fits_by_aic(fitters, records, scheme)

    distances = {}
    pvalues = dict.fromkeys(fits, np.nan)
    for name, fitted in fits.items():
        distances[name] = float(upper_tail_distance(fitted.law, records, stream.child(0)))
        if not simulations or np.isnan(distances[name]):
            continue
        null = _null_distances(fitters[name], fitted.law, records, scheme, stream.child(1), simulations)
        null = null[~np.isnan(null)]
        if len(null):
            pvalues[name] = (1 + np.sum(null >= distances[name])) / (1 + len(null))
        if len(null) < (1 - _MOST_FAILED) * simulations:
            notes[name].append(f"its p-value rests on the {len(null)} simulated samples that could be fitted")
    exact = records.losses[~records.censored]
    if simulations and not families[0].is_count and len(np.unique(exact)) < (1 - _MOST_TIED) * len(exact):
        notes["All"] = ["many losses are ties, as from rounding, which the simulations lack; p-values may be too small"]

    estimates: dict[str, Estimates] = {}
    if functions:
        estimates = {name: fitted.estimate(functions, interval=interval) for name, fitted in fits.items()}
    if estimates and scheme.is_truncated:
        notes.setdefault("All", []).append("a measure is of whole losses, also of those too small to be recorded")
    for name, by_measure in estimates.items():
        for estimate in parts_of(by_measure):
            if estimate.value.ndim:
                shape = estimate.value.shape
                raise ValueError(f"measure must give one number, got shape {shape}; pass a dict of measures")
            notes[name].append(estimate.reason)
    return Comparison(
        fits=fits,
        aic={name: float(fitted.aic) for name, fitted in fits.items()},
        distance=distances,
        pvalue=pvalues,
        estimates=estimates,
        notes=_joined_notes(notes),
    )
