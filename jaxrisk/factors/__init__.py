"""Models of the daily changes of market factors, for `Revalued`."""

from jaxrisk.factors.bayesian_normal import BayesianNormal
from jaxrisk.factors.dynamic_student import DynamicStudentT
from jaxrisk.factors.factor_model import Historical
from jaxrisk.factors.garch_copula import GarchCopula
from jaxrisk.factors.plugin_normal import PlugInNormal

__all__ = ["BayesianNormal", "DynamicStudentT", "GarchCopula", "Historical", "PlugInNormal"]
