"""The device program of a study: draw a chunk of samples, and apply every estimator to each."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import Module
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.calling import estimate_one
from jaxrisk.estimators.estimator import Estimator, scalar
from jaxrisk.execution.runner import Row
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import parts_of
from jaxrisk.results.estimate import Estimate, with_interval_ends
from jaxrisk.studies.sources import Functional, Source, truth_under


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
        stream = jax.vmap(_stream_of, (None, None, 0, 0))(self.words, jnp.uint32(self.n), cell, row)
        samples, laws = self.source.draw(stream.child(0), cell, self.n)
        keys = stream.child(1).to_key()
        records = [record for estimator in self.estimators for record in self._records(estimator, samples, keys)]
        targets = [target for estimator in self.estimators for target in targets_of(estimator)]
        if laws is None:
            return records
        for i, (record, target) in enumerate(zip(records, targets, strict=True)):
            if getattr(target, "is_quantile", False):
                record["exceedance"] = laws.sf(record["value"])
            if i in self.own_truths:
                record["own"] = jnp.broadcast_to(truth_under(laws, target), cell.shape).astype(samples.dtype)
        return records

    def _fields(self, estimate: Estimate) -> dict[str, Array]:
        if self.confidence is None:
            return {"value": estimate.value, "ok": estimate.ok}
        estimate, low, high = with_interval_ends(estimate, self.confidence)
        return {"value": estimate.value, "ok": estimate.ok, "stderr": estimate.stderr, "low": low, "high": high}

    def _records(self, estimator: Estimator, samples: Array, keys: Array) -> list[dict[str, Array]]:
        """One for each of the estimator's measures."""

        def of_sample(sample: Array, key: Array) -> list[dict[str, Array]]:
            estimates = parts_of(estimate_one(estimator, Sample(sample), key, self.confidence is not None))
            return [self._fields(scalar(estimate, estimator)) for estimate in estimates]

        return jax.vmap(of_sample, in_axes=(-1, 0))(samples, keys)
