"""A likelihood around its maximum, as a likelihood interval needs it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.compilation.derivatives import with_jacobian
from jaxrisk.core.pytree import Module
from jaxrisk.laws.law import Law
from jaxrisk.numerics.solvers.sqp_step import Box


def without_steps(models: Any) -> Any:
    def has_steps(node: Any) -> bool:
        return hasattr(node, "without_steps")

    return jax.tree.map(lambda node: node.without_steps() if has_steps(node) else node, models, is_leaf=has_steps)


class LikelihoodSurface(Module):
    """Its coordinates x are of order one, and it is highest at `maximum`: NaN if the fit has failed.

    `terms` is the number of observations in the likelihood.
    """

    maximum: Array
    terms: Any
    is_discrete = False  # whether its laws are of counts

    def box(self) -> Box:
        raise NotImplementedError

    def law_at(self, x: Array) -> Law:
        """In the units of the data."""
        raise NotImplementedError

    def law_around(self, x: Array) -> Callable[[Array], Law]:
        """A stand-in for `law_at` that has its value and two derivatives at x; but no steps, if it is of counts."""
        return (lambda x: without_steps(self.law_at(x))) if self.is_discrete else self.law_at

    def loss(self, x: Array) -> Array:
        """Minus the log likelihood, up to a constant."""
        raise NotImplementedError

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        """The loss, its gradient and its Hessian. They need not differentiate."""
        raise NotImplementedError

    def directions(self) -> Array:
        """For r*: how each observation would move with each coordinate at the top, if its cdf stayed the same."""
        raise NotImplementedError

    def canonical(self, x: Array, directions: Array) -> Array:
        """For r*: the loss's derivatives as the data move in those directions, each up to a factor."""
        raise NotImplementedError

    def canonical_expansion(self, x: Array, directions: Array) -> tuple[Array, Array]:
        """`canonical` and its Jacobian. They need not differentiate."""
        return with_jacobian(lambda x: self.canonical(x, directions), x)


def joined(*boxes: Box) -> Box:
    return Box(*map(jnp.concatenate, zip(*boxes, strict=True)))
