"""The G-normal law fitted by the largest and the smallest volatility over blocks."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.pytree import derived, replace, unchecked
from jaxrisk.core.types import Number
from jaxrisk.core.user_code.origin import is_user_defined
from jaxrisk.data.inputs import as_count, one_of
from jaxrisk.data.sample import Sample, Sizes
from jaxrisk.estimators.estimator import MeasureEstimator, Resampler, Sliding
from jaxrisk.laws.law import Law
from jaxrisk.laws.sets.gnormal import GNormal
from jaxrisk.measures.measure import Measure, Measures, as_function_of_law
from jaxrisk.measures.pinball import pinball
from jaxrisk.numerics.order.sliding import sliding
from jaxrisk.numerics.special.elementary import sqrt_or_zero
from jaxrisk.reporting.named import each, parts_of
from jaxrisk.reporting.status import Caveat, Status, caveats_where, first_failure
from jaxrisk.results.estimate import Estimate, Estimates, blamed_on, estimate_of, explained, standard_error

# The candidates for block="auto", as shares of the sample's length.
_AUTOMATIC_SHARES = (1 / 40, 1 / 20, 1 / 10, 1 / 6, 1 / 4, 1 / 2)
_MEAN_PARAMETERS = {"zero": 0, "constant": 1, "ar1": 2}  # how many each model of the mean fits


def _checked_block(block: int | Sequence[int] | str) -> int | tuple[int, ...] | str:
    if isinstance(block, str):
        return one_of(block, "block, if not a number,", ("auto",))
    if np.ndim(block):
        return tuple(as_count(candidate, "block") for candidate in np.ravel(block))
    return as_count(block, "block")


def _law(lowest: Array, highest: Array, loc: Array) -> GNormal:
    """From the lowest and the highest variance."""
    return unchecked(GNormal, sigma_low=sqrt_or_zero(lowest), sigma_high=jnp.sqrt(highest), loc=loc)


def _window_laws(x: Array, window: int | Array, block: int | Array) -> GNormal:
    """The zero-mean fit to every window along axis 0."""
    variances = sliding("sum", x * x, block) / block
    lowest, highest = (sliding(kind, variances, window - block + 1) for kind in ("min", "max"))
    return _law(lowest, highest, jnp.zeros_like(lowest))


def _extreme_variances(residuals: Sample, block: int | Array) -> Array:
    """The lowest and the highest mean square over the runs of `block` days."""
    variances = sliding("sum", residuals.masked(residuals.values) ** 2, block) / block
    is_whole_block = jnp.arange(len(variances), dtype=jnp.int32) + block <= residuals.count
    return jnp.stack(
        [jnp.where(is_whole_block, variances, jnp.inf).min(), jnp.where(is_whole_block, variances, 0).max()]
    )


def _validation_loss(residuals: Sample, block: int | Array, level: Number) -> Array:
    """The pinball loss on the second half, of the VaR from the half before each day."""
    x = residuals.values
    half = residuals.count // 2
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

    in_time_order = True
    takes_gaps = True
    takes_weights = False
    method_name = "G-normal law from the extreme blocks"

    def __init__(self, measure: Measures, block: int | Sequence[int] | str = 250, *, mean: str = "zero") -> None:
        self.measure = as_function_of_law(measure)
        self.block = _checked_block(block)
        self.mean = one_of(mean, "mean", ("zero", "constant", "ar1"))

    @derived
    def fewest(self) -> int:
        if isinstance(self.block, str):  # "auto"
            needed = 40
        elif isinstance(self.block, tuple):
            needed = 2 * max(self.block)  # candidates are compared on half of the sample
        else:
            needed = self.block
        return needed + 1 if self.mean == "ar1" else needed

    def check(self, x: np.ndarray) -> None:
        if np.any(np.ptp(x, axis=0) == 0) and (self.mean != "zero" or not x.any(axis=0).all()):
            raise ValueError("sample is constant, so it has no volatility to estimate")

    def check_weighted(self) -> None:
        raise TypeError("MaxMean takes no weights: its blocks are runs of days, which all count alike")

    def _blocks(self, days: Sample) -> list[int | Array]:
        """The candidates for the length of a block."""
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
        # Least squares of each day on the day before.
        pairs = sample.first(len(x) - 1, sample.count - 1)
        mean_before, mean_after = pairs.mean(x[:-1]), pairs.mean(x[1:])
        before, after = x[:-1] - mean_before, x[1:] - mean_after
        slope = pairs.mean(before * after) / pairs.mean(before**2)
        return pairs.with_values(after - slope * before), mean_after + slope * (x[-1] - mean_before)

    def of_sample(self, sample: Sample, key: Array | None, errors: bool) -> Estimates:
        x = sample.values
        residuals, loc = self._centred(sample)
        blocks = self._blocks(residuals)
        extremes = jnp.stack([_extreme_variances(residuals, block) for block in blocks])
        mean_share = _MEAN_PARAMETERS[self.mean] / sample.size
        is_constant = ((x[:-1] == x[0]) | ~sample.present[1:]).all()

        def of_measure(measure: Callable[[Law], Array]) -> Estimate:
            """The best block depends on the measure's level."""
            level = getattr(measure, "level", 0.99)
            best: int | Array = 0
            if len(blocks) > 1:
                best = jnp.argmin(jnp.stack([_validation_loss(residuals, block, level) for block in blocks]))
            law = _law(extremes[best, 0], extremes[best, 1], loc)
            block = jnp.asarray(blocks, jnp.int32)[best]
            return blamed_on(self._of_law(measure, law, block, mean_share, errors, is_constant), x)

        return each(of_measure, self.measure)

    def _of_law(
        self,
        measure: Callable[[Law], Array],
        law: GNormal,
        block: int | Array,
        mean_share: float | Array,
        errors: bool,
        is_constant: bool | Array = False,
    ) -> Estimate:
        """The measure of a fitted law. `mean_share` is the variance of its `loc`, as a share of the losses' own."""
        value = jnp.where(law.valid_lanes(), measure(law), jnp.nan)
        stderr: float | Array = jnp.nan
        if errors:
            # The delta method, with independent errors in the three parameters.
            relative_error = (2 * jnp.asarray(block, value.dtype)) ** -0.5  # of a normal sample's standard deviation
            sds = {
                "sigma_low": law.sigma_low * relative_error,
                "sigma_high": law.sigma_high * relative_error,
                "loc": law.sigma_high * mean_share**0.5,
            }
            zero_tangent = jax.tree.map(jnp.zeros_like, law)
            effects = (jax.jvp(measure, (law,), (replace(zero_tangent, **{name: sd}),))[1] for name, sd in sds.items())
            stderr = standard_error(sum(effect**2 for effect in effects), value)  # type: ignore[arg-type]
        cause = first_failure(
            (~(is_constant | (law.sigma_high == 0)), Status.CONSTANT),
            (~jnp.isnan(law.sigma_high), Status.HOLDS_NAN),
            (~jnp.isinf(law.sigma_high), Status.HOLDS_INF),
            (False, Status.BAD_DATA),
        )
        caveats = caveats_where((errors and law.sigma_low == 0, Caveat.ON_BOUND))  # a halt as long as a block
        status = first_failure((law.valid_lanes(), cause))
        estimate = estimate_of(value, stderr, status, caveats, law=law, block=block)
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
        block = self.block
        if omit or self.mean != "zero" or not isinstance(block, int) or not elementwise:
            return None

        def of_segment(segment: Array) -> Estimates:
            laws = _window_laws(segment[:-1], window, block)
            return each(lambda measure: self._of_law(measure, laws, block, 0, errors), self.measure)

        return Sliding(of_segment, 4 * window)
