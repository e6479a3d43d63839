"""The total of a random number of losses."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxrisk.core.contexts import standard_promotion
from jaxrisk.core.pytree import derived, float_dtype, is_traced, replace
from jaxrisk.core.types import Number
from jaxrisk.data.inputs import as_size
from jaxrisk.laws.combinations.scenarios import Scenarios
from jaxrisk.laws.counts.aggregate import Aggregate
from jaxrisk.laws.counts.total import Line
from jaxrisk.laws.grids import for_integrals
from jaxrisk.laws.guards import bounds_of
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape, Stream


def _cumulant(
    of_counts: Callable[[Array], Array], of_sizes: Callable[..., Array], centre: Array, theta: Array
) -> Array:
    """The cumulant function of a total is that of the counts at that of the sizes."""
    inner = of_sizes(theta)
    diverges = inner == jnp.inf
    return jnp.where(diverges, jnp.inf, of_counts(jnp.where(diverges, 0, inner)) - theta * centre)


class Compound(Aggregate):
    """The total X₁ + … + X_N of N independent losses, such as a year's claims.

    Its transform E e^(−s·total) = E (E e^(−sX))^N is inverted by the FFT, with exponential tilting. Each result is
    worked out on two grids, and given only if they show it to be within 0.1%. A direct call refines the grids until
    they do, or raises. Under a transformation they are fixed, and such a lane is NaN. docs/totals.md has the limits.

    Args:
        counts: the law of N: `Poisson`, `NegativeBinomial`, a `Mixture` of those, or `Scenarios` of whole numbers.
        sizes: the law of each loss, which is never negative.
        points: those of the FFT, a power of two from 256; by default it chooses.

    Returns:
        A law whose `batch_shape` is what those of `counts` and `sizes` broadcast to. It differentiates in both.
        Adding it to another law gives the law of their sum, if the two losses are independent.

    >>> import jaxrisk as risk
    >>> year = risk.Compound(risk.Poisson(100.0), risk.LogNormal(0.0, 2.0))
    >>> print(f"{year.mean():.0f} {risk.VaR(0.99)(year):.3g}")
    739 2.49e+03

    Reference:
        Grübel and Hermesmeier (1999), Computation of compound distributions I: aliasing errors and exponential tilting.
    """

    def __init__(self, counts: Law, sizes: Law, *, points: int | None = None) -> None:
        for name, law in (("counts", counts), ("sizes", sizes)):
            if not (isinstance(law, Law) and law.is_single_law):
                raise TypeError(f"{name} must be one law with its parameters, such as a fit's `law`; got {law!r}")
        self.counts = counts
        self.sizes = sizes
        self.points = None if points is None else as_size(points, "points", 256, each=16)
        if self.points and self.points & (self.points - 1):
            raise ValueError(f"points must be a power of two, got {points}")
        self._check_shapes()
        if not (counts.is_count or isinstance(counts, Scenarios)):
            raise TypeError(f"counts must be a law of counts, such as Poisson(100.0), and comes first; got {counts!r}")
        with jax.ensure_compile_time_eval(), standard_promotion():
            are_whole = self._are_counts_whole()
            lowest, _ = sizes.support()
        if not is_traced(are_whole) and not np.all(are_whole):
            raise ValueError("counts must hold whole numbers, none of them negative")
        if not is_traced(lowest) and np.any(np.asarray(lowest) < 0):
            raise ValueError(f"sizes must never be negative; Layer({sizes!r}, 0.0) counts each gain as zero")

    def _are_counts_whole(self) -> Array | bool:
        if self.counts.is_count:
            return True
        return self.counts.mean_of(lambda count: (count < 0) | (count != jnp.floor(count))) == 0

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.counts.batch_shape, self.sizes.batch_shape)

    def with_batch_shape(self, shape: Shape) -> Self:
        return replace(self, counts=self.counts.with_batch_shape(shape), sizes=self.sizes.with_batch_shape(shape))

    def valid_lanes(self) -> Array | bool:
        are_valid = self.counts.valid_lanes() & self.sizes.valid_lanes()
        return are_valid & (bounds_of(self.sizes)[0] >= 0) & self._are_counts_whole()

    @derived
    def is_smooth(self) -> bool:
        return self.sizes.is_atomless and not self.sizes.may_end_in_atoms

    @derived
    def is_whole(self) -> bool:
        return self.sizes.is_count

    def lines(self) -> list[Line]:
        return [Line(self.counts, self.sizes)]

    def for_transforms(self) -> Self:
        return replace(self, sizes=for_integrals(self.sizes)).with_batch_shape(self.batch_shape)

    def support(self) -> tuple[Number, Number]:
        fewest, most = bounds_of(self.counts)
        least, largest = bounds_of(self.sizes)
        is_bounded = (most < jnp.inf) & (largest < jnp.inf)
        highest = jnp.where(is_bounded, most, 0) * jnp.where(is_bounded, largest, 0)
        return fewest * least, jnp.where(is_bounded, highest, jnp.inf)

    def interior_point(self) -> Array:
        return jnp.maximum(self.counts.mean(), 1) * self.sizes.interior_point()

    def mean(self) -> Array:
        return self.counts.mean() * self.sizes.mean()

    def variance(self) -> Array:
        variance = self.counts.mean() * self.sizes.variance() + self.counts.variance() * self.sizes.mean() ** 2
        return jnp.where(jnp.isinf(self.sizes.mean()), jnp.inf, variance)

    def centre_and_spread(self) -> tuple[Array, Array]:
        size, spread = self.sizes.centre_and_spread()
        variance = self.counts.mean() * spread**2 + self.counts.variance() * size**2
        return self.counts.mean() * size, jnp.sqrt(variance)

    def centred_cumulant(self, centre: Array) -> Callable[[Array], Array]:
        full = self.with_batch_shape(self.batch_shape)
        zero = jnp.zeros(self.batch_shape, centre.dtype)
        return Partial(_cumulant, full.counts.centred_cumulant(zero), full.sizes.centred_cumulant(zero), centre)

    def draw_from(self, stream: Stream, shape: Shape) -> Array:
        """Each loss is drawn, so the law of the draws is exact."""
        fixed = lax.stop_gradient(self)
        numbers = jnp.where(fixed.valid_lanes(), fixed.counts.draw_from(stream.child(0), shape), 0)

        def add_loss(i: Array, total: Array) -> Array:
            loss = fixed.sizes.draw_from(stream.child(1).child(i), shape)
            return total + jnp.where(i < numbers, loss, 0)

        most = numbers.max(initial=0).astype(jnp.int32)
        totals = lax.fori_loop(jnp.int32(0), most, add_loss, jnp.zeros(numbers.shape, float_dtype(self)))
        return self.with_implicit_derivative(totals, jnp.zeros_like(totals))
