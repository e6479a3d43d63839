"""What a family's constraints say: where each parameter lies, and how it follows the data's offset and unit."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.data.constraints import POSITIVE, REAL, Constraint, Interval, as_interval
from jaxrisk.laws.interface import LawLike


class _Role(NamedTuple):
    interval: Interval
    rescaled: Callable[
        [Array, Array | float, Array | float], Array
    ]  # the value after the data x becomes shift + factor·x


# A threshold is a location that is also the lower end of the support.
_ROLES: dict[Constraint, _Role] = {
    "location": _Role(REAL, lambda value, shift, factor: shift + factor * value),
    "threshold": _Role(REAL, lambda value, shift, factor: shift + factor * value),
    "scale": _Role(POSITIVE, lambda value, shift, factor: factor * value),
    "rate": _Role(POSITIVE, lambda value, shift, factor: value / factor),
    "log_scale": _Role(REAL, lambda value, shift, factor: value + jnp.log(factor)),
}


def interval_of(constraint: Constraint) -> Interval:
    if constraint in _ROLES:
        return _ROLES[constraint].interval
    return as_interval(constraint)


def parameters_of(law: LawLike) -> dict[str, Array]:
    """By name, in the family's order."""
    return {name: getattr(law, name) for name in law.constraints}


def vector_of(law: LawLike) -> Array:
    """The parameters on a last axis, in the family's order."""
    return jnp.stack(list(parameters_of(law).values()), -1)


def rescale(
    constraints: Mapping[str, Constraint], values: Mapping[str, Array], shift: Array | float, factor: Array | float
) -> dict[str, Array]:
    """The parameters of shift + factor·X."""
    rescaled = dict(values)
    for name, value in values.items():
        if constraints[name] in _ROLES:
            rescaled[name] = _ROLES[constraints[name]].rescaled(value, shift, factor)
    return rescaled


def has_location(constraints: Mapping[str, Constraint]) -> bool:
    return any(role in ("location", "threshold") for role in constraints.values())


def has_scale(constraints: Mapping[str, Constraint]) -> bool:
    return any(role in ("scale", "rate", "log_scale") for role in constraints.values())
