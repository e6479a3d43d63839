"""Searching for counterexamples to the axioms of coherent and convex risk measures."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.memory import require_room
from jaxrisk.core.pytree import as_pytree_callable
from jaxrisk.core.types import Data, Number
from jaxrisk.data.inputs import as_count, as_key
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
        rows = [
            [
                name,
                _CLAIMS[name],
                "none found" if found is None else f"fails: {found.left:.5g} against {found.right:.5g}",
            ]
            for name, found in self.items()
        ]
        return render(
            ["axiom", "claim", "counterexample"],
            rows,
            f"{self.trials:,} random pairs",
            "Finding none is evidence, not proof.",
        )


def _random_losses(stream: Stream, outcomes: int, dtype: Any) -> Array:
    """Noise with rare large losses, whose rate, size and overall scale vary from trial to trial."""
    rate, noise, scale = stream.child(0).uniform((3,), dtype)
    spikes = stream.child(1).uniform((outcomes,), dtype) < outcomes**-rate
    z = stream.child(2).normal((outcomes,), dtype)
    return 10 ** (2 * scale - 1.5) * (noise**3 * z + spikes * (2 + jnp.abs(z)))


def _trial(measure: Any, weightings: Array | None, stream: Stream, outcomes: int) -> dict[str, tuple[Array, ...]]:
    dtype = jnp.result_type(float)
    x, y = jax.vmap(lambda i: _random_losses(stream.child(i), outcomes, dtype))(jnp.arange(2))
    u = stream.child(2).uniform((), dtype)
    above, shift, factor = jnp.maximum(x, y), 10 * u - 5, 10 ** (2 * u - 1)
    cases = jnp.stack([x, y, above, x + shift, factor * x, x + y, u * x + (1 - u) * y])

    def rho(losses: Array) -> Array:
        return jnp.asarray(portfolio_risk(measure, losses, weightings))

    of_x, of_y, of_above, shifted, scaled, summed, mixed = jax.vmap(rho)(cases)
    return {
        "monotonicity": (x, above, u * jnp.nan, of_x, of_above),
        "translation": (x, x + shift, shift, shifted, of_x + shift),
        "homogeneity": (x, factor * x, factor, scaled, factor * of_x),
        "subadditivity": (x, y, u * jnp.nan, summed, of_x + of_y),
        "convexity": (x, y, u, mixed, u * of_x + (1 - u) * of_y),
    }


@functools.partial(tuned_jit, static_argnames=("trials", "outcomes"))
def _search(measure: Any, weightings: Array | None, key: Array, trials: int, outcomes: int) -> Any:
    """For each axiom, the widest relative gap and its case. A NaN counts as the widest."""

    def attempt(index: Array) -> dict[str, tuple[Array, ...]]:
        def breach(name: str, x: Array, y: Array, _: Array, left: Array, right: Array) -> Array:
            gap = jnp.abs(left - right) if " = " in _CLAIMS[name] else left - right
            return gap / (jnp.abs(left) + jnp.abs(right) + jnp.abs(x).max() + jnp.abs(y).max())

        cases = _trial(measure, weightings, Stream.from_key(key).fold(0, index), outcomes)
        return {name: (breach(name, *case), *case) for name, case in cases.items()}

    def clearer(best: tuple[Array, ...], chunk: tuple[Array, ...]) -> tuple[Array, ...]:
        new = tuple(part[chunk[0].argmax()] for part in chunk)
        return jax.tree.map(functools.partial(jnp.where, (new[0] > best[0]) | jnp.isnan(new[0])), new, best)

    def try_chunk(best: Any, indices: Array) -> tuple[Any, None]:
        return {name: clearer(best[name], chunk) for name, chunk in jax.vmap(attempt)(indices).items()}, None

    lanes, lowest = max(_CHUNK_ELEMENTS // (7 * outcomes), 1), jnp.asarray(-np.inf, jnp.result_type(float))
    indices = (jnp.arange(-(-trials // lanes) * lanes, dtype=jnp.uint32) % trials).reshape(-1, lanes)
    nothing = (lowest, *[jnp.full(outcomes, lowest)] * 2, *[lowest] * 3)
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
    if outcomes is None:
        outcomes = (
            len(scenario_weights)  # type: ignore[arg-type]
            if scenario_weights is not None
            else max(100, round(min(3 / (1 - getattr(measure, "level", 0.95)), 1e5)))
        )
    outcomes, trials = as_count(outcomes, "outcomes", 2), as_count(trials, "trials")
    require_room(4 * outcomes * trials, "outcomes × trials")
    if scenario_weights is not None:
        scenario_weights = checked_weights(scenario_weights, outcomes, 0, "outcomes").reshape(outcomes, -1)
    found = jax.device_get(
        _search(
            as_pytree_callable(measure, "measure"),
            scenario_weights,
            as_key(key, "check_axioms"),
            trials=trials,
            outcomes=outcomes,
        )
    )
    if any(np.isnan(gap) for gap, *_ in found.values()):
        raise ValueError("measure gave NaN or inf on finite losses, so its axioms cannot be judged")
    report = AxiomReport()
    for name in _CLAIMS:
        gap, x, y, *numbers = found[name]
        report[name] = Counterexample(x, y, *map(float, numbers)) if gap > np.finfo(gap.dtype).eps ** 0.5 else None
    report.trials = trials
    return report
