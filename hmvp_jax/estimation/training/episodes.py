"""Cut a history into episodes to learn from: an estimation window, then a holding period."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hmvp_jax.errors import InputError
from hmvp_jax.estimation.placement.by_residuals import place_residuals
from hmvp_jax.graphs.hierarchy import Hierarchy, Indices

# Placing assets takes most of the time, and windows that overlap more add little.
MOST_TRAINING, MOST_VALIDATION = 128, 48


class Episodes(NamedTuple):
    """Each episode's window, and before it the previous rebalance's if turnover counts."""

    ends: Indices  # (episodes, 1 or 2): the period after each window's last.
    nodes: Indices | None  # (episodes, 1 or 2, assets): any placement annealed for that window.


def split_in_time(
    periods: int, first: int, horizon: int, validation: float
) -> tuple[Indices, Indices]:
    """Where the training and the validation holding periods start. The two never overlap."""
    if periods < first + 2 * horizon:
        raise InputError(
            f"Training needs {first + 2 * horizon} periods or more, but there are {periods}. "
            "Shorten the window or the horizon."
        )
    held_out = np.clip(round(validation * (periods - first)), horizon, periods - first - horizon)
    boundary = periods - held_out

    def spread(start: int, stop: int, most: int) -> Indices:
        return np.unique(np.linspace(start, stop - horizon, most).astype(int))

    return spread(first, boundary, MOST_TRAINING), spread(boundary, periods, MOST_VALIDATION)


def place_episodes(
    returns: NDArray[Any], ends: Indices, window: int, hierarchy: Hierarchy
) -> Episodes:
    nodes = {
        end: place_residuals(returns[end - window : end], hierarchy.family).nodes
        for end in np.unique(ends)
    }
    return Episodes(ends, np.array([[nodes[end] for end in row] for row in ends]))
