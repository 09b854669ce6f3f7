"""Keep a process that compiles many sizes of problem from crashing."""

from pathlib import Path

import jax

_MAPPINGS, _MOST_MAPPINGS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def make_room_to_compile() -> None:
    """Drop JAX's compiled programs if Linux's limit on memory mappings is near.

    Each size of problem takes several hundred mappings, and XLA segfaults when they run out,
    after about a hundred sizes. Call this while tracing, so that a warm call pays nothing.
    """
    try:
        used, limit = _MAPPINGS.read_bytes().count(b"\n"), int(_MOST_MAPPINGS.read_text())
    except (OSError, ValueError):
        return
    if used > 0.8 * limit:
        jax.clear_caches()
