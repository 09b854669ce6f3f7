"""Many portfolios in one call."""

import math
from functools import partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax.extend.core.primitives import linear_solve_p
from jax.sharding import Mesh
from jax.typing import ArrayLike

from hmvp_jax.arrays import as_floats, check_shape
from hmvp_jax.covariance.base import Covariance
from hmvp_jax.covariance.dense import DenseCovariance
from hmvp_jax.errors import InputError
from hmvp_jax.portfolio.mandate import RANKS, Constraints, Mandate, build_mandate
from hmvp_jax.portfolio.result import SOLUTION, Portfolio
from hmvp_jax.portfolio.solve import solve_portfolio
from hmvp_jax.portfolio.tiling import map_in_tiles, map_on_mesh, mesh_for

# Input bytes per tile. On a CPU a tile's arrays should stay in cache; an accelerator wants width.
CPU_TILE_BYTES = 2**20
MOST_CPU_LANES = 96
ACCELERATOR_TILE_BYTES = 2**27


def min_variance_batch(
    covariances: Covariance | ArrayLike,
    *,
    mesh: Mesh | None = None,
    tile: int | None = None,
    expected_returns: ArrayLike | None = None,
    target_return: ArrayLike | None = None,
    risk_aversion: ArrayLike | None = None,
    **constraints: Unpack[Constraints],
) -> Portfolio:
    """``min_variance`` for a batch, or ``mean_variance`` if expected returns are given.

    Differentiable, and usable inside ``jit``. It never raises for a bad portfolio: check ``ok``.

    Args:
        covariances: A covariance built under ``jax.vmap``, or a (batch, assets, assets) array.
        mesh: Devices to share the batch among; it need not divide evenly. By default, the mesh
            that the inputs are on, or for plain arrays outside ``jit`` all local devices.
        tile: Portfolios solved at a time on each device. By default, chosen for the device.
        constraints: As for ``min_variance``. Each is shared, or has a leading batch axis.

    Example:
        >>> import jax, numpy as np, hmvp_jax as hmvp
        >>> hierarchy = hmvp.Hierarchy("sierpinski", level=1)
        >>> build = jax.vmap(hmvp.HierarchicalCovariance.from_entries, in_axes=(None, 0, 0))
        >>> covs = build(hierarchy, np.ones((100, 6)), np.full((100, 9), 0.1))
        >>> hmvp.min_variance_batch(covs).weights.shape
        (100, 6)
    """
    batch = as_batch(covariances)
    goal = {"target_return": target_return, "risk_aversion": risk_aversion}
    mandate = build_mandate(batch, expected_returns=expected_returns, **goal, **constraints)
    return solve_batch(batch, mandate, mesh, tile)


def solve_batch(
    covariance: Covariance, mandate: Mandate, mesh: Mesh | None = None, tile: int | None = None
) -> Portfolio:
    """Solve for whichever of the covariance and the mandate's fields have a batch axis."""
    if tile is not None and (not isinstance(tile, int) or tile < 1):
        raise InputError(f"`tile` must be a positive whole number, not {tile!r}.")
    varying: dict[str, Any] = {}
    shared: dict[str, Any] = {}
    (varying if len(covariance._shape) > 1 else shared)["covariance"] = covariance
    for name, value in mandate._asdict().items():
        (varying if value is not None and value.ndim > RANKS[name] else shared)[name] = value
    tile = tile or _tile_size(covariance, mandate)
    return _solve_tiles(varying, shared, mesh_for(varying, mesh), tile)


def _worth_keeping(primitive: Any, *_: Any, **parameters: Any) -> bool:
    """For the backward pass keep solutions, and factorise each tile again.

    Keeping the factors would take memory for the whole batch, and is slower by half.
    """
    return primitive is linear_solve_p or parameters.get("name") == SOLUTION


@partial(jax.jit, static_argnames=("mesh", "tile"))
def _solve_tiles(varying: Any, shared: Any, mesh: Any, tile: int) -> Portfolio:
    def on_device(varying: Any, shared: Any) -> Any:
        @partial(jax.checkpoint, policy=_worth_keeping, prevent_cse=False)
        def solve(own: dict[str, Any]) -> Any:
            fields = own | shared
            return solve_portfolio(fields.pop("covariance"), Mandate(**fields))

        return map_in_tiles(solve, varying, tile)

    return map_on_mesh(on_device, varying, shared, mesh)


def _tile_size(covariance: Covariance, mandate: Mandate) -> int:
    own_axes = slice(len(covariance._shape) - 1, None)
    numbers = sum(math.prod(leaf.shape[own_axes]) for leaf in jax.tree.leaves(covariance))
    each = numbers * covariance.dtype.itemsize
    if jax.default_backend() != "cpu":
        return max(ACCELERATOR_TILE_BYTES // each, 1)
    # With constraints a tile waits for its slowest portfolio, so a narrow one is faster.
    room = CPU_TILE_BYTES if mandate.only_budget else CPU_TILE_BYTES // 8
    return min(max(room // each, 1), MOST_CPU_LANES)


def as_batch(covariances: Covariance | ArrayLike) -> Covariance:
    if (
        isinstance(covariances, list | tuple)
        and covariances
        and isinstance(covariances[0], Covariance)
    ):
        covariances = jax.tree.map(lambda *leaves: jnp.stack(leaves), *covariances)
    if not isinstance(covariances, Covariance):
        (matrices,) = as_floats(covariances)
        size = matrices.shape[-1] if matrices.ndim else 1
        check_shape("covariances", matrices, (None, size, size), "(batch, assets, assets)")
        covariances = DenseCovariance(matrices)
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(covariances)}
    if len(covariances._shape) != 2 or len(sizes) > 1:
        raise InputError("Expected covariances with one batch axis, as `jax.vmap` builds them.")
    return covariances
