"""The kernel compiler: the jaxpr of one replication becomes one vectorised function. docs/kernels.md explains it."""

from jaxrisk.compilation.kernels.arrays import LONGEST_UNROLLED
from jaxrisk.compilation.kernels.elementwise import elementwise_kernel
from jaxrisk.compilation.kernels.marking import kernel, kernels_run, left_to_xla, regrouped_sums, sum_of_logs

__all__ = [
    "LONGEST_UNROLLED",
    "elementwise_kernel",
    "kernel",
    "kernels_run",
    "left_to_xla",
    "regrouped_sums",
    "sum_of_logs",
]
