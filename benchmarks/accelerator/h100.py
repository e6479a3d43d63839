"""Compiling for an NVIDIA H100 with neither the card nor its driver. It needs the extra `cuda-compile`."""

import functools
import re
import tempfile
from pathlib import Path

import jax
from jax.experimental import topologies
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

CARD_BYTES = 84_942_979_072
USABLE_BYTES = CARD_BYTES * 3 // 4  # the share that JAX's allocator takes by default

# The SXM card's data, as XLA lists them in xla/backends/gpu/target_config/specs/h100_sxm.txtpb.
_CARD = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": CARD_BYTES,
    "memory_bandwidth": 3_352_320_000_000,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 feature_extension: ACCELERATED_FEATURES }",
} | dict.fromkeys(("driver_version", "runtime_version", "compile_time_toolkit_version"), '"13.0.0"')


@functools.cache
def _card() -> jax.Device:
    facts = " ".join(f"{name}: {value}" for name, value in _CARD.items())
    config = f'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" gpu_device_info {{ {facts} }}'
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]


def graphs_in(thunks: str, metadata: str) -> dict[str, int]:
    """For each instruction that is inside a CUDA graph, that graph's number; from XLA's listing of what it will run."""
    names = {int(number): name for name, number in re.findall(r'annotation: "(.*)"\s+thunk_id: (\d+)', metadata)}
    graphs, count, depth = {}, 0, None
    for indent, number, kind in re.findall(r"^( *)(\d+): k(\w+)", thunks, re.MULTILINE):
        if depth is not None and len(indent) > depth:
            graphs[names.get(int(number), "")] = count
        else:
            count, depth = count + 1, len(indent) if kind == "CommandBuffer" else None
    return graphs


def compiled(program: ClosedJaxpr, options: dict[str, object]) -> tuple[jax.stages.Compiled, dict[str, int]]:
    """The program, and its `graphs_in`. It has none if this XLA does not list them."""
    place = jax.sharding.SingleDeviceSharding(_card())
    arguments = [
        jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=place)
        for aval in program.in_avals
    ]
    lowered = jax.jit(jaxpr_as_fun(program)).lower(*arguments)
    with tempfile.TemporaryDirectory() as folder:
        result = lowered.compile(options | {"xla_dump_to": folder, "xla_gpu_autotune_level": 0})  # tuning runs kernels
        thunks, metadata = (
            "".join(file.read_text() for file in Path(folder).glob(f"*.{name}.txt"))
            for name in ("thunk_sequence_after_thunk_passes", "thunk_metadata")
        )
    return result, graphs_in(thunks, metadata)
