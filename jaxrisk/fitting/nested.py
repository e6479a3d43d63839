"""The likelihood-ratio test of two fits."""

import dataclasses

import numpy as np

from jaxrisk.reporting.tables import Listed, Table
from jaxrisk.results.fit import Fit

# A rounding allowance for each observation. What float32 and the searches may leave in a log likelihood is far less.
_ROUNDING = 1e-4


@dataclasses.dataclass(frozen=True, repr=False)
class LikelihoodRatio(Listed):
    """What `likelihood_ratio` returns: the statistic, its degrees of freedom and its p-value."""

    statistic: np.ndarray
    df: int
    pvalue: np.ndarray

    def _table(self) -> Table:
        statistics, pvalues = np.ravel(self.statistic), np.ravel(self.pvalue)
        return Table(
            header=["statistic", "df", "p-value"],
            rows=[[statistic, self.df, pvalue] for statistic, pvalue in zip(statistics, pvalues, strict=True)],
            title="Likelihood-ratio test; a small p-value favours the larger model",
        )


def likelihood_ratio(smaller: Fit, larger: Fit) -> LikelihoodRatio:
    """Test a model against a larger one that holds it: 2·(larger.loglik − smaller.loglik) is then χ².

    That the models are nested, and fitted to the same losses, is checked only as far as the fits show it. Where the
    smaller lies on the edge of the larger, as Poisson does of the negative binomial, the p-value is too large, by about
    two for one parameter.

    Args:
        smaller, larger: fits by maximum likelihood without weights, from `fit` or from a volatility model.

    Returns:
        The `statistic` and its `pvalue`, with the columns' shape and NaN where a fit failed; and `df`, the number of
        further parameters. They are on the host.

    >>> import jaxrisk as risk
    >>> losses = [1.0, 2.0, 4.0, 3.0, 0.5]
    >>> test = risk.likelihood_ratio(risk.fit(risk.Normal, losses, fixed={"loc": 0.0}), risk.fit(risk.Normal, losses))
    >>> print(test.df, f"{test.pvalue:.3f}")
    1 0.011

    Reference:
        Wilks (1938), The large-sample distribution of the likelihood ratio for testing composite hypotheses.
    """
    from scipy.special import chdtrc

    for fit in (smaller, larger):
        if not isinstance(fit, Fit) or not fit.is_maximum:
            raise TypeError("likelihood_ratio needs two fits by maximum likelihood, in one stage and without weights")
    if not np.array_equal(smaller.n, larger.n):
        raise ValueError(f"the fits must be of the same losses, but they have {smaller.n} and {larger.n}")
    df = larger.parameter_count - smaller.parameter_count
    if df < 1:
        raise ValueError(
            "larger must have more parameters than smaller; pass the smaller model first, or compare by AIC"
        )
    statistic = 2 * (np.asarray(larger.loglik, float) - np.asarray(smaller.loglik, float))
    if np.any(statistic < -_ROUNDING * np.asarray(larger.n)):
        raise ValueError("larger has the lower likelihood, so it does not hold the smaller model; compare them by AIC")
    statistic = np.maximum(statistic, 0)
    return LikelihoodRatio(statistic=statistic, df=df, pvalue=chdtrc(df, statistic))
