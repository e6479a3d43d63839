"""The base class of all laws."""

import functools
import inspect
import operator
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxrisk.compilation.derivatives import at_optimum
from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core import platform
from jaxrisk.core.lanes import leading
from jaxrisk.core.pytree import Module, capability, cast, derived, float_dtype
from jaxrisk.core.types import Data, Number
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.core.user_code.watching import watched
from jaxrisk.data.constraints import Constraint, checked
from jaxrisk.data.inputs import as_key, as_shape
from jaxrisk.data.sample import Sample
from jaxrisk.laws import generic, guards, subclasses
from jaxrisk.laws.generic import Distortion
from jaxrisk.laws.guards import bounds_of, each_in_batch
from jaxrisk.laws.parameters import interval_of, parameters_of
from jaxrisk.numerics.random.streams import Shape, Stream
from jaxrisk.numerics.sums import Moments

# The classes that arithmetic builds. They are laws themselves, so their own modules enter them.
ARITHMETIC: dict[str, Callable[..., "Law"]] = {}


class Law(Module):
    """The law of a loss: a pytree whose parameters broadcast to its `batch_shape`. Larger values are worse.

    To add a family, give `constraints`, `log_prob` and `cdf`, written elementwise in `jax.numpy`. Quantiles, moments,
    sampling, every measure and every fit follow numerically. Any other public method may be overridden.

    `constraints` maps each parameter, in the constructor's order, to "real", "positive" or a pair (low, high); or to
    "location", "scale" or "rate", which also let fits standardise the data.

    `a * law + b` is the law of aX + b, and `law + other` that of the sum of two independent losses.

    Args:
        *args, **kwargs: the parameters in `constraints`, by position or by name; numbers or arrays that broadcast.

    Returns:
        A law whose `batch_shape` is the shape that the parameters broadcast to.

    >>> import jax.numpy as jnp, jaxrisk as risk
    >>> class Rayleigh(risk.Law):
    ...     constraints = {"scale": "scale"}
    ...     def support(self):
    ...         return 0.0, jnp.inf
    ...     def log_prob(self, x):
    ...         return jnp.log(x / self.scale**2) - (x / self.scale) ** 2 / 2
    ...     def cdf(self, x):
    ...         return -jnp.expm1(-((x / self.scale) ** 2) / 2)
    >>> print(f"{risk.VaR(0.99)(Rayleigh(1.0)):.4f}")
    3.0349

    Reference:
        docs/extending.md.
    """

    constraints: ClassVar[Mapping[str, Constraint]] = {}
    matched_orders: ClassVar[tuple[int, ...]] = (1, 2, 3, 4, 5, 6)  # the first of these are matched by a fit
    # The largest values that a fit may give. Student's df needs one, since it runs to infinity for normal data.
    fit_ceilings: ClassVar[Mapping[str, float]] = {}
    # True skips the check that a fit has collapsed onto tied values. Leave it False for a power tail.
    has_light_tails: ClassVar[bool] = False
    is_atomless: ClassVar[bool] = True  # False if the lowest value may have a probability of its own
    is_count: ClassVar[bool] = False  # True if its values are whole numbers, and `log_prob` is that of a probability
    is_single_law: ClassVar[bool] = True  # False for a set of laws, which has no density and no draws
    _static = ("_has_parents_forms",)
    _has_parents_forms = False  # True while a user's defining method runs; see `subclasses`
    __array_ufunc__ = None  # makes NumPy hand `array * law` over to the law

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if vars(cls).get("__slots__"):
            raise TypeError(f"{cls.__name__} must keep its parameters as plain attributes; drop its slots")
        for constraint in cls.constraints.values():
            interval_of(constraint)  # raises if it is no constraint
        if is_user_defined(cls):
            subclasses.withdraw_closed_forms(cls, Law)  # its own methods get their guards in `_wrapped`
        else:
            for name in guards.GUARDS.keys() & vars(cls):
                setattr(cls, name, guards.GUARDS[name](vars(cls)[name]))

    @classmethod
    def _wrapped(cls, name: str, method: Callable[..., Any]) -> Callable[..., Any]:
        is_elementwise = bool(cls.constraints) and name in (*guards.GUARDS, "support")
        method = watched(method, elementwise=is_elementwise)
        if name in subclasses.DEFINING:
            method = subclasses.seeing_parent(method)
        if name in guards.GUARDS:
            method = guards.GUARDS[name](method)
        return method

    def __init__(self, *args: ArrayLike, **kwargs: ArrayLike) -> None:
        family = type(self)
        if family.cdf is Law.cdf and family.cdf_and_sf is Law.cdf_and_sf:
            raise TypeError(f"{family.__name__} must define log_prob(x) and cdf(x)")
        if args or list(kwargs) != list(self.constraints):
            kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
            signature = inspect.Signature([inspect.Parameter(name, kind) for name in self.constraints])
            kwargs = signature.bind(*args, **kwargs).arguments
        vars(self).update(kwargs)
        Law.__post_init__(self)

    def __post_init__(self) -> None:
        """Check the parameters; a family that is a dataclass comes here too."""
        for name, constraint in self.constraints.items():
            vars(self)[name] = checked(vars(self)[name], f"{name} of {type(self).__name__}", interval_of(constraint))
        self._check_shapes()

    def __setattr__(self, name: str, value: object) -> None:
        if self.constraints and name not in self.constraints:
            raise TypeError(
                f"{type(self).__name__} may store its parameters alone, because fits and gradients replace "
                f"them without calling __init__; make {name!r} a @property or a class attribute"
            )
        super().__setattr__(name, value)

    def _check_shapes(self) -> None:
        try:
            self.batch_shape  # noqa: B018
        except ValueError as error:
            raise ValueError(f"the parameters of {type(self).__name__} do not broadcast together: {error}") from None

    @property
    def batch_shape(self) -> Shape:
        """The shape that the parameters broadcast to."""
        return jnp.broadcast_shapes(*(jnp.shape(leaf) for leaf in jax.tree.leaves(self)))

    @derived
    def may_end_in_atoms(self) -> bool:
        # Whether integrals look for a probability at each end of the support, as at a policy's limit.
        if not is_user_defined(type(self)):
            return False
        high = self.support()[1]
        return not (self.is_atomless and isinstance(high, float) and high == np.inf)

    def support(self) -> tuple[Number, Number]:
        """The lowest and the highest possible value."""
        return -jnp.inf, jnp.inf

    @guards.density
    def log_prob(self, x: Data) -> Array:
        """The log density at `x`; −inf outside the support. `x` broadcasts against the batch, as in all methods.

        Args:
            x: losses, of any shape.

        Returns:
            An array of the shape that `x` and the batch broadcast to.
        """
        raise TypeError(f"{type(self).__name__} has no density")

    @functools.partial(guards.distribution, below=0, above=1)
    def cdf(self, x: Data) -> Array:
        """P(X ≤ x).

        Args:
            x: losses, which broadcast against the batch.
        """
        return self.cdf_and_sf(typing.cast(Array, x))[0]

    @functools.partial(guards.distribution, below=1, above=0)
    def sf(self, x: Data) -> Array:
        """P(X > x), accurate where 1 − cdf has rounded to zero.

        Args:
            x: losses, which broadcast against the batch.
        """
        return self.cdf_and_sf(typing.cast(Array, x))[1]

    @functools.partial(guards.inverse, rising=True)
    def quantile(self, p: Data) -> Array:
        """inf{x: cdf(x) ≥ p}.

        Args:
            p: probabilities from 0 to 1, which broadcast against the batch. 0 and 1 give the ends of the support.
        """
        p = typing.cast(Array, p)  # the guard has converted it
        return self.quantile_at(p, 1 - p)

    @functools.partial(guards.inverse, rising=False)
    def isf(self, p: Data) -> Array:
        """The value exceeded with probability `p`: the quantile at 1 − p, without rounding that difference.

        Args:
            p: probabilities from 0 to 1, which broadcast against the batch.
        """
        p = typing.cast(Array, p)
        return self.quantile_at(1 - p, p)

    @guards.moment
    def mean(self) -> Array:
        """E X, with the batch's shape: ±inf if one tail has no mean, NaN if neither has."""
        return generic.central_moments(self, (1,), centre=0)[0]

    @guards.moment
    def variance(self) -> Array:
        """E (X − E X)², with the batch's shape; inf if it diverges."""
        mean = self.mean()
        finite = jnp.isfinite(mean)
        (variance,) = generic.central_moments(self, (2,), centre=jnp.where(finite, mean, 0))
        return jnp.where(finite, variance, jnp.inf)

    def sample(self, key: Array, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws of shape `shape + batch_shape`, differentiable in the parameters.

        Args:
            key: a JAX random key.
            shape: the number of draws from each law of the batch, or their shape.
        """
        return _sample(self, as_key(key, "sample"), shape=as_shape(shape))

    def _shown(self) -> dict[str, Array]:
        """What an estimate prints of its fitted law."""
        return parameters_of(self)

    def __mul__(self, factor: Number) -> "Law":
        return self.affine_map(_require_number(factor), 0.0)

    def __add__(self, shift: "Number | Law") -> "Law":
        if isinstance(shift, Law):
            return ARITHMETIC["sum"](self, shift)
        return self.affine_map(1.0, shift)

    def __truediv__(self, divisor: Number) -> "Law":
        return self * (1 / _require_number(divisor))

    def __neg__(self) -> "Law":
        return self * -1.0

    def __sub__(self, shift: Number) -> "Law":
        return self + -1 * _require_number(shift)

    def __rsub__(self, shift: Number) -> "Law":
        return self.affine_map(-1.0, shift)

    __rmul__ = __mul__
    __radd__ = __add__

    # Capabilities: the unguarded formulas that measures, fits and drivers use. Their arguments have the law's
    # precision, and are broadcast against its batch.

    @capability
    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        """Both probabilities inside the support, each to full relative accuracy."""
        if type(self).sf is Law.sf:
            return generic.tails_from_cdf(self, x)
        return self.cdf(x), self.sf(x)

    @capability
    def quantile_at(self, p: Array, tail: Array) -> Array:
        """The quantile, given p and 1 − p, each to full relative accuracy."""
        return generic.invert(self, p, tail, *bounds_of(self))

    @capability
    def quantile_guess(self, p: Array, tail: Array) -> Array:
        """Where the search for a quantile starts."""
        if type(self).quantile is Law.quantile:
            return self.interior_point()
        return self.quantile(jnp.minimum(p, 1 - jnp.finfo(p.dtype).eps))

    @capability
    def interpolated_quantile(self, p: Array, tail: Array, method: str) -> Array:
        """The quantile by one of `numpy.quantile`'s methods, which differ for a sample alone."""
        return self.quantile_at(p, tail)

    @capability
    def expected_excess(self, threshold: Array) -> Array:
        """E (X − threshold)⁺."""
        return generic.partial_moment(self, threshold, side=1)

    @capability
    def expected_deficit(self, threshold: Array) -> Array:
        """E (threshold − X)⁺."""
        return generic.partial_moment(self, threshold, side=-1)

    @capability
    def shortfall_at(self, p: Array, tail: Array) -> Array:
        """The minimum over c of c + E (X − c)⁺/tail."""
        # The quantile attains the minimum: Rockafellar and Uryasev (2002), Conditional value-at-risk for general loss
        # distributions. By the envelope theorem, the first derivative need not follow the quantile,
        # unless that lies on an atom, where the objective has a corner.
        fixed, fixed_p, fixed_tail = jax.lax.stop_gradient((self, p, tail))
        threshold = jax.lax.stop_gradient(fixed.quantile_at(fixed_p, fixed_tail))
        minimum = at_optimum(
            _shortfall_objective, _finite_or_interior(threshold, fixed), _finite_quantile, self, tail, p
        )
        return jnp.where(jnp.isfinite(threshold), minimum, threshold)

    @capability
    def quantile_mean_above(self, p: Array, tail: Array) -> Array:
        """The mean of the quantile over the levels above p. For a single law it is the shortfall."""
        return self.shortfall_at(p, tail)

    @capability
    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        """θ ↦ log E e^(θ(X − centre)) as a pytree, for θ of either sign; inf where it diverges."""
        return generic.cumulant(self, centre)

    @capability
    def as_scenarios(self) -> "Law | None":
        """The same law as `Scenarios`, whose sums are exact; None unless it is discrete."""
        return None

    @capability
    def inner_atoms(self) -> tuple[Array, ...]:
        """Values inside the support that have a probability of their own, at which integrals are split."""
        return ()

    @capability
    def on_atom(self, x: Array) -> Array:
        """x; but where that is the position of an atom, with that position's derivative in the parameters."""
        if self.may_end_in_atoms:
            for atom in (*bounds_of(self), *self.inner_atoms()):
                x = jnp.where(jnp.isclose(x, atom, 4 * jnp.finfo(x.dtype).eps, 0), atom, x)
        return x

    @capability
    def mean_of(self, phi: Callable[[Array], Number]) -> Array:
        """E phi(X)."""
        equal_weight = Partial(lambda p, tail: jnp.ones_like(p))
        return each_in_batch(self, lambda law: generic.distorted_mean(law, equal_weight, phi))

    @capability
    def distorted_mean(self, weight: Distortion) -> Array:
        """∫ weight(u, 1 − u)·quantile(u) du / ∫ weight(u, 1 − u) du."""
        return each_in_batch(self, lambda law: generic.distorted_mean(law, weight))

    @capability
    def central_moments_of(self, orders: tuple[int, ...]) -> list[Array]:
        """E (X − E X)ᵏ for each order k."""
        return generic.central_moments(self, orders, self.mean())

    @capability
    def centre_and_spread(self) -> tuple[Array, Array]:
        """A typical value and a positive typical distance from it, which give searches their unit."""
        like = jnp.zeros(self.batch_shape, float_dtype(self))
        p = leading([0.5, 0.9], like) + like
        median, decile = self.quantile_at(p, 1 - p)
        return median, jnp.where(decile > median, decile - median, 1)

    @capability
    def interior_point(self) -> Array:
        """A point at which the formulas and their derivatives are finite."""
        low, high = bounds_of(self)
        near_end = jnp.where(
            jnp.isfinite(low), low + jnp.maximum(jnp.abs(low), 1), high - jnp.maximum(jnp.abs(high), 1)
        )
        is_bounded = jnp.isfinite(high - low)
        middle = (low + high) / 2
        return jnp.where(is_bounded, middle, jnp.where(jnp.isfinite(near_end), near_end, 0))

    @capability
    def worst_over_members(self, measure: Callable[..., Array], *args: Array, convex: Number = True) -> Array:
        """`measure(self, *args)`; for a set of laws, the largest of its values on each."""
        return measure(self, *args)

    @capability
    def valid_lanes(self) -> Array | bool:
        """False in the lanes whose traced parameters are not allowed."""
        inside = (interval_of(self.constraints[name]).contains(value) for name, value in parameters_of(self).items())
        return functools.reduce(operator.and_, inside, True)

    @capability
    def with_batch_shape(self, shape: Shape) -> Self:
        """The same law with `shape` leading in every leaf, ready to be indexed or mapped over."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), self)

    @capability
    def affine_map(self, factor: Number, shift: Number) -> "Law":
        """The law of factor·X + shift."""
        return ARITHMETIC["affine"](self, factor, shift)

    @capability
    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        """Draws of shape `shape` + the stream's lanes, from its `uniform(shape, dtype)` or `normal(shape, dtype)`."""
        # Inverse transform sampling, through the most direct quantile function that the class has.
        tail = stream.uniform(shape, float_dtype(self))
        if type(self).quantile_at is not Law.quantile_at:
            return self.quantile_at(1 - tail, tail)
        p = jnp.minimum(1 - tail, 1 - jnp.finfo(tail.dtype).epsneg)
        if type(self).quantile is not Law.quantile:
            return self.quantile(p)
        return generic.invert(self, p, 1 - p, *bounds_of(self), by_cdf_alone=True)

    @capability
    @classmethod
    def match_moments(cls, sample: Moments) -> dict[str, Array] | None:
        """The parameters with this `mean`, `sd` and `higher` standardised moments; None if there is no closed form.

        A threshold is zero.
        """
        return None

    @capability
    @classmethod
    def fit_start(cls, sample: Moments) -> dict[str, Array] | None:
        """Where a fit starts, from the standardised sample's `mean` and `sd`; None to search for a start."""
        return cls.match_moments(sample)

    @capability
    @classmethod
    def sufficient_sample(cls, sample: Sample, moments: Moments) -> Sample:
        """A sample with the same mean log likelihood under every law of the family; as short as possible."""
        return sample


def _require_number(operand: Number) -> Number:
    if isinstance(operand, Law):
        raise TypeError(
            "two laws can only be added, as independent losses, since they do not say how they depend on each other. "
            "What a layer leaves is Layer(...).retained; for dependent losses, use monte_carlo with a Copula"
        )
    return operand


def _finite_or_interior(threshold: Array, law: Law) -> Array:
    return jnp.where(jnp.isfinite(threshold), threshold, law.interior_point())


def _shortfall_objective(threshold: Array, law: Law, tail: Array, _p: Array) -> Array:
    """It takes the arguments of its minimiser, `_finite_quantile`, as `at_optimum` requires."""
    return shortfall_from(law.on_atom(threshold), law, tail)


def _finite_quantile(law: Law, tail: Array, p: Array) -> Array:
    return _finite_or_interior(law.quantile_at(p, tail), law)


def by_sums_if_discrete(law: Law, capability: str, *arguments: object) -> Any:
    """A capability of its `Scenarios`, if it has any; or else the general default."""
    scenarios = law.as_scenarios()
    if scenarios is None:
        return getattr(Law, capability)(law, *arguments)
    return getattr(scenarios, capability)(*arguments)


def shortfall_from(threshold: Array, law: Law, tail: Array) -> Array:
    """c + E (X − c)⁺/tail at c = `threshold`. Its minimum over c is the expected shortfall."""
    return threshold + law.expected_excess(threshold) / tail


def draw(law: Law, stream: Stream, shape: Shape) -> Array:
    """Draws of shape `shape` + the stream's lanes; NaN where the parameters are not allowed."""

    def draws(law: Law, stream: Stream) -> Array:
        return guards.masked(law, law.draw_from(stream, shape))

    return platform.materialise(draws, cast(law), stream)


@functools.partial(tuned_jit, static_argnames=("shape",))
def _sample(law: Law, key: Array, shape: Shape) -> Array:
    return draw(law, Stream.from_key(key), shape + law.batch_shape)
