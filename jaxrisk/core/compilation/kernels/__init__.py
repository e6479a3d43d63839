"""The kernel compiler: the jaxpr of one replication becomes one vectorised function. docs/kernels.md explains it."""

from jaxrisk.core.compilation.kernels.marking import kernel, kernels_run, regrouped_sums, sum_of_logs
from jaxrisk.core.compilation.whole_loops import as_one_kernel  # its released import path

__all__ = ["as_one_kernel", "kernel", "kernels_run", "regrouped_sums", "sum_of_logs"]
