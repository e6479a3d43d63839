"""A likelihood around its maximum, as a likelihood interval needs it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.core.pytree import Module
from jaxrisk.laws.law import Law
from jaxrisk.numerics.solvers.sqp_step import Box

Tree = TypeVar("Tree")


def without_steps(models: Tree) -> Tree:
    """`models`, with a smooth stand-in for each law of counts among them, so that a quantile has a derivative."""

    def has_steps(node: object) -> bool:
        return hasattr(node, "without_steps")

    return jax.tree.map(lambda node: node.without_steps() if has_steps(node) else node, models, is_leaf=has_steps)


class LikelihoodSurface(Module):
    """A log likelihood as a function of coordinates x of order one, and the law that each x stands for.

    A profile interval needs `box`, `law_at`, `loss` and `expansion`. r* needs `directions` and `canonical` as well.
    """

    maximum: Array  # the x of the greatest likelihood; NaN if the fit has failed
    terms: Any  # the number of observations in the likelihood: an int or an array, as each subclass declares
    is_discrete = False  # whether its laws are of counts

    def box(self) -> Box:
        """The bounds of a search for an interval's end."""
        raise NotImplementedError

    def law_at(self, x: Array) -> Law:
        """The law with these coordinates, in the units of the data."""
        raise NotImplementedError

    def law_around(self, x: Array) -> Callable[[Array], Law]:
        """A stand-in for `law_at` that has its value and two derivatives at x; but no steps, if it is of counts."""
        if self.is_discrete:
            return lambda x: without_steps(self.law_at(x))
        return self.law_at

    def loss(self, x: Array) -> Array:
        """Minus the log likelihood, up to a constant."""
        raise NotImplementedError

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        """The loss, its gradient and its Hessian. They need not differentiate."""
        raise NotImplementedError

    def directions(self) -> Array:
        """For r*: how each observation would move with each coordinate at the maximum, if its cdf stayed the same.

        These are the ancillary directions V of Fraser, Reid and Wu (1999).
        """
        raise NotImplementedError

    def canonical(self, x: Array, directions: Array) -> Array:
        """The canonical parameter φ of r*: the loss's derivative as the data move in each direction, up to a factor."""
        raise NotImplementedError

    def canonical_expansion(self, x: Array, directions: Array) -> tuple[Array, Array]:
        """`canonical` and its Jacobian. They need not differentiate."""
        return with_jacobian(lambda x: self.canonical(x, directions), x)


def joined(*boxes: Box) -> Box:
    """The box of all these boxes' coordinates, one after another."""
    return Box(*map(jnp.concatenate, zip(*boxes, strict=True)))
