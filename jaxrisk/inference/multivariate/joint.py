"""How a joint law is fitted to one table, and the equations from which its parameters get errors and derivatives."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.core.pytree import Module, replace, unchecked
from jaxrisk.data.constraints import POSITIVE, REAL, checked
from jaxrisk.data.inputs import one_of
from jaxrisk.data.sample import Sample
from jaxrisk.inference.family.checks import checked_family, free_parameters
from jaxrisk.inference.family.fitter import Fitter, law_of
from jaxrisk.inference.multivariate import dependence
from jaxrisk.laws.families.student import StudentT
from jaxrisk.laws.joint.copula import Copula, by_marginal, log_copula_density, probabilities_of
from jaxrisk.laws.joint.joint import JointLaw
from jaxrisk.laws.joint.scores import scores_at
from jaxrisk.laws.law import Law
from jaxrisk.laws.parameters import has_scale, parameters_of, rescale
from jaxrisk.numerics import matrices
from jaxrisk.numerics.dense import inverse, matmul
from jaxrisk.numerics.sums import moments_of
from jaxrisk.reporting.status import Caveat, Status, caveats_where, finite_checks, first_failure, passed

_AT_ONCE = 32  # parameters whose derivatives are taken together


class JointFitter(Module):
    """A law's parameters are one vector: those of any marginals, then in the constructor's order, with the lower
    triangle of a matrix row by row. A correlation has no diagonal there."""

    _static = ("family", "factors", "names", "marginals", "is_student", "is_sandwich")

    def __init__(
        self,
        family: type[JointLaw],
        factors: int,
        names: tuple[Any, ...] | None,
        marginals: type[Law] | Sequence[type[Law]] | None,
        covariance: str,
        fixed: Mapping[str, Any] | None,
    ) -> None:
        self.family, self.factors, self.marginals = family, factors, _checked_marginals(family, marginals, factors)
        self.names = names
        self.is_sandwich = one_of(covariance, "covariance", ("model", "sandwich")) == "sandwich" or family is Copula
        fixed, self.fixed = dict(fixed or {}), {}
        self.is_student = "df" in family.own_axes and not (family is Copula and fixed.get("df", 0) is None)
        for name, value in fixed.items():
            one_of(
                name, f"a fixed parameter of {family.__name__}", [n for n, axes in family.own_axes.items() if axes < 2]
            )
            if name != "df" or self.is_student:
                self.fixed[name] = value = checked(value, name, POSITIVE if name == "df" else REAL, scalar=name == "df")
                if value.shape not in ((), (factors,)):
                    raise ValueError(f"fixed {name} has shape {value.shape}, but the sample has {factors} factors")

    @property
    def method_name(self) -> str:
        if self.family is not Copula:
            return f"{self.family.__name__} fitted by maximum likelihood"
        families = ", ".join(dict.fromkeys(family.__name__ for family in self.marginals))
        return f"{'Student' if self.is_student else 'Gaussian'} copula over {families}, fitted in two stages"

    @property
    def fewest(self) -> int:
        return max([self.factors + 1 + self.is_student, *(len(family.constraints) for family in self.marginals)])

    def _places(self, name: str) -> tuple[np.ndarray, ...]:
        if self.family.own_axes[name] == 2:
            return np.tril_indices(self.factors, -(self.family is Copula))
        return (np.arange(self.factors),) * self.family.own_axes[name]

    def _own(self) -> list[str]:
        return [name for name in self.family.own_axes if name != "df" or self.is_student]

    def entries(self) -> dict[str, bool]:
        """The name of each entry of the vector, and whether it is estimated."""
        names = list(map(str, self.names or ()))
        names = names if len(set(names)) == self.factors else list(map(str, range(self.factors)))
        found = {
            f"{names[i]}: {name}": name in free_parameters(family, {})
            for i, family in enumerate(self.marginals)
            for name in family.constraints
        }
        for name in self._own():
            labels = [f"{name}[{', '.join(names[i] for i in at)}]" for at in zip(*self._places(name), strict=True)]
            found |= dict.fromkeys(labels if self.family.own_axes[name] else [name], name not in self.fixed)
        return found

    def vector_of(self, law: Any) -> Array:
        parts = [
            getattr(marginal, name) for marginal in vars(law).get("marginals", ()) for name in marginal.constraints
        ]
        return jnp.hstack([*parts, *(getattr(law, name)[self._places(name)] for name in self._own())])

    def law_at(self, vector: Array, diagonal: float = 1.0) -> Any:
        parts: dict[str, Any] = {"marginals": (), "correlation": None, "df": None} if self.family is Copula else {}
        for family in self.marginals:
            parts["marginals"] += (law_of(family, vector[: len(family.constraints)]),)
            vector = vector[len(family.constraints) :]
        for name in self._own():
            places = self._places(name)
            own, vector = jnp.split(vector, [len(places[0]) if places else 1])
            if len(places) == 2:
                order = np.full((self.factors,) * 2, len(own))
                order[places] = order[places[::-1]] = np.arange(len(own))
                own = jnp.append(own, diagonal)[order]
            parts[name] = own if places else own[0]
        return unchecked(self.family, **parts, names=self.names)

    def _fit_marginals(self, sample: Sample) -> tuple[tuple[Law, ...], Array, Array]:
        laws: dict[int, Law] = {}
        status, caveats = jnp.int8(Status.OK), caveats_where()
        for family in dict.fromkeys(self.marginals):
            members, fitter = (
                np.flatnonzero([each is family for each in self.marginals]),
                Fitter(family, "mle", "model", None),
            )
            fits = jax.vmap(lambda x, fitter=fitter: fitter(sample.with_values(x)), 1)(sample.values[:, members])
            laws |= {int(member): law_of(family, fits.vector[i]) for i, member in enumerate(members)}
            status, caveats = jnp.maximum(status, fits.status.max()), caveats | jnp.bitwise_or.reduce(fits.caveats)
        return tuple(laws[i] for i in range(self.factors)), status, caveats

    def _search(self, sample: Sample) -> tuple[Array, Array, Array]:
        x, shares, fits_df = sample.values, sample.weights / sample.size, self.is_student and "df" not in self.fixed
        df = dependence.first_df(self.fixed, x.dtype) if self.is_student else None
        status, caveats = jnp.int8(Status.OK), caveats_where()
        parts: dict[str, Any] = {}
        if self.family is Copula:
            parts["marginals"], status, caveats = self._fit_marginals(sample)
            found, converged = dependence.maximise_copula(
                probabilities_of(parts["marginals"], x.T), shares, df, fits_df
            )
        else:
            held = next((jnp.broadcast_to(v, self.factors) for name, v in self.fixed.items() if name != "df"), None)
            found, converged = dependence.maximise_ellipse(sample, df, fits_df, held)
        parts |= {name: found[axes] for name, axes in self.family.own_axes.items()}
        spread = dependence.scatter((x - sample.mean(x)[None]).T, shares)
        # A t law can make its likelihood unbounded by closing in on days that agree in some factor.
        has_collapsed = (jnp.diagonal(found.matrix) < 1e-4 * sample.mean(jnp.abs(x - found.loc[None])) ** 2).any()
        has_ties = (jnp.diff(jnp.sort(sample.masked(x, np.nan), 0), axis=0) == 0).any() if self.is_student else False
        status = first_failure(
            *finite_checks(x),
            (dependence.is_regular(spread) & (x.max(0) > x.min(0)).all(), Status.SINGULAR_FACTORS),
            passed(status),
            (~(has_ties & (self.family is not Copula) & (has_collapsed | ~converged)), Status.TIES),
            (converged & dependence.is_regular(found.matrix), Status.FIT_FAILED),
        )
        vector = self.vector_of(unchecked(self.family, **parts))
        return vector, status, caveats | caveats_where((self.on_bound(vector).any(), Caveat.ON_BOUND))

    def __call__(self, sample: Sample) -> tuple[Array, Array, Array]:
        """The vector, its status and its caveats."""
        vector, status, caveats = lax.stop_gradient(self)._search(lax.stop_gradient(sample))

        def residual(vector: Array, at: Array, fitter: JointFitter, sample: Sample) -> Array:
            law = fitter.law_at(at)
            held = {name: jnp.broadcast_to(value, getattr(law, name).shape) for name, value in fitter.fixed.items()}
            given = fitter.vector_of(unchecked(fitter.family, **(vars(law) | held)))
            return jnp.where(fitter._moves(at), fitter._mean_score(vector, sample), vector - given)

        vector = implicit_root(vector, residual, vector, self, sample, solve=lambda a, b: matmul(inverse(a), b))
        return jnp.where(status == 0, vector, jnp.nan), status, caveats

    def on_bound(self, vector: Array) -> Array:
        ends = [
            (-np.inf, 0.999 * family.fit_ceilings.get(name, np.inf))
            for family in self.marginals
            for name in family.constraints
        ]
        names = list(self.entries().items())[len(ends) :]
        ends += [
            (dependence.LEAST_DF, dependence.MOST_DF) if entry == ("df", True) else (-np.inf, np.inf) for entry in names
        ]
        low, high = np.array(ends, vector.dtype).T
        return (vector <= low) | (vector >= high)

    def _moves(self, vector: Array) -> Array:
        return np.array(list(self.entries().values())) & ~self.on_bound(vector)

    def _terms(self, moving: Array, held: Array, x: Array) -> Array:
        """Each day's log likelihood. A copula's own part takes the marginals as `held`, as its second stage does."""
        law = self.law_at(moving)
        if self.family is not Copula:
            return law.log_density(x.T)
        y = scores_at(law.df, probabilities_of(self.law_at(held).marginals, x.T))
        own = by_marginal(lambda law, x: law.log_prob(x), law.marginals, x.T).sum(0)
        return own + log_copula_density(law.df, law.correlation, y)

    def _mean_score(self, vector: Array, sample: Sample) -> Array:
        return jax.grad(lambda moving: sample.mean(self._terms(moving, vector, sample.values)))(vector)

    def rescaled(self, vector: Array, factors: Array) -> Array:
        """The parameters for data whose columns are multiplied by these factors."""
        law = self.law_at(vector)
        if self.family is Copula:
            marginals = [
                replace(marginal, **rescale(marginal.constraints, parameters_of(marginal), 0, factor))
                for marginal, factor in zip(law.marginals, factors, strict=True)
            ]
            return self.vector_of(replace(law, marginals=marginals))
        by_axes = (1, factors, matrices.outer(factors, factors))
        moved = {name: getattr(law, name) * by_axes[self.family.own_axes[name]] for name in self._own()}
        return self.vector_of(replace(law, **moved))

    def standard_covariance(self, vector: Array, sample: Sample) -> tuple[Array, Array]:
        """Each parameter's unit, and the covariance in those units. A matrix's would have the data's fourth power."""
        spreads = jax.vmap(lambda x: moments_of(sample.with_values(x)).sd, 1)(lax.stop_gradient(sample.values))
        scales = np.array([has_scale(family.constraints) for family in self.marginals] or [True])
        spreads = jnp.where(scales, lax.stop_gradient(spreads), 1)
        standard = self.rescaled(vector, 1 / spreads)
        units = jax.jvp(lambda v: self.rescaled(v, spreads), (standard,), (jnp.ones_like(standard),))[1]
        return units, self._covariance(standard, sample.with_values(sample.values / spreads[None]))

    def _covariance(self, vector: Array, sample: Sample) -> Array:
        """The inverse of the observed information; or Godambe's (1960) sandwich, which spans a copula's stages."""
        slope, moves = jax.linearize(lambda v: self._mean_score(v, sample), vector)[1], self._moves(vector)
        both, eye = moves[:, None] & moves[None], jnp.eye(len(vector), dtype=vector.dtype)
        bread = jnp.where(both, inverse(jnp.where(both, -lax.map(slope, eye, batch_size=_AT_ONCE).T, eye)), 0)
        if not (self.is_sandwich or sample.is_weighted):
            return (bread + bread.T) / (2 * sample.size)
        score = jax.linearize(lambda moving: self._terms(moving, vector, sample.values), vector)[1]
        scores = jnp.where(moves[:, None], lax.map(score, eye, batch_size=_AT_ONCE), 0)
        return dependence.scatter(matmul(bread, scores), (sample.weights / sample.size) ** 2)


def _checked_marginals(family: type[JointLaw], given: Any, factors: int) -> tuple[type[Law], ...]:
    if family is not Copula:
        if given is not None:
            raise TypeError(f"marginals belong to a Copula; those of {family.__name__} follow from its parameters")
        return ()
    families = given if isinstance(given, Sequence) else [StudentT if given is None else given] * factors
    if len(families) != factors:
        raise ValueError(f"there are {len(families)} marginals, but the sample has {factors} factors")
    if counts := [family.__name__ for family in families if checked_family(family).is_count]:
        raise TypeError(
            f"a copula is fitted at each marginal's cdf, which is not uniform for counts such as {counts[0]}"
        )
    return tuple(families)
