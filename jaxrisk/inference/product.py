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
    """A fit of one sample. `model_at` of its vector is what its surface's `law_at` gives. All are pytrees."""

    fit: ParameterEstimate
    surface: LikelihoodSurface | None
    model_at: Callable[[Array], Any]


def _split(vector: Array, likes: Sequence[Array]) -> list[Array]:
    return jnp.split(vector, np.cumsum([len(like) for like in likes[:-1]], dtype=int))


class ProductSurface(LikelihoodSurface):
    """Its `law_at` gives a list, with an entry for each part."""

    def __init__(self, parts: Sequence[LikelihoodSurface]) -> None:
        self.parts, self.maximum = list(parts), jnp.concatenate([part.maximum for part in parts])
        self.terms = sum(part.terms for part in parts)

    @derived
    def is_discrete(self) -> bool:
        return any(part.is_discrete for part in self.parts)

    def _paired(self, x: Array) -> list[tuple[LikelihoodSurface, Array]]:
        return list(zip(self.parts, _split(x, [part.maximum for part in self.parts]), strict=True))

    def box(self) -> Box:
        return joined(*(part.box() for part in self.parts))

    def law_at(self, x: Array) -> Any:
        return [part.law_at(own) for part, own in self._paired(x)]

    def loss(self, x: Array) -> Array:
        return functools.reduce(jnp.add, (part.loss(own) for part, own in self._paired(x)))

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        losses, gradients, hessians = zip(*(part.expansion(own) for part, own in self._paired(x)), strict=True)
        return jnp.stack(losses).sum(), jnp.concatenate(gradients), block_diag(*hessians)


def product_of(parts: Sequence[Part], with_surface: bool) -> Part:
    fits = [part.fit for part in parts]
    models = [fit.covariance if fit.model is None else fit.model for fit in fits]
    at_limit: Named[Array] = Named()
    for name, flag in (entry for fit in fits for entry in fit.at_limit.items()):
        at_limit[name] = flag | at_limit.get(name, False)
    fit = ParameterEstimate(
        jnp.concatenate([fit.vector for fit in fits]),
        block_diag(*(fit.covariance for fit in fits)),
        first_failure(*(passed(fit.status) for fit in fits)),
        functools.reduce(jnp.bitwise_or, (fit.caveats for fit in fits)),
        model=None if all(fit.model is None for fit in fits) else block_diag(*models),
        at_limit=at_limit,
    )

    def model_at(vector: Array) -> list[Any]:
        return [
            part.model_at(own) for part, own in zip(parts, _split(vector, [fit.vector for fit in fits]), strict=True)
        ]

    surfaces: Any = [part.surface for part in parts]
    return Part(fit, ProductSurface(surfaces) if with_surface else None, model_at)
