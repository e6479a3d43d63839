"""How a joint law is fitted to one table, and the equations from which its parameters get errors and derivatives.

A normal or t law is fitted by maximum likelihood. A copula is fitted in two stages, by the method of inference
functions for margins (IFM): first each marginal alone, then the copula at those marginals. Either way the parameters
solve "mean score = 0". The implicit function theorem gives their derivatives in the data, and for the two stages their
covariance is Godambe's sandwich.

Godambe (1960), An optimum property of regular maximum likelihood estimation.
Joe (2005), Asymptotic efficiency of the two-stage estimation method for copula-based models.
"""

from collections.abc import Hashable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.derivatives import implicit_root
from jaxrisk.core.pytree import Module, replace, unchecked
from jaxrisk.core.types import Data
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
    """The checked settings of the fit of a joint law.

    The law's parameters are held as one vector: those of any marginals, then the joint ones in the constructor's order.
    A matrix gives its lower triangle row by row, and a correlation leaves out its diagonal.
    """

    _static = ("family", "factors", "names", "marginals", "is_student", "is_sandwich")

    def __init__(
        self,
        family: type[JointLaw],
        factors: int,
        names: tuple[Hashable, ...] | None,
        marginals: type[Law] | Sequence[type[Law]] | None,
        covariance: str,
        fixed: Mapping[str, Data | None] | None,
    ) -> None:
        self.family = family
        self.factors = factors
        self.marginals = _checked_marginals(family, marginals, factors)
        self.names = names
        self.is_sandwich = one_of(covariance, "covariance", ("model", "sandwich")) == "sandwich" or family is Copula
        self.fixed: dict[str, Array] = {}
        fixed = dict(fixed or {})
        is_gaussian_copula = family is Copula and "df" in fixed and fixed["df"] is None
        self.is_student = "df" in family.own_axes and not is_gaussian_copula
        may_be_fixed = [name for name, axes in family.own_axes.items() if axes < 2]
        for name, given in fixed.items():
            one_of(name, f"a fixed parameter of {family.__name__}", may_be_fixed)
            if name != "df":
                value = checked(given, name, REAL)
            elif self.is_student:
                value = checked(given, name, POSITIVE, scalar=True)
            else:
                continue
            if value.shape not in ((), (factors,)):
                raise ValueError(f"fixed {name} has shape {value.shape}, but the sample has {factors} factors")
            self.fixed[name] = value

    @property
    def method_name(self) -> str:
        if self.family is not Copula:
            return f"{self.family.__name__} fitted by maximum likelihood"
        kind = "Student" if self.is_student else "Gaussian"
        families = ", ".join(dict.fromkeys(family.__name__ for family in self.marginals))
        return f"{kind} copula over {families}, fitted in two stages"

    @property
    def fewest(self) -> int:
        """The smallest number of days that can be fitted."""
        return max([self.factors + 1 + self.is_student, *(len(family.constraints) for family in self.marginals)])

    def _indices(self, name: str) -> tuple[np.ndarray, ...]:
        """The index of those elements of a joint parameter that are in the vector: an array for each of its axes."""
        axes = self.family.own_axes[name]
        if axes == 2:
            return np.tril_indices(self.factors, -1 if self.family is Copula else 0)
        return (np.arange(self.factors),) * axes

    def _joint_parameters(self) -> list[str]:
        """The law's parameters, apart from those of any marginals."""
        return [name for name in self.family.own_axes if name != "df" or self.is_student]

    def entries(self) -> dict[str, bool]:
        """The name of each entry of the vector, and whether it is estimated."""
        names = list(map(str, self.names or ()))
        if len(set(names)) != self.factors:
            names = list(map(str, range(self.factors)))
        is_estimated = {
            f"{names[i]}: {name}": name in free_parameters(family, {})
            for i, family in enumerate(self.marginals)
            for name in family.constraints
        }
        for name in self._joint_parameters():
            if self.family.own_axes[name]:
                elements = zip(*self._indices(name), strict=True)
                labels = [f"{name}[{', '.join(names[i] for i in element)}]" for element in elements]
            else:
                labels = [name]
            is_estimated |= dict.fromkeys(labels, name not in self.fixed)
        return is_estimated

    def vector_of(self, law: JointLaw) -> Array:
        marginals = vars(law).get("marginals", ())
        of_marginals = [getattr(marginal, name) for marginal in marginals for name in marginal.constraints]
        joint = [getattr(law, name)[self._indices(name)] for name in self._joint_parameters()]
        return jnp.hstack([*of_marginals, *joint])

    def law_at(self, vector: Array, diagonal: float = 1.0) -> JointLaw:
        """The inverse of `vector_of`. A correlation matrix gets this `diagonal`."""
        marginals = []
        for family in self.marginals:
            count = len(family.constraints)
            marginals.append(law_of(family, vector[:count]))
            vector = vector[count:]
        parameters: dict[str, object] = {}
        if self.family is Copula:  # in the order in which the constructor sets them
            parameters = {"marginals": tuple(marginals), "correlation": None, "df": None}
        for name in self._joint_parameters():
            indices = self._indices(name)
            piece, vector = jnp.split(vector, [len(indices[0]) if indices else 1])
            if len(indices) == 2:
                # Each element's place in the piece. One that has none takes the `diagonal`, which is appended to it.
                places = np.full((self.factors, self.factors), len(piece))
                places[indices] = places[indices[::-1]] = np.arange(len(piece))
                piece = jnp.append(piece, diagonal)[places]
            parameters[name] = piece if indices else piece[0]
        return unchecked(self.family, **parameters, names=self.names)

    def _fit_marginals(self, sample: Sample) -> tuple[tuple[Law, ...], Array, Array]:
        """A copula's first stage: the marginal laws, a failure of any as the status, and the caveats of all."""
        laws: dict[int, Law] = {}
        status = jnp.int8(Status.OK)
        caveats = caveats_where()
        for family in dict.fromkeys(self.marginals):  # the factors of one family are fitted as one batch
            members = np.flatnonzero([marginal is family for marginal in self.marginals])
            fitter = Fitter(family, method="mle", covariance="model", fixed=None)
            fits = jax.vmap(lambda x, fitter=fitter: fitter(sample.with_values(x)), 1)(sample.values[:, members])
            laws |= {int(member): law_of(family, fits.vector[i]) for i, member in enumerate(members)}
            status = jnp.maximum(status, fits.status.max())
            caveats = caveats | jnp.bitwise_or.reduce(fits.caveats)
        return tuple(laws[i] for i in range(self.factors)), status, caveats

    def _fixed_centre(self) -> Array | None:
        for name, value in self.fixed.items():
            if name != "df":
                return jnp.broadcast_to(value, self.factors)
        return None

    def _search(self, sample: Sample) -> tuple[Array, Array, Array]:
        x = sample.values
        shares = sample.weights / sample.size
        fits_df = self.is_student and "df" not in self.fixed
        df = dependence.first_df(self.fixed, x.dtype) if self.is_student else None
        status = jnp.int8(Status.OK)
        caveats = caveats_where()
        parameters: dict[str, object] = {}
        if self.family is Copula:
            marginals, status, caveats = self._fit_marginals(sample)
            parameters["marginals"] = marginals
            shape, converged = dependence.maximise_copula(probabilities_of(marginals, x.T), shares, df, fits_df)
        else:
            shape, converged = dependence.maximise_ellipse(sample, df, fits_df, self._fixed_centre())
        by_axes = (shape.df, shape.loc, shape.matrix)
        parameters |= {name: by_axes[axes] for name, axes in self.family.own_axes.items()}

        sample_covariance = dependence.scatter((x - sample.mean(x)[None]).T, shares)
        # A t law can make its likelihood unbounded by closing in on days that agree in some factor.
        has_collapsed = (jnp.diagonal(shape.matrix) < 1e-4 * sample.mean(jnp.abs(x - shape.loc[None])) ** 2).any()
        has_ties: bool | Array = False
        if self.is_student:
            has_ties = (jnp.diff(jnp.sort(sample.masked(x, np.nan), 0), axis=0) == 0).any()
        status = first_failure(
            *finite_checks(x),
            (dependence.is_regular(sample_covariance) & (x.max(0) > x.min(0)).all(), Status.SINGULAR_FACTORS),
            passed(status),
            (~(has_ties & (self.family is not Copula) & (has_collapsed | ~converged)), Status.TIES),
            (converged & dependence.is_regular(shape.matrix), Status.FIT_FAILED),
        )
        vector = self.vector_of(unchecked(self.family, **parameters))
        return vector, status, caveats | caveats_where((self.on_bound(vector).any(), Caveat.ON_BOUND))

    def __call__(self, sample: Sample) -> tuple[Array, Array, Array]:
        """The vector, its status and its caveats."""
        vector, status, caveats = lax.stop_gradient(self)._search(lax.stop_gradient(sample))

        def residual(vector: Array, solution: Array, fitter: JointFitter, sample: Sample) -> Array:
            """Zero at the fit: the mean score of each free entry, and any other's distance from where it is held."""
            law = fitter.law_at(solution)
            fixed = {name: jnp.broadcast_to(value, getattr(law, name).shape) for name, value in fitter.fixed.items()}
            held = fitter.vector_of(unchecked(fitter.family, **(vars(law) | fixed)))
            return jnp.where(fitter._is_free(solution), fitter._mean_score(vector, sample), vector - held)

        vector = implicit_root(vector, residual, vector, self, sample, solve=lambda a, b: matmul(inverse(a), b))
        return jnp.where(status == 0, vector, jnp.nan), status, caveats

    def on_bound(self, vector: Array) -> Array:
        """For each entry, whether it is at a marginal's ceiling, or is an estimated df at an end of its range."""
        bounds = [
            (-np.inf, 0.999 * family.fit_ceilings.get(name, np.inf))
            for family in self.marginals
            for name in family.constraints
        ]
        joint_entries = list(self.entries().items())[len(bounds) :]
        for name, is_estimated in joint_entries:
            if name == "df" and is_estimated:
                bounds.append((dependence.LEAST_DF, dependence.MOST_DF))
            else:
                bounds.append((-np.inf, np.inf))
        low, high = np.array(bounds, vector.dtype).T
        return (vector <= low) | (vector >= high)

    def _is_free(self, vector: Array) -> Array:
        """For each entry, whether it is estimated and off its bounds, so that its mean score is zero."""
        return np.array(list(self.entries().values())) & ~self.on_bound(vector)

    def _log_likelihoods(self, varied: Array, held: Array, x: Array) -> Array:
        """Each day's, at `varied`. A copula's own term takes the marginals from `held`, as its second stage does."""
        law = self.law_at(varied)
        if self.family is not Copula:
            return law.log_density(x.T)
        held_law = self.law_at(held)
        assert isinstance(law, Copula) and isinstance(held_law, Copula)
        y = scores_at(law.df, probabilities_of(held_law.marginals, x.T))
        of_marginals = by_marginal(lambda law, x: law.log_prob(x), law.marginals, x.T).sum(0)
        return of_marginals + log_copula_density(law.df, law.correlation, y)

    def _mean_score(self, vector: Array, sample: Sample) -> Array:
        return jax.grad(lambda varied: sample.mean(self._log_likelihoods(varied, vector, sample.values)))(vector)

    def rescaled(self, vector: Array, factors: Array) -> Array:
        """The parameters for data whose columns are multiplied by these factors."""
        law = self.law_at(vector)
        if self.family is Copula:
            assert isinstance(law, Copula)
            marginals = [
                replace(marginal, **rescale(marginal.constraints, parameters_of(marginal), 0, factor))
                for marginal, factor in zip(law.marginals, factors, strict=True)
            ]
            return self.vector_of(replace(law, marginals=marginals))
        by_axes = (1, factors, matrices.outer(factors, factors))
        scaled = {name: getattr(law, name) * by_axes[self.family.own_axes[name]] for name in self._joint_parameters()}
        return self.vector_of(replace(law, **scaled))

    def standard_covariance(self, vector: Array, sample: Sample) -> tuple[Array, Array]:
        """Each parameter's unit, and their covariance in those units.

        In the data's units, the variance of an element of a matrix would have their fourth power.
        """
        spreads = jax.vmap(lambda x: moments_of(sample.with_values(x)).sd, 1)(lax.stop_gradient(sample.values))
        can_be_scaled = np.array([has_scale(family.constraints) for family in self.marginals] or [True])
        spreads = jnp.where(can_be_scaled, lax.stop_gradient(spreads), 1)
        standard = self.rescaled(vector, 1 / spreads)
        _, units = jax.jvp(lambda v: self.rescaled(v, spreads), (standard,), (jnp.ones_like(standard),))
        return units, self._covariance(standard, sample.with_values(sample.values / spreads[None]))

    def _covariance(self, vector: Array, sample: Sample) -> Array:
        """The inverse of the observed information; or Godambe's sandwich, which spans a copula's two stages."""
        _, score_slope = jax.linearize(lambda v: self._mean_score(v, sample), vector)
        is_free = self._is_free(vector)
        both_free = is_free[:, None] & is_free[None]
        eye = jnp.eye(len(vector), dtype=vector.dtype)
        information = -lax.map(score_slope, eye, batch_size=_AT_ONCE).T
        # The rows and columns of held entries are those of the identity for the inversion, and zero after it.
        bread = jnp.where(both_free, inverse(jnp.where(both_free, information, eye)), 0)
        if not (self.is_sandwich or sample.is_weighted):
            return (bread + bread.T) / (2 * sample.size)
        _, score = jax.linearize(lambda varied: self._log_likelihoods(varied, vector, sample.values), vector)
        scores = jnp.where(is_free[:, None], lax.map(score, eye, batch_size=_AT_ONCE), 0)
        return dependence.scatter(matmul(bread, scores), (sample.weights / sample.size) ** 2)


def _checked_marginals(
    family: type[JointLaw], given: type[Law] | Sequence[type[Law]] | None, factors: int
) -> tuple[type[Law], ...]:
    """A family for each factor of a copula; none for another joint law."""
    if family is not Copula:
        if given is not None:
            raise TypeError(f"marginals belong to a Copula; those of {family.__name__} follow from its parameters")
        return ()
    if given is None:
        given = StudentT
    families = given if isinstance(given, Sequence) else [given] * factors
    if len(families) != factors:
        raise ValueError(f"there are {len(families)} marginals, but the sample has {factors} factors")
    counts = [family.__name__ for family in families if checked_family(family).is_count]
    if counts:
        raise TypeError(
            f"a copula is fitted at each marginal's cdf, which is not uniform for counts such as {counts[0]}"
        )
    return tuple(families)
