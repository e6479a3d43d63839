"""What a study simulates for one law: the arguments of `replicate`, checked and brought to one form."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jax import Array

from jaxrisk.core.frozen import user_code_in
from jaxrisk.core.pytree import replace
from jaxrisk.core.types import AnyArray, Data, Number
from jaxrisk.data.inputs import host_floats, one_of
from jaxrisk.estimators.estimator import Estimator, names_in
from jaxrisk.estimators.function import EstimatorLike, as_estimator
from jaxrisk.laws.joint.joint import JointLaw
from jaxrisk.laws.law import Law
from jaxrisk.studies.ahead import targets_ahead
from jaxrisk.studies.describing import bytecode
from jaxrisk.studies.describing.description import describe, holds_user_code
from jaxrisk.studies.kernel import targets_of
from jaxrisk.studies.sources import FactorSource, Functional, ProcessSource, SamplerSource, Source, as_source
from jaxrisk.studies.stationary import stationary_truths
from jaxrisk.timeseries.process import Process

LawLike: TypeAlias = Law | JointLaw | Process | Callable[..., Data | tuple[Data, Law]]
Truths: TypeAlias = Data | Mapping[str, Data | Mapping[str, Data]]


class Design(NamedTuple):
    """An estimator gives one result, or one for each entry of a dict of measures."""

    law: str | None  # its name, if it has one
    source: Source
    estimators: dict[tuple[str, ...], Estimator]  # each under the names of its results
    given_truths: Mapping[str, AnyArray]  # by the name of a result; these replace the source's truths
    truth_errors: Mapping[str, AnyArray]  # the Monte Carlo errors of given truths that were simulated
    judged_alone: frozenset[str]  # the results whose truth comes from each replication's own law or path
    n: int | list[int]  # a list adds a leading axis to the results
    words: Array  # of the key
    confidence: float | None  # None without standard errors
    dtype: np.dtype
    summary_only: bool

    @property
    def sizes(self) -> list[int]:
        return self.n if isinstance(self.n, list) else [self.n]

    @property
    def cells(self) -> int:
        return math.prod(self.source.grid)

    @property
    def estimator_of(self) -> dict[str, Estimator]:
        """By the name of each result."""
        return {result: estimator for results, estimator in self.estimators.items() for result in results}

    @property
    def results(self) -> list[str]:
        return list(self.estimator_of)

    @property
    def own_truths(self) -> tuple[int, ...]:
        return tuple(i for i, result in enumerate(self.results) if result in self.judged_alone)

    def truths(self) -> list[Number]:
        """Each result's true value in each cell; NaN where there is none."""
        return [
            self.given_truths[result] if result in self.given_truths else self.source.truth(target)
            for result, target in targets_by_result(self.estimators).items()
        ]

    def restricted(self, results: Sequence[str], n: int | list[int]) -> Self:
        """The design for these results alone, in their order, at these sizes."""
        kept = sorted((names for names in self.estimators if names[0] in results), key=lambda r: results.index(r[0]))
        return replace(
            self,
            estimators={names: self.estimators[names] for names in kept},
            given_truths={name: self.given_truths[name] for name in results if name in self.given_truths},
            truth_errors={name: self.truth_errors[name] for name in results if name in self.truth_errors},
            n=n,
        )

    def described_parts(self) -> dict[str, object] | None:
        """Each part's settings and code, by which slices tell that they belong together; None if one is unreadable."""
        parts: dict[str, object] = {part_name(self.law): self.source}
        parts |= {f"the estimator {result!r}": estimator for result, estimator in self.estimator_of.items()}
        try:
            return {name: described(part) for name, part in parts.items()}
        except (TypeError, ValueError, KeyError, RecursionError):  # a user's object may hold anything
            return None


def part_name(law: str | None) -> str:
    return "the law" if law is None else f"the law {law!r}"


def described(part: object) -> dict[str, object]:
    settings = describe(part)
    code = {bytecode.PYTHON: bytecode.digest_of(user_code_in(part))} if holds_user_code(settings) else {}
    return {"settings": settings, "code": code}


def words_of_law(words: Array, law: str | None) -> Array:
    """A named law has a key of its own, which depends on its name and not on its place among the others."""
    if law is None:
        return words
    return words ^ np.frombuffer(hashlib.sha256(law.encode()).digest()[:8], "<u4")


def _require_names(by_name: Mapping[str, object], argument: str, kind: str) -> None:
    if not by_name or not all(isinstance(name, str) for name in by_name):
        raise ValueError(f"{argument} must hold at least one {kind}, and their names must be strings")


def named_sources(law: LawLike | Mapping[str, LawLike], grid: Mapping[str, Data] | None) -> dict[str | None, Source]:
    """Each law under its name; a lone one under None."""
    if isinstance(law, list | tuple):
        raise TypeError("several laws must be a dict that names each, such as {'t4': StudentT(4.0)}")
    if not isinstance(law, Mapping):
        return {None: as_source(law, grid)}
    _require_names(law, "law", "law")
    has_own_grid = {name: isinstance(each, Law | JointLaw | Process) for name, each in law.items()}
    grid_of_laws = grid if all(has_own_grid.values()) else None  # without any sampler, a grid is a mistake
    sources: dict[str | None, Source] = {
        name: as_source(each, grid_of_laws if has_own_grid[name] else grid) for name, each in law.items()
    }
    if len({source.grid for source in sources.values()}) > 1:
        grids = {name: source.grid for name, source in sources.items()}
        raise ValueError(f"named laws must have grids of one shape, got {grids}; give each cell a name of its own")
    return sources


def named_estimators(estimators: EstimatorLike | Mapping[str, EstimatorLike]) -> dict[tuple[str, ...], Estimator]:
    """Each estimator under the names of its results."""
    if isinstance(estimators, list | tuple):
        raise TypeError("estimators must be a dict that names each, such as {'sample': Empirical(VaR(0.99))}")
    by_name = estimators if isinstance(estimators, Mapping) else {"estimate": estimators}
    _require_names(by_name, "estimators", "estimator")
    named = []
    for name, estimator in zip(by_name, map(as_estimator, by_name.values()), strict=True):
        prefix = f"{name}." if isinstance(estimators, Mapping) else ""
        measures = names_in(estimator)
        named.append((tuple(prefix + measure for measure in measures) if measures else (name,), estimator))
    results = [result for names, _ in named for result in names]
    if len(set(results)) < len(results):
        raise ValueError(f"two results would have one name, among {results}; rename one")
    return dict(named)


def targets_by_result(estimators: Mapping[tuple[str, ...], Estimator]) -> dict[str, Functional | None]:
    return {
        result: target
        for results, estimator in estimators.items()
        for result, target in zip(results, targets_of(estimator), strict=True)
    }


def judged_alone(estimators: Mapping[tuple[str, ...], Estimator], source: Source, n: int) -> frozenset[str]:
    """The results for which each replication has a truth of its own."""
    if not source.has_own_laws(n):
        return frozenset()
    results = {result for result, target in targets_by_result(estimators).items() if target}
    if isinstance(source, FactorSource):  # it has no law of a single loss
        results = set()
    if isinstance(source, ProcessSource):
        results |= looking_ahead(estimators)
    return frozenset(results)


def looking_ahead(estimators: Mapping[tuple[str, ...], Estimator]) -> set[str]:
    """The results that forecast several days, or a book."""
    return {
        result
        for results, estimator in estimators.items()
        for result, ahead in zip(results, targets_ahead(estimator), strict=True)
        if ahead
    }


def truths_by_law(
    given: Truths | None, results: list[str], laws: Sequence[str | None], grid: tuple[int, ...]
) -> dict[str | None, dict[str, np.ndarray]]:
    """The truths that the user gave, for each law and result, in the shape of one law's grid.

    They are a number or an array for all results, or a dict of those by result. Each may be a dict by law instead.
    """
    by_law: dict[str | None, dict[str, np.ndarray]] = {law: {} for law in laws}
    if given is None:
        return by_law
    by_result = (
        given if isinstance(given, Mapping) and _is_by_result(given, results, laws) else dict.fromkeys(results, given)
    )
    is_named = laws != [None]
    for result, truth in by_result.items():
        if isinstance(truth, Mapping):
            _refuse_unknown(truth, [law for law in laws if law is not None], "laws")
            pairs: Iterable[tuple[str | None, np.ndarray]] = [(law, _shaped(truth[law], grid)) for law in truth]
        else:
            shaped = _shaped(truth, (len(laws), *grid)) if is_named else _shaped(truth, grid)[None]
            pairs = zip(laws, shaped, strict=True)
        for law, values in pairs:
            by_law[law][result] = np.asarray(values)
    return by_law


def _is_by_result(given: Mapping[str, object], results: list[str], laws: Sequence[str | None]) -> bool:
    """Whether the names in a dict of truths are those of results, and not of laws."""
    if laws == [None] or any(isinstance(truth, Mapping) for truth in given.values()):
        _refuse_unknown(given, results, "estimators")
        return True
    are_results, are_laws = set(given) <= set(results), set(given) <= set(laws)
    if given and are_results and are_laws:
        raise ValueError(
            f"truth names {list(given)}, which are both estimators and laws; pass {{estimator: {{law: truth}}}}"
        )
    if not are_results and not are_laws:
        raise ValueError(f"truth names {list(given)}, but the estimators are {results} and the laws {laws}")
    return are_results


def _refuse_unknown(given: Mapping[str, object], names: list[str], kind: str) -> None:
    if unknown := set(given) - set(names):
        raise ValueError(f"truth names {sorted(unknown)}, but the {kind} are {names}")


def _shaped(truth: object, shape: tuple[int, ...]) -> np.ndarray:
    values = host_floats(truth, "truth").astype(float)
    try:
        return np.broadcast_to(values, shape)
    except ValueError:
        raise ValueError(f"truth must be a number or have the grid's shape {shape}") from None


def simulated_truths(
    truth: str, estimators: Mapping[tuple[str, ...], Estimator], source: Source, words: Array
) -> tuple[Mapping[str, AnyArray], Mapping[str, AnyArray]]:
    """The measures of the stationary law by result, and their Monte Carlo errors."""
    one_of(truth, "truth, as a word,", ("stationary",))
    if isinstance(source, SamplerSource):
        raise TypeError("truth='stationary' needs a law or a process; for a sampler pass the truth's value")
    if isinstance(source, FactorSource):
        raise TypeError("truth='stationary' needs one series of losses; pass `process @ weights`, or the truth's value")
    if not isinstance(source, ProcessSource):  # a law is its own stationary law
        return {}, {}
    targets = targets_by_result(estimators)
    values, errors = zip(*stationary_truths(source, list(targets.values()), words), strict=True)
    by_result = functools.partial(zip, targets, strict=True)
    return dict(by_result(values)), dict(by_result(errors))
