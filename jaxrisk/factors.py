"""Models of the daily changes of market factors, for `Revalued`."""

from jaxrisk.market.bayesian_normal import BayesianNormal
from jaxrisk.market.dynamic_student import DynamicStudentT
from jaxrisk.market.factor_model import Historical
from jaxrisk.market.plugin_normal import PlugInNormal

__all__ = ["BayesianNormal", "DynamicStudentT", "Historical", "PlugInNormal"]
