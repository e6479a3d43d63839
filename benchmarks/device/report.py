"""The verdict and the table, from the figures of the device and of the host."""

from typing import TypedDict

import numpy as np

from benchmarks.tables import duration, times

_HEADER = ["work", "device", "first call", "jit(vmap)", "gain", "host", "first call", "gain", "difference"]


class Timings(TypedDict):
    first: float
    warm: float


class Figures(TypedDict, total=False):
    title: str
    jaxrisk: Timings
    plain: Timings
    tolerance: float
    difference: float
    error: str


class Side(TypedDict):
    changed_draws: list[str]
    works: dict[str, Figures]


def failures(device: Side, host: Side, precision: str) -> list[str]:
    found = []
    for where, side in (("device", device), ("host", host)):
        found += [f"The {where}'s {law} draws are not the released ones." for law in side["changed_draws"]]
        errors = {name: work["error"] for name, work in side["works"].items() if "error" in work}
        found += [f"{name} failed on the {where}:\n{error}" for name, error in errors.items()]
    for name, work in device["works"].items():
        allowed = work.get("tolerance", np.inf) * np.finfo(precision).eps ** 0.5
        if work.get("difference", 0) > allowed:
            found.append(f"{name} differs from the host's by {work['difference']:.1e}; {allowed:.1e} is allowed.")
    return found


def _row(device: Figures, host: Figures) -> list[str]:
    ours, theirs = device["jaxrisk"], host["jaxrisk"]
    plain = ["", ""]
    if "plain" in device:
        plain = [duration(device["plain"]["warm"]), times(device["plain"]["warm"] / ours["warm"])]
    on_device = [f"**{duration(ours['warm'])}**", duration(ours["first"])]
    on_host = [duration(theirs["warm"]), duration(theirs["first"]), times(theirs["warm"] / ours["warm"])]
    return [device["title"], *on_device, *plain, *on_host, f"{device['difference']:.0e}".replace("0e+00", "0")]


def table(device: Side, host: Side) -> tuple[list[str], list[list[str]]]:
    pairs = zip(device["works"].values(), host["works"].values(), strict=True)
    return _HEADER, [_row(ours, theirs) for ours, theirs in pairs if "error" not in ours | theirs]
