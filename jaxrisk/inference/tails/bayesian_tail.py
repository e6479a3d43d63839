"""The posterior of a tail over a threshold: draws of the GPD, and independent draws of the rate of exceedance.

With k of n losses above a given threshold, the rate is Beta(k + ½, n − k + ½), from Jeffreys's prior. If the threshold
is the (k + 1)th largest loss, the chance of exceeding it is exactly Beta(k + 1, n − k).

Reference:
    Coles and Powell (1996), Bayesian methods in extreme value modelling: a review and new developments.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxrisk.core.pytree import replace, unchecked
from jaxrisk.data.sample import Sample
from jaxrisk.inference.bayes.bayesian import Bayesian, Draws
from jaxrisk.inference.tails.tail import Exceedances, TailFitter, continued_below
from jaxrisk.laws.combinations.mixture import Mixture
from jaxrisk.laws.combinations.scenarios import Scenarios, scenarios_of
from jaxrisk.laws.combinations.spliced import Spliced
from jaxrisk.laws.law import Law
from jaxrisk.mcmc.chains import Chains
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.reporting.status import Status, first_failure, passed
from jaxrisk.results.draws import CredibleInterval, batch_error, spread_of
from jaxrisk.results.estimate import Estimate, estimate_of

_DRAWS_WITH_BODY = 500  # each needs a reweighting of the whole sample


class TailDraws(NamedTuple):
    """The GPD's `draws` and as many `rates`. The sample's `losses` and `weights` make the law below the threshold."""

    exceedances: Exceedances
    draws: Draws
    rates: Array
    losses: Array
    weights: Array
    stream: Stream

    def _predictive(self, body: Scenarios, laws: Law, weights: Array, rates: Array) -> Spliced:
        """A loss above the threshold is likelier to come from a draw with a higher rate."""
        tail = unchecked(Mixture, components=laws, weights=weights * rates)
        return Spliced(body, tail, (weights * rates).sum() / weights.sum())

    def _under_each_draw(self, measure: Callable[[Law], Array], needs_body: bool) -> Array:
        """On a last axis. The body's own error comes from the Bayesian bootstrap (Rubin, 1981)."""
        if not needs_body:
            return jax.vmap(lambda *draw: measure(continued_below(*draw)), out_axes=-1)(
                self.draws.laws, jnp.log(self.rates)
            )

        def with_body(number: Array) -> Array:
            law, rate = jax.tree.map(lambda leaf: leaf[number], (self.draws.laws, self.rates))
            factors = -jnp.log(self.stream.fold(0, number.astype(jnp.uint32)).uniform(self.losses.shape, rate.dtype))
            return measure(Spliced(scenarios_of(self.losses, self.weights * factors), law, rate))

        step = max(len(self.rates) // _DRAWS_WITH_BODY, 1)
        return jnp.moveaxis(lax.map(with_body, jnp.arange(0, len(self.rates), step, dtype=jnp.int32)), 0, -1)

    def estimate(self, measure: Callable[[Law], Array], errors: bool) -> Estimate:
        threshold, _, peaks, status, _ = self.exceedances
        posterior = self.draws.laws, self.draws.weights, self.rates
        whole = self._predictive(scenarios_of(self.losses, self.weights), *posterior)
        tail_share = getattr(measure, "tail_share", None)
        needs_body = tail_share is None
        # For a measure of the tail alone, one point at the threshold can stand for the body.
        body = whole.components[0] if needs_body else scenarios_of(threshold[None], jnp.ones(1, threshold.dtype))
        in_tail = tail_share is None or jnp.all(tail_share <= whole.rate * (1 + 1e-6))
        is_defined = (status == Status.OK.value) & self.draws.usable & in_tail
        status = first_failure(passed(status), passed(self.draws.status), (in_tail, Status.BELOW_THRESHOLD))

        def value_of(*posterior: Law | Array) -> Array:
            return measure(self._predictive(body, *posterior))  # type: ignore[arg-type]

        value = jnp.where(is_defined, value_of(*posterior), jnp.nan)
        stderr = mcse = jnp.full_like(value, jnp.nan)
        interval = None
        if errors:
            values = self._under_each_draw(measure, needs_body)
            stderr = jnp.where(jnp.isinf(value), jnp.inf, spread_of(values))
            mcse = batch_error(value_of, *posterior)
            interval = CredibleInterval(values)
        chains = self.draws.chains
        chains = Chains({"rate": self.rates.reshape(len(chains.acceptance), -1), **chains.draws}, chains.acceptance)
        return estimate_of(
            value, stderr, status, interval=interval, law=whole, exceedances=peaks.count, mcse=mcse, posterior=chains
        )


def sample_tail(fitter: TailFitter, model: Bayesian, sample: Sample, key: Array) -> TailDraws:
    stream = Stream.from_key(key)
    exceedances = fitter.exceedances(sample)
    threshold, is_peak, peaks, _, _ = exceedances
    above_threshold = replace(model, fixed=model.fixed | {"loc": threshold})
    draws = above_threshold.posterior_of(peaks, stream.child(0).to_key())

    dtype = sample.values.dtype
    share = sample.mean(is_peak.astype(dtype))
    counts = lax.stop_gradient(jnp.stack([share, 1 - share]) * sample.effective_size)
    prior = jnp.array([0.5, 0.5] if fitter.tail is None else [1.0, 0.0], dtype)
    above, below = stream.child(1).gamma((counts + prior)[:, None], (2, len(draws.weights)))
    # With every loss above the threshold the body has next to no probability, but still needs some weight of its own.
    weights = sample.weights * (~is_peak | (peaks.count == sample.count))
    body = jnp.minimum(sample.values, threshold)
    return TailDraws(exceedances, draws, above / (above + below), body, weights, stream.child(2))
