"""Linear limits on the weights, and group limits as their commonest case."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from hmvp_jax.errors import InputError, listing
from hmvp_jax.labels import check_unique


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class LinearConstraints:
    """``lower <= matrix @ weights <= upper``, row by row. Equal limits make an equality.

    Each row costs one more right-hand side per step, so this suits tens of rows.

    Args:
        matrix: (rows, assets), or (assets,) for one row.
        lower, upper: A number, or one per row.
        names: What error messages call the rows.
    """

    matrix: Any
    lower: Any = -math.inf
    upper: Any = math.inf
    names: tuple[str, ...] | None = field(default=None, metadata={"static": True})


def group_limits(groups: Any, lower: Any = -math.inf, upper: Any = math.inf) -> LinearConstraints:
    """Limits on the total weight of each group, such as a sector.

    Args:
        groups: Each asset's group: a sequence in asset order, or a dict or Series by asset.
        lower, upper: One limit for all groups, or a dict or Series of limits by group.

    Returns:
        A row per group, in order of first appearance.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> sectors = hmvp.group_limits(["tech", "tech", "energy"], upper={"tech": 0.5})
        >>> weights = hmvp.min_variance(np.eye(3), linear=sectors).weights
        >>> print(np.round(weights, 2))
        [0.25 0.25 0.5 ]
    """
    labelled = hasattr(groups, "items")
    members = [group for _, group in groups.items()] if labelled else np.asarray(groups).tolist()
    names = list(dict.fromkeys(members))
    matrix: Any = np.array([[member == name for member in members] for name in names], float)
    if labelled:
        check_unique("`groups`", assets := list(groups.keys()))
        matrix = dict(zip(assets, matrix.T, strict=True))
    return LinearConstraints(
        matrix,
        _by_group(lower, names, -math.inf),
        _by_group(upper, names, math.inf),
        tuple(f"group {name}" for name in names),
    )


def _by_group(limits: Any, names: list[Hashable], default: float) -> Any:
    if not hasattr(limits, "items"):
        return limits
    given: Mapping[Hashable, float] = dict(limits.items())
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"No asset is in group {listing(unknown)}. Groups: {listing(names)}.")
    return [given.get(name, default) for name in names]
