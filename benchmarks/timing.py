"""Time solvers against each other on a noisy machine, and check that they agree."""

import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Entrant(NamedTuple):
    """``run`` solves the first ``count`` portfolios of a case. Slow peers get fewer."""

    run: Callable[[], Any]
    count: int = 1
    compile_seconds: float | None = None
    megabytes: float | None = None


def compiled(function: Callable[..., Any], *arguments: Any, count: int = 1) -> Entrant:
    """With the time to trace and compile, and the size of its inputs, outputs and scratch."""
    jax.clear_caches()
    began = time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    seconds, memory = time.perf_counter() - began, program.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return Entrant(lambda: program(*arguments), count, seconds, size / 1e6)


def race(entrants: dict[str, Entrant], rounds: int = 15) -> dict[str, float]:
    """Median warm seconds per portfolio. Entrants take turns, so noise falls on all alike."""
    times = {name: [] for name in entrants}
    for _ in range(rounds):
        for name, entrant in entrants.items():
            for _ in range(2):  # The first call wakes threads and caches that another left cold.
                began = time.perf_counter()
                jax.block_until_ready(entrant.run())
            times[name].append((time.perf_counter() - began) / entrant.count)
    return {name: float(np.median(seconds)) for name, seconds in times.items()}


def check_agreement(entrants: dict[str, Entrant], tolerance: float) -> None:
    """Every entrant's results against the first's, on the portfolios that both solved."""
    results = {name: jax.tree.leaves(entrant.run()) for name, entrant in entrants.items()}
    reference = next(iter(results.values()))
    for name, leaves in results.items():
        for expected, actual in zip(reference, leaves, strict=True):
            expected, actual = np.atleast_2d(expected, actual)
            shared = min(len(expected), len(actual))
            error = np.abs(actual[:shared] - expected[:shared]).max() / np.abs(expected).max()
            assert error < tolerance, f"{name} differs by {error:.1e}"


def in_new_process(setup: str, statement: str) -> tuple[float, float]:
    """Seconds for ``statement``, compilation included, and the process's peak megabytes."""
    code = f"""
import time, jax, numpy as np, hmvp_jax as hmvp
jax.config.update("jax_enable_x64", True)
{setup}
began = time.perf_counter()
jax.block_until_ready({statement})
print(time.perf_counter() - began, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    seconds, kilobytes = output.stdout.split()[-2:]
    return float(seconds), int(kilobytes) / 1000
