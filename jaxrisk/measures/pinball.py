"""The pinball loss, which VaR minimises."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core.pytree import float_dtype
from jaxrisk.core.types import AnyArray, Data, Number
from jaxrisk.data.inputs import as_floats
from jaxrisk.data.labels import by_name, is_pandas
from jaxrisk.data.level import Level


def pinball(losses: AnyArray, var: AnyArray, level: AnyArray | float, tail: AnyArray | float, xp: ModuleType) -> Any:
    """The formula alone, for `xp` either NumPy or `jax.numpy`, whose kind of array it returns."""
    return xp.where(losses > var, level * (losses - var), tail * (var - losses))


def pinball_loss(losses: Data, var: Data, level: Number) -> Array:
    """level·(loss − var)⁺ + (1 − level)·(var − loss)⁺, elementwise. The true VaR has the lowest mean.

    Args:
        losses: positive for a loss, of any shape.
        var: the forecasts, positive for a loss.
        level: the confidence, between 0 and 1, such as 0.99. An array of levels broadcasts.

    Returns:
        The scores, never negative, with the shape that the arguments broadcast to. Lower is better.

    >>> import jaxrisk as risk
    >>> print(risk.pinball_loss([1.0, 4.0], 2.0, level=0.75))
    [0.25 1.5 ]

    Reference:
        Koenker and Bassett (1978), Regression quantiles.
    """
    return _pinball_loss(*scored_arrays(losses, var=var), Level(level).loosened())


def scored_arrays(losses: Data, **forecasts: Data) -> list[AnyArray | float]:
    """The losses and then each forecast, in the losses' order. A Python float stays one, and so sets no precision."""
    days = losses.index if is_pandas(losses) else None
    by_day = {"losses": losses} | {name: by_name(forecast, days, name) for name, forecast in forecasts.items()}
    return [given if type(given) is float else as_floats(given, name) for name, given in by_day.items()]


@sized_jit
def _pinball_loss(losses: Array, var: Array, level: Level) -> Array:
    losses, var, p, tail = jnp.broadcast_arrays(losses, var, *level.arrays(float_dtype(losses, var)))
    return jnp.where(level.valid(), pinball(losses, var, p, tail, jnp), jnp.nan)
