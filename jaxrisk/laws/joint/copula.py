"""Any laws, joined as the factors of a normal or a t law are."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import Module, is_traced, replace
from jaxrisk.core.types import Data, Number
from jaxrisk.data.constraints import POSITIVE, checked
from jaxrisk.laws.guards import masked
from jaxrisk.laws.joint.ellipse import checked_matrix, distances, labels_of, log_density_at, root_of
from jaxrisk.laws.joint.joint import JointLaw
from jaxrisk.laws.joint.noise import Noise
from jaxrisk.laws.joint.scores import Levels, least_probability, levels_of, scores_at, standard_law
from jaxrisk.laws.law import Law
from jaxrisk.numerics.random.streams import Shape

_ROUNDING = 1e-5


def by_marginal(fn: Callable[..., Any], marginals: Sequence[Law], *arrays: Array) -> Any:
    """`fn(law, *rows)` for each factor, on axis 0. Laws of one kind are mapped over, and so compiled once."""
    kinds: dict[Any, list[int]] = {}
    for i, law in enumerate(marginals):
        leaves, structure = jax.tree.flatten(law)
        kinds.setdefault((structure, *map(jnp.shape, leaves)), []).append(i)

    def of_kind(members: list[int]) -> Any:
        laws = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(marginals[i] for i in members))
        return jax.vmap(fn)(laws, *(array if len(kinds) == 1 else array[np.array(members)] for array in arrays))

    parts, order = list(map(of_kind, kinds.values())), np.argsort(sum(kinds.values(), []))
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *rows: jnp.concatenate(rows)[order], *parts)


def probabilities_of(marginals: Sequence[Law], x: Array) -> Levels:
    """Each factor's, at `x` of shape (factors, draws)."""
    return by_marginal(levels_of, marginals, x)


def log_copula_density(df: Array | None, correlation: Array, y: Array) -> Array:
    """At the points `y` of the normal or t law behind the copula."""
    alone = log_density_at(df, y * y, jnp.zeros((), y.dtype), 1).sum(0)
    return log_density_at(df, *distances(correlation, y), len(y)) - alone


class Margins(Module):
    """From draws of the normal or t law behind a copula to the quantiles of the marginals."""

    def __init__(self, marginals: Sequence[Law], df: Array | None) -> None:
        self.marginals, self.df = marginals, df

    def __call__(self, y: Array) -> Array:
        levels = [jnp.maximum(p, least_probability(y.dtype)) for p in standard_law(self.df, y.dtype).cdf_and_sf(y)]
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

    own_axes, matrix_name = {"correlation": 2, "df": 0}, "correlation"
    marginals: tuple[Law, ...]
    correlation: Array
    df: Array | None

    def __init__(
        self, marginals: Law | Sequence[Law] | Mapping[str, Law], correlation: Data, df: Number | None = None
    ) -> None:
        vars(self).update(marginals=(), correlation=checked_matrix(correlation, "correlation of Copula"))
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

    def _checked_marginals(self, given: Any) -> tuple[Law, ...]:
        if isinstance(given, Law) and given.batch_shape[-1:] == (self.factors,):
            whole, axis = given.with_batch_shape(given.batch_shape), len(given.batch_shape) - 1
            given = [jax.tree.map(lambda leaf, i=i: leaf.take(i, axis), whole) for i in range(self.factors)]
        elif isinstance(given, Law) and given.batch_shape:
            raise ValueError(f"marginals has the batch shape {given.batch_shape}, but there are {self.factors} factors")
        laws = [given] * self.factors if isinstance(given, Law) else list(given) if np.iterable(given) else [given]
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

    def _allowed(self, value: Array) -> Array:
        holds = (jnp.abs(jnp.diagonal(self.correlation) - 1) <= _ROUNDING).all()
        return jnp.where(holds & (self.df is None or POSITIVE.contains(self.df)), value, jnp.nan)

    def noise(self) -> Noise:
        root = self._allowed(root_of(self.correlation))
        return Noise(self.df, jnp.zeros_like(root[0]), root, Margins(self.marginals, self.df))

    def log_density(self, x: Array) -> Array:
        if any(law.is_count or (law.may_end_in_atoms and not law.is_atomless) for law in self.marginals):
            raise TypeError("a copula over counts or layers has no density; it can be sampled all the same")
        own = by_marginal(lambda law, x: law.log_prob(x), self.marginals, x).sum(0)
        y = scores_at(self.df, probabilities_of(self.marginals, x))
        return self._allowed(jnp.where(own == -jnp.inf, own, own + log_copula_density(self.df, self.correlation, y)))

    def __matmul__(self, weights: Any) -> NoReturn:
        raise TypeError("a linear book has no closed form under a copula; use monte_carlo with lambda x: x @ weights")
