"""Searching for counterexamples to the axioms of coherent and convex risk measures."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.memory import require_room
from jaxrisk.core.pytree import as_pytree_callable
from jaxrisk.core.types import Data, Number
from jaxrisk.data.inputs import as_count, as_key
from jaxrisk.execution.chunks import ceil_div
from jaxrisk.laws.weights import checked_weights
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.portfolios.assets import portfolio_risk
from jaxrisk.reporting.tables import render

_CLAIMS = {
    "monotonicity": "ρ(x) ≤ ρ(y) for x ≤ y",
    "translation": "ρ(x + c) = ρ(x) + c",
    "homogeneity": "ρ(c·x) = c·ρ(x)",
    "subadditivity": "ρ(x + y) ≤ ρ(x) + ρ(y)",
    "convexity": "ρ(c·x + (1 − c)·y) ≤ c·ρ(x) + (1 − c)·ρ(y)",
}
_CHUNK_ELEMENTS = 2**16


@dataclasses.dataclass(frozen=True)
class Counterexample:
    """Losses `x` and `y` on the same outcomes, a constant `c`, and the two sides of the claim that they break."""

    x: np.ndarray
    y: np.ndarray
    c: float
    left: float
    right: float


class AxiomReport(dict[str, Counterexample | None]):
    """Maps each axiom to its clearest counterexample, or to None."""

    trials: int

    def __repr__(self) -> str:
        rows = []
        for name, example in self.items():
            finding = "none found" if example is None else f"fails: {example.left:.5g} against {example.right:.5g}"
            rows.append([name, _CLAIMS[name], finding])
        return render(
            ["axiom", "claim", "counterexample"],
            rows,
            f"{self.trials:,} random pairs",
            "Finding none is evidence, not proof.",
        )


class _Case(NamedTuple):
    """One trial of one axiom, with the fields of a `Counterexample`. `c` is NaN if the claim has no constant."""

    x: Array
    y: Array
    c: Array
    left: Array
    right: Array


_Breach = tuple[Array, _Case]  # how far a case is from the claim, and the case


def _random_losses(stream: Stream, outcomes: int, dtype: np.dtype) -> Array:
    """Noise with rare large losses, whose rate, size and overall scale vary from trial to trial."""
    rate, noise, scale = stream.child(0).uniform((3,), dtype)
    spikes = stream.child(1).uniform((outcomes,), dtype) < outcomes**-rate
    z = stream.child(2).normal((outcomes,), dtype)
    return 10 ** (2 * scale - 1.5) * (noise**3 * z + spikes * (2 + jnp.abs(z)))


def _trial(measure: Callable[..., Array], weightings: Array | None, stream: Stream, outcomes: int) -> dict[str, _Case]:
    """Both sides of every claim, for one random pair of losses."""
    dtype = jnp.result_type(float)
    x, y = jax.vmap(lambda i: _random_losses(stream.child(i), outcomes, dtype))(jnp.arange(2))
    u = stream.child(2).uniform((), dtype)
    above = jnp.maximum(x, y)
    shift = 10 * u - 5
    factor = 10 ** (2 * u - 1)
    losses = jnp.stack([x, y, above, x + shift, factor * x, x + y, u * x + (1 - u) * y])

    def rho(losses: Array) -> Array:
        return jnp.asarray(portfolio_risk(measure, losses, weightings))

    of_x, of_y, of_above, shifted, scaled, summed, mixed = jax.vmap(rho)(losses)
    return {
        "monotonicity": _Case(x, above, c=u * jnp.nan, left=of_x, right=of_above),
        "translation": _Case(x, x + shift, c=shift, left=shifted, right=of_x + shift),
        "homogeneity": _Case(x, factor * x, c=factor, left=scaled, right=factor * of_x),
        "subadditivity": _Case(x, y, c=u * jnp.nan, left=summed, right=of_x + of_y),
        "convexity": _Case(x, y, c=u, left=mixed, right=u * of_x + (1 - u) * of_y),
    }


def _relative_gap(axiom: str, case: _Case) -> Array:
    """By how much the case breaks the claim, relative to the size of its numbers."""
    gap = case.left - case.right
    if " = " in _CLAIMS[axiom]:
        gap = jnp.abs(gap)
    return gap / (jnp.abs(case.left) + jnp.abs(case.right) + jnp.abs(case.x).max() + jnp.abs(case.y).max())


@functools.partial(tuned_jit, static_argnames=("trials", "outcomes"))
def _search(
    measure: Callable[..., Array], weightings: Array | None, key: Array, trials: int, outcomes: int
) -> dict[str, _Breach]:
    """A random search, a chunk of trials at a time, for each axiom's widest gap. A NaN counts as the widest."""

    def attempt(index: Array) -> dict[str, _Breach]:
        cases = _trial(measure, weightings, Stream.from_key(key).fold(0, index), outcomes)
        return {axiom: (_relative_gap(axiom, case), case) for axiom, case in cases.items()}

    def wider(best: _Breach, chunk: _Breach) -> _Breach:
        gaps, _ = chunk
        gap, case = jax.tree.map(lambda leaf: leaf[gaps.argmax()], chunk)
        is_wider = (gap > best[0]) | jnp.isnan(gap)
        return jax.tree.map(functools.partial(jnp.where, is_wider), (gap, case), best)

    def try_chunk(best: dict[str, _Breach], indices: Array) -> tuple[dict[str, _Breach], None]:
        return {axiom: wider(best[axiom], chunk) for axiom, chunk in jax.vmap(attempt)(indices).items()}, None

    lanes = max(_CHUNK_ELEMENTS // (7 * outcomes), 1)  # a trial has seven vectors of losses
    lowest = jnp.asarray(-np.inf, jnp.result_type(float))
    chunks = ceil_div(trials, lanes)
    indices = (jnp.arange(chunks * lanes, dtype=jnp.uint32) % trials).reshape(-1, lanes)
    no_losses = jnp.full(outcomes, lowest)
    nothing = (lowest, _Case(x=no_losses, y=no_losses, c=lowest, left=lowest, right=lowest))
    return jax.lax.scan(try_chunk, dict.fromkeys(_CLAIMS, nothing), indices)[0]


def check_axioms(
    measure: Callable[..., Number],
    *,
    key: Array,
    trials: int = 4000,
    outcomes: int | None = None,
    scenario_weights: Data | None = None,
) -> AxiomReport:
    """Try monotonicity, translation, homogeneity, subadditivity and convexity on `trials` random pairs of losses.

    Args:
        measure: maps a vector of equally likely losses (positive is bad) to a number.
        key: a JAX random key.
        trials: the number of pairs.
        outcomes: the vector's length; by default enough to resolve the level.
        scenario_weights: of shape (outcomes, count). `measure` is then called on the `WorstCase` over those weightings
            instead, which turns VaR into G-VaR.

    Returns:
        A report that maps each axiom to None, or to a counterexample with the losses `x` and `y`, of shape (outcomes,),
        the constant `c`, and the claim's two sides `left` and `right`. Finding none is evidence, not proof.

    >>> import jax, jaxrisk as risk
    >>> report = risk.check_axioms(risk.VaR(0.95), key=jax.random.key(0))
    >>> [name for name, found in report.items() if found]
    ['subadditivity', 'convexity']

    Reference:
        Artzner, Delbaen, Eber and Heath (1999), Coherent measures of risk.
        Föllmer and Schied (2002), Convex measures of risk and trading constraints.
    """
    if outcomes is None and scenario_weights is not None:
        outcomes = len(scenario_weights)  # type: ignore[arg-type]
    elif outcomes is None:  # three of them beyond the level
        outcomes = max(100, round(min(3 / (1 - getattr(measure, "level", 0.95)), 1e5)))
    outcomes = as_count(outcomes, "outcomes", minimum=2)
    trials = as_count(trials, "trials")
    require_room(4 * outcomes * trials, "outcomes × trials")
    if scenario_weights is not None:
        scenario_weights = checked_weights(scenario_weights, outcomes, 0, "outcomes").reshape(outcomes, -1)
    measure = as_pytree_callable(measure, "measure")
    key = as_key(key, "check_axioms")
    widest = jax.device_get(_search(measure, scenario_weights, key, trials=trials, outcomes=outcomes))
    if any(np.isnan(gap) for gap, _ in widest.values()):
        raise ValueError("measure gave NaN or inf on finite losses, so its axioms cannot be judged")
    report = AxiomReport()
    for axiom in _CLAIMS:
        gap, case = widest[axiom]
        report[axiom] = None
        if gap > np.finfo(gap.dtype).eps ** 0.5:  # more than rounding
            report[axiom] = Counterexample(case.x, case.y, float(case.c), float(case.left), float(case.right))
    report.trials = trials
    return report
