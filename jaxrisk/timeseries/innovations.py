"""The laws of a volatility model's innovations, with mean zero and unit variance, as its likelihood needs them.

Minus the log density of z = shock·√precision is `kernel(shock, precision, terms) + constant(terms)`, where `terms` is
the shape, followed by whatever is to be computed from it only once.
"""

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrisk.core.pytree import is_traced, unchecked
from jaxrisk.data.inputs import one_of
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.families.skew_student import SkewStudentT, mean_size
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.law import Law
from jaxrisk.numerics.solvers.search import Coordinate
from jaxrisk.numerics.special.elementary import log1p
from jaxrisk.numerics.special.functions import LOG_ROOT_TWO_PI, student_log_constant

Shape = Sequence[Array]
InnovationsLike: TypeAlias = str | type[Law] | Law  # such as "student", StudentT or StudentT(5.0)


class Innovations:
    """A family of standardised laws. Its `shape` is a list of the coordinates in which the fit searches."""

    family: type[Law]
    shape_names: tuple[str, ...] = ()  # the family's parameters, other than its location and scale
    title = ""  # what it adds to a model's name
    coordinates: tuple[Coordinate, ...] = ()  # of the shape
    start: tuple[float, ...] = ()

    def terms(self, shape: Shape) -> list[Array]:
        """The shape, followed by any functions of it that all days share."""
        return list(shape)

    def kernel(self, shock: Array, precision: Array, terms: Shape) -> Array:
        """The part of minus the log density that depends on the day. `precision` is one over the variance."""
        raise NotImplementedError

    def constant(self, terms: Shape) -> ArrayLike:
        """The rest of minus the log density."""
        raise NotImplementedError

    def parameters(self, shape: Shape) -> dict[str, Array]:
        """The shape as it is reported."""
        return {}

    def shape_of(self, parameters: Mapping[str, Array]) -> list[Array]:
        """The inverse of `parameters`."""
        return []

    def law(self, mean: Array, sd: Array, shape: Shape) -> Law:
        raise NotImplementedError

    def information(self, terms: Shape) -> tuple[ArrayLike, list[list[ArrayLike]]]:
        """One draw's Fisher information on the mean, and its matrix on (log variance, *shape).

        It only steers the search, and so may be approximate.
        """
        raise NotImplementedError


class NormalInnovations(Innovations):
    family = Normal

    def kernel(self, shock: Array, precision: Array, terms: Shape) -> Array:
        return 0.5 * (shock * shock * precision)

    def constant(self, terms: Shape) -> ArrayLike:
        return LOG_ROOT_TWO_PI

    def law(self, mean: Array, sd: Array, shape: Shape) -> Law:
        return unchecked(Normal, loc=mean, scale=sd)

    def information(self, terms: Shape) -> tuple[ArrayLike, list[list[ArrayLike]]]:
        return 1.0, [[0.5]]


class StudentInnovations(Innovations):
    """The shape is 1/df."""

    family: type[Law] = StudentT
    shape_names: tuple[str, ...] = ("df",)
    title = "Student innovations"
    coordinates: tuple[Coordinate, ...] = (Coordinate(1 / 500, 1 / 2.05, pole=0.55),)
    start: tuple[float, ...] = (1 / 6,)

    def kernel(self, shock: Array, precision: Array, terms: Shape) -> Array:
        inverse_df = terms[0]
        return (0.5 + 0.5 / inverse_df) * log1p(shock * shock * precision * (inverse_df / (1 - 2 * inverse_df)))

    def constant(self, terms: Shape) -> ArrayLike:
        inverse_df = terms[0]
        return 0.5 * log1p(-2 * inverse_df) - student_log_constant(1 / inverse_df)

    def parameters(self, shape: Shape) -> dict[str, Array]:
        return {"df": 1 / shape[0]}

    def shape_of(self, parameters: Mapping[str, Array]) -> list[Array]:
        return [1 / parameters["df"]]

    def law(self, mean: Array, sd: Array, shape: Shape) -> Law:
        return unchecked(StudentT, df=1 / shape[0], loc=mean, scale=sd * jnp.sqrt(1 - 2 * shape[0]))

    def information(self, terms: Shape) -> tuple[ArrayLike, list[list[ArrayLike]]]:
        # First on (log squared scale, 1/df). `on_tails` is a rational function within 1% of the exact difference of
        # trigammas.
        inverse_df = terms[0]
        on_scale = 0.5 / (1 + 3 * inverse_df)
        cross = 1 / ((1 + inverse_df) * (1 + 3 * inverse_df))
        on_tails = 3.5 / (1 + inverse_df * (26 / 7 + 2.9 * inverse_df))
        # Then the chain rule: the squared scale is variance·(1 − 2/df), whose log has this slope in 1/df.
        slope = -2 / (1 - 2 * inverse_df)
        mixed = cross + slope * on_scale
        on_mean = 2 * on_scale * (1 + inverse_df) / (1 - 2 * inverse_df)
        on_shape = on_tails + slope * (cross + mixed)
        return on_mean, [[on_scale, mixed], [mixed, on_shape]]


class SkewStudentInnovations(StudentInnovations):
    """The shape is 1/df and the skew. The terms add Hansen's a (`offset`) and b (`spread`): b·z + a has its mode at 0.

    Reference:
        Hansen (1994), Autoregressive conditional density estimation.
    """

    family = SkewStudentT
    shape_names = ("df", "skew")
    title = "skewed Student innovations"
    coordinates = (*StudentInnovations.coordinates, Coordinate(-0.95, 0.95, pole=-2.0))
    start = (*StudentInnovations.start, 0.0)

    def terms(self, shape: Shape) -> list[Array]:
        inverse_df, skew = shape
        offset = 2 * skew * _mean_size(inverse_df)
        return [inverse_df, skew, offset, jnp.sqrt(1 + 3 * skew**2 - offset**2)]

    def kernel(self, shock: Array, precision: Array, terms: Shape) -> Array:
        _, skew, offset, spread = terms
        from_mode = spread * (shock * jnp.sqrt(precision)) + offset
        unskewed = from_mode * jnp.where(from_mode > 0, 1 / (1 + skew), 1 / (1 - skew))
        return super().kernel(unskewed, jnp.ones((), shock.dtype), terms)

    def constant(self, terms: Shape) -> ArrayLike:
        return super().constant(terms) - jnp.log(terms[3])

    def parameters(self, shape: Shape) -> dict[str, Array]:
        return super().parameters(shape) | {"skew": shape[1]}

    def shape_of(self, parameters: Mapping[str, Array]) -> list[Array]:
        return [*super().shape_of(parameters), parameters["skew"]]

    def law(self, mean: Array, sd: Array, shape: Shape) -> Law:
        inverse_df, skew, offset, spread = self.terms(shape)
        scale = sd * jnp.sqrt(1 - 2 * inverse_df) / spread
        return unchecked(SkewStudentT, df=1 / inverse_df, skew=skew, loc=mean - sd * offset / spread, scale=scale)

    def information(self, terms: Shape) -> tuple[ArrayLike, list[list[ArrayLike]]]:
        # As at a skew of zero, where the skew moves z by 2·E|z| − |z|.
        on_mean, matrix = super().information(terms)
        inverse_df, skew = terms[:2]
        mean_abs = _mean_size(inverse_df)
        ratio = (1 + inverse_df) / (1 + 3 * inverse_df)
        on_skew = 4 * mean_abs**2 * (on_mean - 2 * ratio * (1 - inverse_df) / (1 - 2 * inverse_df)) + 3 * ratio
        zero = jnp.zeros_like(inverse_df)
        symmetric_rows = [[*row, zero] for row in matrix]
        return on_mean, [*symmetric_rows, [zero, zero, on_skew / (1 - skew**2)]]


def _mean_size(inverse_df: Array) -> Array:
    """E |z| for Student's law with unit variance."""
    return mean_size(1 / inverse_df) * jnp.sqrt(1 - 2 * inverse_df)


INNOVATIONS: dict[str, Innovations] = {
    "normal": NormalInnovations(),
    "student": StudentInnovations(),
    "skew-student": SkewStudentInnovations(),
}


def name_of(innovations: InnovationsLike) -> str:
    """The key of `INNOVATIONS` for a name, a family, or a law of that family."""
    if isinstance(innovations, str):
        return one_of(innovations, "innovations", INNOVATIONS)
    family = type(innovations) if isinstance(innovations, Law) else innovations
    for name, candidate in INNOVATIONS.items():
        if family is candidate.family:
            return name
    raise ValueError(
        f"innovations must be one of {', '.join(map(repr, INNOVATIONS))}, or Normal, StudentT or SkewStudentT with or "
        f"without parameters; got {innovations!r}"
    )


def known_shape_of(law: Law) -> dict[str, float]:
    """The parameters of a law that are left once it has been standardised."""
    shape = {name: getattr(law, name) for name in INNOVATIONS[name_of(law)].shape_names}
    if is_traced(shape) or law.batch_shape:
        raise TypeError("innovations must be one law with concrete parameters; pass its family to have them fitted")
    shape = {name: float(value) for name, value in shape.items()}
    if "df" in shape and not 2 < shape["df"] < math.inf:
        raise ValueError(f"innovations need a finite df above 2, so that they have a variance; got {shape['df']:g}")
    return shape


def law_of(innovations: InnovationsLike, shape: Mapping[str, ArrayLike]) -> Law:
    """A law as it is, or the one that a name or a family has with the parameters in `shape`."""
    if isinstance(innovations, Law) and innovations.is_single_law:
        if shape:
            raise TypeError(f"innovations is a law with its own parameters, so leave out {' and '.join(shape)}")
        return innovations
    if not isinstance(innovations, str | type):
        raise TypeError(
            f"innovations must be a name or a law with parameters, such as StudentT(5.0); got {innovations!r}"
        )
    kind = INNOVATIONS[name_of(innovations)]
    if set(shape) != set(kind.shape_names):
        wanted = " and ".join(f"{name}=" for name in kind.shape_names) or "no df or skew"
        raise TypeError(f"{kind.family.__name__} innovations take {wanted}; or pass a law with parameters")
    return kind.family(**shape)
