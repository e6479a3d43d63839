"""How a checkpointed study grows.

A study is computed in blocks. A block is one law with some of the estimators at some of the sizes, and it has files and
an identity of its own in the folder. A later call resumes the blocks that it holds, and adds blocks for what is new.
"""

import hashlib
import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxrisk.core.pytree import replace
from jaxrisk.studies.checkpoint.folder import another_study
from jaxrisk.studies.describing.description import describe, differences
from jaxrisk.studies.design import Design, looking_ahead
from jaxrisk.studies.sources import ProcessSource

Identity = Mapping[str, Any]  # as JSON gives it back
_SHARED = ("key", "precision", "confidence", "summary_only", "power")  # by all blocks of a folder
_LOG = logging.getLogger("jaxrisk")


class Block(NamedTuple):
    design: Design
    prefix: str = ""  # of its files' names


def identity_of(design: Design, key: list[int]) -> dict[str, object]:
    """What tells this block from any other. The keys are stored, so they never change."""
    identity: dict[str, object] = {
        "key": key,
        "n": design.n,
        "precision": design.dtype.name,
        "confidence": design.confidence,
        "summary_only": design.summary_only,
        "law": describe(design.source),
        "estimators": describe(list(design.estimator_of.items())),
        "truth": None,
    }
    if design.law is not None:
        identity["name"] = design.law
    if design.truth_errors:
        identity["truth"] = "stationary"
    elif design.summary_only:  # tallies count the coverage as they go, so they depend on the truths
        identity["truth"] = describe(design.given_truths)
    if isinstance(design.source, ProcessSource):
        identity["own"] = list(design.own_truths)
    return identity


def results_in(identity: Identity) -> list[str]:
    return [name for name, _ in identity["estimators"]]


def sizes_in(identity: Identity) -> list[int]:
    return np.ravel(identity["n"]).tolist()


def _edits(stored: Identity, wanted: Mapping[str | None, Identity]) -> list[str]:
    """Where a stored block has other settings than the call, or another part under one of the call's names."""
    example = next(iter(wanted.values()))
    changed = [setting for setting in _SHARED if stored.get(setting) != example.get(setting)]
    if "power" in stored:
        return changed
    law = stored.get("name")
    if law in wanted:
        places = differences(stored["law"], wanted[law]["law"], "law")
        changed += places if law is None else [f"{place} of {law!r}" for place in places]
    elif law is None or None in wanted:  # one has named laws, and the other not
        changed.append("law")
    ours = dict(example["estimators"])
    for name, settings in stored["estimators"]:
        changed += [f"{place} of {name!r}" for place in differences(settings, ours.get(name, settings), "estimators")]
    return changed


def _left_out(stored: Identity, design: Design) -> list[str]:
    """What a stored block of this law holds, and the call lacks."""
    results = [f"estimators (it has {name!r})" for name in results_in(stored) if name not in design.results]
    return [f"n (it has {n})" for n in sizes_in(stored) if n not in design.sizes] + results


def _is_apart(stored: Identity, design: Design) -> bool:
    return not set(results_in(stored)) & set(design.results) or not set(sizes_in(stored)) & set(design.sizes)


def _as_stored(stored: Identity, design: Design) -> Design:
    block = design.restricted(results_in(stored), stored["n"])
    judged_before = {block.results[i] for i in stored.get("own", ())}
    if unjudged := (block.judged_alone & looking_ahead(block.estimators)) - judged_before:
        _LOG.warning("The checkpoint has no truths for the days ahead of %s; for those, use a new folder.", unjudged)
    return replace(block, judged_alone=block.judged_alone - unjudged)


def _missing(design: Design, blocks: Sequence[Block]) -> list[Design]:
    """Designs for what no block holds. Sizes that lack the same estimators go together."""
    sizes_by_results: dict[tuple[str, ...], list[int]] = {}
    for n in design.sizes:
        held = {name for block, _ in blocks if block.law == design.law and n in block.sizes for name in block.results}
        if results := tuple(name for name in design.results if name not in held):
            sizes_by_results.setdefault(results, []).append(n)
    return [
        design.restricted(results, design.n if sizes == design.sizes else sizes)
        for results, sizes in sizes_by_results.items()
    ]


def _prefix_of(design: Design) -> str:
    """It follows from the contents, so runs that share a folder agree on it."""
    return f"b{hashlib.sha256(json.dumps([design.law, design.results, design.n]).encode()).hexdigest()[:12]}-"


def blocks_of(designs: Sequence[Design], key: list[int], stored: Mapping[str, Identity], folder: Path) -> list[Block]:
    """The stored blocks that the call holds, and then new ones. `stored` has the identity under each prefix.

    A user's code is compared for a block as a whole. So a call must hold all of a block, or nothing of it.
    """
    by_law = {design.law: design for design in designs}
    wanted = {design.law: identity_of(design, key) for design in designs}
    if edits := [edit for identity in stored.values() for edit in _edits(identity, wanted)]:
        raise another_study(folder, edits)

    blocks: list[Block] = []
    unused: list[str] = []
    for prefix, identity in stored.items():
        design = by_law.get(identity.get("name"))
        if design is None:
            unused.append(f"law (it has {identity['name']!r})")
        elif not (left_out := _left_out(identity, design)):
            blocks.append(Block(_as_stored(identity, design), prefix))
        elif _is_apart(identity, design):
            unused += left_out
        else:
            raise another_study(folder, left_out)
    if stored and not blocks:
        raise another_study(folder, unused)

    for new in [part for design in designs for part in _missing(design, blocks)]:
        blocks.append(Block(new, _prefix_of(new) if blocks else ""))
    return blocks
