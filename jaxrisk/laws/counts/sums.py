"""The sum of independent laws.

A total brings its lines. Any other law is a line with a single loss, measured from its lowest value. The transforms of
all lines then multiply, as in `total.py`.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.core.pytree import derived, float_dtype, replace, unchecked
from jaxrisk.core.types import Number
from jaxrisk.laws.combinations.affine import Affine
from jaxrisk.laws.combinations.layer import Layer
from jaxrisk.laws.combinations.scenarios import scenarios_of
from jaxrisk.laws.counts.aggregate import Aggregate
from jaxrisk.laws.counts.pointwise import cut_off_probability
from jaxrisk.laws.counts.total import Line
from jaxrisk.laws.grids import for_integrals, is_on_a_grid, with_tables
from jaxrisk.laws.guards import bounds_of, each_in_batch
from jaxrisk.laws.law import ARITHMETIC, Law
from jaxrisk.numerics.random.streams import Shape, Stream


def _added(parts: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _cumulant(of_terms: Sequence[Callable[[Array], Array]], offset: Array, theta: Array) -> Array:
    return _added([of_term(theta) for of_term in of_terms]) + theta * offset


def _total_in(term: Law) -> Aggregate | None:
    """The total that a term is, apart from a positive factor and a shift."""
    if isinstance(term, Affine) and term.is_rising:
        return _total_in(term.base)
    return term if isinstance(term, Aggregate) else None


def _lowest(term: Law) -> Array:
    """The lowest value; or if that lies far out, a low quantile, at which the term is then cut off."""
    low, _ = bounds_of(term)
    fixed = lax.stop_gradient(for_integrals(term))
    p = jnp.full(term.batch_shape, cut_off_probability(low.dtype), low.dtype)
    cut = fixed.quantile_at(p, 1 - p) - 4 * fixed.centre_and_spread()[1]
    return jnp.where(low >= cut, low, jnp.floor(cut) if term.is_count else cut)


def _origin_and_lines(term: Law) -> tuple[Array | float, list[Line]]:
    if isinstance(term, Aggregate):
        return term.origin(), term.lines()
    if isinstance(term, Affine) and _total_in(term) is not None:
        origin, lines = _origin_and_lines(term.base)
        scaled = [Line(counts, replace(term, base=sizes, shift=0 * term.shift)) for counts, sizes in lines]
        return term.shift + term.factor * origin, scaled
    lowest = _lowest(term)
    one = jnp.ones(1, lowest.dtype)
    above_lowest = unchecked(Layer, law=term, deductible=lowest, limit=jnp.asarray(jnp.inf, lowest.dtype))
    return lowest, [Line(counts=scenarios_of(one, one), sizes=above_lowest)]


def _for_transforms(term: Law) -> Law:
    """A transform reads a term at thousands of points, so a layer of a total reads that from a table."""
    if isinstance(term, Aggregate):
        return term.for_transforms()
    if isinstance(term, Affine) and _total_in(term) is not None:
        return replace(term, base=_for_transforms(term.base))
    return each_in_batch(term, with_tables) if is_on_a_grid(term) else term


class Sum(Aggregate):
    """Built by adding two laws. Its moments and its draws come from those of its `terms`."""

    def __init__(self, *laws: Law) -> None:
        self.terms: tuple[Law, ...] = ()
        for law in laws:
            if not law.is_single_law:
                raise TypeError(f"{type(law).__name__} is a set of laws, so no law can be added to it")
            self.terms += law.terms if isinstance(law, Sum) else (law,)
        totals = [total for total in map(_total_in, self.terms) if total is not None]
        self.points = max((total.points or 0 for total in totals), default=0) or None
        self._check_shapes()

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(*(term.batch_shape for term in self.terms))

    def with_batch_shape(self, shape: Shape) -> Self:
        return replace(self, terms=tuple(term.with_batch_shape(shape) for term in self.terms))

    def valid_lanes(self) -> Array | bool:
        return functools.reduce(operator.and_, (term.valid_lanes() for term in self.terms))

    @derived
    def is_smooth(self) -> bool:
        # Counts damp the errors of the highest frequencies. A single loss needs the stronger filter, and more points.
        return all(total is not None and total.is_smooth for total in map(_total_in, self.terms))

    @derived
    def is_whole(self) -> bool:
        return all(term.is_whole if isinstance(term, Aggregate) else term.is_count for term in self.terms)

    def lines(self) -> list[Line]:
        return [line for term in self.terms for line in _origin_and_lines(term)[1]]

    def origin(self) -> Array | float:
        return sum((_origin_and_lines(term)[0] for term in self.terms), 0.0)

    def for_transforms(self) -> Self:
        return replace(self, terms=tuple(map(_for_transforms, self.terms))).with_batch_shape(self.batch_shape)

    def support(self) -> tuple[Number, Number]:
        lows, highs = zip(*map(bounds_of, self.terms), strict=True)
        return _added(lows), _added(highs)

    def interior_point(self) -> Array:
        return sum(self.centre_and_spread(), jnp.zeros((), float_dtype(self)))

    def mean(self) -> Array:
        return _added([term.mean() for term in self.terms])

    def variance(self) -> Array:
        return _added([term.variance() for term in self.terms])

    def centre_and_spread(self) -> tuple[Array, Array]:
        centres, spreads = zip(*(for_integrals(term).centre_and_spread() for term in self.terms), strict=True)
        return _added(centres), functools.reduce(jnp.hypot, spreads)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        terms = self.with_batch_shape(self.batch_shape).terms
        centres = [lax.stop_gradient(term).centre_and_spread()[0] for term in terms]
        of_terms = [term.centred_cumulant(own) for term, own in zip(terms, centres, strict=True)]
        return Partial(_cumulant, of_terms, _added(centres) - centre)

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        return _added([term.draw_from(stream.child(i), shape) for i, term in enumerate(self.terms)])


ARITHMETIC["sum"] = Sum
