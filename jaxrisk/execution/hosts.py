"""Doing something once for all the processes that run a study together."""

import json
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_BLOCK_BYTES = 2**20


class Hosts:
    """The processes that own `devices`. The one with the first device leads, and alone touches files."""

    def __init__(self, devices: Sequence[jax.Device]) -> None:
        self._devices = devices
        self.several = len({device.process_index for device in devices}) > 1
        self.leads = devices[0].process_index == jax.process_index()

    def share(self, produce: Callable[[], bytes]) -> bytes:
        """The leader's `produce()`, on every process. If it raises, all raise."""
        if not self.several:
            return produce()
        data = b""
        failure = None
        if self.leads:
            try:
                data = produce()
            except (ValueError, OSError) as error:
                data = str(error).encode()
                failure = error
        # A header goes first, so that every process knows how many blocks follow.
        header = json.dumps([len(data), failure is not None]).encode()
        size, failed = json.loads(self._broadcast(header).rstrip(b"\0"))
        blocks = [self._broadcast(data[start : start + _BLOCK_BYTES]) for start in range(0, size, _BLOCK_BYTES)]
        data = b"".join(blocks)[:size]
        if failed:
            raise failure or ValueError(data.decode())
        return data

    def _broadcast(self, data: bytes) -> bytes:
        """Broadcast the leader's `data`, padded with zeros to one block.

        Each device holds one row of an array, and the first row, which is the leader's, is replicated on all.
        """
        mesh = Mesh(np.array(self._devices), ("devices",))
        payload = data if self.leads else b""
        block = np.frombuffer(payload.ljust(_BLOCK_BYTES, b"\0"), np.uint8)[None]
        by_rows = NamedSharding(mesh, PartitionSpec("devices"))
        stacked = jax.make_array_from_callback((mesh.size, _BLOCK_BYTES), by_rows, lambda _: block)
        replicated = NamedSharding(mesh, PartitionSpec())
        return np.asarray(jax.jit(_first, out_shardings=replicated)(stacked)).tobytes()


def _first(stacked: jax.Array) -> jax.Array:
    return stacked[0]
