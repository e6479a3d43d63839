"""Tests of whether exceedances can be foreseen. `hits` is 1, 0, or NaN on a day that is skipped."""

import numpy as np
from scipy import optimize, special

from jaxrisk.backtests.outcome import Outcome, chi_squared, undefined

_LAGS = 4


def _degenerate(hits: np.ndarray) -> str:
    return "no exceedances" if not (hits == 1).any() else "every day is an exceedance" if not (hits == 0).any() else ""


def independence(hits: np.ndarray) -> Outcome:
    """Christoffersen's (1998) likelihood ratio against a two-state Markov chain."""
    table = np.array(
        [[np.sum((hits[:-1] == before) & (hits[1:] == after)) for after in (0, 1)] for before in (0, 1)], float
    )
    if reason := _degenerate(hits) or "no two days in a row" * (not table.any()):
        return undefined(reason)
    return chi_squared(2 * special.rel_entr(table, np.outer(table.sum(1), table.sum(0)) / table.sum()).sum(), 1)


def conditional_coverage(kupiec: Outcome, independent: Outcome) -> Outcome:
    """Their sum. Where independence is undefined the Markov chain fits no better, so it adds nothing."""
    return chi_squared(kupiec.statistic + np.nan_to_num(independent.statistic), 2)


def duration(hits: np.ndarray) -> Outcome:
    """Christoffersen and Pelletier's (2004) test that waits have no memory, with Haas's (2005) discrete Weibull law.

    The waits before the first and after the last exceedance are censored.
    """
    hits = hits[~np.isnan(hits)]
    days = np.flatnonzero(hits)
    if reason := _degenerate(hits) or "fewer than 3 exceedances" * (len(days) < 3):
        return undefined(reason)
    waits, repeats = np.unique(np.diff(days), return_counts=True)
    censored = np.array([days[0], len(hits) - 1 - days[-1]], float)
    rate = -np.log1p(-(len(days) - 1) / (len(hits) - 1))  # the geometric fit

    def log_loss(point: np.ndarray) -> float:
        factor, shape = np.exp(point)
        before, after, open_ended = (factor * (rate * span) ** shape for span in (waits - 1, waits, censored))
        return open_ended.sum() + repeats @ (before - np.log(np.maximum(-np.expm1(before - after), 1e-300)))

    best = optimize.minimize(log_loss, np.zeros(2), method="L-BFGS-B", bounds=[(-20, 20), (-5, 2.5)])
    return chi_squared(2 * (log_loss(np.zeros(2)) - best.fun), 1)


def dynamic_quantile(hits: np.ndarray, var: np.ndarray, tail: float) -> Outcome:
    """Engle and Manganelli's (2004) regression of hit − tail on a constant, the VaR and four lags of itself."""
    if reason := _degenerate(hits) or "too few days" * (len(hits) <= 4 * _LAGS):
        return undefined(reason)
    lagged = np.lib.stride_tricks.sliding_window_view(hits - tail, _LAGS + 1)
    table = np.column_stack([np.ones(len(lagged)), var[_LAGS:], lagged])
    table = table[np.isfinite(table).all(axis=1)]
    if len(table) <= 3 * _LAGS:
        return undefined("too few days")
    regressors, surprises = table[:, :-1], table[:, -1]
    regressors = regressors / np.maximum(np.abs(regressors).max(axis=0), 1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(regressors, surprises, rcond=1e-6)
    return chi_squared(np.sum((regressors @ slopes) ** 2) / (tail * (1 - tail)), int(rank))
