"""A study from a checkpoint's folder alone, whether or not it has finished. Nothing is written, and no code is run."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxrisk.studies import contents, storage
from jaxrisk.studies.checkpoint.blocks import results_in, sizes_in
from jaxrisk.studies.checkpoint.folder import Arrays, piece_names, stored_blocks, stored_truths
from jaxrisk.studies.checkpoint.identity import take_probes, upgrade
from jaxrisk.studies.contents import Contents
from jaxrisk.studies.statistics import failures, tally
from jaxrisk.studies.storage import Header

Piece = tuple[Header, Arrays]


def _sound_pieces(folder: Path, prefix: str) -> Iterator[Piece]:
    for name in piece_names(folder, prefix):
        try:
            header, arrays = storage.read(folder / name, "checkpoint")
        except storage.DamagedFileError:
            continue
        upgrade(header, arrays)
        yield header, arrays


def _without_replications(truths: Piece | None, manifest: Piece, cells: int) -> Contents:
    """A block's metadata, truths and labels. Earlier releases stored neither of the last two, nor the grid's shape."""
    if truths is not None:
        return Contents(truths[0]["study"], truths[1])
    identity = manifest[0]["identity"]
    results, grid = results_in(identity), [cells] if cells > 1 else []
    metadata = {name: identity[name] for name in ("n", "confidence", "precision", "summary_only", "key")}
    metadata |= {"estimators": results, "law": identity.get("name"), "grid": grid, "labels": [], "design": None}
    metadata["versions"] = manifest[0]["versions"]
    return Contents(metadata, {f"truth/{i}": np.full(grid, np.nan) for i in range(len(results))})


def _arrays_of(pieces: list[Piece], sizes: list[int], numbers: np.ndarray) -> Arrays:
    """The pieces in the arrays of a study, whose replications have these `numbers`."""
    arrays: Arrays = {}
    tallied = dict.fromkeys(sizes, 0)  # the end of the last piece that was counted
    for header, piece in pieces:
        position, (start, stop) = sizes.index(header["n"]), header["rows"]
        piece = dict(piece)
        take_probes(piece)
        if header["identity"]["summary_only"]:
            if start < tallied[header["n"]]:  # runs that shared the folder computed some rows twice
                continue
            tallied[header["n"]] = stop
            for entry, array in piece.items():
                total = arrays.setdefault(entry, np.zeros((len(sizes), *array.shape)))
                total[position] = tally.merger_of(entry)(total[position], array)
            continue
        first = np.searchsorted(numbers, start)
        for entry, array in piece.items():
            if entry not in arrays:
                absent = failures.NOT_RUN if entry.startswith("status/") else np.nan
                arrays[entry] = np.full((len(sizes), len(array), len(numbers)), absent, array.dtype)
            arrays[entry][position, :, first : first + stop - start] = array
    return arrays


def read_folder(folder: Path) -> Contents:
    """All that the folder holds, for every replication that any of its pieces has."""
    manifests = stored_blocks(folder)
    if any("power" in header["identity"] for header, _ in manifests.values()):
        raise ValueError(f"the folder {folder} is a checkpoint of power; repeat that call to get its results")
    pieces = {prefix: list(_sound_pieces(folder, prefix)) for prefix in manifests}
    everything = [piece for of_block in pieces.values() for piece in of_block]
    if not everything:
        raise ValueError(f"the folder {folder} holds no finished piece of a study")
    ranges = contents.joined_ranges([range(*header["rows"]) for header, _ in everything])
    first = everything[0][1]
    is_tallied = "tally/0" in first
    cells = first["tally/0"].shape[-1] if is_tallied else len(first["value/0"])
    numbers = np.empty(0) if is_tallied else np.concatenate([np.arange(rows.start, rows.stop) for rows in ranges])

    blocks = []
    for prefix, manifest in sorted(manifests.items(), key=lambda item: item[1][0].get("order", 0)):
        metadata, arrays = _without_replications(stored_truths(folder, prefix), manifest, cells)
        arrays |= _arrays_of(pieces[prefix], sizes_in(manifest[0]["identity"]), numbers)
        for i in range(len(metadata["estimators"])):
            if not np.isnan(arrays[f"truth/{i}"]).all():  # the latest call was given a truth
                arrays.pop(f"own/{i}", None)
        blocks.append(Contents(contents.with_ranges(metadata, ranges), arrays))
    if len({tuple(block.metadata["grid"]) for block in blocks}) > 1:
        raise ValueError(f"the folder {folder} has lost a file of truths; repeating the call to replicate restores it")
    begun = [block for block in blocks if block.fields_of(block.metadata["estimators"][0]).keys() & {"value", "tally"}]
    results = list(dict.fromkeys(name for block in begun for name in block.metadata["estimators"]))
    sizes = list(dict.fromkeys(n for block in blocks for n in block.sizes))
    laws = list(dict.fromkeys(block.metadata["law"] for block in blocks))
    return contents.from_blocks(blocks, results, sizes if len(sizes) > 1 else blocks[0].metadata["n"], laws)
