"""Any laws, joined as the factors of a normal or a t law are."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NoReturn, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.jit import sized_jit
from jaxrisk.core.pytree import Module, is_traced, replace
from jaxrisk.core.types import Data, Number
from jaxrisk.data.constraints import POSITIVE, checked
from jaxrisk.laws.grids import with_tables
from jaxrisk.laws.guards import masked
from jaxrisk.laws.joint.ellipse import checked_matrix, distances, labels_of, log_density_at, root_of
from jaxrisk.laws.joint.joint import JointLaw, over_batch
from jaxrisk.laws.joint.noise import Noise
from jaxrisk.laws.joint.scores import Levels, least_probability, levels_of, scores_at, standard_law
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape

Result = TypeVar("Result")

_ROUNDING = 1e-5  # how far from one a correlation matrix's diagonal may be


def by_marginal(fn: Callable[..., Result], marginals: Sequence[Law], *arrays: Array) -> Result:
    """`fn(law, *rows)` for each factor, on axis 0. Laws of one kind are mapped over, and so compiled once."""
    factors_by_kind: dict[Hashable, list[int]] = {}
    for i, law in enumerate(marginals):
        leaves, structure = jax.tree.flatten(law)
        kind = (structure, *map(jnp.shape, leaves))
        factors_by_kind.setdefault(kind, []).append(i)
    groups = list(factors_by_kind.values())

    def stacked(group: list[int]) -> Law:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(marginals[i] for i in group))

    if len(groups) == 1:
        return jax.vmap(fn)(stacked(groups[0]), *arrays)
    results = [jax.vmap(fn)(stacked(group), *(array[np.array(group)] for array in arrays)) for group in groups]
    original_order = np.argsort(sum(groups, []))
    return jax.tree.map(lambda *rows: jnp.concatenate(rows)[original_order], *results)


def probabilities_of(marginals: Sequence[Law], x: Array) -> Levels:
    """The cdf and the sf of each marginal, at `x` of shape (factors, draws)."""
    return by_marginal(levels_of, marginals, x)


def log_copula_density(df: Array | None, correlation: Array, y: Array) -> Array:
    """At the points `y` of the normal or t law behind the copula: its joint density over the product of its margins."""
    of_margins = log_density_at(df, distance=y * y, log_determinant=jnp.zeros((), y.dtype), factors=1).sum(0)
    return log_density_at(df, *distances(correlation, y), factors=len(y)) - of_margins


class Margins(Module):
    """From draws of the normal or t law behind a copula to the quantiles of the marginals."""

    def __init__(self, marginals: Sequence[Law], df: Array | None) -> None:
        self.marginals = marginals
        self.df = df

    def __call__(self, y: Array) -> Array:
        cdf_and_sf = standard_law(self.df, y.dtype).cdf_and_sf(y)
        levels = [jnp.maximum(p, least_probability(y.dtype)) for p in cdf_and_sf]
        x = by_marginal(lambda law, p, tail: masked(law, law.quantile_at(p, tail)), self.marginals, *levels)
        return jnp.where(jnp.isnan(y), jnp.nan, x)


class Copula(JointLaw):
    """The factors Xᵢ = Fᵢ⁻¹(G(Yᵢ)), where Y is normal or t with this correlation, and G is the cdf of each Yᵢ.

    Under a Student copula extremes come together, also between factors whose correlation is zero.

    Args:
        marginals: each factor's law, of any kind, such as `Scenarios`. Or one law, whose last batch axis is over the
            factors, or which all of them share.
        correlation: that of Y, not of X; Kendall's τ is 2/π·arcsin of it. Of shape (..., factors, factors), and
            positive semidefinite; it may be singular. With a DataFrame, a dict of marginals goes by name.
        df: the degrees of freedom of a Student copula; None for the Gaussian one.

    Returns:
        A joint law, for `monte_carlo`, `fit` and `replicate`. Its `batch_shape` is that of the marginals and of the
        other arguments' leading axes.

    >>> import jax, jaxrisk as risk
    >>> law = risk.Copula([risk.LogNormal(0.0, 1.0), risk.Exponential(2.0)], [[1.0, 0.5], [0.5, 1.0]], df=4.0)
    >>> draws = law.sample(jax.random.key(0), 1000)
    >>> print(draws.shape, bool(draws.min() > 0))
    (1000, 2) True

    Reference:
        Demarta and McNeil (2005), The t copula and related copulas.
    """

    own_axes = {"correlation": 2, "df": 0}
    matrix_name = "correlation"
    marginals: tuple[Law, ...]
    correlation: Array
    df: Array | None

    def __init__(
        self, marginals: Law | Sequence[Law] | Mapping[str, Law], correlation: Data, df: Number | None = None
    ) -> None:
        self.marginals = ()  # set first, since the attributes' order is that of the leaves
        self.correlation = checked_matrix(correlation, "correlation of Copula")
        self.names = labels_of(correlation)
        self.df = None if df is None else checked(df, "df of Copula", POSITIVE)
        if not is_traced(self.correlation):
            diagonal = np.diagonal(np.asarray(self.correlation), axis1=-2, axis2=-1)
            if np.abs(diagonal - 1).max() > _ROUNDING:
                worst = diagonal.flat[np.abs(diagonal - 1).argmax()]
                raise ValueError(
                    f"correlation must have ones on its diagonal, got {worst:g}; the marginals give the scale"
                )
        self.marginals = self._checked_marginals(self.in_order(marginals, "marginals"))
        self._check_shapes()

    def _checked_marginals(self, given: object) -> tuple[Law, ...]:
        if isinstance(given, Law) and given.batch_shape[-1:] == (self.factors,):
            full = given.with_batch_shape(given.batch_shape)
            axis = len(given.batch_shape) - 1
            laws = [jax.tree.map(lambda leaf, i=i: leaf.take(i, axis), full) for i in range(self.factors)]
        elif isinstance(given, Law) and given.batch_shape:
            raise ValueError(f"marginals has the batch shape {given.batch_shape}, but there are {self.factors} factors")
        elif isinstance(given, Law):
            laws = [given] * self.factors
        elif np.iterable(given):
            laws = list(given)
        else:
            laws = [given]
        for law in laws:
            if not (isinstance(law, Law) and law.is_single_law):
                raise TypeError(
                    f"each marginal must be one law with its parameters, such as StudentT(4.0); got {law!r}"
                )
        if len(laws) != self.factors:
            raise ValueError(f"there are {len(laws)} marginals, but correlation is of {self.factors} factors")
        return tuple(laws)

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(super().batch_shape, *(law.batch_shape for law in self.marginals))

    def with_batch_shape(self, shape: Shape) -> Self:
        marginals = tuple(law.with_batch_shape(shape) for law in self.marginals)
        return replace(super().with_batch_shape(shape), marginals=marginals)

    def _nan_if_invalid(self, value: Array) -> Array:
        has_unit_diagonal = (jnp.abs(jnp.diagonal(self.correlation) - 1) <= _ROUNDING).all()
        return jnp.where(has_unit_diagonal & (self.df is None or POSITIVE.contains(self.df)), value, jnp.nan)

    def noise(self) -> Noise:
        root = self._nan_if_invalid(root_of(self.correlation))
        marginals = tuple(map(with_tables, self.marginals))
        return Noise(self.df, loc=jnp.zeros_like(root[0]), root=root, margins=Margins(marginals, self.df))

    def log_density(self, x: Array) -> Array:
        if any(law.is_count or (law.may_end_in_atoms and not law.is_atomless) for law in self.marginals):
            raise TypeError("a copula over counts or layers has no density; it can be sampled all the same")
        of_marginals = by_marginal(lambda law, x: law.log_prob(x), self.marginals, x).sum(0)
        y = scores_at(self.df, probabilities_of(self.marginals, x))
        joint = of_marginals + log_copula_density(self.df, self.correlation, y)
        return self._nan_if_invalid(jnp.where(of_marginals == -jnp.inf, of_marginals, joint))

    def tail_dependence(self) -> Array:
        """For each pair, the limit of P(Xᵢ > its VaR | Xⱼ > its VaR) as the level rises to one.

        It is 2·P(T > √((df + 1)·(1 − ρ)/(1 + ρ))) for Student's T with df + 1 degrees of freedom, and the same in the
        lower tail. Under the Gaussian copula it is zero unless ρ = 1.

        Returns:
            Probabilities of shape `batch_shape + (factors, factors)`.
        """
        return _tail_dependence(self)

    def __matmul__(self, weights: object) -> NoReturn:
        raise TypeError("a linear book has no closed form under a copula; use monte_carlo with lambda x: x @ weights")


@sized_jit
def _tail_dependence(copula: Copula) -> Array:
    def of_one(copula: Copula) -> Array:
        is_perfect = (copula.correlation >= 1) | jnp.eye(copula.factors, dtype=bool)
        rho = jnp.where(is_perfect, 0, copula.correlation)  # the root has no derivative at one
        if copula.df is None:
            coefficients = 0 * rho
        else:
            cutoff = jnp.sqrt((copula.df + 1) * (1 - rho) / (1 + rho))
            coefficients = 2 * standard_law(copula.df + 1, rho.dtype).sf(cutoff)
        return jnp.where(jnp.isnan(copula.noise().root), jnp.nan, jnp.where(is_perfect, 1, coefficients))

    return over_batch(of_one, copula)
