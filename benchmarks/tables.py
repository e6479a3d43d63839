"""The races' tables. Every ratio is worked out from the times as they are printed beside it."""

from typing import Any

import numpy as np

RACES = ["work", "jaxrisk", "+ compile", "peak", "floor", "peer", "its time", "+ compile", "warm", "once", "ahead"]
COSTS = ["work", "time", "+ compile", "compared with", "its time", "times as long"]


def _rounded(number: float, digits: int = 3) -> float:
    return float(f"{number:.{digits}g}")


def duration(seconds: float) -> str:
    seconds = _rounded(seconds)
    return f"{1e3 * seconds:.3g} ms" if seconds < 1 else f"{seconds:,g} s"


def times(ratio: float) -> str:
    return f"{_rounded(ratio, 2):,g}×"


def ahead(ours: tuple[float, float], theirs: tuple[float, float]) -> str:
    """From each side's (warm, compile) seconds: for how many runs of this work jaxrisk takes less time in all."""
    gain, debt = theirs[0] - ours[0], ours[1] - theirs[1]
    if gain >= 0 and debt <= 0:
        return "always"
    if gain <= 0 and debt >= 0:
        return "never"
    return f"{'from' if gain > 0 else 'up to'} {times(debt / gain)}"


def _warm_and_compile(runner: dict[str, Any]) -> tuple[float, float]:
    return _rounded(np.median(runner["times"])), round(runner["compile"], 2 if runner["compile"] < 1 else 1)


def _shown_peers(result: dict[str, Any]) -> list[str]:
    rivals = {name: peer for name, peer in result["peers"].items() if peer["role"] not in ("floor", "own")}
    fastest = [min(rivals, key=lambda name: np.median(rivals[name]["times"]))] if rivals else []
    return list(dict.fromkeys([*result["shown"], *fastest]))


def race_rows(name: str, result: dict[str, Any]) -> list[list[str]]:
    """One for each peer that the race names, and one for its fastest."""
    ours, peers = _warm_and_compile(result["jaxrisk"]), result["peers"]
    floor = next((duration(np.median(peer["times"])) for peer in peers.values() if peer["role"] == "floor"), "")
    name += f" ({result['amount']:,.0f})" if result["amount"] != 1 else ""
    lead, rows = [name, f"**{duration(ours[0])}**", f"{ours[1]} s", f"{result['peak']:.0f} MB", floor], []
    for peer in _shown_peers(result):
        theirs = _warm_and_compile(peers[peer])
        ratios = [times(theirs[0] / ours[0]), times(sum(theirs) / sum(ours)), ahead(ours, theirs)]
        rows.append([*([""] * len(lead) if rows else lead), peer, duration(theirs[0]), f"{theirs[1]} s", *ratios])
    return rows


def cost_rows(name: str, result: dict[str, Any]) -> list[list[str]]:
    """Where jaxrisk is compared with itself."""
    warm, compiling = _warm_and_compile(result["jaxrisk"])
    others = {peer: _warm_and_compile(found)[0] for peer, found in result["peers"].items() if found["role"] == "own"}
    return [
        [name, duration(warm), f"{compiling} s", peer, duration(other), times(warm / other)]
        for peer, other in others.items()
    ]


def of_races(results: dict[str, Any]) -> dict[str, tuple[list[str], list[list[str]]]]:
    """Each section's header and rows."""
    return {
        section: (header, [row for name, result in results.items() for row in rows(name, result)])
        for section, header, rows in (("races", RACES, race_rows), ("costs", COSTS, cost_rows))
    }
