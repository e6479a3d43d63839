"""What a family's constraints say: where each parameter lies, and how it follows the data's offset and unit."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrisk.data.constraints import POSITIVE, REAL, Interval, as_interval

# Each role's interval, and its value after the data x becomes shift + factor·x.
# A threshold is a location that is also the lower end of the support.
_ROLES: dict[str, tuple[Interval, Any]] = {
    "location": (REAL, lambda value, shift, factor: shift + factor * value),
    "threshold": (REAL, lambda value, shift, factor: shift + factor * value),
    "scale": (POSITIVE, lambda value, shift, factor: factor * value),
    "rate": (POSITIVE, lambda value, shift, factor: value / factor),
    "log_scale": (REAL, lambda value, shift, factor: value + jnp.log(factor)),
}


def interval_of(constraint: Any) -> Interval:
    return _ROLES[constraint][0] if constraint in _ROLES else as_interval(constraint)


def parameters_of(law: Any) -> dict[str, Array]:
    """By name, in the family's order."""
    return {name: getattr(law, name) for name in law.constraints}


def vector_of(law: Any) -> Array:
    """The parameters on a last axis, in the family's order."""
    return jnp.stack(list(parameters_of(law).values()), -1)


def rescale(constraints: Mapping[str, Any], values: Mapping[str, Array], shift: Any, factor: Any) -> dict[str, Array]:
    """The parameters of shift + factor·X."""
    return {
        name: _ROLES[constraints[name]][1](value, shift, factor) if constraints[name] in _ROLES else value
        for name, value in values.items()
    }


def has_location(constraints: Mapping[str, Any]) -> bool:
    return any(role in ("location", "threshold") for role in constraints.values())


def has_scale(constraints: Mapping[str, Any]) -> bool:
    return any(role in ("scale", "rate", "log_scale") for role in constraints.values())
