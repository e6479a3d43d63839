"""The device program of a study: draw a chunk of samples, and apply every estimator to each."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import Module, replace
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.calling import estimate_one
from jaxrisk.estimators.estimator import Estimator, scalar
from jaxrisk.execution.runner import Row
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import parts_of
from jaxrisk.reporting.status import status_and_caveats
from jaxrisk.results.estimate import Estimate, with_interval_ends
from jaxrisk.studies.ahead import targets_ahead, truths_ahead
from jaxrisk.studies.sources import Drawn, FactorSource, Functional, Source, truth_under
from jaxrisk.studies.sweeps import map_estimators


class SizedKernel(Protocol):
    """The program of `replicate` or `power` for one size `n`; see `execution/runner.py` for its arguments."""

    n: int

    def __call__(self, row: Row, cell: Array) -> Sequence[Mapping[str, object]]:
        """A record of fields for each result."""


def targets_of(estimator: Estimator) -> Sequence[Functional | None]:
    """The function of a law behind each of its estimates; None where there is none."""
    target: Any = estimator.target  # one function, or a `Named` of them
    if target is None:
        return [None] * len(parts_of(estimator.measure))
    return parts_of(target)


@kernel
def _stream_of(words: Array, n: Array, cell: Array, row: Row) -> Stream:
    return Stream.from_words(words).fold(n, cell.astype(jnp.uint32)).fold(*row)


def draw_samples(source: Source, words: Array, n: int, row: Row, cell: Array) -> tuple[Drawn, Array]:
    """Each lane's sample, and the key that its estimators get."""
    stream = jax.vmap(_stream_of, (None, None, 0, 0))(words, jnp.uint32(n), cell, row)
    return source.draw(stream.child(0), cell, n), stream.child(1).to_key()


class StudyKernel(Module):
    """Rows are replications and columns are cells. A sample depends on the key, n, the cell and the row alone."""

    _static = ("n", "confidence", "own_truths")

    def __init__(
        self,
        estimators: tuple[Estimator, ...],
        source: Source,
        words: Array,
        n: int,
        confidence: float | None,
        own_truths: tuple[int, ...] = (),
    ) -> None:
        self.estimators = estimators
        self.source = source
        self.words = words  # of the key
        self.n = n
        self.confidence = confidence  # None without standard errors
        self.own_truths = own_truths  # the positions of the results whose truth comes from each replication's own law

    def __call__(self, row: Row, cell: Array) -> list[dict[str, Array]]:
        drawn, keys = draw_samples(self.source, self.words, self.n, row, cell)
        records = self.records(drawn.samples, keys)
        return _with_judgements(records, self.judgements(drawn, [record["value"] for record in records]))

    def records(self, samples: Array, keys: Array) -> list[dict[str, Array]]:
        """For each result: the estimates with their status, and any errors and intervals."""
        by_estimator = map_estimators(lambda estimator: self._records(estimator, samples, keys), self.estimators)
        return [record for records in by_estimator for record in records]

    def judgements(self, drawn: Drawn, values: list[Array]) -> list[dict[str, Array]]:
        """For each result: the chance that the next loss exceeds a quantile, and any truths that are the lanes' own."""
        judgements: list[dict[str, Array]] = [{} for _ in values]
        targets = [target for estimator in self.estimators for target in targets_of(estimator)]
        for i, (target, value) in enumerate(zip(targets, values, strict=True)):
            if drawn.laws is None:
                break
            if getattr(target, "is_quantile", False):
                judgements[i]["exceedance"] = drawn.laws.sf(value)
            if target and i in self.own_truths:
                truths = jnp.broadcast_to(truth_under(drawn.laws, target), value.shape)
                judgements[i]["own"] = truths.astype(value.dtype)

        aheads = [ahead for estimator in self.estimators for ahead in targets_ahead(estimator)]
        forecasts = {i: (ahead, values[i]) for i, ahead in enumerate(aheads) if ahead and i in self.own_truths}
        if forecasts and drawn.paths is not None:
            ahead_of_paths = truths_ahead(self.source, drawn.paths, list(forecasts.values()))
            for i, judgement in zip(forecasts, ahead_of_paths, strict=True):
                judgements[i] = judgement
        return judgements

    def _fields(self, estimate: Estimate) -> dict[str, Array]:
        ends = {}
        if self.confidence is not None:
            estimate, low, high = with_interval_ends(estimate, self.confidence)
            ends = {"stderr": estimate.stderr, "low": low, "high": high}
        status, _ = status_and_caveats(estimate)
        return {"value": estimate.value, "status": status.astype(jnp.int8), **ends}

    def _records(self, estimator: Estimator, samples: Array, keys: Array) -> list[dict[str, Array]]:
        """One for each of the estimator's measures."""

        def of_sample(sample: Array, key: Array) -> list[dict[str, Array]]:
            estimates = parts_of(estimate_one(estimator, Sample(sample), key, self.confidence is not None))
            return [self._fields(scalar(estimate, estimator)) for estimate in estimates]

        return jax.vmap(of_sample, in_axes=(-1, 0))(self.source.as_read_by(estimator, samples), keys)


def _with_judgements(records: list[dict[str, Array]], judgements: list[dict[str, Array]]) -> list[dict[str, Array]]:
    return [record | judgement for record, judgement in zip(records, judgements, strict=True)]


class SharedKernel(Module):
    """One of several kernels that differ in their laws alone, at an index `chosen` that is data.

    The draws and the judgements are branches, and the estimators between them are compiled once for all the laws.
    """

    _static = ("n",)

    def __init__(self, kernels: tuple[StudyKernel, ...], chosen: int) -> None:
        self.kernels = kernels
        self.chosen = np.int32(chosen)
        self.n = kernels[0].n

    def __call__(self, row: Row, cell: Array) -> list[dict[str, Array]]:
        def draw(kernel: StudyKernel) -> tuple[Array, Array, Drawn]:
            drawn, keys = draw_samples(kernel.source, kernel.words, self.n, row, cell)
            return drawn.samples, keys, replace(drawn, samples=None)

        # Branches must return alike. So each has a place for every law, and fills those of the others with zeros.
        shapes = [jax.eval_shape(draw, kernel)[2] for kernel in self.kernels]

        def draw_from(index: int) -> tuple[Array, Array, list[Drawn]]:
            by_law = jax.tree.map(jnp.zeros_like, shapes)
            samples, keys, by_law[index] = draw(self.kernels[index])
            return samples, keys, by_law

        indices = range(len(self.kernels))
        samples, keys, by_law = lax.switch(self.chosen, [functools.partial(draw_from, i) for i in indices])
        records = self.kernels[0].records(samples, keys)
        values = [record["value"] for record in records]
        judges = [functools.partial(self.kernels[i].judgements, by_law[i], values) for i in indices]
        return _with_judgements(records, lax.switch(self.chosen, judges))


def _family_of(source: Source) -> Hashable:
    """Sources that agree in this run the same code."""
    leaves, structure = jax.tree.flatten(source)
    return structure, tuple(map(jax.typeof, leaves))


def sharing_programs(kernels: Sequence[StudyKernel], names: Sequence[Hashable]) -> list[SizedKernel]:
    """Kernels that compute the same, in as few programs as may be. Those with equal `names` have equal estimators."""

    def program_of(one: StudyKernel, name: Hashable) -> tuple[object, ...]:
        if isinstance(one.source, FactorSource):  # what the estimators read depends on its levels
            return (id(one),)
        return name, one.own_truths, type(one.source), one.source.layout(one.n), one.source.has_own_laws(one.n)

    programs = list(map(program_of, kernels, names))
    branches: dict[tuple[object, ...], dict[Hashable, StudyKernel]] = {program: {} for program in programs}
    for one, program in zip(kernels, programs, strict=True):
        branches[program].setdefault(_family_of(one.source), one)
    shared: list[SizedKernel] = []
    for one, program in zip(kernels, programs, strict=True):
        family = _family_of(one.source)
        by_family = branches[program] | {family: one}
        chosen = list(by_family).index(family)
        shared.append(SharedKernel(tuple(by_family.values()), chosen) if len(by_family) > 1 else one)
    return shared
