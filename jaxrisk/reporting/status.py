"""Why a result must not be used, and what to know of one that may be: a code for each lane, and its text."""

import enum
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxrisk.core.lanes import largest_in_batch
from jaxrisk.core.pytree import Module, replace
from jaxrisk.core.types import PyTree


class Status(enum.IntEnum):
    """The one cause of a lane's failure. Saved studies hold these numbers, so they never change; 62 is the last."""

    OK = 0
    UNDEFINED = 1
    BAD_DATA = 2
    FIT_FAILED = 3
    CHAINS_DISAGREE = 4
    FEW_EFFECTIVE_DRAWS = 5
    BELOW_THRESHOLD = 6
    BAD_FACTORS = 7
    RESAMPLES_FAILED = 8
    ROUNDED_AWAY = 9
    HOLDS_NAN = 10
    HOLDS_INF = 11
    CONSTANT = 12
    OUTSIDE_SUPPORT = 13
    TIES = 14
    NO_FULL_WINDOW = 15
    INFEASIBLE = 16
    GAP_OPEN = 17
    FEW_EXCEEDANCES = 18
    EQUAL_EXCEEDANCES = 19
    FACTOR_NOT_POSITIVE = 20
    SINGULAR_FACTORS = 21
    NO_MOMENT_MATCH = 22
    UNBOUNDED_AT_END = 23
    VARIANCE_OUT_OF_RANGE = 24
    VOLATILITY_COLLAPSED = 25
    VALUE_UNDEFINED = 26
    TOO_FEW = 27
    BAD_WEIGHTS = 28
    INTERVAL_FAILED = 29
    WEIGHTS_DEGENERATE = 30
    BAD_JOINT_LAW = 31
    BELOW_TRUNCATION = 32
    ALL_CENSORED = 33
    UNSTABLE_FILTER = 34
    OUTLIER = 35
    NO_MAXIMUM = 36
    TAIL_NOT_COVERED = 37


class Caveat(enum.IntFlag):
    """What qualifies a usable result. A lane may have several. There is room for 31."""

    NONE = 0
    ON_BOUND = enum.auto()
    PERSISTENCE_ON_BOUND = enum.auto()
    SINGULAR_INFORMATION = enum.auto()
    NO_PARAMETERS = enum.auto()
    BEYOND_FLOAT32 = enum.auto()
    NO_FORMULA = enum.auto()
    NO_DERIVATIVE = enum.auto()
    TIED_TAIL = enum.auto()
    VOLATILITY_ON_BOUND = enum.auto()
    ENDS_IN_HALT = enum.auto()
    SHORT_WINDOW = enum.auto()
    UNCORRECTED = enum.auto()
    WITHOUT_MODEL_ERROR = enum.auto()
    NO_MEAN_AHEAD = enum.auto()
    RARELY_UNDEFINED = enum.auto()
    AT_INFINITY = enum.auto()
    MANY_TIES = enum.auto()
    STEP_FUNCTION = enum.auto()
    WHOLE_LOSSES = enum.auto()
    INFINITE_PREDICTIVE = enum.auto()
    FAR_FROM_UNIT = enum.auto()
    FEW_IN_TAIL = enum.auto()


NO_STANDARD_ERROR = (
    Caveat.SINGULAR_INFORMATION
    | Caveat.NO_PARAMETERS
    | Caveat.BEYOND_FLOAT32
    | Caveat.NO_FORMULA
    | Caveat.NO_DERIVATIVE
)
ABOUT_PARAMETERS = Caveat.ON_BOUND | Caveat.VOLATILITY_ON_BOUND | Caveat.AT_INFINITY

_REASONS = {
    Status.OK: "",
    Status.UNDEFINED: (
        "the result is undefined: a parameter is out of range, a function gave NaN, or a Compound needs more points"
    ),
    Status.BAD_DATA: "the sample's sums overflow, or a parameter of the model is out of range",
    Status.FIT_FAILED: "the fit found no solution; the family may not suit the data",
    Status.CHAINS_DISAGREE: "the chains did not converge (R-hat above 1.05); raise warmup and draws",
    Status.FEW_EFFECTIVE_DRAWS: "the chains did not converge (under 100 effective draws); raise draws or thin",
    Status.BELOW_THRESHOLD: "the measure reaches below the threshold; raise the level or lower the threshold",
    Status.BAD_FACTORS: "the factors' changes are not finite, or a parameter of their model is out of range",
    Status.RESAMPLES_FAILED: "the estimator failed on more than 5% of the resamples",
    Status.ROUNDED_AWAY: "float32 rounds the losses away beside the portfolio's value; turn on jax_enable_x64",
    Status.HOLDS_NAN: "the sample holds NaN, such as a price series' first change; drop it, or use nan_policy='omit'",
    Status.TOO_FEW: "too few observations are left without the missing ones, as before a listing or after a delisting",
    Status.BAD_WEIGHTS: "a weight is negative or not finite, or all are zero",
    Status.HOLDS_INF: "the sample holds inf, as the log change of a zero price does",
    Status.CONSTANT: "the sample is constant, so it has no spread to estimate",
    Status.OUTSIDE_SUPPORT: (
        "the sample holds a value outside the family's support, such as a zero or a gain under a positive family"
    ),
    Status.TIES: (
        "ties (many equal values, as from thin trading or a halt) make the likelihood unbounded, and the scale "
        "collapses; use an empirical estimate, or changes over longer periods"
    ),
    Status.NO_FULL_WINDOW: "there is no full window before this day yet",
    Status.INFEASIBLE: (
        "the constraints are infeasible: no weights within bounds meet the budget, the target return and any turnover"
    ),
    Status.GAP_OPEN: (
        "the gap to the least risk is above the tolerance, so the weights are not proven best; "
        "narrow the bounds, raise the tolerance, or turn on jax_enable_x64"
    ),
    Status.FEW_EXCEEDANCES: "too few losses lie above the threshold for a fit (ties on it do not count); lower it",
    Status.EQUAL_EXCEEDANCES: "the losses above the threshold are all ties, so they show no tail; lower it",
    Status.FACTOR_NOT_POSITIVE: "a factor is zero or negative, so it has no log change; use changes='absolute'",
    Status.SINGULAR_FACTORS: (
        "the covariance of the factors' changes is singular: a factor is constant or a combination of the others"
    ),
    Status.INTERVAL_FAILED: (
        "the search for an end of the likelihood interval failed, so that end is NaN; the value and its standard error "
        "stand, and interval='delta' needs no search; in float32 beyond 1e±10, rescale the data"
    ),
    Status.VALUE_UNDEFINED: "the portfolio's value is not a number in some scenario",
    Status.WEIGHTS_DEGENERATE: (
        "the importance weights have degenerated: under ten scenarios decide the value, so its error cannot be "
        "trusted; draw more scenarios, which lengthens any pilot too"
    ),
    Status.TAIL_NOT_COVERED: (
        "the mean of the likelihood ratios is below the tail's probability, so no scenario lies below VaR; "
        "they must not be normalised"
    ),
    Status.BAD_JOINT_LAW: "a parameter of the joint law is out of range, or its matrix is not positive semidefinite",
    Status.BELOW_TRUNCATION: "a loss is below its own truncated_below; add the deductible to each payment",
    Status.ALL_CENSORED: "every loss is censored, so the likelihood has no maximum",
    Status.UNSTABLE_FILTER: (
        "the volatility filter has become unstable since the last fit: it amplifies its own errors, or has lost touch "
        "with the size of the losses; refit more often, or use a linear model such as Garch()"
    ),
    Status.NO_MAXIMUM: (
        "the likelihood has no maximum: a parameter runs to infinity, as when a class has only zeros or only censored "
        "losses"
    ),
    Status.OUTLIER: (
        "an outlier lies over a thousand times as far from the other losses as they do from each other; "
        "check whether it is a code for a missing value, or in another unit"
    ),
    Status.NO_MOMENT_MATCH: "no law of the family has the sample's moments; use method='mle', or another family",
    Status.UNBOUNDED_AT_END: (
        "the likelihood grows without bound as the law's end closes in on the most extreme loss; "
        "the sample is too small for the family, or has ties at a cap"
    ),
    Status.VARIANCE_OUT_OF_RANGE: (
        "the square of the data's scale is beyond the precision's range; rescale the data, or turn on jax_enable_x64"
    ),
    Status.VOLATILITY_COLLAPSED: (
        "ties (runs of equal values, as from a halt or thin trading) make the volatility collapse; drop the days "
        "without trading, or use changes over longer periods"
    ),
}

_NOTES = {
    Caveat.ON_BOUND: "a parameter ended on its bound and counts as known, so the standard error is too small",
    Caveat.PERSISTENCE_ON_BOUND: (
        "the volatility's persistence ended on its bound and counts as known, so the standard error is too small"
    ),
    Caveat.SINGULAR_INFORMATION: (
        "the information is singular (the data do not determine every parameter), so there is no standard error"
    ),
    Caveat.NO_PARAMETERS: "the model has no fitted parameters, so there is no standard error",
    Caveat.BEYOND_FLOAT32: (
        "the square of the data's scale is beyond float32, so there is no standard error; "
        "rescale the data, or turn on jax_enable_x64"
    ),
    Caveat.NO_FORMULA: "the function gives no standard error; Bootstrap gives one",
    Caveat.NO_DERIVATIVE: (
        "the value's derivative, or the covariance that it multiplies, is not a number here, "
        "so there is no standard error; Bootstrap gives one"
    ),
    Caveat.TIED_TAIL: (
        "the losses that decide the value are all ties, as at a layer's end, so the standard error of zero is too small"
    ),
    Caveat.VOLATILITY_ON_BOUND: (
        "a volatility parameter ended on its bound (such as omega, alpha or beta at zero, or df at 2.05 or 500) "
        "and counts as known, so it has no standard error, and other standard errors may be too small"
    ),
    Caveat.ENDS_IN_HALT: "the series ends in a run of ties, as in a halt, which lowers the volatility forecast",
    Caveat.SHORT_WINDOW: "more than half of the window is missing, so the forecast rests on few observations",
    Caveat.WITHOUT_MODEL_ERROR: (
        "the volatility model's own error could not be computed, so the standard error leaves it out and is too small"
    ),
    Caveat.NO_MEAN_AHEAD: (
        "under this model the loss over several days has no finite mean, so its ES is infinite and a simulated one is "
        "erratic; quantiles hold, and so do resampled residuals or normal innovations"
    ),
    Caveat.RARELY_UNDEFINED: (
        "the loss is not a number in some scenarios too rare for plain sampling to meet, such as those of a negative "
        "price; they count as the worst loss that it would meet"
    ),
    Caveat.AT_INFINITY: (
        "the likelihood levels off as a parameter runs to infinity, as when a class has only zeros or only censored "
        "losses, so the value of that parameter is arbitrary, and so is whatever rests on it"
    ),
    Caveat.MANY_TIES: (
        "a factor stands still on over a fifth of the days, as from thin trading, which narrows the fitted t law, "
        "so the risk is too low; use changes over longer periods, or factors.Historical()"
    ),
    Caveat.STEP_FUNCTION: (
        "the value rests on a quantile of a count, which moves in whole steps, so the delta method's interval covers "
        "less than it claims; use the profile interval"
    ),
    Caveat.WHOLE_LOSSES: (
        "a truncated fit gives the law of whole losses, also of those too small to be recorded, so a count of the "
        "recorded ones must be scaled up to match"
    ),
    Caveat.INFINITE_PREDICTIVE: (
        "the measure is infinite for some parameters that the posterior allows, such as those of a tail without a "
        "mean, and so for the predictive law; the interval is that of its values over the posterior"
    ),
    Caveat.FAR_FROM_UNIT: (
        "at this scale of the data, float32 may not hold the higher derivatives that r* or a model of your own needs, "
        "so the result may be off; rescale the data, or turn on jax_enable_x64"
    ),
    Caveat.FEW_IN_TAIL: (
        "under ten effective scenarios decide the value, so it is likely too low, and its standard error too small; "
        "draw more scenarios, or steer them to the tail"
    ),
    Caveat.UNCORRECTED: (
        "r* does not exist at an end of the interval, as when a parameter is on its bound, "
        "so that end is the profile likelihood's"
    ),
}

# A condition that must hold, and the status to report where it does not.
Check: TypeAlias = tuple[ArrayLike, ArrayLike]


def first_failure(*checks: Check) -> Array:
    """The status of the first pair (holds, status) that does not hold."""
    status = jnp.int8(Status.OK)
    for holds, failure in reversed(checks):
        status = jnp.where(holds, status, jnp.asarray(failure, jnp.int8))
    return status


def passed(status: ArrayLike) -> Check:
    """A status as a check, to hand an inner failure on through `first_failure`."""
    return status == Status.OK.value, status


def finite_checks(x: Array, axis: int | None = None) -> list[Check]:
    """The checks that data hold neither NaN nor inf."""
    return [(~jnp.isnan(x).any(axis), Status.HOLDS_NAN), (~jnp.isinf(x).any(axis), Status.HOLDS_INF)]


def diagnosed(status: Array, cause_of: Callable[..., Array], *args: PyTree) -> Array:
    """`status`, with each failure replaced by the more specific status `cause_of(*args)`, unless that is OK.

    The cause is sought only if some lane has failed, so sound data pay nothing for it.
    """
    failed = status != Status.OK.value
    cause = when_any(failed, cause_of, jnp.int8(Status.OK), *args)
    return jnp.where(failed & (cause != Status.OK.value), cause, status)


def when_any(needed: Array, fn: Callable[..., Array], otherwise: Array, *args: PyTree) -> Array:
    """`fn(*args)` if it is needed in any lane, those of `vmap` included; else `otherwise`. It has no derivative."""
    anywhere = largest_in_batch(jnp.asarray(needed, jnp.int32)) > 0
    return lax.cond(anywhere, fn, lambda *_: otherwise, *lax.stop_gradient(args))


def caveats_where(*conditions: tuple[ArrayLike, ArrayLike]) -> Array:
    """The union of the caveats of all pairs (applies, caveats) that apply."""
    flags = jnp.uint32(Caveat.NONE)
    for applies, caveats in conditions:
        flags |= jnp.where(applies, jnp.asarray(caveats, jnp.uint32), jnp.uint32(Caveat.NONE))
    return flags


def reason_of(status: ArrayLike) -> str:
    """Each distinct cause among the lanes, named once."""
    return "; ".join(_REASONS[Status(code)] for code in np.unique(np.asarray(status)) if code)


def note_of(caveats: ArrayLike) -> str:
    """Each distinct caveat among the lanes, named once."""
    flags = int(np.bitwise_or.reduce(np.asarray(caveats), axis=None))
    return "; ".join(text for caveat, text in _NOTES.items() if flags & caveat)


class HasStatus(Module):
    """A result with a `_status` (from `first_failure`) and `_caveats` (from `caveats_where`) for each lane."""

    _status: Array
    _caveats: Array

    @property
    def ok(self) -> Array:
        """False where the result must not be used; `reason` says why."""
        return self._status == Status.OK.value

    @property
    def reason(self) -> str:
        """Why `ok` is False, with each distinct cause in a batch named once; empty if all is well."""
        return reason_of(self._status)

    @property
    def note(self) -> str:
        """What to know of a result that is `ok`, such as why it has no standard error; empty if there is nothing."""
        is_ok = np.asarray(self._status) == Status.OK.value
        return note_of(np.where(is_ok, np.asarray(self._caveats), 0))


Result = TypeVar("Result", bound=HasStatus)


def status_and_caveats(result: HasStatus) -> tuple[Array, Array]:
    """Its status and its caveats."""
    return result._status, result._caveats


def with_status(result: Result, status: ArrayLike | None = None, adding: ArrayLike | None = None) -> Result:
    """`result` with another status, or with further caveats."""
    new_status, caveats = status_and_caveats(result)
    if status is not None:
        new_status = jnp.broadcast_to(status, new_status.shape)
    if adding is not None:
        caveats = caveats | adding
    return replace(result, _status=new_status, _caveats=caveats)


def nan_if_failed(result: Result, status: Array) -> Result:
    """`result` for one sample; but NaN throughout, and failed for this cause, unless `status` is OK."""

    def or_nan(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            return leaf
        return jnp.where(status == Status.OK.value, leaf, jnp.nan)

    masked = jax.tree.map(or_nan, result)
    earlier_status, _ = status_and_caveats(result)
    return with_status(masked, first_failure(passed(status), passed(earlier_status)))


def each_text(text_of: Callable[[int], str], codes: np.ndarray) -> np.ndarray:
    """`reason_of` or `note_of` each code, as an array of strings."""
    distinct = np.unique(codes)
    texts = np.array([text_of(code) for code in distinct], object)
    return texts[np.searchsorted(distinct, codes.ravel())].reshape(codes.shape)
