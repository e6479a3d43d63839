"""Each function draws on the matplotlib axes `ax`, or on new ones, and returns them. Needs the [plot] extra."""

from jaxrisk.plots.chains import traces
from jaxrisk.plots.correlations import correlations
from jaxrisk.plots.history import exceedances
from jaxrisk.plots.likelihood import profile
from jaxrisk.plots.quantiles import qq
from jaxrisk.plots.rejections import power
from jaxrisk.plots.simulation_section import performance, ranked_intervals
from jaxrisk.plots.studies import coverage, sampling_distribution
from jaxrisk.plots.tails import return_levels, tail
from jaxrisk.plots.thresholds import mean_excess, threshold_stability

__all__ = [
    "correlations",
    "coverage",
    "exceedances",
    "mean_excess",
    "performance",
    "power",
    "profile",
    "qq",
    "ranked_intervals",
    "return_levels",
    "sampling_distribution",
    "tail",
    "threshold_stability",
    "traces",
]
