"""Metropolis on a quadratic and on the posteriors of the Treasury backtest, against BlackJAX, NumPyro and Numba."""

import os
from pathlib import Path
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrisk as risk
from benchmarks.harness import Peer, Race, same_in_law
from benchmarks.peers.metropolis import DIM, walk
from benchmarks.races.paper_studies import bits_alone
from jaxrisk.io.fred import read_rates
from jaxrisk.papers import mcmc_var

N, CHAINS, THIN = 99, 4, 10
ROWS, COLUMNS = np.tril_indices(3)


def treasury_rates() -> np.ndarray:
    """FRED's rates if JAXRISK_DATA names their folder, or else rates simulated from the paper's moments."""
    folder = os.environ.get("JAXRISK_DATA")
    return mcmc_var._history(jax.random.key(0), read_rates(Path(folder), mcmc_var.SERIES) if folder else None)[0]


def _posteriors() -> tuple[np.ndarray, np.ndarray]:
    """Each window's mean and covariance root, in percent, as 9 numbers; and its posterior's mode."""
    windows = np.lib.stride_tricks.sliding_window_view(100 * np.diff(np.log(treasury_rates()), axis=0)[:-1], N, axis=0)
    covariances = np.array([np.cov(window, bias=True) for window in windows])
    factors = np.linalg.cholesky(np.linalg.inv(covariances))[:, ROWS, COLUMNS]
    return (
        np.hstack([windows.mean(-1), np.linalg.cholesky(covariances)[:, ROWS, COLUMNS]]),
        np.hstack([windows.mean(-1), np.where(ROWS == COLUMNS, np.log(np.abs(factors)), factors)]),
    )


def log_density(x: Any, data: Any, xp: Any = jnp) -> Array:
    """The normal model's posterior from its sufficient statistics. x holds the mean and the precision's factor."""
    a, b, c, d, e, f = xp.exp(x[3]), x[4], xp.exp(x[5]), x[6], x[7], xp.exp(x[8])
    vectors = [
        (x[0] - data[0], x[1] - data[1], x[2] - data[2]),
        (data[3], data[4], data[6]),
        (0, data[5], data[7]),
        (0, 0, data[8]),
    ]
    squares = sum((a * u + b * v + d * w) ** 2 + (c * v + e * w) ** 2 + (f * w) ** 2 for u, v, w in vectors)
    return N * x[3] + (N - 1) * x[5] + (N - 2) * x[8] - N / 2 * squares


def _laplace_roots(data: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """Given to the peers free of charge; jaxrisk finds its own proposal while it is timed."""
    return np.linalg.cholesky(np.linalg.inv(-jax.jit(jax.vmap(jax.hessian(log_density)))(modes, data)))


def _blackjax_chain(key: Array, start: Array, data: Array, root: Array, warmup: int, draws: int) -> Array:
    kernel = blackjax.normal_random_walk(lambda x: log_density(x, data), 2.38 / 3 * root)

    def keep_one(state: Any, key: Array) -> tuple[Any, Array]:
        state = jax.lax.scan(lambda state, key: (kernel.step(key, state)[0], None), state, jax.random.split(key, THIN))[
            0
        ]
        return state, state.position

    return jax.lax.scan(keep_one, kernel.init(start), jax.random.split(key, warmup // THIN + draws))[1][
        warmup // THIN :
    ]


def _numpy_chains(modes: np.ndarray, data: np.ndarray, roots: np.ndarray, chains: int, warmup: int, draws: int) -> Any:
    """The same random walk, vectorised over posteriors and chains."""
    rng, kept, data = np.random.default_rng(0), [], data.T[..., None]
    x = np.repeat(modes.T[..., None], chains, -1)
    here = log_density(x, data, np)
    for step in range(1, warmup + THIN * draws + 1):
        y = x + (2.38 / 3 * roots @ rng.standard_normal((len(roots), 9, chains))).swapaxes(0, 1)
        there = log_density(y, data, np)
        accepted = rng.standard_exponential(here.shape) > here - there
        x, here = np.where(accepted, y, x), np.where(accepted, there, here)
        if step > warmup and step % THIN == 0:
            kept.append(x)
    return np.transpose(kept, (2, 3, 0, 1))


def _same_posteriors(ours: Any, theirs: Any) -> None:
    """Means agree within a third of a posterior sd on average over the posteriors, and so do the sds within 10%."""
    ours, theirs = np.asarray(ours)[: len(theirs)], np.asarray(theirs)
    sd = ours.std((1, 2))
    np.testing.assert_array_less(np.abs(ours.mean((1, 2)) - theirs.mean((1, 2))).mean(0), sd.mean(0) / 3)
    np.testing.assert_allclose(theirs.std((1, 2)).mean(0), sd.mean(0), 0.1)


def _quadratic(x: Array) -> Array:
    return -0.5 * jnp.sum(x * x)


def quadratic() -> Race:
    chains, warmup, draws = 2040, 500, 500
    start, keys = np.random.default_rng(0).normal(size=(chains, DIM)), jax.random.split(jax.random.key(0), chains)
    kernel, root = blackjax.normal_random_walk(_quadratic, 2.38 / 3 * jnp.eye(DIM)), np.eye(DIM)

    @jax.jit
    @jax.vmap
    def with_blackjax(key: Array, x: Array) -> Array:
        early, late = jnp.split(jax.random.split(key, warmup + draws), [warmup])
        warm = jax.lax.scan(lambda state, key: (kernel.step(key, state)[0], None), kernel.init(x), early)[0]
        return jax.lax.scan(lambda state, key: (new := kernel.step(key, state)[0], new.position), warm, late)[1]

    def check(ours: Any, theirs: Any) -> None:
        """Each chain's mean square and its mean squared jump, which a shorter or a longer step would change."""
        ours, theirs = (
            np.stack([np.square(x).mean((1, 2)), np.square(np.diff(x, axis=1)).mean((1, 2))])
            for x in map(np.asarray, (ours, theirs))
        )
        same_in_law(ours[0], theirs[0])
        np.testing.assert_allclose(ours[1].mean(), theirs[1].mean(), 0.1)

    peers = [
        Peer("BlackJAX", "jax", lambda: with_blackjax(keys, start)),
        Peer("Numba", "tuned", lambda: walk(start, 2.38 / 3**0.5 * root, warmup, draws)),
        bits_alone(chains * (warmup + draws) * 5),
    ]
    return Race(
        lambda: risk.metropolis(_quadratic, start, key=keys[0], warmup=warmup, draws=draws).draws,
        peers,
        check,
        ("BlackJAX",),
    )


def steps() -> Race:
    data, modes = (part[:1] for part in _posteriors())
    start = np.tile(modes, (2040, 1))
    root = _laplace_roots(data, modes)[0]
    keys = jax.random.split(jax.random.key(0), 2040)
    peer = jax.jit(jax.vmap(lambda key, start: _blackjax_chain(key, start, data[0], root, 300, 170)))
    return Race(
        lambda: risk.metropolis(log_density, start, key=keys[0], data=data[0], warmup=300, draws=170, thin=THIN).draws[
            None
        ],
        [
            Peer("NumPy", "plain", lambda: _numpy_chains(modes, data, root[None], 2040, 300, 170)),
            Peer("BlackJAX", "jax", lambda: peer(keys, start)[None]),
            bits_alone(2040 * 2000 * 5),
        ],
        _same_posteriors,
        ("BlackJAX",),
    )


def effective_samples() -> Race:
    from numpyro.infer.hmc import hmc

    data, modes = _posteriors()
    roots, keys = _laplace_roots(data, modes), jax.random.split(jax.random.key(0), (len(data), CHAINS))

    @jax.jit
    @jax.vmap
    def ours(key: Array, mode: Array, data: Array) -> Array:
        return risk.metropolis(
            log_density, jnp.tile(mode, (CHAINS, 1)), key=key, data=data, warmup=300, draws=400, thin=THIN
        ).draws

    def nuts_chain(key: Array, mode: Array, data: Array, root: Array) -> Array:
        begin, step = hmc(lambda z: -log_density(mode + (root * z).sum(1), data))  # whitened, so only the step is tuned
        state = begin(jnp.zeros(9), 30, step_size=0.7, adapt_mass_matrix=False, max_tree_depth=4, rng_key=key)
        return mode + jax.lax.scan(lambda state, _: (new := step(state), new.z), state, length=230)[1][30:] @ root.T

    def over_all(chain: Any) -> Any:
        run = jax.jit(jax.vmap(jax.vmap(chain, (0, None, None, None))))
        return lambda: run(keys, modes, data, roots)

    def total_ess(draws: Any) -> float:
        """Each posterior's least bulk ESS, summed; from every tenth posterior."""
        return 10 * float(risk.Chains(draws[::10], jnp.ones(draws[::10].shape[:2])).ess.min(-1).sum())

    peers = [
        Peer("NumPy", "plain", lambda: _numpy_chains(modes, data, roots, CHAINS, 100, 400)),
        Peer("BlackJAX", "jax", over_all(lambda *args: _blackjax_chain(*args, 100, 400))),
        Peer("NUTS", "tuned", over_all(nuts_chain)),
        bits_alone(len(data) * CHAINS * 4300 * 5),
    ]
    return Race(lambda: ours(keys[:, 0], modes, data), peers, _same_posteriors, ("BlackJAX", "NUTS"), total_ess)


RACES = {
    "Metropolis on a quadratic in 9 dimensions: 2,040 chains × 1,000 steps, 500 kept": quadratic,
    "Metropolis on a posterior: 2,040 chains × 2,000 steps, 170 kept": steps,
    "510 posteriors, at equal effective samples": effective_samples,
}
