"""Models of the daily changes of market factors, for `Revalued` and `fit`."""

from jaxrisk.factors.bayesian_normal import BayesianNormal
from jaxrisk.factors.dcc.model import DCC
from jaxrisk.factors.dynamic_student import DynamicStudentT
from jaxrisk.factors.garch_copula import GarchCopula
from jaxrisk.factors.historical import Historical
from jaxrisk.factors.plugin_normal import PlugInNormal

__all__ = ["DCC", "BayesianNormal", "DynamicStudentT", "GarchCopula", "Historical", "PlugInNormal"]
