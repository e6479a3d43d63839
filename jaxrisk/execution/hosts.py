"""Doing something once for all the processes that run a study together."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_BLOCK_BYTES = 2**20


class Hosts:
    """The processes that own `devices`. The one with the first device leads, and alone touches files."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self._devices = devices
        self.several = len({device.process_index for device in devices}) > 1
        self.leads = devices[0].process_index == jax.process_index()

    def share(self, produce: Callable[[], bytes]) -> bytes:
        """The leader's `produce()`, on every process. If it raises, all raise."""
        if not self.several:
            return produce()
        data, failure = b"", None
        if self.leads:
            try:
                data = produce()
            except (ValueError, OSError) as error:
                data, failure = str(error).encode(), error
        size, failed = json.loads(self._send(json.dumps([len(data), failure is not None]).encode()).rstrip(b"\0"))
        data = b"".join(self._send(data[start : start + _BLOCK_BYTES]) for start in range(0, size, _BLOCK_BYTES))[:size]
        if failed:
            raise failure or ValueError(data.decode())
        return data

    def _send(self, data: bytes) -> bytes:
        mesh = Mesh(np.array(self._devices), ("devices",))
        block = np.frombuffer((data if self.leads else b"").ljust(_BLOCK_BYTES, b"\0"), np.uint8)[None]
        stacked = jax.make_array_from_callback(
            (mesh.size, _BLOCK_BYTES), NamedSharding(mesh, PartitionSpec("devices")), lambda _: block
        )
        return np.asarray(jax.jit(_first, out_shardings=NamedSharding(mesh, PartitionSpec()))(stacked)).tobytes()


def _first(stacked: jax.Array) -> jax.Array:
    return stacked[0]
