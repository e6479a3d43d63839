"""Risk measures on JAX: estimates with standard errors, judged on simulated samples and on history.

Losses are positive, `level` is the confidence, and observations lie on axis 0.
Public is what `jaxrisk`, `jaxrisk.factors`, `jaxrisk.plots` and `jaxrisk.typing` export, and nothing else.
"""

from jaxrisk import aliases, factors, plots
from jaxrisk import typing as typing
from jaxrisk.backtests.backtest import backtest
from jaxrisk.backtests.confidence_set import model_confidence_set
from jaxrisk.backtests.rolling import rolling
from jaxrisk.backtests.scores import diebold_mariano
from jaxrisk.compilation import cache as _cache
from jaxrisk.compilation.cache import enable_compilation_cache
from jaxrisk.core.version import __version__ as __version__
from jaxrisk.data.sample import Sample
from jaxrisk.estimators.bootstrap import Bootstrap
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.estimators.filtered import Filtered
from jaxrisk.estimators.function import Multivariate
from jaxrisk.estimators.maxmean import MaxMean
from jaxrisk.estimators.peaks import PeaksOverThreshold
from jaxrisk.estimators.plugin import PlugIn
from jaxrisk.estimators.predictive import Predictive
from jaxrisk.estimators.revalued import Revalued
from jaxrisk.fitting.comparison import compare_families
from jaxrisk.fitting.delta import delta_method
from jaxrisk.fitting.fit import fit
from jaxrisk.fitting.from_fits import from_fits
from jaxrisk.fitting.nested import likelihood_ratio
from jaxrisk.inference.bayes.bayesian import Bayesian
from jaxrisk.inference.bayes.conjugate import ExponentialGamma, NormalInverseGamma
from jaxrisk.io.blocks import block_maxima
from jaxrisk.io.series import read_losses
from jaxrisk.laws.combinations.layer import Layer
from jaxrisk.laws.combinations.mixture import Mixture
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.counts import sums as _sums  # noqa: F401 (it lets laws add)
from jaxrisk.laws.counts.compound import Compound
from jaxrisk.laws.counts.negative_binomial import NegativeBinomial
from jaxrisk.laws.counts.poisson import Poisson
from jaxrisk.laws.families.burr import Burr
from jaxrisk.laws.families.exponential import Exponential
from jaxrisk.laws.families.gamma import Gamma
from jaxrisk.laws.families.gev import GEV
from jaxrisk.laws.families.gpd import GPD
from jaxrisk.laws.families.gumbel import Gumbel
from jaxrisk.laws.families.inverse_gaussian import InverseGaussian
from jaxrisk.laws.families.lognormal import LogNormal
from jaxrisk.laws.families.lomax import Lomax
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.families.skew_student import SkewStudentT
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.families.weibull import Weibull
from jaxrisk.laws.joint.copula import Copula
from jaxrisk.laws.joint.elliptical import MultivariateNormal, MultivariateT
from jaxrisk.laws.law import Law
from jaxrisk.laws.sets.gnormal import GNormal
from jaxrisk.laws.sets.worstcase import WorstCase
from jaxrisk.mcmc.chains import Chains
from jaxrisk.mcmc.gibbs import gibbs
from jaxrisk.mcmc.metropolis import metropolis
from jaxrisk.measures.drawdown import drawdown
from jaxrisk.measures.entropic import Entropic
from jaxrisk.measures.es import ES
from jaxrisk.measures.evar import EVaR
from jaxrisk.measures.expectile import Expectile
from jaxrisk.measures.fissler_ziegel import fissler_ziegel_loss
from jaxrisk.measures.gcvar import GCVaR
from jaxrisk.measures.measure import Measure
from jaxrisk.measures.pinball import pinball_loss
from jaxrisk.measures.spectral import Spectral
from jaxrisk.measures.var import VaR
from jaxrisk.portfolios.bonds import ZeroBonds
from jaxrisk.portfolios.contributions import contributions
from jaxrisk.portfolios.minimize import minimize_risk
from jaxrisk.results.estimate import Estimate
from jaxrisk.results.fit import Fit
from jaxrisk.sampling.monte_carlo import monte_carlo
from jaxrisk.studies.axioms import check_axioms
from jaxrisk.studies.power import power
from jaxrisk.studies.replicate import replicate
from jaxrisk.studies.study import Study
from jaxrisk.timeseries.models.aparch import Aparch
from jaxrisk.timeseries.models.egarch import Egarch
from jaxrisk.timeseries.models.ewma import Ewma
from jaxrisk.timeseries.models.garch import Garch
from jaxrisk.timeseries.models.garch_process import GarchProcess
from jaxrisk.timeseries.models.model import Volatility
from jaxrisk.timeseries.process import Process

CVaR = ES
aliases.install()
_cache.enable_from_environment()

__all__ = [
    "ES",
    "GEV",
    "GPD",
    "Aparch",
    "Bayesian",
    "Bootstrap",
    "Burr",
    "CVaR",
    "Chains",
    "Compound",
    "Copula",
    "EVaR",
    "Egarch",
    "Empirical",
    "Entropic",
    "Estimate",
    "Estimator",
    "Ewma",
    "Expectile",
    "Exponential",
    "ExponentialGamma",
    "Filtered",
    "Fit",
    "GCVaR",
    "GNormal",
    "Gamma",
    "Garch",
    "GarchProcess",
    "Gumbel",
    "InverseGaussian",
    "Law",
    "Layer",
    "LogNormal",
    "Lomax",
    "MaxMean",
    "Measure",
    "Mixture",
    "Multivariate",
    "MultivariateNormal",
    "MultivariateT",
    "NegativeBinomial",
    "Normal",
    "NormalInverseGamma",
    "PeaksOverThreshold",
    "PlugIn",
    "Poisson",
    "Predictive",
    "Process",
    "Revalued",
    "Sample",
    "Scenarios",
    "SkewStudentT",
    "Spectral",
    "StudentT",
    "Study",
    "VaR",
    "Volatility",
    "Weibull",
    "WorstCase",
    "ZeroBonds",
    "backtest",
    "block_maxima",
    "check_axioms",
    "compare_families",
    "contributions",
    "delta_method",
    "diebold_mariano",
    "drawdown",
    "enable_compilation_cache",
    "factors",
    "fissler_ziegel_loss",
    "fit",
    "from_fits",
    "gibbs",
    "likelihood_ratio",
    "metropolis",
    "minimize_risk",
    "model_confidence_set",
    "monte_carlo",
    "pinball_loss",
    "plots",
    "power",
    "read_losses",
    "replicate",
    "rolling",
]
