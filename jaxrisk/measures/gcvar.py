"""Conditional value at risk under volatility uncertainty."""

from jax import Array

from jaxrisk.core.types import Number
from jaxrisk.data.inputs import one_of
from jaxrisk.laws.law import Law, shortfall_from
from jaxrisk.measures.es import ES


class GCVaR(ES):
    """The mean loss beyond the G-VaR, in three readings. Ê is the largest mean, and losses are positive.

    - "excess": c + Ê(loss − c)⁺/(1 − level) at c = G-VaR, Jiang's Definition 5.
    - "coherent": the minimum of that over c. It is the same as `ES`, and the only coherent reading.
    - "tail_mean": the mean of the G-VaR over the levels above `level`.

    Args:
        level: the confidence, between 0 and 1, such as 0.99. An array of levels broadcasts.
        definition: one of those readings. On an ordinary law or a sample all three are ES.

    Returns:
        A measure. Calling it gives the risk, positive for a loss: on a law with the batch's shape, and on a sample with
        the sample's shape less `axis`.

    >>> import jaxrisk as risk
    >>> law = risk.GNormal(0.5, 1.0)
    >>> print(*(f"{risk.GCVaR(0.95, definition=d)(law):.4f}" for d in ("coherent", "excess", "tail_mean")))
    2.0627 2.0803 2.1803

    Reference:
        Jiang (2019), Study on risk measure of GCVaR under random limit normal distribution.
    """

    def __init__(self, level: Number, definition: str = "excess") -> None:
        super().__init__(level)
        self.definition = one_of(definition, "definition", ("excess", "coherent", "tail_mean"))

    def of_law(self, law: Law) -> Array:
        if self.definition == "coherent" or law.is_single_law:
            return super().of_law(law)
        p, tail = self._probabilities(law)
        if self.definition == "excess":
            return shortfall_from(law.quantile_at(p, tail), law, tail)
        return law.quantile_mean_above(p, tail)
