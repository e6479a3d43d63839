"""The two paper studies, against plain NumPy, plain JAX, tuned NumPy and Numba."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numba
import numpy as np
from scipy import special

import jaxrisk as risk
from benchmarks.cold import REPLICATIONS, SIZES, THETAS, table_study
from benchmarks.harness import Peer, Race, on_all_cores, same_in_law


def fast_generator(seed: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


def bits_alone(words: int) -> Peer:
    """64-bit words from the fastest generator that NumPy has."""

    def draw(seed: int) -> None:
        generator = np.random.SFC64(seed)
        for _ in range(words // 8 // 50_000):
            generator.random_raw(50_000)

    return Peer("bits", "floor", lambda: on_all_cores(draw, 8))


def _bayes(total: Any, n: int) -> Any:
    return (4 + total) * math.expm1(-math.log(0.05) / (n + 2))


@numba.njit(parallel=True, fastmath=True)
def _table_numba(generators: Any, n: int, out: np.ndarray) -> None:
    depth = n - round(0.95 * n) + 1
    for part in numba.prange(len(generators)):
        generator, top = generators[np.int64(part)], np.empty(depth)
        for i in range(out.shape[2]):
            top[:], total = 0.0, 0.0
            for _ in range(n):
                x = generator.standard_exponential()
                total += x
                if x > top[depth - 1]:
                    for j in range(depth):
                        top[j], x = max(top[j], x), min(top[j], x)
            out[0, part, i], out[1, part, i] = total, top[depth - 1]


def table_one() -> Race:
    def plain() -> np.ndarray:
        rng = np.random.default_rng(0)
        samples = (rng.exponential(1 / THETAS[:, None, None], (5, REPLICATIONS, n)) for n in SIZES)
        return np.stack(
            [[_bayes(x.sum(-1), x.shape[-1]), np.quantile(x, 0.95, -1, method="inverted_cdf")] for x in samples], 1
        )

    @jax.jit
    def plain_jax(key: jax.Array) -> jax.Array:
        def one(key: jax.Array, n: int) -> jax.Array:
            x = jax.random.exponential(key, (5, n)) / THETAS[:, None]
            return jnp.stack([_bayes(x.sum(-1), n), jnp.sort(x)[:, round(0.95 * n) - 1]])

        return jnp.stack(
            [jax.vmap(lambda key, n=n: one(key, n), out_axes=-1)(jax.random.split(key, REPLICATIONS)) for n in SIZES], 1
        )

    def finish(unit: np.ndarray) -> np.ndarray:
        scaled = unit.reshape(2, 2, 5, -1) / THETAS[:, None]
        scaled[0] = [_bayes(total, n) for total, n in zip(scaled[0], SIZES, strict=True)]
        return scaled

    def tuned() -> np.ndarray:
        out = np.empty((2, 2, 50, 1000))

        def work(part: int) -> None:
            rng = fast_generator(part)
            for i, n in enumerate(SIZES):
                x, ones, rank = np.empty((1000, n)), np.ones(n), round(0.95 * n) - 1
                for chunk in range(part, 50, 2):
                    np.einsum("rn,n->r", rng.standard_exponential(out=x), ones, out=out[0, i, chunk])
                    x.partition(rank)
                    out[1, i, chunk] = x[:, rank]

        on_all_cores(work, 2)
        return finish(out)

    generators = numba.typed.List(map(fast_generator, range(10)))

    def compiled() -> np.ndarray:
        out = np.empty((2, 2, 10, 5000))
        for i, n in enumerate(SIZES):
            _table_numba(generators, n, out[i])
        return finish(out.swapaxes(0, 1))

    peers = [
        Peer("NumPy", "plain", plain),
        Peer("jit(vmap)", "jax", lambda: plain_jax(jax.random.key(0))),
        Peer("tuned NumPy", "tuned", tuned),
        Peer("Numba", "tuned", compiled),
        bits_alone(6_000_000),
    ]
    return Race(lambda: list(table_study(False).values.values()), peers, same_in_law, ("NumPy", "jit(vmap)", "Numba"))


def _entropic(law: risk.Gumbel) -> jax.Array:
    return risk.Entropic(1.0)(-law)


def gumbel_study(stderr: bool) -> risk.Study:
    return risk.replicate(
        risk.PlugIn(_entropic, risk.Gumbel, "moments"),
        risk.Gumbel(1.0, 2.0),
        n=2000,
        replications=REPLICATIONS,
        key=jax.random.key(0),
        stderr=stderr,
    )


def _from_moments(mean: Any, sd: Any, gammaln: Any = special.gammaln) -> Any:
    scale = sd * math.sqrt(6) / math.pi
    return gammaln(1 + scale) - (mean - np.euler_gamma * scale)


@numba.njit(parallel=True, fastmath=True)
def _gumbel_numba(generators: Any, out: np.ndarray) -> None:
    for part in numba.prange(len(generators)):
        generator = generators[np.int64(part)]
        for i in range(out.shape[2]):
            total, squares = 0.0, 0.0
            for _ in range(2000):
                y = np.log(generator.standard_exponential())
                total, squares = total + y, squares + y * y
            out[0, part, i], out[1, part, i] = total, squares


def gumbel_entropic() -> Race:
    dtype = jnp.result_type(float)

    def plain() -> np.ndarray:
        rng, shape = np.random.default_rng(0), (REPLICATIONS, 2000)
        # NumPy's Gumbel sampler has no float32, so there the inverse cdf is written out.
        x = (
            rng.gumbel(1, 2, shape)
            if dtype == np.float64
            else 1 - 2 * np.log(-np.log(np.maximum(rng.random(shape, dtype), 1e-10)))
        )
        return _from_moments(x.mean(1), x.std(1))

    @jax.jit
    @jax.vmap
    def plain_jax(key: jax.Array) -> jax.Array:
        x = 1 + 2 * jax.random.gumbel(key, (2000,))
        return _from_moments(x.mean(), x.std(), jax.scipy.special.gammaln)

    def finish(sums: np.ndarray) -> np.ndarray:
        mean, square = sums.reshape(2, -1) / 2000
        return _from_moments(1 - 2 * mean, 2 * np.sqrt(square - mean**2))

    def tuned() -> np.ndarray:
        sums = np.empty((2, 400, 25), dtype)

        def work(part: int) -> None:
            rng, y = fast_generator(part), np.empty((25, 2000), dtype)
            for chunk in range(part, 400, 2):
                np.log(np.add(rng.standard_exponential(out=y, dtype=dtype), 1e-30, out=y), out=y)
                sums[:, chunk] = np.einsum("rn->r", y), np.einsum("rn,rn->r", y, y)

        on_all_cores(work, 2)
        return finish(sums)

    generators = numba.typed.List(map(fast_generator, range(10)))
    keys = jax.random.split(jax.random.key(0), REPLICATIONS)

    def compiled() -> np.ndarray:
        _gumbel_numba(generators, sums := np.empty((2, 10, 1000)))
        return finish(sums)

    double = dtype == np.float64
    peers = [
        Peer("NumPy", "plain", plain),
        Peer("jit(vmap)", "jax", lambda: plain_jax(keys)),
        Peer("tuned NumPy", "tuned", tuned),
        *[Peer("Numba", "tuned", compiled)] * double,
        bits_alone(2_500_000 * dtype.itemsize),
    ]
    return Race(
        lambda: gumbel_study(False).values["estimate"],
        peers,
        same_in_law,
        ("NumPy", "tuned NumPy"),
    )


def with_errors(study: Any) -> Race:
    """Standard errors, intervals and the summary, against values and their summary alone."""

    def means(stderr: bool) -> list[np.ndarray]:
        return [statistics.mean for statistics in study(stderr).summary().values()]

    return Race(
        lambda: means(True),
        [Peer("`stderr=False`", "own", lambda: means(False))],
        np.testing.assert_allclose,
    )


RACES = {
    "Table 1: 10 cells × 10,000": table_one,
    "Table 1 with errors and coverage": lambda: with_errors(table_study),
    "Gumbel entropic: 10,000 moment fits of 2,000": gumbel_entropic,
    "Gumbel entropic, float32": gumbel_entropic,
    "Gumbel entropic with errors and coverage": lambda: with_errors(gumbel_study),
}
