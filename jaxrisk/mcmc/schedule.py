"""How long a sampler runs."""

from typing import Any, NamedTuple

from jaxrisk.core.inputs import as_count


class Schedule(NamedTuple):
    """`warmup` steps that are discarded, then `draws` kept states that lie `thin` steps apart."""

    warmup: int
    draws: int
    thin: int


def checked_schedule(warmup: Any, draws: Any, thin: Any) -> Schedule:
    return Schedule(as_count(warmup, "warmup", 0), as_count(draws, "draws", 4), as_count(thin, "thin"))
