"""Tables of asset losses: reading them, the risk of a portfolio on them, and results by asset."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced
from jaxrisk.data.inputs import as_sample
from jaxrisk.data.labels import as_series, by_name, is_pandas
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.sets.worstcase import WorstCase
from jaxrisk.laws.weights import checked_weights
from jaxrisk.results.estimate import Estimate

_MOST_NAMED = 5


def as_asset_losses(asset_losses: Any, scenario_weights: Any) -> tuple[Any, Any]:
    """Losses (..., scenarios, assets), and weightings (scenarios, count) if there are any."""
    losses = as_sample(asset_losses, "asset_losses")
    if losses.ndim < 2:
        raise ValueError(f"asset_losses must have shape (scenarios, assets), got {losses.shape}")
    if scenario_weights is None:
        return losses, None
    labels, count = asset_losses.index if is_pandas(asset_losses) else None, losses.shape[-2]
    weightings = checked_weights(by_name(scenario_weights, labels, "scenario_weights"), count, 0, "scenarios")
    return losses, weightings.reshape(count, -1).astype(losses.dtype)


def portfolio_risk(measure: Any, losses: Array, weightings: Array | None) -> Array:
    """An estimator will do for a measure."""
    risk = measure(losses if weightings is None else WorstCase(Scenarios(losses, weightings)))
    return risk.value if isinstance(risk, Estimate) else risk


def count_unusable(losses: Any) -> tuple[Any, Any]:
    """How many of each asset's losses are NaN, and how many inf; both (..., assets)."""
    xp = np if isinstance(losses, np.ndarray) else jnp
    return xp.isnan(losses).sum(-2), xp.isinf(losses).sum(-2)


def name_unusable(missing: Any, infinite: Any) -> str:
    """The assets that `count_unusable` found fault with, by label if the counts have any; empty if there are none."""

    def named(counts: Any, what: str, advice: str) -> str:
        most = np.asarray(counts).reshape(-1, np.shape(counts)[-1]).max(0)
        names = list(counts.index) if is_pandas(counts) else range(len(most))
        faults = [f"asset {names[i]!r} ({most[i]} scenario{'s' * int(most[i] > 1)})" for i in np.flatnonzero(most)]
        more = f" and {len(faults) - _MOST_NAMED} more" * (len(faults) > _MOST_NAMED)
        return f"asset_losses holds {what} for {', '.join(faults[:_MOST_NAMED])}{more}, {advice}" if faults else ""

    texts = (
        named(missing, "NaN", "as from a shorter history; keep the scenarios that all assets have, with .dropna()"),
        named(infinite, "inf", "as from the log change of a zero price"),
    )
    return "; ".join(filter(None, texts))


def by_asset(values: Array, labels: Any) -> Any:
    """A Series if the assets have labels, and `values` is one concrete vector."""
    return values if labels is None or values.ndim != 1 or is_traced(values) else as_series(values, labels)
