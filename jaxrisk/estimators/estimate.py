"""What every estimator returns."""

from statistics import NormalDist
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxrisk.core.inputs import as_probability
from jaxrisk.core.status import (
    NO_STANDARD_ERROR,
    Caveat,
    Judged,
    Status,
    caveats_where,
    diagnosed,
    finite_checks,
    first_failure,
    passed,
)


def normal_critical_value(confidence: Any) -> Any:
    return NormalDist().inv_cdf(0.5 + confidence / 2) if isinstance(confidence, float) else ndtri(0.5 + confidence / 2)


class Estimate(Judged):
    """An estimate, its standard error, and whether it can be used. All three have the shape of the sample's columns.

    Values are losses: positive is bad. `stderr` is NaN if it was not computed, and inf if the data cannot bound it.
    `reason` says why `ok` is False, and `note` what qualifies an estimate that is `ok`, such as why it has no `stderr`.
    A function of your own may return one, so that `replicate` can judge its standard error.

    >>> import jaxrisk as risk
    >>> low, high = risk.Estimate(value=2.0, stderr=0.5).interval(0.95)
    >>> print(f"{low:.2f} {high:.2f}")
    1.02 2.98
    """

    value: Array
    stderr: Array

    def __init__(self, value: ArrayLike, stderr: ArrayLike = np.nan, ok: ArrayLike = True) -> None:
        value = jnp.asarray(value, jnp.result_type(float, value))
        vars(self).update(vars(self._of(value, stderr, first_failure((ok, Status.FIT_FAILED)))))

    @classmethod
    def _of(
        cls, value: Array, stderr: Any, status: Any = Status.OK, caveats: Any = Caveat.NONE, **details: Any
    ) -> Self:
        """Build from a status and caveats; a NaN value is never ok, and has no standard error."""
        status = first_failure(passed(status), (~jnp.isnan(value), Status.UNDEFINED))
        return cls._unchecked(
            value=value,
            stderr=jnp.where(jnp.isnan(value), jnp.nan, jnp.asarray(stderr, value.dtype)),
            _status=jnp.broadcast_to(status, value.shape),
            _caveats=jnp.broadcast_to(jnp.asarray(caveats, jnp.uint16), value.shape),
            **details,
        )

    def _blaming(self, x: Array) -> Self:
        """With NaN or inf in the sample `x` as the cause of any failure."""
        return self._replace(_status=diagnosed(self._status, lambda x: first_failure(*finite_checks(x)), x))

    def _explaining(self, caveat: Caveat) -> Self:
        """With `caveat` wherever the standard error is NaN and no other caveat says why."""
        unexplained = jnp.isnan(self.stderr) & (self._caveats & jnp.uint16(NO_STANDARD_ERROR) == 0)
        return self._replace(_caveats=self._caveats | caveats_where((unexplained, caveat)))

    def interval(self, confidence: Any = 0.95) -> tuple[Array, Array]:
        """A two-sided interval (low, high); value ± z·stderr unless the estimator documents a better one."""
        return self._interval(as_probability(confidence, "confidence"))

    def _interval(self, confidence: Any) -> tuple[Array, Array]:
        margin = normal_critical_value(confidence) * self.stderr
        return jnp.where(margin == jnp.inf, -jnp.inf, self.value - margin), self.value + margin

    def __repr__(self) -> str:
        return self._repr_of("Estimate", value=self.value, stderr=self.stderr)
