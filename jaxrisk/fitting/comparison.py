"""Several families on one sample."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.extras import require
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import Data, Number
from jaxrisk.data.inputs import as_key, as_sample, as_size, one_of
from jaxrisk.fitting.distance import Records, simulated, upper_tail_distance
from jaxrisk.fitting.fit import fit
from jaxrisk.inference.covariates.records import CENSORED, FLOOR, LOSS, records_of
from jaxrisk.inference.family.fitter import Fitter
from jaxrisk.inference.intervals.likelihood_interval import INTERVALS
from jaxrisk.laws.law import Law
from jaxrisk.measures.measure import Measures, as_function_of_law
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import Named, parts_of
from jaxrisk.reporting.tables import Listed, Table

if TYPE_CHECKING:
    import pandas as pd

_MOST_AT_ONCE = 2**22  # simulated losses
_MOST_FAILED = 0.05  # of the refits, before it is said
_MOST_TIED = 0.2


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison(Listed):
    """Each field is by the family's name, from the lowest AIC up. One that could not be fitted is in `notes` alone."""

    fits: dict[str, Any]
    aic: dict[str, float]
    distance: dict[str, float]
    pvalue: dict[str, float]
    estimates: dict[str, Any]
    notes: dict[str, str]

    @property
    def best(self) -> str:
        """The name of the family with the lowest AIC."""
        return next(iter(self.aic))

    def _columns(self) -> dict[str, list[Any]]:
        columns: dict[str, list[Any]] = {
            "parameters": [one.parameter_count for one in self.fits.values()],
            "AIC": list(self.aic.values()),
            "above best": [aic - self.aic[self.best] for aic in self.aic.values()],
            "tail distance": list(self.distance.values()),
            "p-value": list(self.pvalue.values()),
        }
        for estimates in self.estimates.values():
            for name, one in estimates.items() if isinstance(estimates, Named) else [("", estimates)]:
                labels = (name or "value", f"{name} 95% from".strip(), f"{name} to".strip())
                for label, figure in zip(labels, (one.value, *one.interval()), strict=True):
                    columns.setdefault(label, []).append(float(figure))
        return columns

    def _table(self) -> Table:
        columns = self._columns()
        for name, form in {"AIC": ".1f", "above best": ".1f", "tail distance": ".3g", "p-value": ".3f"}.items():
            columns[name] = [figure if np.isnan(figure) else format(figure, form) for figure in columns[name]]
        title = (
            f"Families fitted to {int(self.fits[self.best].n):,} losses; a small p-value rejects a family's upper tail"
        )
        notes = [f"{name}: {text}." for name, text in self.notes.items()]
        return Table(["family", *columns], list(zip(self.fits, *columns.values(), strict=True)), title, notes)

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each family that could be fitted."""
        return require("pandas", "data").DataFrame(self._columns(), list(self.fits))


def _fitted(fitter: Fitter, records: Records, is_truncated: bool, is_censored: bool) -> Any:
    return fit(
        fitter.family,
        records.losses,
        fixed=fitter.fixed,
        truncated_below=records.floors.ravel() if is_truncated else None,
        censored=records.censored if is_censored else None,
    )


@functools.partial(tuned_jit, static_argnames=("kinds",))
def _refitted(fitter: Fitter, records: Records, kinds: tuple[bool, bool]) -> Law:
    """Traced, so that a sample which cannot be fitted fails alone."""
    return _fitted(fitter, records, *kinds).law


def _null_distances(fitter: Fitter, law: Law, records: Records, kinds: Any, stream: Stream, count: int) -> np.ndarray:
    """Each simulated sample is fitted anew, as the data were. It is NaN where that fails."""
    width = -(-count // -(-count * len(records.losses) // _MOST_AT_ONCE))

    def of_chunk(stream: Stream) -> np.ndarray:
        drawn = simulated(law, records, stream.child(0), width)
        return upper_tail_distance(_refitted(fitter, drawn, kinds=kinds), drawn, stream.child(1))

    return np.concatenate([of_chunk(stream.child(first)) for first in range(0, count, width)])[:count]


def _checked_fitters(families: Any, fixed: Mapping[type[Law], Any]) -> dict[str, Fitter]:
    if isinstance(families, type | str | Law) or not len(families):
        raise TypeError(f"families must be a list such as [LogNormal, Gamma], got {families!r}")
    fitters = [Fitter(family, "mle", "model", fixed.get(family)) for family in families]
    if not set(fixed) <= set(families):
        raise ValueError("fixed must map some of the families to their known parameters, such as {GPD: {'loc': 10.0}}")
    if len({fitter.family.is_count for fitter in fitters}) > 1:
        raise ValueError("a probability and a density cannot be compared; pass families of counts alone, or none")
    if len(named := {fitter.family.__name__: fitter for fitter in fitters}) < len(fitters):
        raise ValueError("two of the families have one name")
    return named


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
    fitters, stream = _checked_fitters(families, fixed or {}), Stream.from_key(as_key(key, "compare_families"))
    simulations, measure = as_size(simulations, "simulations", 0), measure and as_function_of_law(measure)
    one_of(interval, "interval", INTERVALS)
    if as_sample(sample).ndim != 1 or is_traced(sample):
        raise ValueError("sample must be one concrete series of losses, of shape (observations,)")
    omits = one_of(nan_policy, "nan_policy", ("raise", "omit")) == "omit"
    table, _ = records_of(next(iter(fitters.values())), sample, None, truncated_below, censored, omits)
    if (is_missing := np.isnan(table).any(1)).any() and not omits:
        raise ValueError(f"sample holds NaN at row {is_missing.argmax()}; drop it, or use nan_policy='omit'")
    table, kinds = table[~is_missing], (truncated_below is not None, censored is not None)
    records = Records(table[:, LOSS], table[:, FLOOR], table[:, CENSORED] > 0)

    fits: dict[str, Any] = {}
    notes = {}
    for name, fitter in fitters.items():
        try:
            found = _fitted(fitter, records, *kinds)
            fits |= {name: found} if found.ok else {}
            notes[name] = [found.note if found.ok else f"not fitted: {found.reason}"]
        except ValueError as error:  # the data are outside this family's support
            notes[name] = [f"not fitted: {error}"]
    if not fits:
        raise ValueError("no family can be fitted. " + " ".join(f"{name}: {text[0]}." for name, text in notes.items()))
    fits = dict(sorted(fits.items(), key=lambda item: float(item[1].aic)))

    distances, pvalues = {}, {}
    for name, found in fits.items():
        distances[name], pvalues[name] = float(upper_tail_distance(found.law, records, stream.child(0))), np.nan
        if simulations and not np.isnan(distances[name]):
            null = _null_distances(fitters[name], found.law, records, kinds, stream.child(1), simulations)
            sound = null[~np.isnan(null)]
            pvalues[name] = (1 + np.sum(sound >= distances[name])) / (1 + len(sound)) if len(sound) else np.nan
            if len(sound) < (1 - _MOST_FAILED) * simulations:
                notes[name].append(f"its p-value rests on the {len(sound)} simulated samples that could be fitted")
    exact = records.losses[~records.censored]
    if simulations and not families[0].is_count and len(np.unique(exact)) < (1 - _MOST_TIED) * len(exact):
        notes["All"] = ["many losses are ties, as from rounding, which the simulations lack; p-values may be too small"]
    estimates = {name: found.estimate(measure, interval=interval) for name, found in fits.items() if measure}
    if estimates and kinds[0]:
        notes.setdefault("All", []).append("a measure is of whole losses, also of those too small to be recorded")
    for name, found in estimates.items():
        for one in parts_of(found):
            if one.value.ndim:
                raise ValueError(f"measure must give one number, got shape {one.value.shape}; pass a dict of measures")
            notes[name] += [one.reason]
    texts = {name: text for name, parts in notes.items() if (text := "; ".join(dict.fromkeys(filter(None, parts))))}
    return Comparison(fits, {name: float(one.aic) for name, one in fits.items()}, distances, pvalues, estimates, texts)
