"""What the laws of totals share: every result comes from the transforms of their lines."""

import functools
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.core import platform
from jaxrisk.core.contexts import unsharded
from jaxrisk.core.pytree import replace
from jaxrisk.execution.mapping import map_in_chunks
from jaxrisk.laws.counts import pointwise
from jaxrisk.laws.counts.tabulated import Tabulated, tabulate
from jaxrisk.laws.counts.total import Line
from jaxrisk.laws.grids import POINTS_AT_ONCE, Gridded
from jaxrisk.laws.guards import both_tails
from jaxrisk.laws.law import Law

_POINTS_ON_ACCELERATOR = 2**22


def _map_points(fn: Callable[..., Array], law: "Aggregate", *args: Array) -> Array:
    """`fn(law, *args)` for one law and one number at a time, in chunks that bound the memory, of `grad` too."""
    batch = law.batch_shape
    shape = jnp.broadcast_shapes(batch, *(x.shape for x in args))
    size = math.prod(shape)
    if not size:
        return jnp.zeros(shape, args[0].dtype)

    # The laws lie along one axis, and each point carries the index of its law.
    lanes = math.prod(batch)
    full = law.for_transforms()
    laws = jax.tree.map(lambda leaf: unsharded(leaf).reshape(lanes, *leaf.shape[len(batch) :]), full)
    lane_index = jnp.arange(lanes, dtype=jnp.int32).reshape(batch)

    at_once = POINTS_AT_ONCE if platform.is_cpu() else _POINTS_ON_ACCELERATOR
    chunks = math.ceil(size / max(at_once // law.grid_points, 1))
    width = math.ceil(size / chunks)

    @jax.vmap
    def of_chunk(point: tuple[Array, ...]) -> Array:
        lane, *numbers = point
        return fn(jax.tree.map(lambda leaf: leaf[lane], laws), *numbers)

    points = tuple(jnp.broadcast_to(unsharded(x), shape).ravel() for x in (lane_index, *args))
    values = of_chunk(points) if chunks == 1 else map_in_chunks(jax.checkpoint(of_chunk), points, width)
    return values.reshape(shape)


class Aggregate(Law, Gridded):
    """An origin, plus the losses of independent lines."""

    _static = ("_is_for_shortfall",)
    _is_for_shortfall = False
    is_atomless = False
    may_end_in_atoms = True

    def lines(self) -> list[Line]:
        raise NotImplementedError

    def origin(self) -> Array | float:
        # Its value when no line has a loss.
        return 0.0

    @property
    def is_whole(self) -> bool:
        # Whether all its values are whole numbers.
        raise NotImplementedError

    def for_transforms(self) -> Self:
        # With the batch's shape in every leaf, and any work done that all points share.
        raise NotImplementedError

    def tabulated(self) -> Tabulated:
        return tabulate(self.for_transforms(), self.with_implicit_derivative)

    def cdf_and_sf(self, x: Array) -> tuple[Array, Array]:
        sf = _map_points(pointwise.sf, self, x)
        return 1 - sf, sf

    def log_prob(self, x: Array) -> Array:
        if self.is_whole:
            _, sf = both_tails(self, jnp.stack([jnp.ceil(x) - 1, x]))
            mass = -jnp.diff(sf, axis=0)[0]
        elif None not in jax.eval_shape(lambda law: [line.sizes.as_scenarios() for line in law.lines()], self):
            raise TypeError(f"a {type(self).__name__} of discrete sizes has no density")
        else:
            mass = _map_points(pointwise.density, self, x)
        return jnp.where(mass <= 0, -jnp.inf, jnp.log(jnp.where(mass <= 0, 1, mass)))

    def _partial_moment(self, x: Array, side: int) -> Array:
        is_added = self._is_for_shortfall or self.serves_integral
        return _map_points(functools.partial(pointwise.partial_moment, side=side, is_added_to_x=is_added), self, x)

    def expected_excess(self, threshold: Array) -> Array:
        return self._partial_moment(threshold, 1)

    def expected_deficit(self, threshold: Array) -> Array:
        return self._partial_moment(threshold, -1)

    def shortfall_at(self, p: Array, tail: Array) -> Array:
        return Law.shortfall_at(replace(self, _is_for_shortfall=True), p, tail)

    def with_implicit_derivative(self, x: Array, tail: Array) -> Array:
        # A quantile `x`, differentiating in the law and in the probability `tail` above it.
        return implicit_root(x, lambda x, law, tail: _map_points(pointwise.tail_gap, law, x, tail), self, tail)

    def quantile_at(self, p: Array, tail: Array) -> Array:
        x = _map_points(pointwise.quantile, *lax.stop_gradient((self, tail)))
        if not self.serves_integral:
            # The factor makes a failure's derivative NaN, which would otherwise be zero.
            return self.with_implicit_derivative(x, tail) * jnp.where(jnp.isnan(x), x, 1)
        # Beyond the reach of the grids, the total grows as its largest loss does.
        reached = jnp.maximum(tail, pointwise.least_tail(self, tail))
        return self.with_implicit_derivative(x, reached) + pointwise.single_loss_growth(self, tail, reached)
