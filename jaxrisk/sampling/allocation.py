"""Euler's allocation of a simulated risk to the positions whose losses add up to each scenario's.

A homogeneous measure is Σ gᵢ·lossᵢ over the scenarios, where gᵢ is its derivative in lossᵢ. A position's contribution
is the same sum over its own losses. So the g are found from the totals alone, and the positions' losses need never be
held all at once. The Monte Carlo error comes from the jackknife, leaving out one set of scenarios at a time.

Reference:
    Glasserman (2005), Measuring marginal risk contributions in credit portfolios.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import cast, replace
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.dense import matmul
from jaxrisk.reporting.named import OneOrNamed, each
from jaxrisk.reporting.status import status_and_caveats
from jaxrisk.results.estimate import Estimate, estimate_of
from jaxrisk.results.intervals import SkewedInterval
from jaxrisk.sampling.scenarios import SETS, ScenarioKernel
from jaxrisk.sampling.weighing import Weighed, differentiable_value


def can_allocate(measure: Measure) -> bool:
    """Whether contributions would add up to its value, which must be a single number."""
    return bool(measure.homogeneous) and not any(jnp.ndim(leaf) for leaf in jax.tree.leaves(measure))


def _shared_among_ties(slopes: Array, losses: Array, mass: Array) -> Array:
    """Scenarios with equal losses share their slopes by their probabilities, as in an expectation given the total."""
    first_of_ties = jnp.searchsorted(jnp.sort(losses), losses)
    total_slope, total_mass = (jnp.zeros_like(terms).at[first_of_ties].add(terms) for terms in (slopes, mass))
    return mass * (total_slope / jnp.where(total_mass > 0, total_mass, 1))[first_of_ties]


def slopes_in_losses(measure: Measure, losses: Array, mass: Array) -> Array:
    """The measure's derivative in each scenario's loss."""
    slopes = jax.grad(differentiable_value, 1)(measure, losses, mass)
    return _shared_among_ties(slopes, losses, mass)


def jackknife_slopes(measure: Measure, scenarios: Weighed) -> Array:
    """Those slopes from all scenarios, and then without each set in turn; of shape (1 + SETS, scenarios)."""
    measure, scenarios_ratios, losses = lax.stop_gradient((measure, scenarios.ratios, scenarios.losses))
    count = len(losses)
    sets = (jnp.arange(count, dtype=losses.dtype) * (SETS / count) + 0.5 * SETS / count).astype(jnp.int32)

    def without(number: Array) -> Array:
        kept = (sets != number).astype(losses.dtype)
        return slopes_in_losses(measure, losses, scenarios.mass(scenarios_ratios * kept / kept.mean()))

    return lax.map(without, jnp.arange(-1, SETS, dtype=jnp.int32))


def allocated(sums: Array, total: Estimate) -> Estimate:
    """The contributions, from `jackknife_slopes` times the positions' losses, with the status of the `total`."""
    value, left_out = sums[0], lax.stop_gradient(sums[1:])
    deviations = left_out - left_out.mean(0, keepdims=True)
    unit = jnp.abs(deviations).max(0)  # float32 may not hold their squares
    relative = deviations / jnp.where(unit > 0, unit, 1)[None]
    stderr = unit * jnp.sqrt((SETS - 1) * (relative**2).mean(0))
    # Where the total's error is unknown, so is that of its parts.
    stderr = jnp.where(jnp.isinf(total.stderr), jnp.inf, stderr)
    value = jnp.where(jnp.isnan(total.value), jnp.nan, value)
    interval = SkewedInterval(jnp.zeros_like(value), jnp.full_like(value, 1 / (SETS - 1)))
    status, caveats = status_and_caveats(total)
    return estimate_of(value, stderr, status, caveats, interval)


def with_contributions(
    totals: OneOrNamed[Estimate],
    measures: OneOrNamed[Measure],
    scenarios: Weighed,
    kernel: ScenarioKernel,
    section: Array,
    lanes: int,
) -> OneOrNamed[Estimate]:
    """The estimates, with `contributions` where they can be allocated. It revalues `lanes` scenarios at a time."""
    measures = cast(measures, scenarios.losses.dtype)
    kernel = lax.stop_gradient(kernel)
    count = len(scenarios.losses)
    lanes = min(lanes, count)
    slopes = each(lambda measure: jackknife_slopes(measure, scenarios) if can_allocate(measure) else None, measures)

    def of_chunk(chunk: Array) -> OneOrNamed[Array | None]:
        numbers = chunk * lanes + jnp.arange(lanes, dtype=jnp.int32)
        losses = kernel.book.by_position(kernel.noise_of(jnp.minimum(numbers, count - 1), section))
        losses = jnp.nan_to_num(losses)  # a NaN that counts has failed the total
        return jax.tree.map(lambda slope: matmul(slope.at[:, numbers].get(mode="fill", fill_value=0), losses), slopes)

    def add_chunk(chunk: Array, sums: OneOrNamed[Array | None]) -> OneOrNamed[Array | None]:
        return jax.tree.map(jnp.add, sums, of_chunk(chunk))

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(of_chunk, jnp.int32(0)))
    sums = lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // lanes)), add_chunk, zeros)

    def completed(total: Estimate, sums: Array | None) -> Estimate:
        return total if sums is None else replace(total, contributions=allocated(sums, lax.stop_gradient(total)))

    return each(completed, totals, sums)
