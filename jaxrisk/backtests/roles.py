"""Which of several forecasts a backtest takes as the VaR, as the ES, and as the VaR at other levels."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxrisk.core.types import Number
from jaxrisk.data.inputs import as_probability
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.measures.es import ES
from jaxrisk.measures.var import VaR
from jaxrisk.reporting.named import OneOrNamed, each


class Target(NamedTuple):
    """What is forecast: the `kind` "VaR" or "ES" at a `level`, for the loss over `horizon` days. None is unknown."""

    kind: str | None = None
    level: Number | None = None
    horizon: int | None = None


class Roles(NamedTuple):
    """The positions of the VaR, of the ES and of the VaR at other levels; and the days that they cover."""

    var: int
    es: int | None
    others: tuple[int, ...]
    horizon: int


def targets_of(estimator: Estimator) -> OneOrNamed[Target]:
    """What an estimator forecasts, for each of its measures."""
    inner = estimator
    while not hasattr(inner, "horizon") and hasattr(inner, "estimator"):
        inner = inner.estimator
    horizon = getattr(inner, "horizon", None)

    def target(measure: Callable[..., Array] | None) -> Target:
        kind = next((cls.__name__ for cls in (VaR, ES) if isinstance(measure, cls)), None)
        # A function of the user's may forecast any number of days.
        days = 1 if horizon is None and kind else horizon
        return Target(kind, getattr(measure, "level", None), days)

    return each(target, estimator.measure)


def roles_of(targets: Mapping[str, Target], level: float | None) -> tuple[Roles, list[float]]:
    """The roles, and the levels that are tested with the main one first. By default that is the first VaR's."""
    names = list(targets)
    kinds = [target.kind for target in targets.values()]
    levels = [_single(target.level) for target in targets.values()]
    level = _single(level)

    var = _position_of_var(names, kinds, levels, level)
    level = level or levels[var]
    if level is None:
        raise ValueError("pass level=, since the estimator does not say at which level its VaR is")

    shortfalls = [i for i, kind in enumerate(kinds) if kind == "ES" or names[i] == "es"]
    es = next((i for i in shortfalls if levels[i] is None or levels[var] in (levels[i], None)), None)
    if shortfalls and es is None:
        raise ValueError(f"ES is tested along with VaR at its own level, but no ES has the level {levels[var]:g}")

    others = {i: at for i, at in enumerate(levels) if kinds[i] == "VaR" and at and at not in (level, levels[var])}
    roles = Roles(var=var, es=es, others=tuple(others), horizon=targets[names[var]].horizon or 1)
    return roles, [level, *others.values()]


def _single(level: Number | None) -> float | None:
    if np.ndim(level):  # type: ignore[arg-type]
        raise ValueError("each level must be a single number; for several, pass a dict of measures")
    return None if level is None else as_probability(level, "level")


def _position_of_var(names: list[str], kinds: list[str | None], levels: list[float | None], level: float | None) -> int:
    quantiles = [i for i, kind in enumerate(kinds) if kind == "VaR"]
    if at_level := [i for i in quantiles if levels[i] == level]:
        return at_level[0]
    if "var" in names:
        return names.index("var")
    if quantiles:
        return quantiles[0]
    if len(kinds) == 1 and kinds[0] != "ES":
        return 0
    raise ValueError("a backtest needs a VaR forecast; pass measures such as {'var': VaR(0.975), 'es': ES(0.975)}")
