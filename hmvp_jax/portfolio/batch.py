"""Many portfolios in one call."""

import math
from functools import partial
from typing import Any

import jax
from jax.sharding import Mesh

from hmvp_jax.arrays import KEPT
from hmvp_jax.compat import is_linear_solve
from hmvp_jax.covariance.factor import FactorModel
from hmvp_jax.covariance.hierarchical import Hierarchical
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.covariance.sparse import Sparse
from hmvp_jax.portfolio.mandate import RANKS, Mandate
from hmvp_jax.portfolio.result import Solution
from hmvp_jax.portfolio.solve import solve_portfolio
from hmvp_jax.portfolio.spreading import cores_for, map_on_cores, map_on_mesh, mesh_for
from hmvp_jax.portfolio.tiling import batch_size, map_in_tiles, map_span

# Input bytes per tile. On a CPU a tile's arrays should stay in cache; an accelerator wants width.
CPU_TILE_BYTES = 2**20
MOST_CPU_LANES = 96
ACCELERATOR_TILE_BYTES = 2**27
LEAST_TILES_PER_CORE = 4


def solve_batch(
    covariance: Covariance, mandate: Mandate, mesh: Mesh | None = None, tile: int | None = None
) -> Solution:
    """Solve for whichever of the covariance and the mandate's fields have a batch axis."""
    varying: dict[str, Any] = {}
    shared: dict[str, Any] = {}
    (varying if len(covariance.shape) > 1 else shared)["covariance"] = covariance
    for name, value in mandate._asdict().items():
        (varying if value is not None and value.ndim > RANKS[name] else shared)[name] = value
    tile, devices = tile or _tile_size(covariance, mandate), mesh_for(varying, mesh)
    size = batch_size(varying)
    cores = min(cores_for((varying, shared)), size // (LEAST_TILES_PER_CORE * tile))
    # Two batched LAPACK calls at once can deadlock, and one uses the cores by itself.
    batches_lapack = tile > 1 and not (
        isinstance(covariance, Hierarchical) and mandate.has_closed_form
    )
    if devices is not None or cores < 2 or batches_lapack:
        return _solve_tiles(varying, shared, devices, tile, unroll=1 + mandate.has_closed_form)
    return map_on_cores(partial(_solve_span, jax.device_put(varying), shared, tile), size, cores)


def _is_kept(primitive: Any, *_: Any, **parameters: Any) -> bool:
    """For the backward pass keep solutions, and factorise each tile again.

    Keeping the factorisations would take memory for the whole batch, and is slower by half.
    """
    return is_linear_solve(primitive) or parameters.get("name") == KEPT


def _solve(shared: dict[str, Any], own: dict[str, Any]) -> Solution:
    fields = own | shared
    return solve_portfolio(fields.pop("covariance"), Mandate(**fields))


# Two portfolios in a loop's body overlap on two cores, where compiling both is cheap enough.
@partial(jax.jit, static_argnames=("mesh", "tile", "unroll"))
def _solve_tiles(varying: Any, shared: Any, mesh: Any, tile: int, unroll: int) -> Solution:
    def on_device(varying: Any, shared: Any) -> Any:
        solve = jax.checkpoint(partial(_solve, shared), policy=_is_kept, prevent_cse=False)
        return map_in_tiles(solve, varying, tile, unroll)

    return map_on_mesh(on_device, varying, shared, mesh)


@partial(jax.jit, static_argnames=("tile", "length"))
def _solve_span(varying: Any, shared: Any, tile: int, first: int, length: int) -> Solution:
    return map_span(partial(_solve, shared), varying, tile, first, length)


def _tile_size(covariance: Covariance, mandate: Mandate) -> int:
    own_axes = slice(len(covariance.shape) - 1, None)
    numbers = sum(math.prod(leaf.shape[own_axes]) for leaf in jax.tree.leaves(covariance))
    each = numbers * covariance.dtype.itemsize
    if jax.default_backend() != "cpu":
        return max(ACCELERATOR_TILE_BYTES // each, 1)
    while isinstance(covariance, FactorModel):
        covariance = covariance.residual
    if isinstance(covariance, Sparse):  # Its loops take the portfolios in turn anyway.
        return 1
    # With constraints a tile waits for its slowest portfolio, so a narrow one is faster.
    room = CPU_TILE_BYTES if mandate.has_closed_form else CPU_TILE_BYTES // 8
    return min(max(room // each, 1), MOST_CPU_LANES)
