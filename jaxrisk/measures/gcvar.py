"""Conditional value at risk under volatility uncertainty."""

from typing import Any

from jax import Array

from jaxrisk.core.inputs import one_of
from jaxrisk.laws.law import Law, shortfall_at
from jaxrisk.laws.sets.uncertain import Uncertain
from jaxrisk.measures.es import ES


class GCVaR(ES):
    """The mean loss beyond the G-VaR, in three readings. Ê is the largest mean, and losses are positive.

    - "excess": c + Ê(loss − c)⁺/(1 − level) at c = G-VaR, Jiang's (2019) Definition 5.
    - "coherent": the minimum of that over c. It is the same as `ES`, and the only coherent reading.
    - "tail_mean": the mean of the G-VaR over the levels above `level`.

    On an ordinary law or a sample all three are ES, with its shapes.

    >>> import jaxrisk as risk
    >>> law = risk.GNormal(0.5, 1.0)
    >>> print(*(f"{risk.GCVaR(0.95, definition=d)(law):.4f}" for d in ("coherent", "excess", "tail_mean")))
    2.0627 2.0803 2.1803
    """

    _static = ("definition",)

    def __init__(self, level: Any, definition: str = "excess") -> None:
        super().__init__(level)
        self.definition = one_of(definition, "definition", ("excess", "coherent", "tail_mean"))

    def _of_law(self, law: Law) -> Array:
        if self.definition == "coherent" or not isinstance(law, Uncertain):
            return super()._of_law(law)
        p, tail = self._probabilities(law)
        return (
            shortfall_at(law._quantile(p, tail), law, tail)
            if self.definition == "excess"
            else law._worst_tail_mean(p, tail)
        )
