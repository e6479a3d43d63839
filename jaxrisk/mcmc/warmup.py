"""Learning a random walk's proposal, with no derivative of the density. The chains of one posterior learn together.

1. Single-coordinate moves find each coordinate's scale, over many orders of magnitude.
2. Finite differences at those scales give the curvature, and so a first covariance.
3. Joint moves in growing windows tune the step length, and correct the covariance as far as the draws contradict it.

Scales are tuned by stochastic approximation: the log scale moves by a falling gain times the acceptance rate's distance
from its target. Step 2 is a Laplace approximation, and step 3 is adaptive Metropolis with a shrunken covariance.

`walkers` are all chains' states, with the chains on axis 0.

Reference:
    Haario, Saksman and Tamminen (2001), An adaptive Metropolis algorithm.
    Roberts, Gelman and Gilks (1997), Weak convergence and optimal scaling of random walk Metropolis algorithms.
    Andrieu and Thoms (2008), A tutorial on adaptive MCMC.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.kernels import kernel
from jaxrisk.mcmc.driver import advance
from jaxrisk.mcmc.moves import NOISE_AXES, ChainNoise, Density, Walker, correlate, joint_step, sweep
from jaxrisk.numerics import matrices
from jaxrisk.numerics.random.streams import Stream

BLOCK_STEPS = 12  # between two changes of the step length
_COORDINATE_ACCEPTANCE = 0.4  # the target for single-coordinate moves
_WIDTH_IN_SD = 3.9  # a uniform step of this half-width is accepted 40% of the time on a normal target
_WINDOW_ENDS = (0.08, 0.2, 0.42, 0.85)  # shares of the warm-up; the rest tunes the step length alone


@kernel
def _density_at(density: Density, x: Array) -> Array:
    return density(x)


def densities_at(density: Density, points: Array) -> Array:
    """For points of shape (count, dim)."""
    return jax.vmap(_density_at, (None, 0))(density, points)


def first_widths(x: Array) -> Array:
    size = jnp.abs(x).mean(0)
    return jnp.where(size > 0, 0.3 * size, 1)


@functools.partial(kernel, by_row=("sweep_numbers", "gains"))
def _adapt_widths(
    density: Density, walker: Walker, log_widths: Array, noise: ChainNoise, sweep_numbers: Array, gains: Array
) -> tuple[Walker, Array]:
    def adapt(state: tuple[Walker, Array], row: tuple[Array, Array]) -> tuple[tuple[Walker, Array], None]:
        walker, log_widths = state
        sweep_number, gain = row
        walker, accepted = sweep(density, jnp.exp(log_widths), noise.child(sweep_number), walker, unrolled=True)
        return (walker, log_widths + gain * (accepted - _COORDINATE_ACCEPTANCE)), None

    return lax.scan(adapt, (walker, log_widths), (sweep_numbers, gains))[0]


def tune_widths(density: Density, walkers: Walker, widths: Array, stream: Stream, sweeps: int) -> tuple[Walker, Array]:
    """The half-width of each coordinate's own step. Each chain finds its own, and their geometric mean is taken."""
    sweep_numbers = jnp.arange(sweeps, dtype=jnp.int32)
    noise = ChainNoise.of_all(stream, len(walkers.x))
    gains = jnp.asarray(np.geomspace(3.0, min(1.0, 20 / sweeps), sweeps).astype(walkers.x.dtype))
    on_all_chains = jax.vmap(_adapt_widths, (None, 0, None, NOISE_AXES, None, None))
    walkers, log_widths = on_all_chains(density, walkers, jnp.log(widths), noise, sweep_numbers, gains)
    return walkers, jnp.exp(log_widths.mean(0))


def _slope_and_curvature(density: Density, centre: Array, spacing: Array) -> tuple[Array, Array]:
    """By central differences, in units of the `spacing`. The curvature is the negative Hessian."""
    dim = len(centre)
    offsets = jnp.eye(dim + 1, dim, dtype=spacing.dtype) * spacing[None]  # the last is no offset

    def pairs_with(offset: Array) -> Array:
        points = offsets + offset[None]
        return densities_at(density, centre[None] + jnp.concatenate([points, -points]))

    # Row i holds the log density at centre + (offset i + offset j) for every j, and then at centre − (the same).
    values = lax.map(pairs_with, offsets)
    values -= values[-1, -1]
    even = values[:, : dim + 1] + values[:, dim + 1 :]
    slope = (values[-1, :dim] - values[-1, dim + 1 : -1]) / 2
    curvature = (even[-1:, :dim] + even[:dim, -1:] - even[:dim, :dim]) / 2
    return slope, curvature


def _laplace_approximation(slope: Array, curvature: Array, spacing: Array) -> tuple[Array, Array]:
    """The Newton step to the mode, and a lower Cholesky factor of the covariance."""
    # Factorising in reverse order makes the inverse's own factor lower triangular.
    root = matrices.invert_lower(matrices.cholesky(curvature[::-1, ::-1])).T[::-1, ::-1]
    factor = spacing[:, None] * jnp.where(jnp.isfinite(root).all(), root, 2 * matrices.identity(root))
    return matrices.times(factor, matrices.times(root.T, slope)), factor


def _use_curvature(density: Density, walkers: Walker, widths: Array, stream: Stream) -> tuple[Walker, Array]:
    """A covariance factor from the curvature at the best chain. Chains far below the predicted mode jump to near it."""
    chains, dim = walkers.x.shape
    best = walkers.x[jnp.argmax(walkers.log_density)]
    spacing = widths / _WIDTH_IN_SD / 2
    slope, curvature = _slope_and_curvature(density, best, spacing)
    to_mode, factor = _laplace_approximation(slope, curvature, spacing)

    scatter = jax.vmap(correlate, (None, 1))(factor, stream.signed((dim, chains), factor.dtype))
    restarts = (best + to_mode)[None] + 2 * scatter
    restart_densities = densities_at(density, restarts)
    far_below = (restart_densities > walkers.log_density + 20 + 2 * dim) & (restart_densities < jnp.inf)
    walkers = Walker(
        x=jnp.where(far_below[:, None], restarts, walkers.x),
        log_density=jnp.where(far_below, restart_densities, walkers.log_density),
    )
    return walkers, factor


class _Window(NamedTuple):
    """Sums over the whitened draws of a window, about the point where it began."""

    origin: Array
    blocks: Array
    total: Array
    squares: Array

    @classmethod
    def at(cls, x: Array) -> "_Window":
        origin = x.mean(0)
        return cls(
            origin=origin, blocks=jnp.zeros((), x.dtype), total=0 * origin, squares=0 * matrices.outer(origin, origin)
        )

    def add(self, x: Array, whiten: Array) -> "_Window":
        z = jnp.matmul(x - self.origin[None], whiten.T, precision="highest")
        squares = jnp.matmul(z.T, z, precision="highest") / len(z)
        return self._replace(blocks=self.blocks + 1, total=self.total + z.mean(0), squares=self.squares + squares)


def _corrected(factor: Array, window: _Window, chains: int) -> Array:
    """Move the covariance's shape towards the window's, by the share of their difference that noise cannot explain.

    In whitened coordinates the present covariance is the identity, so this is linear shrinkage towards the identity.
    """
    dim = len(factor)
    mean = window.total / window.blocks
    observed = window.squares / window.blocks - matrices.outer(mean, mean)
    observed /= matrices.diagonal(observed).mean()
    identity = matrices.identity(observed)
    effective_draws = window.blocks * chains * min(1, 0.4 * BLOCK_STEPS / dim)
    weight = jnp.clip(1 - dim * (dim + 1) / effective_draws / ((observed - identity) ** 2).sum(), 0, 0.995)
    change = matrices.cholesky(weight * observed + (1 - weight) * identity)
    return jnp.where(jnp.isfinite(change).all(), matrices.product(factor, change), factor)


@kernel
def _block_of_steps(density: Density, factor: Array, noise: ChainNoise, walker: Walker) -> tuple[Walker, Array]:
    walker, accepted = advance(functools.partial(joint_step, density, factor, noise), walker, 0, BLOCK_STEPS)
    return walker, accepted.astype(walker.x.dtype) / BLOCK_STEPS


def tune_factor(density: Density, walkers: Walker, stream: Stream, steps: int) -> tuple[Walker, Array]:
    """The lower triangular matrix that multiplies Uniform(−1, 1) steps."""
    chains, dim = walkers.x.shape
    widths = first_widths(walkers.x)
    if steps == 0:
        return walkers, jnp.diag(widths) / math.sqrt(dim)

    # Steps 1 and 2, twice over.
    def locate(attempt: Array, state: tuple[Walker, Array, Array]) -> tuple[Walker, Array, Array]:
        walkers, widths, _ = state
        source = stream.child(0).child(attempt)
        sweeps = min(max(steps // 40, 2), 25)
        walkers, widths = tune_widths(density, walkers, widths, source.child(0), sweeps)
        walkers, factor = _use_curvature(density, walkers, widths, source.child(1))
        return walkers, widths, factor

    walkers, _, factor = lax.fori_loop(0, 2, locate, (walkers, widths, jnp.diag(widths)))

    # Step 3. Each window is a whole number of blocks.
    blocks = -(-steps // BLOCK_STEPS)
    ends = sorted({round(share * blocks) for share in _WINDOW_ENDS} - {0} | {blocks})
    bounds = jnp.array([0, *ends], jnp.int32)
    noise = ChainNoise.of_all(stream.child(1), chains)
    usual_length = 2.38 * math.sqrt(3 / dim)  # the optimal 2.38/√dim, over the sd 1/√3 of Uniform(−1, 1)
    target_acceptance = 0.234 + 0.2 / dim

    def run_window(index: Array, state: tuple[Walker, Array]) -> tuple[Walker, Array]:
        walkers, factor = state
        whiten = matrices.invert_lower(factor)

        def run_block(block: Array, state: tuple[Walker, Array, _Window]) -> tuple[Walker, Array, _Window]:
            walkers, length, window = state
            on_all_chains = jax.vmap(_block_of_steps, (None, None, NOISE_AXES, 0))
            walkers, rates = on_all_chains(density, factor * length, noise.child(block), walkers)
            gain = 3 / jnp.sqrt(1 + window.blocks)
            length = length * jnp.exp(gain * (rates.mean() - target_acceptance))
            return walkers, length, window.add(walkers.x, whiten)

        start = (walkers, jnp.ones((), factor.dtype), _Window.at(walkers.x))
        walkers, length, window = lax.fori_loop(bounds[index], bounds[index + 1], run_block, start)
        # The last window tunes the step length alone.
        factor = jnp.where(index < len(ends) - 1, _corrected(factor, window, chains), factor)
        return walkers, factor * length

    return lax.fori_loop(0, len(ends), run_window, (walkers, factor * usual_length))
