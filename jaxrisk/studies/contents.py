"""What a study holds, as in its saved file; and putting one together from its laws and estimators, or from slices."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrisk.core.pytree import is_traced
from jaxrisk.core.types import AnyArray
from jaxrisk.data.inputs import warn
from jaxrisk.studies.describing.description import differences
from jaxrisk.studies.statistics import failures, tally

_OF_CELLS = ("truth", "truth_mcse")  # the fields of a result that have the grid's shape
_SHARED = ("key", "n", "laws", "grid", "confidence", "precision", "summary_only")  # by the slices of one study
Fields = dict[str, Any]  # the arrays of one result: NumPy's, or JAX's under a transformation


class Contents(NamedTuple):
    """The header's `study`, and the arrays under "field/position"; see docs/scaling.md."""

    metadata: dict[str, Any]
    arrays: dict[str, Any]

    @property
    def sizes(self) -> list[int]:
        return np.ravel(self.metadata["n"]).tolist()

    @property
    def ranges(self) -> list[range]:
        """The numbers of its replications."""
        return [range(*ends) for ends in self.metadata["ranges"]]

    def fields_of(self, result: str) -> Fields:
        suffix = f"/{self.metadata['estimators'].index(result)}"
        entries = (entry for entry in self.arrays if entry.endswith(suffix) and not entry.startswith("label/"))
        return {entry.removesuffix(suffix): self.arrays[entry] for entry in entries}

    def labels(self) -> dict[str, np.ndarray]:
        return {name: self.arrays[f"label/{i}"] for i, name in enumerate(self.metadata["labels"])}


def with_reasons(arrays: Mapping[str, np.ndarray], replications: int) -> dict[str, np.ndarray]:
    """The arrays of a study or a piece, in the present format if they are older than the reasons for failures."""
    upgraded = {}
    for entry, array in arrays.items():
        field, _, position = entry.partition("/")
        if field == "ok":
            upgraded[f"status/{position}"] = np.where(array, 0, failures.UNRECORDED).astype(np.int8)
            continue
        upgraded[entry] = array
        if field == "tally" and f"counts/{position}" not in arrays:
            count, mean = array[..., 0, 0, :], array[..., 0, 1, :]
            upgraded[f"counts/{position}"] = failures.unrecorded(replications - count, mean)
    return upgraded


def upgraded(contents: Contents) -> Contents:
    """A study in the present format, if it is older than slices and named laws."""
    metadata, arrays = contents
    if "ranges" in metadata:
        return contents
    added = {"laws": None, "ranges": [[0, metadata["replications"]]], "design": None}
    return Contents(metadata | added, with_reasons(arrays, metadata["replications"]))


# From blocks: studies of one law each, for some of the estimators and sizes, on the same replications.


def _join(arrays: Sequence[AnyArray], axis: int) -> AnyArray:
    if len(arrays) == 1:
        return arrays[0]
    return jnp.concatenate(arrays, axis) if is_traced(arrays) else np.concatenate(arrays, axis)


def _absent(field: str, like: AnyArray, truth: AnyArray) -> AnyArray:
    """The stand-in for a field that this law or size lacks, and another has."""
    if field == "own":  # every replication has its cell's truth
        xp = jnp if is_traced(truth) else np
        return xp.broadcast_to(xp.asarray(truth, like.dtype).reshape(1, -1, 1), like.shape)
    return np.full(like.shape, {"status": failures.NOT_RUN, "tally": 0, "counts": 0}.get(field, np.nan), like.dtype)


def _of_result(blocks: Sequence[Contents], result: str, sizes: list[int], laws: Sequence[str | None]) -> Fields:
    """One result's arrays. The laws' cells follow each other on the axis of cells."""
    grid = tuple(blocks[0].metadata["grid"])
    by_law_and_size: dict[tuple[str | None, int], Fields] = {}
    of_cells: dict[str | None, Fields] = {law: {"truth": np.nan} for law in laws}
    for block in blocks:
        if result in block.metadata["estimators"]:
            law, fields = block.metadata["law"], block.fields_of(result)
            of_cells[law] = {field: fields.pop(field) for field in _OF_CELLS if field in fields}
            for i, n in enumerate(block.sizes):
                by_law_and_size[law, n] = {field: array[i : i + 1] for field, array in fields.items()}

    def on_grid(law: str | None, field: str) -> AnyArray:
        value = of_cells[law].get(field, 0.0)
        return (jnp if is_traced(value) else np).broadcast_to(value if np.ndim(value) <= len(grid) else np.nan, grid)

    examples = {field: array for fields in by_law_and_size.values() for field, array in fields.items()}
    has_own_tally = any(
        tally.has_own_truths(fields["tally"]) for fields in by_law_and_size.values() if "tally" in fields
    )

    def part(field: str, law: str | None, n: int) -> AnyArray:
        truth = on_grid(law, "truth")
        array = by_law_and_size.get((law, n), {}).get(field)
        if array is None:
            array = _absent(field, examples[field], truth)
        if field == "tally" and has_own_tally:
            return tally.with_own_truths(np.asarray(array), np.ravel(truth))
        return array

    joined: Fields = {}
    for field in examples:
        axis_of_cells = -1 if field in ("tally", "counts") else 1
        joined[field] = _join([_join([part(field, law, n) for law in laws], axis_of_cells) for n in sizes], 0)
    for field in _OF_CELLS:
        if any(field in fields for fields in of_cells.values()):
            by_law = [on_grid(law, field) for law in laws]
            joined[field] = by_law[0] if laws == [None] else _join([truth[None] for truth in by_law], 0)
    return joined


def _labels_of(blocks: Sequence[Contents], laws: Sequence[str | None]) -> dict[str, np.ndarray]:
    """The laws' names, and the parameters that vary in their grids; NaN for a law without that parameter."""
    if laws == [None]:
        return blocks[0].labels()
    grid = tuple(blocks[0].metadata["grid"])
    by_law = {block.metadata["law"]: block.labels() for block in blocks}
    labels = {"law": np.stack([np.full(grid, law) for law in laws])}
    for name in dict.fromkeys(name for law in laws for name in by_law[law]):
        labels[name] = np.stack([by_law[law].get(name, np.full(grid, np.nan)) for law in laws])
    return labels


def _design_of(blocks: Sequence[Contents]) -> dict[str, object] | None:
    designs = [block.metadata["design"] for block in blocks]
    return None if None in designs else {part: found for design in designs for part, found in design.items()}


def from_blocks(
    blocks: Sequence[Contents], results: list[str], n: int | list[int], laws: Sequence[str | None]
) -> Contents:
    """The study of these results, sizes and laws; `laws` is [None] for a lone law. What no block holds is not run."""
    first = blocks[0].metadata
    is_named = laws != [None]
    metadata = {name: value for name, value in first.items() if name != "law"}
    metadata |= {"laws": list(laws) if is_named else None, "design": _design_of(blocks)}
    if len(blocks) == 1 and not is_named and (first["estimators"], first["n"]) == (results, n):
        return Contents(metadata, blocks[0].arrays)
    labels = _labels_of(blocks, laws)
    grid = [len(laws), *first["grid"]] if is_named else first["grid"]
    metadata |= {"estimators": results, "n": n, "grid": grid, "labels": list(labels)}
    arrays = {f"label/{i}": values for i, values in enumerate(labels.values())}
    for i, result in enumerate(results):
        fields = _of_result(blocks, result, np.ravel(n).tolist(), laws)
        arrays |= {f"{field}/{i}": array for field, array in fields.items()}
    return Contents(metadata, arrays)


# From slices: studies of one design, on different replications.


def joined_ranges(ranges: Sequence[range]) -> list[range]:
    """In rising order, with those that touch or overlap made one."""
    joined: list[range] = []
    for rows in sorted(ranges, key=lambda rows: rows.start):
        if joined and rows.start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, max(joined[-1].stop, rows.stop))
        else:
            joined.append(rows)
    return joined


def with_ranges(metadata: Mapping[str, object], ranges: Sequence[range]) -> dict[str, Any]:
    ends = [[rows.start, rows.stop] for rows in ranges]
    return {**metadata, "replications": sum(map(len, ranges)), "ranges": ends}


def _differences(first: Contents, other: Contents) -> list[str]:
    """In what two slices differ, beside their replications."""
    ours, theirs = first.metadata, other.metadata
    changed = [
        f"{name} ({ours.get(name)} and {theirs.get(name)})"
        for name in (*_SHARED, "estimators")
        if ours.get(name) != theirs.get(name)
    ]
    if changed:
        return changed
    if ours["design"] is None or theirs["design"] is None:
        warn("a slice does not describe its laws and estimators, so they were compared by name alone")
    else:
        changed = list(dict.fromkeys(design_differences(ours["design"], theirs["design"])))
    if changed:
        return changed
    for result in ours["estimators"]:
        our_fields, their_fields = first.fields_of(result), other.fields_of(result)
        rtol = 1e-4 if ours["precision"] == "float32" else 1e-9  # machines round differently
        same_truth = np.allclose(our_fields["truth"], their_fields["truth"], rtol, atol=0, equal_nan=True)
        if not same_truth or our_fields.keys() != their_fields.keys():
            changed.append(f"the truth of {result!r}")
    return changed


def design_differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
    changed = []
    for part, our_part in ours.items():
        their_part = theirs[part]
        if places := differences(our_part["settings"], their_part["settings"], "settings"):
            changed += [f"{part} ({place.removeprefix('settings.')})" for place in places]
        # Bytecode is comparable under one version of Python alone.
        elif any(their_part["code"].get(python, code) != code for python, code in our_part["code"].items()):
            changed.append(f"{part} (your own code, or a value that it reads)")
    return changed


def _refuse_overlaps(slices: Sequence[Contents]) -> None:
    ranges = sorted((rows for part in slices for rows in part.ranges), key=lambda rows: rows.start)
    for earlier, later in itertools.pairwise(ranges):
        if later.start < earlier.stop:
            last = min(earlier.stop, later.stop) - 1
            raise ValueError(f"the slices overlap: replications {later.start:,} to {last:,} are in two of them")


def concatenated(slices: Sequence[Contents]) -> Contents:
    """Slices that are known to belong together, with their replications in rising order."""
    # Each range of each slice, and where it lies in that slice's arrays.
    spans = []
    for part in slices:
        starts = itertools.accumulate(map(len, part.ranges), initial=0)
        for rows, start in zip(part.ranges, starts, strict=False):
            spans.append((rows, part, slice(start, start + len(rows))))
    spans.sort(key=lambda span: span[0].start)

    arrays = {}
    for entry, array in slices[0].arrays.items():
        field = entry.split("/")[0]
        if field in ("label", *_OF_CELLS):
            arrays[entry] = array
        elif field in ("tally", "counts"):
            arrays[entry] = functools.reduce(tally.merger_of(entry), [part.arrays[entry] for part in slices])
        else:
            arrays[entry] = np.concatenate([part.arrays[entry][..., where] for _, part, where in spans], -1)
    return Contents(with_ranges(slices[0].metadata, joined_ranges([rows for rows, _, _ in spans])), arrays)


def from_slices(slices: Sequence[Contents]) -> Contents:
    """Raises if they overlap, or differ in anything else."""
    for position, other in enumerate(slices[1:], 1):
        if changed := _differences(slices[0], other):
            raise ValueError(f"slices 0 and {position} are of different studies: they differ in {', '.join(changed)}")
    _refuse_overlaps(slices)
    return concatenated(slices)
