"""The device program of a study: draw a chunk of samples, and apply every estimator to each."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.named import parts_of
from jaxrisk.core.pytree import Module
from jaxrisk.engine.runner import Row
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator, estimate_one, scalar
from jaxrisk.measures.var import VaR
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.studies.sources import Source


def targets_of(estimator: Estimator) -> list[Any]:
    """The function of a law behind each of its estimates; None where there is none."""
    target = estimator._target()
    return [None] * len(estimator._names or [""]) if target is None else parts_of(target)


class StudyKernel(Module):
    """Rows are replications and columns are cells. A sample depends on the key, n, the cell and the row alone."""

    _static = ("n", "confidence")

    def __init__(
        self, estimators: tuple[Estimator, ...], source: Source, words: Any, n: int, confidence: float | None
    ) -> None:
        self.estimators, self.source, self.words = estimators, source, words
        self.n, self.confidence = n, confidence  # no confidence: no standard errors

    def __call__(self, row: Row, cell: Array) -> list[dict[str, Array]]:
        stream = Stream.from_words(self.words).fold(self.n, cell.astype(jnp.uint32)).fold(*row)
        samples = self.source.draw(stream.child(0), cell, self.n)
        keys = stream.child(1).to_key()
        return [record for part in self.estimators for record in self._records(part, samples, keys, cell)]

    def _fields(self, estimate: Estimate) -> dict[str, Array]:
        record = {"value": estimate.value, "ok": estimate.ok}
        if self.confidence is not None:
            record["stderr"] = estimate.stderr
            record["low"], record["high"] = estimate.interval(self.confidence)
        return record

    def _records(self, estimator: Estimator, samples: Array, keys: Array, cell: Array) -> list[dict[str, Array]]:
        """One for each of the estimator's measures."""

        def one(sample: Array, key: Array) -> list[dict[str, Array]]:
            estimates = parts_of(estimate_one(estimator, sample, key, self.confidence is not None))
            return [self._fields(scalar(estimate, estimator)) for estimate in estimates]

        records = jax.vmap(one, in_axes=(-1, 0))(samples, keys)
        for record, target in zip(records, targets_of(estimator), strict=True):
            exceedance = self.source.exceedance(cell, record["value"]) if isinstance(target, VaR) else None
            record |= {} if exceedance is None else {"exceedance": exceedance}
        return records
