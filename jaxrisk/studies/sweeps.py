"""Estimators that differ only in numbers, such as a threshold or the share of a tail, as one loop over those numbers.

Their code is then traced and compiled once. A number that sets a shape or a rank is static, so estimators that differ
in one stay apart. The share `tail` is the exception: it becomes data, and the largest share sets the shapes.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxrisk.core.pytree import replace
from jaxrisk.estimators.estimator import Estimator
from jaxrisk.estimators.peaks import PeaksOverThreshold
from jaxrisk.inference.tails.tail import TailChoice

Result = TypeVar("Result")


def _has_tail(node: object) -> bool:
    return type(node) is PeaksOverThreshold and node.tail is not None


def _tails_in(estimator: Estimator) -> list[float]:
    return [node.tail for node in jax.tree.leaves(estimator, is_leaf=_has_tail) if _has_tail(node)]


def _with_tails(estimator: Estimator, change: Callable[[PeaksOverThreshold], Estimator]) -> Estimator:
    return jax.tree.map(lambda node: change(node) if _has_tail(node) else node, estimator, is_leaf=_has_tail)


def _kind(estimator: Estimator) -> Hashable:
    """All of an estimator but its numbers."""
    leaves, structure = jax.tree.flatten(_with_tails(estimator, lambda peaks: replace(peaks, tail=1.0)))
    return structure, tuple(map(jax.typeof, leaves))


def _with_tails_as_data(members: list[Estimator]) -> list[Estimator]:
    shares = tuple(sorted({share for member in members for share in _tails_in(member)}))
    if len(shares) < 2:
        return members

    def choosing(peaks: PeaksOverThreshold) -> Estimator:
        return replace(peaks, tail=shares[-1], _choice=TailChoice(shares, jnp.int32(shares.index(peaks.tail))))

    return [_with_tails(member, choosing) for member in members]


def _map_alike(fn: Callable[[Estimator], Result], members: list[Estimator]) -> list[Result]:
    members = _with_tails_as_data(members)
    if len(members) == 1 or not jax.tree.leaves(members):
        return [fn(member) for member in members]
    results = lax.map(fn, jax.tree.map(lambda *leaves: jnp.stack(leaves), *members))
    return [jax.tree.map(lambda stacked, i=i: stacked[i], results) for i in range(len(members))]


def map_estimators(fn: Callable[[Estimator], Result], estimators: Sequence[Estimator]) -> list[Result]:
    """`[fn(estimator) for estimator in estimators]`, with one trace of `fn` for those that are alike."""
    positions_by_kind: dict[Hashable, list[int]] = {}
    for position, estimator in enumerate(estimators):
        positions_by_kind.setdefault(_kind(estimator), []).append(position)
    results: dict[int, Result] = {}
    for positions in positions_by_kind.values():
        results.update(zip(positions, _map_alike(fn, [estimators[i] for i in positions]), strict=True))
    return [results[position] for position in range(len(estimators))]
