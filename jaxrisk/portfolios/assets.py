"""Tables of asset losses: reading them, the risk of a portfolio on them, and results by asset."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import AnyArray, Data
from jaxrisk.data.inputs import as_sample
from jaxrisk.data.labels import as_series, by_name, is_pandas
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.sets.worstcase import WorstCase
from jaxrisk.laws.weights import checked_weights
from jaxrisk.results.estimate import Estimate

if TYPE_CHECKING:
    import pandas as pd

# One entry for each asset: an array, or a Series if the assets have labels.
ByAsset: TypeAlias = "AnyArray | pd.Series"
ArrayT = TypeVar("ArrayT", bound=AnyArray)
_MOST_NAMED = 5


def as_asset_losses(asset_losses: Data, scenario_weights: Data | None) -> tuple[AnyArray, AnyArray | None]:
    """Losses (..., scenarios, assets), and weightings (scenarios, count) if there are any."""
    losses = as_sample(asset_losses, "asset_losses")
    if losses.ndim < 2:
        raise ValueError(f"asset_losses must have shape (scenarios, assets), got {losses.shape}")
    if scenario_weights is None:
        return losses, None
    return losses, by_scenario(scenario_weights, asset_losses, losses, "scenario_weights").reshape(losses.shape[-2], -1)


def by_scenario(weights: Data, asset_losses: Data, losses: AnyArray, name: str) -> AnyArray:
    """Checked weights in the order and the precision of `losses`, which were read from `asset_losses`."""
    labels = asset_losses.index if is_pandas(asset_losses) else None
    return checked_weights(by_name(weights, labels, name), losses.shape[-2], 0, "scenarios", name).astype(losses.dtype)


def portfolio_risk(measure: Callable[..., Array | Estimate], losses: Array, weightings: Array | None) -> Array:
    """The measure of one portfolio's losses, or its worst case over the weightings. An estimator will do too."""
    risk = measure(losses if weightings is None else WorstCase(Scenarios(losses, weightings)))
    return risk.value if isinstance(risk, Estimate) else risk


def count_unusable(losses: AnyArray) -> tuple[AnyArray, AnyArray]:
    """How many of each asset's losses are NaN, and how many inf; both (..., assets)."""
    xp = np if isinstance(losses, np.ndarray) else jnp
    return xp.isnan(losses).sum(-2), xp.isinf(losses).sum(-2)


def name_unusable(missing: ByAsset, infinite: ByAsset) -> str:
    """A message on the assets with any count from `count_unusable`, by label if they have one; or an empty string."""

    def message(counts: ByAsset, what: str, advice: str) -> str:
        most = np.asarray(counts).reshape(-1, np.shape(counts)[-1]).max(0)
        names = list(counts.index) if is_pandas(counts) else range(len(most))
        faults = []
        for i in np.flatnonzero(most):
            noun = "scenarios" if most[i] > 1 else "scenario"
            faults.append(f"asset {names[i]!r} ({most[i]} {noun})")
        if not faults:
            return ""
        listed = ", ".join(faults[:_MOST_NAMED])
        if len(faults) > _MOST_NAMED:
            listed += f" and {len(faults) - _MOST_NAMED} more"
        return f"asset_losses holds {what} for {listed}, {advice}"

    texts = (
        message(missing, "NaN", "as from a shorter history; keep the scenarios that all assets have, with .dropna()"),
        message(infinite, "inf", "as from the log change of a zero price"),
    )
    return "; ".join(filter(None, texts))


def by_asset(values: ArrayT, labels: "pd.Index | None") -> "ArrayT | pd.Series":
    """A Series if the assets have labels, and `values` is one concrete vector."""
    if labels is None or values.ndim != 1 or is_traced(values):
        return values
    return as_series(values, labels)
