"""A user's subclass of a law that has closed forms: what it overrides wins, and the rest follows from that.

Inside the subclass's own density, distribution and quantile functions, whatever it has not overridden is still its
parent's. So they can be written in terms of the parent's, and nothing runs in a circle.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import replace, unchecked
from jaxrisk.core.shortcuts import Shortcut, defines, owner_of
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.laws import generic, guards
from jaxrisk.laws.interface import LawLike, LawT
from jaxrisk.laws.parameters import interval_of
from jaxrisk.numerics.solvers.roots import solve_increasing

Result = TypeVar("Result")

# The methods that say which law it is.
_TAILS = {"cdf", "sf", "cdf_and_sf"}
_QUANTILES = {"quantile", "isf"}
DEFINING = {"support", "log_prob", *_TAILS, *_QUANTILES}
# The methods whose inherited closed forms may no longer hold. The integrals of a discrete law become sums.
_INTEGRALS = (
    *("mean", "variance", "central_moments_of", "centred_cumulant", "mean_of", "distorted_mean"),
    *("expected_excess", "expected_deficit", "shortfall_at", "quantile_mean_above"),
)
_OTHERS = (
    *("cdf", "sf", "quantile", "isf", "interpolated_quantile", "centre_and_spread", "affine_map", "draw_from"),
    *("match_moments", "fit_start", "sufficient_sample"),
)


def redefined(cls: type) -> set[str]:
    """The defining methods that a user's class has replaced. One that a user's parent lacked is merely added."""

    def replaces(name: str) -> bool:
        owner = owner_of(cls, name)
        later = cls.__mro__[cls.__mro__.index(owner) + 1 :]
        parents = [base for base in later if not defines(base, "_has_parents_forms")]  # all but `Law` itself
        # A family of the library's has all the defining methods, since it has `cdf_and_sf`.
        return is_user_defined(owner) and any(
            defines(base, name if is_user_defined(base) else "cdf_and_sf") for base in parents
        )

    return set(filter(replaces, DEFINING))


def as_parent(law: LawT) -> LawT:
    """The same object, with the closed forms that it inherits."""
    return replace(law, _has_parents_forms=True)


def seeing_parent(method: Callable[..., Result]) -> Callable[..., Result]:
    """A user's defining method, whose `self` is `as_parent`."""

    @functools.wraps(method)
    def call(law: LawLike, *args: object, **kwargs: object) -> Result:
        if redefined(type(law)):
            law = as_parent(law)
        return method(law, *args, **kwargs)

    return call


def _cdf_and_sf(law: LawLike, x: Array) -> tuple[Array, Array]:
    """From whichever of the distribution and quantile functions the user has replaced."""
    replaced = redefined(type(law))
    if replaced >= {"cdf", "sf"}:
        return law.cdf(x), law.sf(x)
    if "cdf" in replaced:
        if law.is_count:
            return law.cdf(x), 1 - law.cdf(x)
        return generic.tails_from_cdf(law, x)
    if "sf" in replaced:
        return 1 - law.sf(x), law.sf(x)
    if not replaced & _QUANTILES:
        return as_parent(law).cdf_and_sf(x)
    # Only a quantile function is known, so solve it for the logit of the level.
    reach = -0.9 * float(np.log(jnp.finfo(x.dtype).tiny))
    logit = solve_increasing(_quantile_gap, jnp.zeros_like(x), law, x, low=-reach, high=reach)
    return jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)


def _quantile_gap(logit: Array, law: LawLike, x: Array) -> Array:
    unit = jax.lax.stop_gradient(as_parent(law).centre_and_spread()[1])
    return (law.quantile_at(jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)) - x) / unit


def _quantile_at(law: LawLike, p: Array, tail: Array) -> Array:
    """The user's quantile function; or the inverse of the cdf, if that is replaced or the quantile is not."""
    replaced = redefined(type(law))
    parent = as_parent(law)
    if replaced & _TAILS or not replaced & _QUANTILES:
        quantile = generic.invert(law, p, tail, *guards.bounds_of(law))
        return jnp.round(quantile) if law.is_count else quantile
    # One of the two levels rounds to 1 far out. From there on, the parent's quantile gives the further rise.
    eps = jnp.finfo(p.dtype).eps
    if "quantile" in replaced:
        level = jnp.minimum(p, 1 - eps)
        return law.quantile(level) + (parent.quantile_at(p, tail) - parent.quantile_at(level, 1 - level))
    level = jnp.minimum(tail, 1 - eps)
    return law.isf(level) + (parent.quantile_at(p, tail) - parent.quantile_at(1 - level, level))


@guards.density
def _log_prob(law: LawLike, x: Array) -> Array:
    """From the slope of the distribution function; but the parent's where that agrees, since it reaches further out."""

    def cdf(x: Array) -> Array:
        if "cdf" in redefined(type(law)):
            return law.cdf(x)
        return guards.both_tails(law, x)[0]

    if law.is_count:
        density = cdf(x) - cdf(x - 1)
    else:
        _, density = jax.jvp(cdf, (x,), (jnp.ones_like(x),))
    inherited = as_parent(law).log_prob(x)
    info = jnp.finfo(x.dtype)
    agrees = jnp.isclose(density, jnp.exp(inherited), rtol=info.eps**0.5, atol=info.tiny**0.5)
    return jnp.where(agrees, inherited, jnp.log(jnp.where(agrees, 1, density)))


def _as_scenarios(law: LawLike) -> LawLike | None:
    return law.from_probabilities() if hasattr(law, "from_probabilities") else None


def _integral(name: str, default: Callable[..., Result]) -> Callable[..., Result]:
    """The method `name` of the law's `Scenarios`, if it has any, and else the `default`."""

    def call(law: LawLike, *args: object) -> Result:
        scenarios = law.as_scenarios()
        return default(law, *args) if scenarios is None else getattr(scenarios, name)(*args)

    return call


def _require_same_density(cls: Any) -> None:
    """A density alone may differ from its parent's by a constant, such as a penalty. Any other needs its own cdf."""
    with jax.core.eval_context():
        values = {name: interval_of(role).constrain(jnp.asarray(0.2)) for name, role in cls.constraints.items()}
        law = unchecked(cls, **values)
        x = as_parent(law).quantile(jnp.asarray([0.05, 0.3, 0.6, 0.9, 0.999]))
        parent = next(base for base in cls.__mro__[1:] if any(defines(base, name) for name in _TAILS))
        gaps = np.asarray(law.log_prob(x) - parent.log_prob(as_parent(law), x))
    if not np.ptp(gaps) < 1e-3:
        raise TypeError(f"{cls.__name__} has another density than {parent.__name__}, so it must define cdf(x) too")


def _is_stale(name: str, law: LawLike | None, cls: Any) -> bool:
    """Whether the inherited method `name` rests on something that the user's class has replaced."""
    if getattr(law, "_has_parents_forms", False):
        return False
    replaced = redefined(cls)
    if not replaced:
        return False

    # A method that was written along with the replacements, or in a subclass, has taken them into account.
    nearest = min(cls.__mro__.index(owner_of(cls, defining)) for defining in replaced)
    if cls.__mro__.index(owner_of(cls, name)) <= nearest:
        return False

    if name == "log_prob":
        return "log_prob" not in replaced and bool(replaced - {"support"})
    if replaced == {"log_prob"}:
        if name in ("cdf_and_sf", "quantile_at", "draw_from", *_INTEGRALS) and cls.constraints:
            _require_same_density(cls)
        return name == "sufficient_sample"
    return name not in replaced


def withdraw_closed_forms(cls: type, base: type) -> None:
    """Guard what a user's class inherits, if a class between it and the `base` of all laws is a law already."""
    general = vars(base)
    defaults = {name: general[name] for name in _OTHERS}
    defaults |= {name: _integral(name, general[name]) for name in _INTEGRALS}
    defaults |= {"cdf_and_sf": _cdf_and_sf, "quantile_at": _quantile_at}
    defaults |= {"log_prob": _log_prob, "as_scenarios": _as_scenarios}
    parents = cls.__mro__[1 : cls.__mro__.index(base)]
    if not any(defines(parent, name) for parent in parents for name in _TAILS):
        return
    for name, default in defaults.items():
        if not defines(cls, name):
            setattr(cls, name, Shortcut(cls, name, default, functools.partial(_is_stale, name)))
