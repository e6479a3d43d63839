"""The device program that draws scenarios and revalues a book in them, and the plan of a run.

Unless the sampling is plain, this is randomised quasi-Monte Carlo: each set of points is scrambled on its own, and the
spread between the sets gives the error. See Glasserman (2004), Monte Carlo Methods in Financial Engineering, chapter 5.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import straight_through
from jaxrisk.core.pytree import Module, float_dtype
from jaxrisk.core.types import Number
from jaxrisk.core.user_code.watching import NEEDS_VALUES
from jaxrisk.data.inputs import one_of
from jaxrisk.execution.chunks import ceil_div
from jaxrisk.execution.runner import Row
from jaxrisk.laws.joint.noise import Noise, NoiseLike
from jaxrisk.measures.measure import Measure
from jaxrisk.numerics.random.sobol import normal_scores, sobol
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.named import OneOrNamed, parts_of
from jaxrisk.sampling.pilot import steer
from jaxrisk.sampling.proposal import Proposal
from jaxrisk.sampling.slopes import Probe

SAMPLINGS = ("auto", "plain", "sobol", "importance")
SETS = 16  # independent sets of points in a section; their spread gives the standard error
_SECTION = 2**22  # scenarios that are held at once
_SOBOL_DIMENSIONS = 32  # later coordinates of a few hundred points would pair up, so they are independent draws
_SMALLEST_PILOT, _LARGEST_PILOT = 256, 4096
_WIDEST_TAIL, _USUAL_TAIL = 0.2, 0.01


class Layout(NamedTuple):
    """A `pilot`, then `sections` of `SETS` sets of `points` scenarios each."""

    sampling: str
    pilot: int
    sections: int
    points: int

    @classmethod
    def of(cls, sampling: str, scenarios: int) -> "Layout":
        if one_of(sampling, "sampling", SAMPLINGS) == "auto":
            sampling = "importance" if scenarios >= 8 * _SMALLEST_PILOT else "sobol"
        pilot = 0
        if sampling == "importance":
            pilot = min(scenarios // 8, math.isqrt(64 * scenarios))
            pilot = min(max(pilot, _SMALLEST_PILOT), _LARGEST_PILOT)
        if scenarios < 2 * pilot:
            raise ValueError(
                f"importance sampling needs {2 * pilot} scenarios at least, of which {pilot} are its pilot"
            )
        sections = ceil_div(scenarios - pilot, _SECTION)
        return cls(sampling=sampling, pilot=pilot, sections=sections, points=(scenarios - pilot) // (sections * SETS))

    @property
    def sets(self) -> int:
        return self.sections * SETS

    @property
    def scenarios(self) -> int:
        return self.pilot + self.sets * self.points


def aim_of(measures: OneOrNamed[Measure], dtype: np.dtype) -> tuple[Array, Array]:
    """The probability of the widest tail that a measure looks at; and whether any looks at more than a tail."""
    shares = [measure.tail_share for measure in parts_of(measures)]
    tails = [jnp.asarray(share, dtype).max() for share in shares if share is not None]
    widest = lax.stop_gradient(jnp.stack(tails).max()) if tails else jnp.asarray(_USUAL_TAIL, dtype)
    widest = jnp.where(widest > 0, widest, _USUAL_TAIL)
    return jnp.minimum(widest, _WIDEST_TAIL), (widest > _WIDEST_TAIL) | (len(tails) < len(shares))


class Book(Module):
    """A user's `loss` of one scenario, as a function of standard normal `noise` of shape (dimension, draws)."""

    def __init__(self, loss: Callable[[Array], Number], noise: NoiseLike) -> None:
        self.loss = loss
        self.noise = noise

    def __call__(self, z: Array) -> Array:
        losses = self.by_position(z)
        return losses.sum(1) if losses.ndim > 1 else losses

    @property
    def has_positions(self) -> bool:
        z = jax.ShapeDtypeStruct((self.noise.dimension, 1), float_dtype(self.noise))
        return jax.eval_shape(self.by_position, z).ndim > 1

    def by_position(self, z: Array) -> Array:
        """Of shape (draws, positions); or (draws,) if the loss is one number."""

        def of_scenario(x: Array) -> Array:
            try:
                given = self.loss(x)
                if isinstance(given, Mapping):
                    raise TypeError("loss must give a number, or a vector with one for each position; it gave a dict")
                loss = jnp.asarray(given)
            except NEEDS_VALUES as error:
                raise TypeError(
                    f"the loss {self.loss!r} cannot be compiled; write it with jax.numpy, "
                    "and use jnp.where in place of `if`"
                ) from error
            if loss.ndim > 1 or jnp.iscomplexobj(loss):
                raise ValueError(
                    f"loss must map one scenario, of shape {x.shape}, to one real number, or to one for each position; "
                    f"it gave shape {loss.shape}"
                )
            return loss.astype(z.dtype)

        return jax.vmap(of_scenario, in_axes=1)(self.noise(z))


class ScenarioKernel(Module):
    """Rows are sets, and columns their points. It gives each scenario's loss, and its weight if there is a proposal."""

    _static = ("layout",)

    def __init__(self, book: Book, stream: Stream, layout: Layout, measures: OneOrNamed[Measure]) -> None:
        self.book = book
        self.stream = stream.child(0)
        self.layout = layout
        self.proposal: Proposal | None = None
        if layout.pilot:
            tail, is_cautious = aim_of(measures, float_dtype(book.noise))
            probe = Probe(Book(book.loss, lax.stop_gradient(book.noise).tabulated()))
            self.proposal = steer(
                probe,
                dimension=book.noise.dimension,
                principal=book.noise.principal_directions if isinstance(book.noise, Noise) else None,
                tail=tail,
                is_cautious=is_cautious,
                size=layout.pilot,
                points=layout.points,
                stream=stream.child(1),
            )

    def _even_noise(self, of_set: Stream, of_point: Stream, point: Array, stratum: Array, strata: Array | int) -> Array:
        """Standard normal numbers that are spread evenly over a set, of shape (dimension, lanes).

        The first coordinate has one point in each of its `strata`, and the next ones are Sobol's; together they are
        Hammersley points. Any further ones are independent.
        """
        dimension = self.book.noise.dimension
        if self.proposal is not None:  # `Proposal.draw` takes one more
            dimension += 1
        dtype = float_dtype(self.book.noise)
        even = min(dimension, _SOBOL_DIMENSIONS)
        jitter = of_point.child(0).uniform((1,), dtype)
        # u and 1 − u are computed apart, so that both tails keep their precision.
        below = stratum.astype(dtype)
        above = (strata - 1 - stratum).astype(dtype)
        sides = (below[None] + (1 - jitter), above[None] + jitter)
        u, complement = (side / (below + above + 1)[None] for side in sides)
        if even > 1:
            sobol_u, sobol_complement = sobol(of_set, point, self.layout.points, even - 1, dtype)
            u = jnp.concatenate([u, sobol_u])
            complement = jnp.concatenate([complement, sobol_complement])
        noise = normal_scores(u, complement)
        if dimension > even:
            noise = jnp.concatenate([noise, of_point.child(1).normal((dimension - even,), dtype)])
        return noise

    def _draw(self, row: Row, point: Array) -> tuple[Array, Array | None]:
        """Each lane's standard normal numbers, and its weight if they come from a proposal."""
        of_point = self.stream.child(0).fold(row[1], point.astype(jnp.uint32))
        if self.layout.sampling == "plain":
            return of_point.normal((self.book.noise.dimension,), float_dtype(self.book.noise)), None
        of_set = self.stream.child(1).fold(*row)
        if self.proposal is None:
            return self._even_noise(of_set, of_point, point, stratum=point, strata=self.layout.points), None
        chosen, stratum, strata = self.proposal.strata(point)
        return self.proposal.draw(chosen, self._even_noise(of_set, of_point, point, stratum, strata))

    def noise_of(self, numbers: Array, section: Array | int = 0) -> Array:
        """That of the scenarios with these numbers, counted set by set within a section; (dimension, scenarios)."""
        sets = (numbers // self.layout.points + section * SETS).astype(jnp.uint32)
        z, _ = type(self)._draw(lax.stop_gradient(self), (jnp.zeros_like(sets), sets), numbers % self.layout.points)
        return z

    def __call__(self, row: Row, point: Array) -> tuple[Array, Array | None]:
        z, weights = type(self)._draw(lax.stop_gradient(self), row, point)
        losses = lax.stop_gradient(lax.stop_gradient(self.book)(z))
        # A gradient revalues each chunk again, or it would keep every factor of every scenario. It stays away from
        # where the book is undefined, since even a scenario without weight would make it NaN.
        is_finite = jnp.isfinite(losses)
        again = jax.checkpoint(Book.__call__)(self.book, jnp.where(is_finite[None], z, 0))
        return straight_through(losses, jnp.where(is_finite, again, 0)), weights
