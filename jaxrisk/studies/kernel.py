"""The device program of a study: draw a chunk of samples, and apply every estimator to each."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.core.pytree import Module
from jaxrisk.engine.runner import Row
from jaxrisk.estimators.estimator import Estimator, estimate_one, scalar
from jaxrisk.measures.var import VaR
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.studies.sources import Source


class StudyKernel(Module):
    """Rows are replications and columns are cells. A sample depends on the key, n, the cell and the row alone."""

    _static = ("n", "confidence")

    def __init__(
        self, estimators: tuple[Estimator, ...], source: Source, words: Any, n: int, confidence: float | None
    ) -> None:
        self.estimators, self.source, self.words = estimators, source, words
        self.n, self.confidence = n, confidence  # no confidence: no standard errors

    def __call__(self, row: Row, cell: Array) -> list[dict[str, Array]]:
        with jax.numpy_rank_promotion("allow"):
            stream = Stream.from_words(self.words).fold(self.n, cell.astype(jnp.uint32)).fold(*row)
            samples = self.source.draw(stream.child(0), cell, self.n)
            keys = stream.child(1).to_key()
            return [self._record(estimator, samples, keys, cell) for estimator in self.estimators]

    def _record(self, estimator: Estimator, samples: Array, keys: Array, cell: Array) -> dict[str, Array]:
        def one(sample: Array, key: Array) -> dict[str, Array]:
            estimate = scalar(estimate_one(estimator, sample, key, self.confidence is not None), estimator)
            record = {"value": estimate.value, "ok": estimate.ok}
            if self.confidence is not None:
                record["stderr"] = estimate.stderr
                record["low"], record["high"] = estimate.interval(self.confidence)
            return record

        record = jax.vmap(one, in_axes=(-1, 0))(samples, keys)
        exceedance = self.source.exceedance(cell, record["value"]) if isinstance(estimator._target(), VaR) else None
        return record if exceedance is None else record | {"exceedance": exceedance}
