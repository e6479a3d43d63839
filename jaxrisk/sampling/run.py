"""A run of scenarios: in one program, or streamed in pieces on every core and device."""

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.pytree import float_dtype
from jaxrisk.execution import runner
from jaxrisk.execution.chunks import Plan, make_plan
from jaxrisk.execution.progress import progress_bar
from jaxrisk.measures.measure import Measure
from jaxrisk.reporting.named import OneOrNamed, each
from jaxrisk.results.estimate import Estimate
from jaxrisk.sampling.allocation import with_contributions
from jaxrisk.sampling.scenarios import SETS, Layout, ScenarioKernel
from jaxrisk.sampling.weighing import estimates_of_section, joined, weighed

Revaluations = tuple[Array, Array | None]  # losses, and any likelihood ratios
_LEAST_WORK = 32  # numbers in each scenario's largest array, which for few factors is that of the proposal's components


def plan_for(
    layout: Layout,
    factors: int,
    dtype: np.dtype,
    devices: Sequence[jax.Device] | None = None,
    chunk: int | None = None,
    memory: float | None = None,
) -> Plan:
    work = max(factors + 1, _LEAST_WORK)
    return make_plan(work, np.dtype(dtype).itemsize, layout.sets, layout.points, devices, chunk, memory)


def revalue(kernel: ScenarioKernel, lanes: int | None = None) -> Revaluations:
    """All scenarios inside the caller's program, of shape (sections, scenarios)."""
    layout, noise = kernel.layout, kernel.book.noise
    lanes = lanes or plan_for(layout, noise.dimension, float_dtype(noise), devices=jax.local_devices()[:1]).lanes
    by_set = runner.run_traced(kernel, range(layout.sets), layout.points, lanes)
    return jax.tree.map(lambda leaf: leaf.reshape(layout.sections, -1), by_set)


def _of_section(
    measures: OneOrNamed[Measure],
    revaluations: Revaluations,
    section: Array,
    positions: ScenarioKernel | None,
    layout: Layout,
    lanes: int,
) -> OneOrNamed[Estimate]:
    """With a kernel whose book has `positions`, a second pass over its scenarios gives their contributions."""
    estimates = estimates_of_section(measures, *revaluations, layout)
    if positions is None:
        return estimates
    scenarios, _, _ = weighed(measures, *revaluations, layout)
    return with_contributions(estimates, measures, scenarios, positions, section, lanes)


def with_positions(kernel: ScenarioKernel) -> ScenarioKernel | None:
    return kernel if kernel.book.has_positions else None


def estimates_of(
    measures: OneOrNamed[Measure],
    revaluations: Revaluations,
    layout: Layout,
    positions: ScenarioKernel | None = None,
    lanes: int = 1,
) -> OneOrNamed[Estimate]:
    """From what `revalue` returns."""
    numbered = (revaluations, jnp.arange(layout.sections, dtype=jnp.int32))
    sections = lax.map(
        lambda section: _of_section(measures, section[0], section[1], positions, layout, lanes), numbered
    )
    return each(functools.partial(joined, layout=layout), sections)


_compiled_section = tuned_jit(_of_section, ("layout", "lanes"))


@functools.partial(tuned_jit, static_argnames=("layout",))
def _joined(sections: list[OneOrNamed[Estimate]], layout: Layout) -> OneOrNamed[Estimate]:
    return each(functools.partial(joined, layout=layout), jax.tree.map(lambda *leaves: jnp.stack(leaves), *sections))


def _in_sections(pieces: Iterable[Revaluations]) -> Iterator[Revaluations]:
    """Regroup pieces of any number of sets into sections of `SETS`."""
    sets: list[Revaluations] = []
    for piece in pieces:
        sets += [jax.tree.map(lambda leaf, i=i: leaf[i], piece) for i in range(len(piece[0]))]
        while len(sets) >= SETS:
            yield jax.tree.map(lambda *rows: np.concatenate(rows), *sets[:SETS])
            del sets[:SETS]


def streamed(
    measures: OneOrNamed[Measure], kernel: ScenarioKernel, plan: Plan, progress: bool | None
) -> OneOrNamed[Estimate]:
    """The same scenarios as `revalue` gives, of which one section at a time is held."""
    layout = kernel.layout
    positions = with_positions(kernel)
    of_section = functools.partial(_compiled_section, layout=layout, lanes=plan.lanes if positions else 1)
    local_device = next(device for device in plan.devices if device.process_index == jax.process_index())
    pieces = runner.run(kernel, [range(layout.sets)], layout.points, plan, lambda _, piece: piece)
    with progress_bar("monte_carlo", layout.sets, progress) as advance, contextlib.closing(pieces):

        def counted(piece: Revaluations) -> Revaluations:
            advance(len(piece[0]))
            return piece

        with jax.default_device(local_device):
            sections = [
                jax.block_until_ready(of_section(measures, section, np.int32(number), positions))
                for number, section in enumerate(_in_sections(map(counted, pieces)))
            ]
            return sections[0] if len(sections) == 1 else _joined(sections, layout=layout)
