"""Peaks over a threshold: a generalised Pareto law fitted to the losses above it, together with their rate.

The likelihood is the product of a binomial one, for the number of exceedances, and the GPD's, for their sizes. So the
rate is the share of the losses that exceed, and the scale and the shape are fitted to the exceedances alone.

Davison and Smith (1990), Models for exceedances over high thresholds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.compilation.kernels import kernel
from jaxrisk.core.pytree import Module, derived, replace, unchecked
from jaxrisk.data.sample import Sample, Sizes
from jaxrisk.inference.family.coordinates import Coordinates
from jaxrisk.inference.family.likelihood import FamilyLikelihood, ParameterEstimate, fit_likelihood
from jaxrisk.inference.family.surface import FAR, FamilySurface
from jaxrisk.inference.intervals.likelihood_interval import chosen_interval
from jaxrisk.inference.intervals.surface import LikelihoodSurface, joined
from jaxrisk.inference.tails.clusters import Clusters, clusters_of
from jaxrisk.laws.combinations.scenarios import Scenarios, scenarios_of
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.laws.families.gpd import GPD, unreduced
from jaxrisk.laws.law import Law
from jaxrisk.numerics.order.ranked import SampleRanks, padded_with_minimum
from jaxrisk.numerics.order.selection import largest_at
from jaxrisk.numerics.solvers.expansions import derivatives
from jaxrisk.numerics.solvers.sqp_step import Box
from jaxrisk.numerics.sums import Moments, moments_of
from jaxrisk.reporting.status import Status, finite_checks, first_failure, passed

FEWEST_EXCEEDANCES = 5


def _block_diagonal(first: Array, matrix: Array) -> Array:
    """The block-diagonal matrix of the scalar `first` and then `matrix`."""
    return jnp.pad(matrix, [(1, 0), (1, 0)]).at[0, 0].set(first)


def continued_below(tail: GPD, log_rate: Array) -> GPD:
    """The GPD of all losses whose part above the threshold is this tail at this rate."""
    loc = tail.loc + tail.scale * unreduced(log_rate, tail.shape)
    return replace(tail, loc=loc, scale=tail.scale * jnp.exp(tail.shape * log_rate))


class TailSurface(LikelihoodSurface):
    """The binomial likelihood of the rate, in its logit, times that of the `peaks`. `size` counts all losses.

    Without a `body` the tail's own formula goes on below the threshold, so that a level may cross the rate smoothly.
    """

    def __init__(self, peaks: FamilySurface, size: int | Array, body: Scenarios | None) -> None:
        self.peaks = peaks
        self.size = jnp.asarray(size, peaks.maximum.dtype)
        self.body = body
        # The logit of the rate is held at `FAR` if every loss exceeds.
        logit = jnp.log(peaks.terms) - jnp.log(jnp.maximum(self.size - peaks.terms, peaks.terms * np.exp(-FAR).item()))
        self.maximum = jnp.concatenate([logit[None], peaks.maximum])

    @derived
    def terms(self) -> Array:
        return self.peaks.terms

    def box(self) -> Box:
        logit = self.maximum[:1]
        highest = jnp.where(self.terms < self.size, logit + FAR, logit)
        return joined(Box(logit - FAR, highest, jnp.zeros_like(logit)), self.peaks.box())

    def law_at(self, x: Array) -> Law:
        tail = self.peaks.law_at(x[1:])
        assert isinstance(tail, GPD)
        if self.body is not None:
            return Spliced(self.body, tail, jax.nn.sigmoid(x[0]))
        return continued_below(tail, log_rate=-jax.nn.softplus(-x[0]))

    def _binomial_loss(self, logit: Array) -> Array:
        return self.terms * jax.nn.softplus(-logit[0]) + (self.size - self.terms) * jax.nn.softplus(logit[0])

    def loss(self, x: Array) -> Array:
        return self._binomial_loss(x[:1]) + self.peaks.loss(x[1:])

    def expansion(self, x: Array) -> tuple[Array, Array, Array]:
        rate_loss, rate_gradient, rate_hessian = derivatives(self._binomial_loss, x[:1])
        tail_loss, tail_gradient, tail_hessian = self.peaks.expansion(x[1:])
        return (
            rate_loss + tail_loss,
            jnp.concatenate([rate_gradient, tail_gradient]),
            _block_diagonal(rate_hessian[0, 0], tail_hessian),
        )

    def directions(self) -> Array:
        return self.peaks.directions()

    def canonical(self, x: Array, directions: Array) -> Array:
        """The count has no derivative, but its law is an exponential family in the logit."""
        return jnp.concatenate([x[:1], self.peaks.canonical(x[1:], directions)])

    def canonical_expansion(self, x: Array, directions: Array) -> tuple[Array, Array]:
        canonical, slopes = self.peaks.canonical_expansion(x[1:], directions)
        return jnp.concatenate([x[:1], canonical]), _block_diagonal(jnp.ones_like(x[0]), slopes)


def spliced(body: Scenarios, threshold: Array, vector: Array) -> Spliced:
    """The law with this rate, scale and shape above the threshold."""
    return Spliced(body, unchecked(GPD, loc=threshold, scale=vector[1], shape=vector[2]), vector[0])


class TailFit(NamedTuple):
    """The parameters of `fit` are the rate, the scale and the shape. `losses` and `weights` make the body's law."""

    fit: ParameterEstimate
    threshold: Array
    likelihood: FamilyLikelihood  # of the peaks
    size: int | Array  # the number of all losses
    losses: Array
    weights: Array
    clusters: Clusters | None

    def law(self, vector: Array, body: Scenarios) -> Spliced:
        return spliced(body, self.threshold, vector)

    def surface(self, body: Scenarios | None = None) -> TailSurface:
        peaks = self.likelihood.sample
        terms = self.fit.vector[0] * self.size if peaks.is_weighted else peaks.size
        return TailSurface(FamilySurface(self.likelihood, self.fit, terms), self.size, body)


@kernel
def _tail_fit(peaks: Sample, threshold: Array) -> tuple[ParameterEstimate, Coordinates, Moments]:
    moments = moments_of(peaks)
    coordinates = Coordinates(GPD, moments, {"loc": threshold})
    return fit_likelihood(FamilyLikelihood.of(coordinates, peaks, moments)), coordinates, moments


def _with_rate(fit: ParameterEstimate, sample: Sample, above: Array) -> ParameterEstimate:
    """The GPD's fit, with the rate of exceedances in the place of its threshold."""
    exceeds = above.astype(sample.values.dtype)
    rate = sample.mean(exceeds)
    fit = replace(fit, vector=fit.vector.at[0].set(rate))
    binomial_variance = rate * (1 - rate) / sample.size
    if fit.influence is None or fit.model is None:
        return replace(fit, covariance=fit.covariance.at[0, 0].set(binomial_variance))
    # Weights that depend on the losses correlate the rate with the tail. Equal ones do not, as the scores sum to 0.
    shares = sample.weights**2 * exceeds * (1 - rate) / (rate * sample.size**2)
    rate_covariances = (shares[:, None] * fit.influence).sum(0).at[0].set(sample.stderr(exceeds) ** 2)
    model = (fit.model * (exceeds.sum() / (rate * sample.size))).at[0, 0].set(binomial_variance)
    covariance = fit.covariance.at[0].set(rate_covariances).at[:, 0].set(rate_covariances)
    return replace(fit, covariance=covariance, model=model)


class Exceedances(NamedTuple):
    """The peaks of a sample above a threshold."""

    threshold: Array
    is_peak: Array  # for each row of the sample
    peaks: Sample
    status: Array  # whether a tail can be fitted to them
    clusters: Clusters | None


class TailChoice(Module):
    """One of several `shares`, at an `index` that is data. So one program serves them all."""

    _static = ("shares",)

    def __init__(self, shares: tuple[float, ...], index: Array) -> None:
        self.shares = shares
        self.index = index


def _tail_count(n: int | np.ndarray, share: float) -> np.ndarray:
    """How many of n losses make up this share. At least one is left to be the threshold."""
    return np.minimum(np.asarray(n * share + 1e-9).astype(int), n - 1)


class TailFitter(Module):
    """Either the `threshold` is given, or the share `tail` of the sample that lies above it.

    With a run length to `decluster` by, an exceedance that is not its cluster's peak counts as on the threshold.
    With a `choice`, that gives the share, and `tail` is the largest of its shares.
    """

    _static = ("tail", "decluster")

    def __init__(
        self,
        threshold: Array | None,
        tail: float | None,
        decluster: int | str | None = None,
        choice: TailChoice | None = None,
    ) -> None:
        self.choice = choice
        self.threshold = threshold
        self.tail = tail
        self.decluster = decluster

    @property
    def fewest(self) -> int:
        """The smallest sample that can be fitted."""
        if self.tail is None:
            return FEWEST_EXCEEDANCES + 1
        return int(np.ceil(FEWEST_EXCEEDANCES / self.tail - 1e-9))

    def interval_for(self, interval: str, weighted: bool = False) -> str:
        return chosen_interval(interval, no_rstar="a weighted sample" if weighted else "")

    def checked_counts(self, x: np.ndarray) -> np.ndarray:
        """The exceedances in each concrete column. Raises if one has too few."""
        if self.tail:
            rank = len(x) - _tail_count(len(x), self.tail) - 1
            threshold = np.partition(x, rank, axis=0)[rank]
        else:
            threshold = np.asarray(self.threshold, x.dtype)
        count = np.sum(x > threshold, axis=0)
        if count.min() < FEWEST_EXCEEDANCES:
            raise ValueError(
                f"only {count.min()} losses lie above the threshold, and a fit needs {FEWEST_EXCEEDANCES}; lower it"
            )
        return count

    def check(self, x: np.ndarray) -> None:
        if not np.isnan(x).any():
            self.checked_counts(x)

    def _threshold_of(self, sample: Sample) -> Array:
        if self.threshold is not None:
            return self.threshold
        assert self.tail is not None
        choice = self.choice
        if sample.is_weighted:
            dtype = sample.values.dtype
            tail = jnp.asarray(self.tail, dtype) if choice is None else jnp.asarray(choice.shares, dtype)[choice.index]
            return scenarios_of(sample.values, sample.weights).quantile_at(1 - tail, tail)
        sizes = Sizes.of(sample)
        if choice is None:
            rank = sizes.n - _tail_count(sizes.n, self.tail)
            return SampleRanks(sample, [rank]).at(rank)
        counts = jnp.array([sizes.pick(_tail_count(sizes.n, share)) for share in choice.shares], jnp.int32)
        return largest_at(padded_with_minimum(sample), counts[choice.index][None] + 1)[0]

    def _peaks_of(self, sample: Sample, above: Array) -> Sample:
        x = sample.values
        if self.tail is None or sample.is_weighted:
            return Sample(jnp.where(above, x, x.max()), above, sample.weights if sample.is_weighted else None)
        # Their number is known, so the fit need not pass over the rest.
        (rows,) = jnp.nonzero(above, size=int(_tail_count(len(x), self.tail)))
        return sample.taken(rows, above.sum(dtype=jnp.int32))

    def exceedances(self, sample: Sample) -> Exceedances:
        x = sample.values
        threshold = self._threshold_of(sample)
        above = (x > threshold) & sample.present
        clusters = None
        if self.decluster is not None:
            clusters = clusters_of(x, above, self.decluster)
            above = clusters.is_peak
        peaks = self._peaks_of(sample, above)
        status = first_failure(
            *finite_checks(x),
            (x.min() < x.max(), Status.CONSTANT),
            (peaks.count >= FEWEST_EXCEEDANCES, Status.FEW_EXCEEDANCES),
            (peaks.values.min() < peaks.values.max(), Status.EQUAL_EXCEEDANCES),
        )
        return Exceedances(threshold=threshold, is_peak=above, peaks=peaks, status=status, clusters=clusters)

    def __call__(self, sample: Sample) -> TailFit:
        threshold, above, peaks, status, clusters = self.exceedances(sample)
        fit, coordinates, moments = _tail_fit(peaks, threshold)
        likelihood = FamilyLikelihood.of(coordinates, peaks, moments)
        fit = _with_rate(fit, sample, above)
        status = first_failure(passed(status), passed(fit.status))
        # With every loss above the threshold the body has no probability, but still needs some weight of its own.
        weights = sample.weights * (~above | (peaks.count == sample.count))
        return TailFit(
            fit=replace(fit, status=status),
            threshold=threshold,
            likelihood=likelihood,
            size=sample.size,
            losses=jnp.minimum(sample.values, threshold),
            weights=weights,
            clusters=clusters,
        )

    def with_surface(self, sample: Sample) -> tuple[ParameterEstimate, TailSurface]:
        tail_fit = self(sample)
        return tail_fit.fit, tail_fit.surface()
