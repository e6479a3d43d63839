"""Independent fits as one, whose likelihood is the product of theirs."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxrisk.core.pytree import derived
from jaxrisk.inference.family.likelihood import ParameterEstimate
from jaxrisk.inference.intervals.surface import LikelihoodSurface, joined
from jaxrisk.numerics.solvers.sqp_step import Box
from jaxrisk.reporting.named import Named
from jaxrisk.reporting.status import first_failure, passed


class Part(NamedTuple):
    """One of the fits in a product. All three fields are pytrees.

    `model_at` maps the fit's vector to the same kind of model as the surface's `law_at` gives: a law or a regression.
    """

    fit: ParameterEstimate
    surface: LikelihoodSurface | None
    model_at: Callable[[Array], object]


def _split(vector: Array, templates: Sequence[Array]) -> list[Array]:
    """The vector in pieces as long as the `templates`."""
    return jnp.split(vector, np.cumsum([len(template) for template in templates[:-1]], dtype=int))


class ProductSurface(LikelihoodSurface):
    """The sum of the parts' log likelihoods, in their coordinates end to end. `law_at` gives a list of their models."""

    def __init__(self, parts: Sequence[LikelihoodSurface]) -> None:
        self.parts = list(parts)
        self.maximum = jnp.concatenate([part.maximum for part in parts])
        self.terms = sum(part.terms for part in parts)

    @derived
    def is_discrete(self) -> bool:
        return any(part.is_discrete for part in self.parts)

    def _paired(self, x: Array) -> list[tuple[LikelihoodSurface, Array]]:
        """Each part with its piece of the coordinates."""
        return list(zip(self.parts, _split(x, [part.maximum for part in self.parts]), strict=True))

    def box(self) -> Box:
        return joined(*(part.box() for part in self.parts))

    def law_at(self, x: Array) -> Any:
        return [part.law_at(piece) for part, piece in self._paired(x)]

    def loss(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (part.loss(piece) for part, piece in self._paired(x)))

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        expansions = [part.expansion(piece) for part, piece in self._paired(x)]
        losses, gradients, hessians = zip(*expansions, strict=True)
        return jnp.stack(losses).sum(), jnp.concatenate(gradients), block_diag(*hessians)


def product_of(parts: Sequence[Part], with_surface: bool) -> Part:
    """The fits as one, with their vectors end to end and a block-diagonal covariance. It fails if any of them has.

    `with_surface` requires that every part has one.
    """
    fits = [part.fit for part in parts]
    model_covariances = [fit.covariance if fit.model is None else fit.model for fit in fits]
    at_limit: Named[Array] = Named()
    for fit in fits:
        for name, flag in fit.at_limit.items():
            at_limit[name] = flag | at_limit.get(name, False)
    product = ParameterEstimate(
        vector=jnp.concatenate([fit.vector for fit in fits]),
        covariance=block_diag(*(fit.covariance for fit in fits)),
        status=first_failure(*(passed(fit.status) for fit in fits)),
        caveats=functools.reduce(jnp.bitwise_or, (fit.caveats for fit in fits)),
        model=None if all(fit.model is None for fit in fits) else block_diag(*model_covariances),
        at_limit=at_limit,
    )

    def model_at(vector: Array) -> list[object]:
        pieces = _split(vector, [fit.vector for fit in fits])
        return [part.model_at(piece) for part, piece in zip(parts, pieces, strict=True)]

    if not with_surface:
        return Part(product, surface=None, model_at=model_at)
    surfaces = [part.surface for part in parts if part.surface is not None]
    assert len(surfaces) == len(parts)
    return Part(product, surface=ProductSurface(surfaces), model_at=model_at)
