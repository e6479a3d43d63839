"""The G-normal law fitted by the largest and the smallest volatility over blocks."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import derived, replace, unchecked
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.inputs import as_count, one_of
from jaxrisk.data.sample import Sample, Sizes
from jaxrisk.estimators.estimator import MeasureEstimator, Resampler, Sliding
from jaxrisk.laws.sets.gnormal import GNormal
from jaxrisk.measures.measure import Measure, Measures, as_function_of_law
from jaxrisk.measures.pinball import pinball
from jaxrisk.numerics.order.sliding import sliding
from jaxrisk.numerics.special.elementary import sqrt_or_zero
from jaxrisk.reporting.named import each, parts_of
from jaxrisk.reporting.status import Caveat, Status, caveats_where, first_failure
from jaxrisk.results.estimate import Estimate, Estimates, blamed_on, estimate_of, explained, standard_error

_AUTOMATIC_SHARES = (1 / 40, 1 / 20, 1 / 10, 1 / 6, 1 / 4, 1 / 2)


def _law(lowest: Array, highest: Array, loc: Array) -> GNormal:
    return unchecked(GNormal, sigma_low=sqrt_or_zero(lowest), sigma_high=jnp.sqrt(highest), loc=loc)


def _window_laws(x: Array, window: Any, block: Any) -> GNormal:
    """The zero-mean fit to every window along axis 0."""
    variances = sliding("sum", x * x, block) / block
    lowest, highest = (sliding(kind, variances, window - block + 1) for kind in ("min", "max"))
    return _law(lowest, highest, jnp.zeros_like(lowest))


def _extreme_variances(residuals: Sample, block: Any) -> Array:
    variances = sliding("sum", residuals.masked(residuals.values) ** 2, block) / block
    whole = jnp.arange(len(variances), dtype=jnp.int32) + block <= residuals.count
    return jnp.stack([jnp.where(whole, variances, jnp.inf).min(), jnp.where(whole, variances, 0).max()])


def _validation_loss(residuals: Sample, block: Any, level: Any) -> Array:
    """The pinball loss on the second half, of the VaR from the half before each day."""
    x, half = residuals.values, residuals.count // 2
    level = jnp.mean(jnp.asarray(level, x.dtype))
    var = _window_laws(x[:-1], half, block).isf(1 - level)
    days = half + jnp.arange(len(var), dtype=jnp.int32)
    losses = Sample(pinball(x.at[days].get(mode="clip"), var, level, 1 - level, jnp), days < residuals.count)
    return jnp.nan_to_num(losses.mean(losses.values), nan=jnp.inf)


class MaxMean(MeasureEstimator):
    """The measure of GNormal(l, h), where l² and h² are the extreme mean squares over all runs of `block` losses.

    `stderr` treats the two extreme blocks as independent normal samples, and leaves out the effect of choosing them.

    Args:
        measure: a measure or any function of a law, or a dict of them.
        block: a number of days; or a list of candidates, or "auto". Each candidate forecasts the sample's second half
            from the half before, and the lowest pinball loss wins, so only past data is used.
        mean: the model of the losses' mean: "zero", "constant" or "ar1".

    Returns:
        An estimator, called as in `Estimator.__call__`, with `nan_policy=` but no weights, on losses that are positive,
        on axis 0 and in time order. It gives an `Estimate` with the columns' shape, or a dict of them for a dict of
        measures. The estimate also has `law` and `block`.

    >>> import jaxrisk as risk
    >>> risk.MaxMean(risk.VaR(0.99), block=2)([1.0, -1.0, 1.0, 3.0, -3.0]).law
    GNormal(sigma_low=1., sigma_high=3., loc=0.)

    Reference:
        Peng, Yang and Yao (2018), Improving value-at-risk prediction under model uncertainty, arXiv 1805.03890.
    """

    _static = ("block", "mean")
    in_time_order, takes_gaps, takes_weights = True, True, False
    method_name = "G-normal law from the extreme blocks"

    def __init__(self, measure: Measures, block: int | Sequence[int] | str = 250, *, mean: str = "zero") -> None:
        self.measure = as_function_of_law(measure)
        self.block: Any = (
            one_of(block, "block, if not a number,", ("auto",))
            if isinstance(block, str)
            else tuple(as_count(b, "block") for b in np.ravel(block))
            if np.ndim(block)
            else as_count(block, "block")
        )
        self.mean = one_of(mean, "mean", ("zero", "constant", "ar1"))

    @derived
    def fewest(self) -> int:
        needed = 40 if self.block == "auto" else 2 * max(self.block) if isinstance(self.block, tuple) else self.block
        return needed + (self.mean == "ar1")

    def check(self, x: np.ndarray) -> None:
        if np.any(np.ptp(x, axis=0) == 0) and (self.mean != "zero" or not x.any(axis=0).all()):
            raise ValueError("sample is constant, so it has no volatility to estimate")

    def check_weighted(self) -> None:
        raise TypeError("MaxMean takes no weights: its blocks are runs of days, which all count alike")

    def _blocks(self, days: Sample) -> list[Any]:
        if self.block != "auto":
            return np.ravel(self.block).tolist()
        sizes = Sizes.of(days)
        return [sizes.pick(np.maximum(np.asarray(sizes.n * share).astype(int), 1)) for share in _AUTOMATIC_SHARES]

    def _centred(self, sample: Sample) -> tuple[Sample, Array]:
        """The residuals, and the next day's mean."""
        x = sample.values
        if self.mean != "ar1":
            centre = sample.mean(x) * (self.mean == "constant")
            return sample.with_values(x - centre), centre
        pairs = sample.first(len(x) - 1, sample.count - 1)
        earlier, later = pairs.mean(x[:-1]), pairs.mean(x[1:])
        before, after = x[:-1] - earlier, x[1:] - later
        slope = pairs.mean(before * after) / pairs.mean(before**2)
        return pairs.with_values(after - slope * before), later + slope * (x[-1] - earlier)

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        x, (residuals, loc) = sample.values, self._centred(sample)
        blocks = self._blocks(residuals)
        extremes = jnp.stack([_extreme_variances(residuals, block) for block in blocks])
        mean_share = {"zero": 0, "constant": 1, "ar1": 2}[self.mean] / sample.size
        flat = ((x[:-1] == x[0]) | ~sample.present[1:]).all()

        def of_measure(measure: Any) -> Estimate:
            """The best block depends on the measure's level."""
            level, best = getattr(measure, "level", 0.99), 0
            if len(blocks) > 1:
                best = jnp.argmin(jnp.stack([_validation_loss(residuals, block, level) for block in blocks]))  # type: ignore[assignment]
            law, block = _law(extremes[best, 0], extremes[best, 1], loc), jnp.asarray(blocks, jnp.int32)[best]
            return blamed_on(self._of_law(measure, law, block, mean_share, errors, flat), x)

        return each(of_measure, self.measure)

    def _of_law(
        self, measure: Any, law: GNormal, block: Any, mean_share: Any, errors: bool, flat: Any = False
    ) -> Estimate:
        value, stderr = jnp.where(law.valid_lanes(), measure(law), jnp.nan), jnp.nan
        if errors:
            share = (2 * jnp.asarray(block, value.dtype)) ** -0.5
            sds = {
                "sigma_low": law.sigma_low * share,
                "sigma_high": law.sigma_high * share,
                "loc": law.sigma_high * mean_share**0.5,
            }
            still = jax.tree.map(jnp.zeros_like, law)
            effects = (jax.jvp(measure, (law,), (replace(still, **{name: sd}),))[1] for name, sd in sds.items())
            stderr = standard_error(sum(effect**2 for effect in effects), value)  # type: ignore[assignment,arg-type]
        cause = first_failure(
            (~(flat | (law.sigma_high == 0)), Status.CONSTANT),
            (~jnp.isnan(law.sigma_high), Status.HOLDS_NAN),
            (~jnp.isinf(law.sigma_high), Status.HOLDS_INF),
            (False, Status.BAD_DATA),
        )
        caveats = caveats_where((errors and law.sigma_low == 0, Caveat.ON_BOUND))  # a halt as long as a block
        estimate = estimate_of(value, stderr, first_failure((law.valid_lanes(), cause)), caveats, law=law, block=block)
        return explained(estimate) if errors else estimate

    def resampler(self, sample: Sample) -> Resampler:
        width = jnp.maximum(jnp.min(jnp.asarray(self._blocks(sample), jnp.int32)) // 2, 2)

        def nearby(rows: Array) -> Array:
            """Each day is drawn from its own stretch, or the volatile spells would be shuffled away."""
            first = jnp.minimum(jnp.arange(len(rows), dtype=jnp.int32) // width * width, sample.count - width)
            return rows % width + first

        return replace(super().resampler(sample), restrict=nearby)

    def sliding(self, window: int, errors: bool, omit: bool) -> Sliding | None:
        elementwise = all(
            isinstance(measure, Measure) and not is_user_defined(measure) for measure in parts_of(self.measure)
        )
        if omit or self.mean != "zero" or not isinstance(self.block, int) or not elementwise:
            return None

        def of_segment(segment: Array) -> Estimates:
            laws = _window_laws(segment[:-1], window, self.block)
            return each(lambda measure: self._of_law(measure, laws, self.block, 0, errors), self.measure)

        return Sliding(of_segment, 4 * window)
