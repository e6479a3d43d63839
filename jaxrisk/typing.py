"""The types that your code receives from the library, for annotations and `isinstance`.

The library makes these objects, so their constructors are not public. `Estimate`, `Fit`, `Study`, `Chains` and `Sample`
are in `jaxrisk` itself.
"""

from jaxrisk.backtests.confidence_set import ConfidenceSet
from jaxrisk.backtests.forecast import Forecast
from jaxrisk.backtests.report import Backtest
from jaxrisk.backtests.statistics.outcome import Outcome
from jaxrisk.data.sample import Later
from jaxrisk.estimators.book_scenarios import BookScenarios
from jaxrisk.estimators.coverage_warnings import ObservedData
from jaxrisk.factors.dcc.result import DCCFit
from jaxrisk.factors.factor_fit import FactorFit
from jaxrisk.fitting.comparison import Comparison
from jaxrisk.fitting.nested import LikelihoodRatio
from jaxrisk.numerics.order.ranked import Ranks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.portfolios.least_risk import Portfolio
from jaxrisk.studies.axioms import AxiomReport, Counterexample
from jaxrisk.studies.rejections import Power
from jaxrisk.studies.statistics.summary import Summary
from jaxrisk.timeseries.estimation.result import VolatilityFit

__all__ = [
    "AxiomReport",
    "Backtest",
    "BookScenarios",
    "Comparison",
    "ConfidenceSet",
    "Counterexample",
    "DCCFit",
    "FactorFit",
    "Forecast",
    "Later",
    "LikelihoodRatio",
    "ObservedData",
    "Outcome",
    "Portfolio",
    "Power",
    "Ranks",
    "Stream",
    "Summary",
    "VolatilityFit",
]
