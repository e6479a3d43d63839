"""The multivariate normal and t laws, under which a linear book has a closed form."""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core.pytree import cast, is_traced
from jaxrisk.core.types import Data, Number
from jaxrisk.data.constraints import NON_NEGATIVE, POSITIVE, checked
from jaxrisk.laws.families.normal import Normal
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.joint.ellipse import checked_matrix, distances, labels_of, log_density_at, root_of
from jaxrisk.laws.joint.joint import JointLaw
from jaxrisk.laws.joint.noise import Noise
from jaxrisk.laws.law import Law


@functools.partial(sized_jit, static_argnames=("is_diagonal",))
def _centre_and_scale(loc: Array, matrix: Array, weights: Array, is_diagonal: bool) -> tuple[Array, Array]:
    loc, matrix, weights = cast((loc, matrix, weights))
    products = "...i,...i,...i->..." if is_diagonal else "...i,...ij,...j->..."
    variance = jnp.einsum(products, weights, matrix, weights, precision="highest")
    return (loc * weights).sum(-1), jnp.sqrt(variance)


@sized_jit
def _is_valid_matrix(matrix: Array) -> Array:
    def has_root(matrix: Array) -> Array:
        return ~jnp.isnan(root_of(matrix)).any()

    return jnp.vectorize(has_root, signature="(k,k)->()")(lax.stop_gradient(matrix))


class Elliptical(JointLaw):
    """Its `_parameters` are df, which is None for the normal law, the centre and the matrix."""

    __array_ufunc__ = None  # makes NumPy hand `weights @ law` over to the law

    @property
    def _parameters(self) -> tuple[Array | None, Array, Array]:
        raise NotImplementedError

    def _checked_matrix(self, given: Data) -> Array:
        name = f"{self.matrix_name} of {type(self).__name__}"
        if np.ndim(given) == 1 and len(given):  # type: ignore[arg-type]
            self._is_diagonal = True
            return checked(given, name, NON_NEGATIVE)
        return checked_matrix(given, name)

    def _checked_centre(self, given: Data | Mapping[str, float], name: str) -> Array:
        centre = checked(self.in_order(given, name), f"{name} of {type(self).__name__}")
        if centre.ndim and centre.shape[-1] != self.factors:
            raise ValueError(f"{name} has shape {centre.shape}, but {self.matrix_name} is of {self.factors} factors")
        return centre if centre.ndim else jnp.broadcast_to(centre, self.factors)

    def noise(self) -> Noise:
        df, loc, matrix = self._parameters
        if df is not None:
            loc = jnp.where(POSITIVE.contains(df), loc, jnp.nan)
        return Noise(df, loc, root_of(matrix))

    def log_density(self, x: Array) -> Array:
        df, loc, matrix = self._parameters
        density = log_density_at(df, *distances(matrix, x - loc[:, None]), self.factors)
        return jnp.where(jnp.isinf(x).any(0) & ~jnp.isnan(x).any(0), -jnp.inf, density)

    def __matmul__(self, weights: Data | Mapping[str, float]) -> Law:
        df, loc, matrix = self._parameters
        positions = checked(self.in_order(weights, "weights"), "weights")
        if positions.shape[-1:] != (self.factors,):
            raise ValueError(f"weights has shape {positions.shape}, but the law has {self.factors} factors")
        centre, scale = _centre_and_scale(loc, matrix, positions, is_diagonal=self._is_diagonal)
        if is_traced(matrix):  # so it has not been checked
            is_valid = (matrix >= 0).all(-1) if self._is_diagonal else _is_valid_matrix(matrix)
            scale = jnp.where(is_valid, scale, jnp.nan)
        if not is_traced(scale) and not np.all(np.asarray(scale) > 0):
            raise ValueError("these weights leave no variance, so the book's loss is a constant, and has no law")
        return Normal(centre, scale) if df is None else StudentT(df, centre, scale)

    __rmatmul__ = __matmul__


class MultivariateNormal(Elliptical):
    """The factors mean + R·Z, where Z is standard normal and R·Rᵀ = covariance.

    `law @ weights` is the `Normal` law of the linear book Σ weightsᵢ·Xᵢ, which is a loss if the factors are losses.

    Args:
        mean: of shape (..., factors), or one number for all.
        covariance: of shape (..., factors, factors), and positive semidefinite; it may be singular. With a DataFrame,
            `mean`, `weights` and the points of `log_prob` go by name. A vector holds the variances of independent
            factors, which then need no matrix.

    Returns:
        A joint law, for `monte_carlo`, `fit` and `replicate`. Its `batch_shape` is that of the leading axes.

    >>> import jax, jaxrisk as risk
    >>> law = risk.MultivariateNormal([0.0, 0.0], [[4.0, 1.0], [1.0, 3.0]])
    >>> print(law.sample(jax.random.key(0), 5).shape, f"{risk.VaR(0.99)(law @ [1.0, 1.0]):.3f}")
    (5, 2) 6.979

    Reference:
        McNeil, Frey and Embrechts (2015), Quantitative Risk Management: Concepts, Techniques and Tools.
    """

    own_axes = {"mean": 1, "covariance": 2}
    matrix_name = "covariance"
    mean: Array
    covariance: Array

    def __init__(self, mean: Data | Mapping[str, float], covariance: Data) -> None:
        vars(self)["mean"] = None  # keeps its place among the leaves; checking it needs the matrix
        self.covariance = self._checked_matrix(covariance)
        self.names = labels_of(covariance)
        self.mean = self._checked_centre(mean, "mean")
        self._check_shapes()

    @property
    def _parameters(self) -> tuple[None, Array, Array]:
        return None, self.mean, self.covariance


class MultivariateT(Elliptical):
    """The factors loc + R·Z·√(df/χ²), where Z is standard normal, R·Rᵀ = scale, and all factors share one χ².

    The covariance is scale·df/(df − 2). `law @ weights` is the `StudentT` law of the linear book Σ weightsᵢ·Xᵢ, which
    is a loss if the factors are losses.

    Args:
        df: the degrees of freedom; positive.
        loc: the centre, of shape (..., factors), or one number for all.
        scale: the matrix that SciPy calls `shape`, of shape (..., factors, factors), and positive semidefinite; it may
            be singular. With a DataFrame, `loc`, `weights` and the points of `log_prob` go by name. A vector is the
            diagonal of a matrix that is otherwise zero.

    Returns:
        A joint law, for `monte_carlo`, `fit` and `replicate`. Its `batch_shape` is that of the leading axes.

    >>> import jaxrisk as risk
    >>> law = risk.MultivariateT(4.0, 0.0, [[4.0, 1.0], [1.0, 3.0]])
    >>> print(law @ [1.0, 1.0])
    StudentT(df=4., loc=0., scale=3.)

    Reference:
        Kotz and Nadarajah (2004), Multivariate t Distributions and Their Applications.
    """

    own_axes = {"df": 0, "loc": 1, "scale": 2}
    matrix_name = "scale"
    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: Number, loc: Data | Mapping[str, float], scale: Data) -> None:
        self.df = checked(df, "df of MultivariateT", POSITIVE)
        vars(self)["loc"] = None  # keeps its place among the leaves; checking it needs the matrix
        self.scale = self._checked_matrix(scale)
        self.names = labels_of(scale)
        self.loc = self._checked_centre(loc, "loc")
        self._check_shapes()

    @property
    def _parameters(self) -> tuple[Array, Array, Array]:
        return self.df, self.loc, self.scale
