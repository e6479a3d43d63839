"""The model confidence set: the models among which the best one lies.

Models are eliminated one by one, the worst first. Before each elimination a statistic tests that all those left score
alike, against its law under the bootstrap. See Hansen, Lunde and Nason (2011), The model confidence set.
"""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxrisk.compilation.jit import tuned_jit
from jaxrisk.core.extras import require
from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import Data
from jaxrisk.data.inputs import as_key, as_size, host_floats, one_of, single_probability, warn
from jaxrisk.data.labels import is_pandas, require_date_order
from jaxrisk.numerics.random.streams import Stream, key_words
from jaxrisk.reporting.tables import Listed, Table, number

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_DAYS = 10


@dataclasses.dataclass(frozen=True, repr=False)
class ConfidenceSet(Listed):
    """What `model_confidence_set` returns: the methods that cannot be told from the best, with their p-values."""

    pvalues: dict[Hashable, float]
    scores: dict[Hashable, float]
    significance: float
    observations: int
    block: float

    @property
    def included(self) -> list[Hashable]:
        return [name for name, pvalue in self.pvalues.items() if pvalue >= self.significance]

    @property
    def excluded(self) -> list[Hashable]:
        return [name for name in self.pvalues if name not in self.included]

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each model."""
        included = {name: name in self.included for name in self.pvalues}
        return require("pandas", "data").DataFrame({"score": self.scores, "pvalue": self.pvalues, "included": included})

    def _table(self) -> Table:
        names = sorted(self.scores, key=lambda name: (-self.pvalues[name], self.scores[name]))
        rows = [[str(name), self.scores[name], number(self.pvalues[name], 3), name in self.included] for name in names]
        title = f"The {100 * (1 - self.significance):g}% model confidence set, from {self.observations:,} days"
        return Table(["model", "mean score", "p-value", "in the set"], rows, title, ["A lower score is better."])


def _resampled_means(centred: Array, stream: Stream, block: Array, resamples: int) -> Array:
    """Bootstrap means of shape (resamples, models); see Politis and Romano (1994), The stationary bootstrap.

    A resample joins blocks that start on random days, wrap around the end, and have geometric lengths with the mean
    `block`. A block's sum is a difference of running sums, so each step adds a whole block to every resample.
    """
    days, models = centred.shape
    running = jnp.cumsum(jnp.concatenate([jnp.zeros_like(centred[:1]), centred, centred]), 0)

    def is_unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, days_left, _ = state
        return days_left.any()

    def add_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, days_left, totals = state
        draws = stream.fold(0, number)
        length = jnp.floor(jnp.log(draws.child(0).uniform((resamples,), block.dtype)) / jnp.log1p(-1 / block)) + 1
        first = draws.child(1).indices(days, (resamples,))
        length = jnp.minimum(length, days_left).astype(days_left.dtype)
        return number + 1, days_left - length, totals + running[first + length] - running[first]

    start = jnp.uint32(0), jnp.full(resamples, days, jnp.int32), jnp.zeros((resamples, models), block.dtype)
    _, _, totals = lax.while_loop(is_unfinished, add_block, start)
    return totals / days


def _studentised(gaps: Array, errors: Array) -> tuple[Array, Array]:
    """The gaps and their resampled errors (on axis 0), in standard errors. Equal scores have neither."""
    spread = jnp.sqrt((errors**2).mean(0))
    return jnp.where(gaps == 0, 0, gaps / spread), jnp.where(spread > 0, errors / spread, 0)


class _Eliminations(NamedTuple):
    """One entry for each step."""

    model: Array  # the one that is eliminated
    observed: Array  # the statistic of the set that it is eliminated from
    resampled: Array  # the same under the bootstrap, of shape (steps, resamples)


def _by_range(means: Array, errors: Array) -> _Eliminations:
    """By the largest t statistic between two models.

    The order does not depend on the resamples' maxima, so those are built up from the last survivor backwards.
    """

    def against(model: Array) -> tuple[Array, Array]:
        return _studentised(means[model] - means, errors[:, model, None] - errors)

    models = jnp.arange(len(means))
    pairs = lax.map(lambda model: against(model)[0], models)

    def eliminate(left: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        worst = jnp.where(left[:, None] & left, pairs, -jnp.inf).max(1)
        return left & (models != worst.argmax()), (worst.argmax(), worst.max(), left)

    _, (order, observed, sets) = lax.scan(eliminate, models >= 0, length=len(means))

    def restore(largest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        model, left = step
        _, resampled = against(model)
        largest = jnp.maximum(largest, jnp.where(left, jnp.abs(resampled), 0).max(1))
        return largest, largest

    _, resampled = lax.scan(restore, jnp.zeros_like(errors[:, 0]), (order, sets), reverse=True)
    return _Eliminations(order, observed, resampled)


def _by_maximum(means: Array, errors: Array) -> _Eliminations:
    """By the largest t statistic of one model against the average of those left."""

    def eliminate(left: Array, _: None) -> tuple[Array, _Eliminations]:
        def from_average(values: Array) -> Array:
            values -= values[..., left.argmax(), None]  # so that equal scores leave exactly nothing
            return values - jnp.where(left, values, 0).sum(-1, keepdims=True) / left.sum()

        observed, resampled = _studentised(from_average(means), from_average(errors))
        observed = jnp.where(left, observed, -jnp.inf)
        resampled = jnp.where(left, resampled, -jnp.inf)
        survivors = left.at[observed.argmax()].set(False)
        return survivors, _Eliminations(observed.argmax(), observed.max(), resampled.max(1))

    return lax.scan(eliminate, jnp.ones(len(means), bool), length=len(means))[1]


_STATISTICS = {"range": _by_range, "max": _by_maximum}


def pvalues_of(means: Array, errors: Array, statistic: str) -> Array:
    """Each model's p-value: the largest of the set that it is eliminated from, and of all the sets before that."""
    order, observed, resampled = _STATISTICS[statistic](means, errors)
    of_sets = (1 + (resampled >= observed[:, None]).sum(1).astype(means.dtype)) / (1 + len(errors))
    return jnp.zeros_like(means).at[order].set(lax.cummax(of_sets))


@functools.partial(tuned_jit, static_argnames=("resamples", "statistic"))
def _pvalues(scores: Array, words: Array, block: Array, resamples: int, statistic: str) -> Array:
    errors = _resampled_means(scores - scores.mean(0), Stream.from_words(words), block, resamples)
    return pvalues_of(scores.mean(0), errors, statistic)


def _named_table(scores: Data | Mapping[str, Data]) -> tuple[list[Hashable], np.ndarray]:
    if is_traced(scores):
        raise TypeError("model_confidence_set makes its table on the host; call it outside jit, vmap and grad")
    if isinstance(scores, Mapping) and scores and all(map(is_pandas, scores.values())):
        scores = require("pandas", "data").DataFrame(dict(scores))  # which aligns their days
    if isinstance(scores, Mapping):
        columns = [host_floats(column, f"scores[{name!r}]") for name, column in scores.items()]
        shapes = {column.shape for column in columns}
        if len(shapes) > 1:
            raise ValueError(f"the models' scores must line up day by day, but have the shapes {sorted(shapes)}")
        names: list[Hashable] = list(scores)
        table = np.moveaxis(np.array(columns, float), 0, -1)
    else:
        require_date_order(scores, "scores")
        table = host_floats(scores, "scores").astype(float)
        names = list(getattr(scores, "columns", range(table.shape[-1] if table.ndim else 0)))
    if table.ndim != 2 or len(set(names)) < max(len(names), 2):
        raise ValueError(f"scores needs the shape (days, models), with two or more distinct names; got {table.shape}")
    if np.isinf(table).any():
        raise ValueError(f"the scores of model {names[np.isinf(table).any(0).argmax()]!r} hold inf")
    return names, table


def model_confidence_set(
    scores: Data | Mapping[str, Data],
    *,
    key: Array,
    significance: float = 0.05,
    statistic: str = "range",
    block: float | None = None,
    resamples: int = 9999,
) -> ConfidenceSet:
    """The models whose mean score is not significantly worse than the others'. It holds the best with 1 − significance.

    The worst model is dropped for as long as a test rejects that all those left score alike. The test's law comes from
    a stationary bootstrap of the days.

    Args:
        scores: each day's, such as `pinball_loss` or `fissler_ziegel_loss`; lower is better. A table (days, models),
            or a dict of series by name. Only the days on which every model has one count.
        key: a JAX random key.
        significance: a model is excluded if its p-value is below this.
        statistic: "range" is the largest t statistic between two models, and "max" that of one against their average.
        block: the mean number of days that are drawn together; by default the root of their number.
        resamples: the number of bootstrap samples.

    Returns:
        A result, which prints as a table, with the lists `included` and `excluded`, and by model the `pvalues` and the
        mean `scores`. Models without names have their column's number.

    >>> import jax, numpy as np, jaxrisk as risk
    >>> losses = np.random.default_rng(0).normal(size=2000)
    >>> scores = {f"VaR {var}": risk.pinball_loss(losses, var, 0.95) for var in (1.6, 1.7, 2.5)}
    >>> risk.model_confidence_set(scores, key=jax.random.key(0)).excluded
    ['VaR 2.5']

    Reference:
        Hansen, Lunde and Nason (2011), The model confidence set.
    """
    names, table = _named_table(scores)
    complete = np.flatnonzero(~np.isnan(table).any(1))
    if len(complete) < _FEWEST_DAYS:
        raise ValueError(f"only {len(complete)} days have a score for every model; at least {_FEWEST_DAYS} are needed")
    if gaps := np.ptp(complete) + 1 - len(complete):
        warn(f"{gaps} days between the first and the last lack a score for some model, and are skipped")
    table = table[complete]
    block = len(complete) ** 0.5 if block is None else float(block)
    if not 1 <= block <= len(table) / 2:
        raise ValueError(f"block must lie between 1 and half of the {len(table)} days, got {block:g}")
    significance = single_probability(significance, "significance")
    words = key_words(as_key(key, "model_confidence_set"))
    resamples = as_size(resamples, "resamples", each=4)
    if resamples + 1 <= 1 / significance:
        raise ValueError(f"{resamples} resamples are too few for a p-value below {significance:g}")
    statistic = one_of(statistic, "statistic", _STATISTICS)
    with jax.enable_x64(True):
        pvalues = _pvalues(table, words, np.float64(block), resamples, statistic)
    return ConfidenceSet(
        pvalues=dict(zip(names, np.asarray(pvalues).tolist(), strict=True)),
        scores=dict(zip(names, table.mean(0).tolist(), strict=True)),
        significance=significance,
        observations=len(table),
        block=block,
    )
