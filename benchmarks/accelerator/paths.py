"""The public calls that are compiled for an H100. Each is made from the number of times that its work is repeated."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxrisk as risk
from benchmarks.device import works
from benchmarks.device.works import KEY, VAR

Call = Callable[[], object]


class Path(NamedTuple):
    """If `count` is too large for a CPU, the loops' turns are taken from a run of `rehearsed` repeats."""

    title: str
    make: Callable[[int], Call]
    count: int
    rehearsed: int | None = None
    program: str | None = None  # the name of the one program that is counted, if not all are


@functools.cache
def _of(work: Callable[[int], works.Work]) -> Callable[[int], Call]:
    return lambda count: work(count).ours


def _metropolis(chains: int) -> Call:
    starts = np.random.default_rng(0).normal(size=(chains, 9))
    return lambda: risk.metropolis(lambda x: -jnp.sum(x * x) / 2, starts, key=KEY, warmup=500, draws=500)


def _rolling(series: int) -> Call:
    x = np.random.default_rng(0).normal(size=(5000, series))
    return lambda: risk.rolling(VAR, x, 500, stderr=False, progress=False)


def _predictive_book(windows: int) -> Call:
    prices = np.random.default_rng(0).normal(size=(100 + windows, 3)).cumsum(0)
    estimator = risk.Revalued(VAR, jnp.sum, risk.factors.BayesianNormal(), changes="absolute")
    return lambda: risk.rolling(estimator, prices, 100, key=KEY, stderr=False, progress=False)


PATHS = {
    "table-one": Path("Table 1: 10 cells × {:,}", _of(works.table_one), 10_000),
    "gumbel": Path("Gumbel entropic: {:,} moment fits of 2,000", _of(works.gumbel_entropic), 10_000),
    "g-var": Path("G-VaR of {:,} normal samples of 1,000", _of(works.max_mean), 10_000),
    "mcmc-var": Path("Bayesian VaR of a book of 3 factors, {:,} windows of 100", _predictive_book, 250),
    "one-sample": Path("VaR and ES of one sample of {:,}", _of(works.one_sample), 4_000_000),
    "gev": Path("{:,} GEV fits of 100", _of(works.gev_fits), 10_000),
    "rstar": Path("{:,} GEV fits of 100 with r* intervals", _of(works.rstar_intervals), 10_000),
    "student": Path("{:,} Student fits of 1,000", _of(works.student_fits), 10_000),
    "garch": Path("{:,} GARCH fits of 1,000 days", _of(works.garch_fits), 10_000),
    "garch-study": Path("{:,} GARCH paths of 1,000 days, simulated and fitted", _of(works.garch_study), 10**6, 4096),
    "bootstrap": Path("bootstrap of ES: {:,} × 2,500", _of(works.bootstrap), 10_000),
    "metropolis": Path("Metropolis in 9 dimensions: {:,} chains × 1,000 steps", _metropolis, 4096),
    "rolling": Path("rolling VaR, window 500: {:,} series of 5,000 days", _rolling, 500),
    "rolling-one": Path("the same for {:,} series", _rolling, 1),
    "power": Path("`power`: {:,} histories of 1,000 forecasts", _of(works.power), 1000),
    "monte-carlo": Path("ES of an option book on 100 factors, {:,} scenarios", _of(works.option_book), 2**20, 2**14),
    "pilot": Path("the pilot of {:,} scenarios of that book", _of(works.option_book), 2**20, 2**14, "_kernel_of"),
}

# What CI holds. An output may be twice the results, which take 4 MB in Table 1 and 9 bytes for a forecast.
BUDGETS = {
    "table-one": {"launches": 60, "output_bytes": 8e6, "moved_bytes": 1e9},
    "gev": {"launches": 400, "host_syncs": 20},
    "rolling": {"launches": 500, "host_syncs": 0, "output_bytes": 2 * 9 * 4500 * 500},
    "rolling-one": {"launches": 500, "output_bytes": 2 * 9 * 4500},
    "garch": {"launches": 20_000, "temp_bytes": 1e9, "moved_bytes": 60e9},
}
