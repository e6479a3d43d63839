"""Drawdowns, whose largest value and tail mean are measures that the library already has."""

import functools
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.jit import input_size, tuned_jit
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import Data
from jaxrisk.data.inputs import as_sample, one_of
from jaxrisk.data.labels import labelled_like, require_date_order

if TYPE_CHECKING:
    import pandas as pd


def drawdown(losses: Data, *, compounded: bool = False) -> "Array | pd.Series | pd.DataFrame":
    """Each day's depth below the running peak of wealth: Dₜ = max(Dₜ₋₁ + lossₜ, 0), with D₀ = 0.

    The starting wealth counts as a peak. The largest drawdown is `.max(0)` of the depths, and the conditional drawdown
    at risk is their `ES`. A NaN makes that day and all later ones NaN.

    Args:
        losses: positive for a loss, with days on axis 0 in time order. Further axes are separate series or paths.
        compounded: False adds the losses up, in their own unit. True takes each as a share of the day's wealth, such as
            0.02, and gives 1 − wealth/peak.

    Returns:
        The depths, never negative, shaped and labelled like `losses`.

    >>> import jaxrisk as risk
    >>> print(risk.drawdown([1.0, 2.0, -4.0, 0.5]), risk.drawdown([0.5, 0.5, -1.0], compounded=True))
    [1.  3.  0.  0.5] [0.5  0.75 0.5 ]

    Reference:
        Chekhlov, Uryasev and Zabarankin (2005), Drawdown measure in portfolio optimization.
    """
    require_date_order(losses, "losses")
    x = as_sample(losses, "losses")
    if one_of(compounded, "compounded", (False, True)) and not is_traced(x) and np.any(np.asarray(x) > 1):
        raise ValueError(
            f"with compounded=True a loss is a share of wealth, so at most 1, but losses holds {np.nanmax(x):g}; "
            "divide percentages by 100"
        )
    return labelled_like(losses, _depths(x, compounded=bool(compounded)))


@functools.partial(tuned_jit, work=input_size, static_argnames=("compounded",))
def _depths(losses: Array, compounded: bool) -> Array:
    """Lindley's recursion. Unlike a difference from the running peak, it keeps its digits after a long rise."""

    def day(depth: Array, loss: Array) -> tuple[Array, Array]:
        deeper = depth + (1 - depth) * loss if compounded else depth + loss
        depth = jnp.maximum(deeper, 0)
        return depth, depth

    if compounded:
        losses = jnp.where(losses > 1, jnp.nan, losses)
    return lax.scan(day, jnp.zeros_like(losses[0]), losses)[1]
