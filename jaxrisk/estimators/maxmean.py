"""The G-normal law fitted by the largest and the smallest volatility over blocks."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrisk.core.inputs import as_count, one_of
from jaxrisk.core.named import OneOrNamed, each, parts_of
from jaxrisk.core.status import Caveat, Status, caveats_where, first_failure
from jaxrisk.estimators.estimate import Estimate
from jaxrisk.estimators.estimator import Estimator, Measures, Resampler, Sliding, as_function_of_law
from jaxrisk.inference.delta import standard_error
from jaxrisk.laws.sets.gnormal import GNormal
from jaxrisk.measures.level import Level
from jaxrisk.measures.measure import Measure
from jaxrisk.measures.pinball import pinball
from jaxrisk.numerics.order.sliding import sliding
from jaxrisk.numerics.special.elementary import sqrt_or_zero

_AUTOMATIC_SHARES = (1 / 40, 1 / 20, 1 / 10, 1 / 6, 1 / 4, 1 / 2)


class BlockEstimate(Estimate):
    """Also holds the fitted `law` and the `block` that was used."""

    law: GNormal
    block: Array


def _law(lowest: Array, highest: Array, loc: Array) -> GNormal:
    return GNormal._unchecked(sigma_low=sqrt_or_zero(lowest), sigma_high=jnp.sqrt(highest), loc=loc)


def _window_laws(x: Array, window: int, block: int) -> GNormal:
    """The zero-mean fit to every window along axis 0."""
    variances = sliding("sum", x * x, block) / block
    lowest, highest = (sliding(kind, variances, window - block + 1) for kind in ("min", "max"))
    return _law(lowest, highest, jnp.zeros_like(lowest))


class MaxMean(Estimator):
    """The measure of GNormal(l, h), where l² and h² are the extreme mean squares over all runs of `block` losses.

    This is the estimator of Peng, Yang and Yao (arXiv 1805.03890). Losses are positive, on axis 0, in time order.
    `mean` is "zero", "constant" or "ar1". `block` may also be a list of candidates, or "auto": each then forecasts
    the sample's second half from the half before, and the lowest pinball loss wins, so only past data is used.

    The estimate also has `law` and `block`. `stderr` treats the two extreme blocks as independent normal samples, and
    leaves out the effect of choosing them.

    >>> import jaxrisk as risk
    >>> risk.MaxMean(risk.VaR(0.99), block=2)([1.0, -1.0, 1.0, 3.0, -3.0]).law
    GNormal(sigma_low=1., sigma_high=3., loc=0.)
    """

    _static = ("block", "mean")
    _is_time_series = True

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

    @property
    def _fewest(self) -> int:
        needed = 40 if self.block == "auto" else 2 * max(self.block) if isinstance(self.block, tuple) else self.block
        return needed + (self.mean == "ar1")

    def _check(self, x: np.ndarray) -> None:
        if np.any(np.ptp(x, axis=0) == 0) and (self.mean != "zero" or not x.any(axis=0).all()):
            raise ValueError("sample is constant, so it has no volatility to estimate")

    def _blocks(self, n: int) -> list[int]:
        return (
            [max(int(n * share), 1) for share in _AUTOMATIC_SHARES]
            if self.block == "auto"
            else np.ravel(self.block).tolist()
        )

    def _centred(self, x: Array) -> tuple[Array, Array]:
        """The residuals, and the next day's mean."""
        if self.mean != "ar1":
            centre = x.mean() * (self.mean == "constant")
            return x - centre, centre
        before, after = x[:-1] - x[:-1].mean(), x[1:] - x[1:].mean()
        slope = (before * after).sum() / (before**2).sum()
        return after - slope * before, x[1:].mean() + slope * (x[-1] - x[:-1].mean())

    def _validation_loss(self, measure: Any, residuals: Array, block: int) -> Array:
        half, level = len(residuals) // 2, getattr(measure, "_level", None) or Level(0.99)
        p, tail = (jnp.mean(part) for part in level.arrays(residuals.dtype))
        var = _window_laws(residuals[:-1], half, block).isf(tail)
        return jnp.nan_to_num(pinball(residuals[half:], var, p, tail, jnp).mean(), nan=jnp.inf)

    def _estimate(self, x: Array, key: Any, errors: bool) -> OneOrNamed[Estimate]:
        residuals, loc = self._centred(x)
        blocks = self._blocks(len(residuals))
        variances = [sliding("sum", residuals**2, block) / block for block in blocks]

        def of_measure(measure: Any) -> Estimate:
            """The best block depends on the measure's level."""
            best = (
                jnp.argmin(jnp.stack([self._validation_loss(measure, residuals, block) for block in blocks]))
                if len(blocks) > 1
                else 0
            )
            lowest, highest = (jnp.stack([extreme(v) for v in variances])[best] for extreme in (jnp.min, jnp.max))
            mean_share = {"zero": 0, "constant": 1, "ar1": 2}[self.mean] / len(x)
            block = jnp.asarray(blocks, jnp.int32)[best]
            return self._of_law(
                measure, _law(lowest, highest, loc), block, mean_share, errors, flat=(x[:-1] == x[0]).all()
            )._blaming(x)

        return each(of_measure, self.measure)

    def _of_law(
        self, measure: Any, law: GNormal, block: Any, mean_share: float, errors: bool, flat: Any = False
    ) -> Estimate:
        value, stderr = jnp.where(law._valid(), measure(law), jnp.nan), jnp.nan
        if errors:
            share = (2 * jnp.asarray(block, value.dtype)) ** -0.5
            sds = {
                "sigma_low": law.sigma_low * share,
                "sigma_high": law.sigma_high * share,
                "loc": law.sigma_high * mean_share**0.5,
            }
            still = jax.tree.map(jnp.zeros_like, law)
            effects = (jax.jvp(measure, (law,), (still._replace(**{name: sd}),))[1] for name, sd in sds.items())
            stderr = standard_error(sum(effect**2 for effect in effects), value)  # type: ignore[assignment,arg-type]
        cause = first_failure(
            (~(flat | (law.sigma_high == 0)), Status.CONSTANT),
            (~jnp.isnan(law.sigma_high), Status.HOLDS_NAN),
            (~jnp.isinf(law.sigma_high), Status.HOLDS_INF),
            (False, Status.BAD_DATA),
        )
        caveats = caveats_where((errors and law.sigma_low == 0, Caveat.ON_BOUND))  # a halt as long as a block
        estimate = BlockEstimate._of(value, stderr, first_failure((law._valid(), cause)), caveats, law=law, block=block)
        return estimate._explaining(Caveat.NO_DERIVATIVE) if errors else estimate

    def _resampler(self, x: Array) -> Resampler:
        n, estimate = super()._resampler(x)
        width = max(min(self._blocks(n)) // 2, 2)

        def nearby(indices: Array, key: Any) -> OneOrNamed[Estimate]:
            """Each day is drawn from its own stretch, or the volatile spells would be shuffled away."""
            first = np.minimum(np.arange(n, dtype=np.int32) // width * width, n - width)
            return estimate(indices % width + first if len(indices) == n else indices, key)

        return n, nearby

    def _sliding(self, window: int, errors: bool) -> Sliding | None:
        elementwise = all(isinstance(measure, Measure) for measure in parts_of(self.measure))
        if self.mean != "zero" or not isinstance(self.block, int) or not elementwise:
            return None

        def of_segment(segment: Array) -> OneOrNamed[Estimate]:
            laws = _window_laws(segment[:-1], window, self.block)
            return each(lambda measure: self._of_law(measure, laws, self.block, 0, errors), self.measure)

        return of_segment, 4 * window
