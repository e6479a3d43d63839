"""Checks of a family that is to be fitted, of its fixed parameters, and of the sample against its support."""

from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import is_traced, unchecked
from jaxrisk.core.types import Data
from jaxrisk.data.constraints import checked
from jaxrisk.data.inputs import one_of
from jaxrisk.laws.guards import log_density_inside
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import interval_of
from jaxrisk.reporting.status import Status, diagnosed, finite_checks, first_failure


def checked_family(family: object) -> type[Law]:
    if isinstance(family, Law):
        raise TypeError(f"family must be the class itself: write {type(family).__name__}, without parameters")
    if not (isinstance(family, type) and issubclass(family, Law) and family.constraints and family.is_single_law):
        raise TypeError(f"family must be a Law subclass with constraints and a density, such as Gumbel; got {family!r}")
    return family


def checked_fixed(family: type[Law], fixed: Mapping[str, Data | None] | None) -> dict[str, Array]:
    roles = family.constraints
    fixed = fixed or {}
    for name in fixed:
        one_of(name, f"a fixed parameter of {family.__name__}", roles)
    if not free_parameters(family, fixed):
        raise ValueError("fixed leaves no parameter to estimate")
    return {name: checked(value, name, interval_of(roles[name]), scalar=True) for name, value in fixed.items()}


def known_support(family: type[Law], fixed: Mapping[str, Array]) -> tuple[float | Array, float | Array]:
    """The ends of the support that no free parameter moves; the others are infinite."""
    # With NaN for the free parameters, an end that depends on one of them is NaN.
    with jax.ensure_compile_time_eval():
        low, high = unchecked(family, **(dict.fromkeys(family.constraints, np.nan) | dict(fixed))).support()
    if is_traced(low, high):
        return jnp.nan_to_num(low, nan=-np.inf, neginf=-np.inf), jnp.nan_to_num(high, nan=np.inf, posinf=np.inf)
    return float(np.fmax(np.asarray(low), -np.inf)), float(np.fmin(np.asarray(high), np.inf))


def check_sample(family: type[Law], fixed: Mapping[str, Array], x: np.ndarray, needs_spread: bool = True) -> None:
    """Raise for concrete data, in columns, that the family cannot have produced. NaN is left to propagate."""
    low, high = known_support(family, fixed)
    if not is_traced(low, high) and not (x.min(initial=np.inf) > low and x.max(initial=-np.inf) < high):
        outside = (x < low) | (x > high) | np.isinf(x)
        if outside.any():
            raise ValueError(
                f"sample holds {x[outside][0]:g} at row {np.argwhere(outside)[0, 0]}, outside the support "
                f"({low:g}, {high:g}) of {family.__name__}; check the sign of the losses, or the family"
            )
    if family.is_count:
        fractional = np.isfinite(x) & (x != np.floor(x))
        if fractional.any():
            row = np.argwhere(fractional)[0, 0]
            raise ValueError(
                f"sample holds {x[fractional][0]:g} at row {row}, and {family.__name__} is a law of counts"
            )
    # Only a column that ends as it starts can be constant, which saves a pass over the others.
    candidates = x[:, x[0] == x[-1]]
    constants = candidates[0, (candidates == candidates[0]).all(0)]
    if needs_spread and family.is_count and np.any(constants == 0):
        raise ValueError(f"every count is zero, so the likeliest mean is zero, which no {family.__name__} law has")
    if needs_spread and len(family.constraints) - len(fixed) > 1 and constants.size:
        raise ValueError(f"sample is constant, so the spread of {family.__name__} cannot be estimated")


def in_support(family: type[Law], fixed: Mapping[str, Array], x: Array) -> bool | Array:
    """Whether all of `x` lies in the known support, and is whole for a law of counts."""
    low, high = known_support(family, fixed)
    if not is_traced(low, high) and (low, high) == (-np.inf, np.inf):
        return True
    is_within = (x.min() >= low) & (x.max() <= high)
    is_whole_if_count = not family.is_count or (x == jnp.floor(x)).all()
    return is_within & is_whole_if_count


def _on_an_open_end(family: type[Law], fixed: Mapping[str, Array], x: Array) -> bool | Array:
    """Whether `x` touches an end of the support at which the density is zero or infinite, as Gamma's is at zero."""
    touches: bool | Array = False
    for end in known_support(family, fixed):
        if is_traced(end) or np.isfinite(end):
            probes = jnp.array([-0.4, 0.4], x.dtype)  # two arbitrary laws, on both sides of a shape of one
            values = {name: interval_of(role).constrain(probes) for name, role in family.constraints.items()}
            law = unchecked(family, **(values | dict(fixed)))
            touches |= (x == end).any() & ~jnp.isfinite(log_density_inside(law, jnp.full_like(probes, end))).all()
    return touches


def _has_outlier(x: Array) -> Array:
    """Whether the values in the lower half of the range differ, but all lie in its lowest thousandth."""
    low = x.min()
    width = x.max() - x.min()
    spread_of_rest = jnp.where(x < low + width / 2, x - low, 0).max()
    return (spread_of_rest > 0) & (spread_of_rest < 1e-3 * width)


def blaming_sample(
    status: Array, family: type[Law], fixed: Mapping[str, Array], x: Array, by_density: bool = True
) -> Array:
    """`status`, in which a failure is replaced by the fault of the sample `x` under this family, if it has one.

    A value on an end of the support is a fault only if the fit goes `by_density`.
    """

    def fault(fixed: Mapping[str, Array], x: Array) -> Array:
        return first_failure(
            *finite_checks(x),
            (in_support(family, fixed, x), Status.OUTSIDE_SUPPORT),
            (x.min() < x.max(), Status.CONSTANT),
            (jnp.logical_not(by_density and _on_an_open_end(family, fixed, x)), Status.OUTSIDE_SUPPORT),
            (~(_has_outlier(x) | _has_outlier(-x)), Status.OUTLIER),
        )

    return diagnosed(status, fault, dict(fixed), x)


def free_parameters(family: type[Law], fixed: Collection[str]) -> tuple[str, ...]:
    """Those that the search estimates. A threshold that is not fixed is set to the smallest loss instead."""
    return tuple(name for name, role in family.constraints.items() if name not in fixed and role != "threshold")


def has_smooth_cdf(family: type[Law], fixed: Collection[str]) -> bool:
    """Whether JAX can differentiate the cdf in the other parameters, as it cannot its incomplete beta function."""
    zero = jnp.zeros(())
    values = {name: interval_of(role).constrain(zero) for name, role in family.constraints.items()}

    def cdf(free: dict[str, Array]) -> Array:
        return unchecked(family, **(values | free)).cdf(zero)

    try:
        jax.eval_shape(jax.jacfwd(cdf), {name: value for name, value in values.items() if name not in fixed})
    except (NotImplementedError, ValueError):
        return False
    return True
