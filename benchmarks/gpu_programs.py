"""Compile a function for an H100 that need not be there, and read the program's shape."""

import os
import re
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")

import jax
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

# All that XLA's compiler needs to know: the figures of NVIDIA's H100 SXM with 80 GB.
H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 84_978_434_048,
    "memory_bandwidth": 3_352_320_000_000,
    "cuda_compute_capability": "{ major: 9 }",
}
BOOKKEEPING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


class Shape(NamedTuple):
    """``waits`` counts the loops and branches that the data steer, and so the host waits on.

    ``launches`` counts kernels and library calls, with one pass of each such loop.
    """

    launches: int
    waits: int


@cache
def _h100() -> SingleDeviceSharding:
    figures = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        f"dnn_version_info {{ major: 9 minor: 10 }} gpu_device_info {{ {figures} }}"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return SingleDeviceSharding(topology.devices[0])


def compile_batch(function: Callable[[Any], Any], item: Any, size: int) -> jax.stages.Compiled:
    """``function`` of a batch of ``size`` such items."""

    def stacked(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size, *leaf.shape), leaf.dtype, sharding=_h100())

    return jax.jit(function).lower(jax.tree.map(stacked, item)).compile()


def shape_of(hlo: str) -> Shape:
    """From the text of a compiled module."""
    computations: dict[str, list[str]] = {}
    for line in hlo.splitlines():
        if opening := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            instructions = computations["ENTRY" if opening[1] else opening[2]] = []
        elif re.match(r"  (ROOT )?%", line):
            instructions.append(line)

    def of_computation(name: str) -> Shape:
        shapes = [of_instruction(line) for line in computations[name]]
        return Shape(sum(s.launches for s in shapes), sum(s.waits for s in shapes))

    def of_instruction(line: str) -> Shape:
        opcode = re.search(r"[\]})] ([a-z][\w-]*)\(", line)[1]
        if opcode == "while":
            body = of_computation(re.search(r"body=%([\w.-]+)", line)[1])
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                return Shape(int(known[1]) * body.launches, body.waits)
            test = of_computation(re.search(r"condition=%([\w.-]+)", line)[1])
            return Shape(body.launches + test.launches, body.waits + 1)
        if opcode in ("conditional", "call"):
            names = re.findall(r"%([\w.-]+)", line.split(" = ", 1)[1])
            inner = [of_computation(name) for name in names if name in computations]
            waits = sum(s.waits for s in inner) + (opcode == "conditional")
            return Shape(max(s.launches for s in inner), waits)
        return Shape(launches=int(opcode not in BOOKKEEPING), waits=0)

    return of_computation("ENTRY")
