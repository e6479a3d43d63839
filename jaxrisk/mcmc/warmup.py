"""Learning a random walk's proposal, with no derivative of the density. The chains of one posterior learn together.

1. Single-coordinate moves find each coordinate's scale, over many orders of magnitude.
2. Finite differences at those scales give the curvature, and so a first covariance.
3. Joint moves in growing windows tune the step length, and correct the covariance as far as the draws contradict it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.mcmc.moves import Density, Walkers, correlate, joint_steps, sweep
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream

_WIDTH_IN_SD = 3.9  # a uniform step of this half-width is accepted 40% of the time on a normal target
_BLOCK_STEPS = 12
_WINDOW_ENDS = (0.08, 0.2, 0.42, 0.85)  # shares of the warm-up; the rest tunes the step length alone


def first_widths(x: Array) -> Array:
    size = jnp.abs(x).mean(1, keepdims=True)
    return jnp.where(size > 0, 0.3 * size, 1)


def tune_widths(
    density: Density, walkers: Walkers, widths: Array, stream: Stream, sweeps: int
) -> tuple[Walkers, Array]:
    """The half-width of each coordinate's own step, shaped (dim, 1, lanes)."""
    gains = np.geomspace(3.0, min(1.0, 20 / sweeps), sweeps).astype(walkers.x.dtype)

    def adapt(state: tuple[Walkers, Array], turn: Any) -> tuple[tuple[Walkers, Array], None]:
        walkers, accepted = sweep(density, state[0], jnp.exp(state[1]), stream.child(turn[0]))
        return (walkers, state[1] + turn[1] * (accepted - 0.4)), None

    start = (walkers, jnp.broadcast_to(jnp.log(widths), walkers.x.shape))
    walkers, log_widths = lax.scan(adapt, start, (np.arange(sweeps, dtype=np.int32), gains))[0]
    return walkers, jnp.exp(log_widths.mean(1, keepdims=True))


def _use_curvature(density: Density, walkers: Walkers, widths: Array, stream: Stream) -> tuple[Walkers, Array]:
    """A covariance factor from the curvature at the best chain. Chains far below its peak move there."""
    dim, chains, _ = walkers.x.shape
    best = jnp.take_along_axis(walkers.x, jnp.argmax(walkers.log_density, 0)[None, None], 1)
    spacing = widths[:, 0] / _WIDTH_IN_SD / 2
    offsets = jnp.eye(dim, dim + 1, dtype=spacing.dtype)[..., None] * spacing[:, None]  # the last is no offset

    def pairs_with(offset: Array) -> Array:
        points = offsets + offset[:, None]
        return density(best + jnp.concatenate([points, -points], axis=1))

    values = lax.map(pairs_with, offsets.swapaxes(0, 1))
    values -= values[-1:, -1:]
    even = values[:, : dim + 1] + values[:, dim + 1 :]
    curvature = (even[-1:, :dim] + even[:dim, -1:] - even[:dim, :dim]) / 2
    slope = (values[-1, :dim] - values[-1, dim + 1 : -1]) / 2
    # Factorising in reverse order makes the inverse's own factor lower triangular.
    root = matrices.invert_lower(matrices.cholesky(curvature[::-1, ::-1])).swapaxes(0, 1)[::-1, ::-1]
    regular = jnp.isfinite(root).all((0, 1), keepdims=True)
    factor = spacing[:, None] * jnp.where(regular, root, 2 * matrices.identity(root))
    peak = best + matrices.times(factor, matrices.times(root.swapaxes(0, 1), slope))[:, None]
    x = peak + 2 * correlate(factor, stream.signed((1, dim, chains), factor.dtype))[0]
    there = density(x)
    far_below = (there > walkers.log_density + 20 + 2 * dim) & (there < jnp.inf)
    return Walkers(jnp.where(far_below[None], x, walkers.x), jnp.where(far_below, there, walkers.log_density)), factor


class _Window(NamedTuple):
    """Sums over the draws of a window, about the point where it began."""

    origin: Array
    blocks: Array
    total: Array
    squares: Array

    @classmethod
    def at(cls, x: Array) -> "_Window":
        origin = x.mean(1)
        return cls(origin, jnp.zeros((), x.dtype), 0 * origin, 0 * matrices.outer(origin, origin))

    def add(self, x: Array, whiten: Array) -> "_Window":
        z = correlate(whiten, (x - self.origin[:, None])[None])[0]
        return _Window(
            self.origin, self.blocks + 1, self.total + z.mean(1), self.squares + matrices.outer(z, z).mean(2)
        )


def _corrected(factor: Array, window: _Window, chains: int) -> Array:
    """Move the covariance's shape towards the window's, by the share of their difference that noise cannot explain."""
    dim = len(factor)
    mean = window.total / window.blocks
    seen = window.squares / window.blocks - matrices.outer(mean, mean)
    seen /= matrices.diagonal(seen).mean(0)[None, None]
    identity = matrices.identity(seen)
    effective = window.blocks * chains * min(1, 0.4 * _BLOCK_STEPS / dim)
    weight = jnp.clip(1 - dim * (dim + 1) / effective / ((seen - identity) ** 2).sum((0, 1)), 0, 0.995)[None, None]
    change = matrices.cholesky(weight * seen + (1 - weight) * identity)
    return jnp.where(jnp.isfinite(change).all((0, 1), keepdims=True), matrices.product(factor, change), factor)


def tune_factor(density: Density, walkers: Walkers, stream: Stream, steps: int) -> tuple[Walkers, Array]:
    """The matrix that multiplies Uniform(−1, 1) steps, shaped (dim, dim, lanes)."""
    dim, chains, lanes = walkers.x.shape
    dtype = walkers.x.dtype
    widths = first_widths(walkers.x)
    factor = matrices.identity(matrices.outer(widths[:, 0], widths[:, 0])) * widths
    if steps == 0:
        return walkers, factor / math.sqrt(dim)

    def locate(turn: Array, state: tuple[Walkers, Array, Array]) -> tuple[Walkers, Array, Array]:
        source = stream.child(0).child(turn)
        walkers, widths = tune_widths(density, state[0], state[1], source.child(0), min(max(steps // 40, 2), 25))
        walkers, factor = _use_curvature(density, walkers, widths, source.child(1))
        return walkers, widths, factor

    walkers, _, factor = lax.fori_loop(0, 2, locate, (walkers, widths, factor))
    blocks = -(-steps // _BLOCK_STEPS)
    ends = sorted({round(share * blocks) for share in _WINDOW_ENDS} - {0} | {blocks})
    bounds = jnp.array([0, *ends], jnp.int32)
    usual_length, target = 2.38 * math.sqrt(3 / dim), 0.234 + 0.2 / dim

    def run_window(index: Array, state: tuple[Walkers, Array]) -> tuple[Walkers, Array]:
        walkers, factor = state
        whiten = matrices.invert_lower(factor)

        def run_block(block: Array, state: tuple[Walkers, Array, _Window]) -> tuple[Walkers, Array, _Window]:
            walkers, length, window = state
            walkers, _, rate = joint_steps(
                density, walkers, factor * length[None, None], stream.child(1).child(block), 1, _BLOCK_STEPS
            )
            gain = 3 / jnp.sqrt(1 + window.blocks)
            return walkers, length * jnp.exp(gain * (rate.mean(0) - target)), window.add(walkers.x, whiten)

        start = (walkers, jnp.ones(lanes, dtype), _Window.at(walkers.x))
        walkers, length, window = lax.fori_loop(bounds[index], bounds[index + 1], run_block, start)
        factor = jnp.where(index < len(ends) - 1, _corrected(factor, window, chains), factor) * length[None, None]
        return walkers, factor

    return lax.fori_loop(0, len(ends), run_window, (walkers, factor * usual_length))
