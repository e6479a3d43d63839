"""A study's parts as JSON, by which a checkpoint tells whether it belongs to a study.

The names in `_PARTS` are stored in checkpoints, so they never change: when a class or an attribute is renamed, only the
right-hand side follows. A setting in `_ADDED` is stored only if it differs from its default, so that older descriptions
still hold. Anything else that changes one needs a new `VERSION`, and an upgrade of the older ones when they are read.
"""

import hashlib
from operator import attrgetter
from typing import TypeAlias

import numpy as np

from jaxrisk.core.pytree import Function, Module
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.estimators.bootstrap import Bootstrap
from jaxrisk.estimators.empirical import Empirical
from jaxrisk.estimators.filtered import Filtered
from jaxrisk.estimators.function import FunctionEstimator, Multivariate
from jaxrisk.estimators.maxmean import MaxMean
from jaxrisk.estimators.peaks import PeaksOverThreshold
from jaxrisk.estimators.plugin import PlugIn
from jaxrisk.estimators.predictive import Predictive
from jaxrisk.estimators.revalued import Revalued
from jaxrisk.factors.bayesian_normal import BayesianNormal
from jaxrisk.factors.dcc.model import DCC
from jaxrisk.factors.dcc.process import DCCProcess
from jaxrisk.factors.dynamic_student import DynamicStudentT
from jaxrisk.factors.garch_copula import GarchCopula
from jaxrisk.factors.historical import Historical
from jaxrisk.factors.plugin_normal import PlugInNormal
from jaxrisk.inference.bayes.bayesian import Bayesian
from jaxrisk.inference.bayes.conjugate import ExponentialGamma, NormalInverseGamma
from jaxrisk.laws.combinations.affine import Affine
from jaxrisk.laws.combinations.layer import Layer, Retained
from jaxrisk.laws.combinations.mixture import Mixture, ScaleMixture
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.laws.counts.compound import Compound
from jaxrisk.laws.counts.negative_binomial import NegativeBinomial
from jaxrisk.laws.counts.poisson import Poisson
from jaxrisk.laws.counts.sums import Sum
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
from jaxrisk.laws.sets.gnormal import GNormal
from jaxrisk.laws.sets.worstcase import WorstCase
from jaxrisk.measures.entropic import Entropic
from jaxrisk.measures.es import ES
from jaxrisk.measures.evar import EVaR
from jaxrisk.measures.expectile import Expectile
from jaxrisk.measures.gcvar import GCVaR
from jaxrisk.measures.spectral import Spectral, Spectrum
from jaxrisk.measures.var import VaR
from jaxrisk.portfolios.bonds import ZeroBonds
from jaxrisk.studies.sources import FactorSource, JointSource, LawSource, ProcessSource, SamplerSource
from jaxrisk.timeseries.factor_process import LinearBook
from jaxrisk.timeseries.models.aparch import Aparch
from jaxrisk.timeseries.models.egarch import Egarch
from jaxrisk.timeseries.models.ewma import Ewma
from jaxrisk.timeseries.models.garch import Garch
from jaxrisk.timeseries.models.garch_process import GarchProcess
from jaxrisk.timeseries.volatility_process import VolatilityProcess

VERSION = 1
Json: TypeAlias = "dict[str, Json] | list[Json] | str | int | None"  # floats are stored as text

# stored name: the class, and its settings. "stored=attribute" says where a setting is read from, if not its own name.
_PARTS: dict[str, tuple[type, str]] = {
    "Exponential": (Exponential, "rate"),
    "Gamma": (Gamma, "shape rate"),
    "GEV": (GEV, "loc scale shape"),
    "GNormal": (GNormal, "sigma_low sigma_high loc"),
    "GPD": (GPD, "loc scale shape"),
    "Gumbel": (Gumbel, "loc scale"),
    "LogNormal": (LogNormal, "mu sigma"),
    "Lomax": (Lomax, "shape scale"),
    "Normal": (Normal, "loc scale"),
    "StudentT": (StudentT, "df loc scale"),
    "SkewStudentT": (SkewStudentT, "df skew loc scale"),
    "Weibull": (Weibull, "shape scale"),
    "Burr": (Burr, "power shape scale"),
    "InverseGaussian": (InverseGaussian, "mu shape"),
    "Poisson": (Poisson, "rate"),
    "NegativeBinomial": (NegativeBinomial, "mu size"),
    "Layer": (Layer, "law deductible limit"),
    "Retained": (Retained, "law deductible limit"),
    "Sum": (Sum, "terms"),
    "Compound": (Compound, "counts sizes points"),
    "Affine": (Affine, "base factor shift sign=_sign"),
    "Mixture": (Mixture, "components weights"),
    "ScaleMixture": (ScaleMixture, "components weights"),
    "Spliced": (Spliced, "components weights"),
    "Scenarios": (Scenarios, "losses=_losses weights=_weights"),
    "WorstCase": (WorstCase, "components"),
    "MultivariateNormal": (MultivariateNormal, "mean covariance names"),
    "MultivariateT": (MultivariateT, "df loc scale names"),
    "Copula": (Copula, "marginals correlation df names"),
    "VaR": (VaR, "level=_level.value method"),
    "ES": (ES, "level=_level.value"),
    "EVaR": (EVaR, "level=_level.value"),
    "Expectile": (Expectile, "level=_level.value"),
    "GCVaR": (GCVaR, "level=_level.value definition"),
    "Entropic": (Entropic, "aversion"),
    "Spectral": (Spectral, "spectrum=_spectrum"),
    "Spectrum": (Spectrum, "fn"),
    "Empirical": (Empirical, "measure"),
    "PlugIn": (
        PlugIn,
        "measure family=fitter.family method=fitter.method covariance=fitter.covariance fixed=fitter.fixed interval",
    ),
    "PeaksOverThreshold": (PeaksOverThreshold, "measure threshold tail interval decluster model"),
    "Predictive": (Predictive, "measure model rule"),
    "MaxMean": (MaxMean, "measure block mean"),
    "Filtered": (Filtered, "estimator volatility parametric horizon scenarios interval"),
    "Bootstrap": (Bootstrap, "estimator resamples method block family tail"),
    "Revalued": (Revalued, "measure model value future_value scenarios changes approximation sampling horizon"),
    "FunctionEstimator": (FunctionEstimator, "fn takes_key"),
    "Multivariate": (Multivariate, "fn takes_key"),
    "Bayesian": (Bayesian, "family fixed log_prior chains schedule volatility"),
    "ExponentialGamma": (ExponentialGamma, "shape rate"),
    "NormalInverseGamma": (NormalInverseGamma, "loc count shape rate"),
    "Ewma": (Ewma, "decay"),
    "Garch": (Garch, "asymmetric innovations covariance mean known_shape"),
    "Egarch": (Egarch, "innovations covariance mean known_shape"),
    "Aparch": (Aparch, "innovations covariance mean known_shape"),
    "GarchProcess": (GarchProcess, "model params innovations near=_near"),
    "VolatilityProcess": (VolatilityProcess, "model params innovations near=_near"),
    "Historical": (Historical, ""),
    "PlugInNormal": (PlugInNormal, "decay"),
    "BayesianNormal": (BayesianNormal, "sampler chains warmup draws thin"),
    "DynamicStudentT": (DynamicStudentT, "chains schedule"),
    "GarchCopula": (GarchCopula, "volatility"),
    "DCC": (DCC, "volatility innovations likelihood"),
    "DCCProcess": (DCCProcess, "margins a b target df levels names"),
    "LinearBook": (LinearBook, "process weights"),
    "ZeroBonds": (ZeroBonds, "face years tenors"),
    "LawSource": (LawSource, "law"),
    "JointSource": (JointSource, "law"),
    "ProcessSource": (ProcessSource, "process"),
    "FactorSource": (FactorSource, "process"),
    "SamplerSource": (SamplerSource, "sampler parameters"),
}
_ADDED = {
    (PlugIn, "interval"): "delta",
    (PeaksOverThreshold, "interval"): "delta",
    (PeaksOverThreshold, "decluster"): None,
    (Filtered, "interval"): "best",
    (Garch, "mean"): "constant",
    (Garch, "known_shape"): None,
    (Egarch, "known_shape"): None,
    (Aparch, "known_shape"): None,
    (Revalued, "sampling"): "plain",
    (Revalued, "horizon"): 1,
    (Bayesian, "volatility"): None,
    (PeaksOverThreshold, "model"): None,
    (Bootstrap, "family"): None,
    (Bootstrap, "tail"): None,
}
_NAMES = {cls: name for name, (cls, _) in _PARTS.items()}


def settings_of(cls: type) -> dict[str, str]:
    """The attribute behind each stored setting of a library class."""
    return {entry.split("=")[0]: entry.split("=")[-1] for entry in _PARTS[_NAMES[cls]][1].split()}


def _of_module(module: Module) -> dict[str, Json]:
    """A user's class has the settings of the library class that it extends, and all attributes of its own."""
    library_class = next((base for base in type(module).__mro__ if base in _NAMES), None)
    paths = {} if library_class is None else settings_of(library_class)
    if is_user_defined(type(module)):
        covered = {path.split(".")[0] for path in paths.values()}
        paths |= {name.lstrip("_"): name for name in vars(module) if name not in {*covered, "_settings"}}
    settings = {name: describe(attrgetter(at)(module)) for name, at in paths.items()}
    unchanged = {name for (cls, name), default in _ADDED.items() if cls is library_class and settings[name] == default}
    return {"class": describe(type(module))} | {name: settings[name] for name in settings if name not in unchanged}


def describe(node: object) -> Json:
    """Classes, settings and numbers as JSON. A user's code appears by name, marked with `user:`."""
    if isinstance(node, Function):
        return describe(node.fn if node.keywords is None else [node.fn, node.args, node.keywords])
    if isinstance(node, Module):
        return _of_module(node)
    if isinstance(node, dict):
        return {str(name): describe(value) for name, value in node.items()}
    if isinstance(node, list | tuple):
        return [describe(item) for item in node]
    if node is None or isinstance(node, str | int):
        return node
    if callable(node):
        name = getattr(node, "__name__", type(node).__name__)  # of the library's functions, only public ones come here
        if is_user_defined(node):
            return f"user:{name}"
        return _NAMES[node] if isinstance(node, type) else name
    array = np.asarray(node, "<f8")
    if array.ndim == 0:
        return repr(array.item())
    return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def holds_user_code(description: object) -> bool:
    if isinstance(description, dict):
        return any(map(holds_user_code, description.values()))
    if isinstance(description, list):
        return any(map(holds_user_code, description))
    return isinstance(description, str) and description.startswith("user:")


def differences(saved: object, wanted: object, path: str = "") -> list[str]:
    """The places where two descriptions differ."""
    if isinstance(saved, dict) and isinstance(wanted, dict) and saved.keys() == wanted.keys():
        return [
            place for name in saved for place in differences(saved[name], wanted[name], f"{path}.{name}".strip("."))
        ]
    if isinstance(saved, dict) and isinstance(wanted, dict) and not path:
        return sorted(saved.keys() ^ wanted.keys())
    if isinstance(saved, list) and isinstance(wanted, list) and len(saved) == len(wanted):
        return [place for pair in zip(saved, wanted, strict=True) for place in differences(*pair, path)]
    return [] if saved == wanted else [path]
