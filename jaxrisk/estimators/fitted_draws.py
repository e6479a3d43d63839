"""Where a bootstrap draws from, if not from the sample alone: a fitted family, or a fitted tail."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrisk.data.sample import Sample
from jaxrisk.inference.family.fitter import Fitter, law_of
from jaxrisk.inference.tails.tail import TailFitter
from jaxrisk.inference.tails.tail_posterior import tail_posterior
from jaxrisk.laws.families.gpd import unreduced
from jaxrisk.laws.law import draw
from jaxrisk.numerics.random.resampling import in_blocks
from jaxrisk.numerics.random.streams import Stream
from jaxrisk.numerics.special.elementary import log


class FittedDraws(NamedTuple):
    """`draw(lanes, uncertain)` gives new samples, (rows, lanes). A lane that is `uncertain` draws its law first."""

    draw: Callable[[Stream, Array], Array]
    status: Array


def from_family(fitter: Fitter, sample: Sample) -> FittedDraws:
    fit = fitter(sample)
    law = law_of(fitter.family, jnp.where(fit.status == 0, fit.vector, jnp.nan))
    return FittedDraws(lambda lanes, _: draw(law, lanes, (len(sample.values),)), fit.status)


def from_tail(fitter: TailFitter, sample: Sample) -> FittedDraws:
    """The sample is resampled, and each loss above the threshold then replaced by a draw from the tail."""
    threshold, _, peaks, status, _ = fitter.exceedances(sample)
    posterior = tail_posterior(peaks.with_values(peaks.values - threshold))

    def draws(lanes: Stream, uncertain: Array) -> Array:
        drawn_and_median = zip(posterior.draw(lanes.child(0)), posterior.median(), strict=True)
        scale, shape = (jnp.where(uncertain, drawn, median)[None] for drawn, median in drawn_and_median)
        x = sample.values[in_blocks(sample, 1, lanes.child(1))]
        excesses = scale * unreduced(-log(lanes.child(2).uniform(x.shape[:1], x.dtype)), shape)
        return jnp.where(x > threshold, threshold + excesses, x)

    return FittedDraws(draws, status)
