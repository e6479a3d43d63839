"""Sample VaR and ES: of whole samples, and of every window."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
import pandas as pd
import polars as pl

import jaxrisk as risk
from benchmarks.harness import Peer, Race

LEVEL = 0.95


def _agree(ours: Any, theirs: Any) -> None:
    theirs = np.asarray(theirs)
    np.testing.assert_allclose(np.asarray(ours)[..., : theirs.shape[-1]], theirs, 1e-9)


def _var_and_es(xp: Any, x: Any) -> Any:
    """With n·LEVEL whole, ES follows from any value between the two order statistics at the boundary."""
    var = xp.quantile(x, LEVEL, axis=-1)
    return var, var + xp.maximum(x - var[:, None], 0).mean(-1) / (1 - LEVEL)


def sample_measures(shape: tuple[int, int], under_jit: bool) -> Race:
    x = np.random.default_rng(0).standard_t(4, shape)

    def ours(x: Any) -> Any:
        return risk.VaR(LEVEL, method="linear")(x, axis=-1), risk.ES(LEVEL)(x, axis=-1)

    peers = [Peer("np.quantile", "plain", lambda: _var_and_es(np, x)), Peer("read", "floor", x.max)]
    if not under_jit:
        return Race(lambda: ours(x), peers, _agree)
    on_device, jitted, peer = jnp.asarray(x), jax.jit(ours), jax.jit(functools.partial(_var_and_es, jnp))
    return Race(
        lambda: jitted(on_device),
        [Peer("jnp.quantile", "jax", lambda: peer(on_device)), *peers],
        _agree,
        ("jnp.quantile",),
    )


def direct_var(shape: tuple[int, int]) -> Race:
    x = np.random.default_rng(0).standard_t(4, shape)
    peers = [
        Peer("np.quantile", "plain", lambda: np.quantile(x, LEVEL, -1, method="inverted_cdf")),
        Peer("np.partition", "tuned", lambda: np.partition(x, rank := round(LEVEL * shape[1]) - 1)[:, rank]),
        Peer("read", "floor", x.max),
    ]
    return Race(lambda: risk.VaR(LEVEL)(x, axis=-1), peers, _agree, ("np.quantile",))


@numba.njit(parallel=True)
def _sorted_windows(x: np.ndarray, window: int, level: float, shortfall: bool) -> np.ndarray:
    """Keeps each series' window sorted, moving only the entries between the one that leaves and the one that enters."""
    out = np.full(x.shape, np.nan)
    rank = int(np.ceil(window * level - 1e-9)) - 1
    for s in numba.prange(len(x)):
        kept = np.sort(x[s, :window])
        for t in range(window, x.shape[1]):
            out[s, t] = kept[rank] + (
                (kept[rank:].sum() - kept[rank] * (window - rank)) / (window * (1 - level)) if shortfall else 0.0
            )
            old, new = np.searchsorted(kept, x[s, t - window]), np.searchsorted(kept, x[s, t])
            for i in range(old, new - 1):
                kept[np.uint64(i)] = kept[np.uint64(i + 1)]
            for i in range(old, new, -1):
                kept[np.uint64(i)] = kept[np.uint64(i - 1)]
            kept[new - (new > old)] = x[s, t]
    return out


def rolling_measure(name: str, level: float, window: int) -> Race:
    x = np.random.default_rng(0).standard_t(4, (5000, 500))
    frame, columns, by_series = pd.DataFrame(x), pl.DataFrame(x), np.ascontiguousarray(x.T)
    rank = int(np.ceil(window * level - 1e-9)) - 1
    exact = (rank + 0.25) / (window - 1)  # the level at which "lower" picks the same order statistic

    def of_top(top: Any) -> Any:
        return top[0] + (name == "ES") * (top - top[0]).sum() / (window * (1 - level))

    @jax.jit
    def sorting_each_window(series: jax.Array) -> jax.Array:
        def one(start: jax.Array) -> jax.Array:
            return of_top(jnp.sort(jax.lax.dynamic_slice(series, (start,), (window,)))[rank:])

        return jnp.append(jnp.full(window, jnp.nan), jax.vmap(one)(jnp.arange(len(series) - window)))[:, None]

    # Neither has a rolling ES, short of a Python call for each window, which would be no race.
    libraries = [
        Peer("pandas", "plain", lambda: frame.rolling(window).quantile(exact, "lower").shift()),
        Peer(
            "Polars",
            "tuned",
            lambda: columns.select(pl.all().rolling_quantile(exact, "lower", window).shift()).to_numpy(),
        ),
    ]
    peers = [
        *libraries * (name == "VaR"),
        Peer("jit(vmap)", "jax", lambda: sorting_each_window(by_series[0]), 1 / 500),
        Peer("Numba", "tuned", lambda: _sorted_windows(by_series, window, level, name == "ES").T),
        Peer("read", "floor", x.max),
    ]
    estimator = risk.Empirical(getattr(risk, name)(level))
    return Race(
        lambda: risk.rolling(estimator, x, window, stderr=False).value,
        peers,
        _agree,
        ("pandas", "Polars") if name == "VaR" else (),
    )


RACES = {
    f"VaR directly: {rows:,} × {n:,}": functools.partial(direct_var, (rows, n))
    for rows, n in ((400, 7000), (1, 3_000_000))
}
RACES |= {
    f"VaR and ES {'under jit' if under_jit else 'directly'}: {shape[0]:,} × {shape[1]:,}": functools.partial(
        sample_measures, shape, under_jit
    )
    for under_jit in (False, True)
    for shape in ((50_000, 100), (510, 5000), (1, 5_000_000))
}
RACES |= {
    f"rolling {name} {level}, window {window:,}: 5,000 × 500": functools.partial(rolling_measure, name, level, window)
    for name in ("VaR", "ES")
    for level in (0.99, 0.95)
    for window in (250, 1000)
}
