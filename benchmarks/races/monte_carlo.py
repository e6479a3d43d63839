"""The time to a standard error of 0.1% for the ES of the option book, against plain Monte Carlo in NumPy."""

import functools
from typing import Any

import jax
import numpy as np

import jaxrisk as risk
from benchmarks import books
from benchmarks.harness import Peer, Race, on_all_cores, peak_megabytes, timed

LEVEL, WANTED = 0.99, 1e-3
_CHUNK = 2**15  # numbers, so that a chunk stays in the cache
_MOST_DRAWN = 2**24  # by the peer; its time for more is scaled from these


def _plain(scenarios: int, factors: int) -> np.ndarray:
    """The factors are independent, and the peer makes use of that, though jaxrisk is given their whole matrix."""
    rows = max(_CHUNK // factors, 1)

    def losses(task: int) -> np.ndarray:
        rng = np.random.Generator(np.random.SFC64(task))
        chunks = range(-(-scenarios // (16 * rows)))
        return np.concatenate([books.option_book(rng.normal(0, books.MOVE, (rows, factors)), xp=np) for _ in chunks])

    found = np.concatenate(on_all_cores(losses, 16))[:scenarios]
    rank = int(LEVEL * scenarios)
    found.partition(rank)
    excess = (found[rank:] - found[rank]) / (1 - LEVEL)
    mean = excess.sum() / scenarios
    return np.array([found[rank] + mean, (((excess**2).sum() / scenarios - mean**2) / scenarios) ** 0.5])


def to_a_thousandth(factors: int) -> Race:
    """Each side's number of scenarios is found beforehand: ours in steps of 1,024, by the errors of 20 runs."""
    law, es = books.stocks(factors), risk.ES(LEVEL)
    truth = books.risks_of_options(5.0, LEVEL, factors)[1]

    def ours(scenarios: int, seed: int = 0) -> Any:
        return risk.monte_carlo(es, books.option_book, law, scenarios=scenarios, key=jax.random.key(seed))

    def error(scenarios: int) -> float:
        return float(np.sqrt(np.mean([(ours(scenarios, seed).stderr / truth) ** 2 for seed in range(1, 21)])))

    tried = _MOST_DRAWN // factors
    needed = round(tried * (_plain(tried, factors)[1] / (WANTED * truth)) ** 2)
    scenarios = 1024 * round(8 * (error(8192) / WANTED) ** 2)
    while error(scenarios) > WANTED:
        scenarios += 1024
    print(f"{scenarios:,} scenarios against {needed:,}")
    jax.clear_caches()  # so that the first call of the race shows the compile time

    def check(estimate: Any, theirs: np.ndarray) -> None:
        assert abs(estimate.value - truth) < 4 * WANTED * truth and abs(theirs[0] - truth) < 4 * theirs[1]

    drawn = min(needed, tried)
    peer = Peer("tuned NumPy", "tuned", lambda: _plain(drawn, factors), drawn / needed)
    return Race(lambda: ours(scenarios), [peer], check)


RACES = {
    f"ES of an option book on {factors:,} factors, to 0.1%": functools.partial(to_a_thousandth, factors)
    for factors in (10, 100, 1000)
}


if __name__ == "__main__":  # the memory of a long run
    jax.config.update("jax_enable_x64", True)
    seconds, found = timed(
        lambda: risk.monte_carlo(
            risk.ES(LEVEL), books.option_book, books.stocks(100), scenarios=10**8, key=jax.random.key(0)
        )
    )
    print(found, f"The truth is {books.risks_of_options(5.0, LEVEL, 100)[1]:.4f}.", sep="\n")
    print(f"{seconds:.0f} s, {peak_megabytes():.0f} MB")
