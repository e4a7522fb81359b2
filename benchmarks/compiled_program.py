"""Compile for an H100 that is not there, and read off what the program would launch."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh

# An H100 SXM by NVIDIA's data sheet, in the fields of XLA's GpuTargetConfigProto.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3_350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 1024,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 9 }",
}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z\-]+)\((.*?)\)(.*)")
_KERNELS = "fusion", "custom-call", "copy", "sort"


def h100s(count: int = 1) -> Mesh:
    jax.devices()  # Loads the plugin.
    fields = " ".join(f"{name}: {value}" for name, value in _H100.items())
    versions = "dnn_version_info { major: 9 } runtime_version { major: 13 }"
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" {versions}'
    found = topologies.get_topology_desc(platform="cuda", topology=f"1x1x{count}", target_config=target)
    return Mesh(found.devices, ("devices",))


class Cost(NamedTuple):
    """Kernels and bytes are pairs: what always runs, and one pass through each loop or branch that may.

    A kernel is charged all of its operands and results, though a gather reads only a part.
    """

    kernels: np.ndarray
    bytes_moved: np.ndarray
    working_memory: int
    output: int


def _size(shapes: str) -> int:
    arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * np.prod([int(n) for n in lengths.split(",") if n], dtype=int)
        for _, bits, lengths in arrays
    )


def launches(text: str) -> np.ndarray:
    """The kernels and the bytes of an optimised HLO module, each as a pair; see `Cost`."""
    bodies = dict(re.findall(r"^(ENTRY|%\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def walk(name: str) -> np.ndarray:
        steps = _INSTRUCTION.findall(bodies[name])
        sizes, total = {own: _size(shapes) for own, shapes, *_ in steps}, np.zeros((2, 2))
        for own, _, kind, operands, settings in steps:
            if kind in _KERNELS:
                total[:, 0] += 1, sizes[own] + sum(sizes[x] for x in re.findall(r"%[\w.\-]+", operands))
            elif kind in ("while", "conditional", "call"):
                called = [x for x in re.findall(r"%[\w.\-]+", settings) if x in bodies]
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', settings)
                if trips:
                    total += int(trips[1]) * walk(re.findall(r"body=(%[\w.\-]+)", settings)[0])
                elif kind == "call":
                    total += walk(called[0])
                else:
                    total[:, 1] += sum(map(walk, called)).sum(axis=1)
        return total

    return walk("ENTRY")


def compiled(function: Callable, arguments: tuple, mesh: Mesh) -> Any:
    there = jax.NamedSharding(mesh, jax.P())
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there), arguments)
    return jax.jit(function).lower(*like).compile()


def cost(function: Callable, arguments: tuple, mesh: Mesh) -> Cost:
    program = compiled(function, arguments, mesh)
    memory = program.memory_analysis()
    return Cost(*launches(program.as_text()), memory.temp_size_in_bytes, memory.output_size_in_bytes)
