"""Turn the status of a concrete solve into an error that names its cause."""

import warnings
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.covariance.base import Covariance, not_positive_definite
from hmvp_jax.errors import (
    HmvpWarning,
    InfeasibleError,
    InputError,
    NotConvergedError,
    name_assets,
)
from hmvp_jax.portfolio.linear import LinearConstraints
from hmvp_jax.portfolio.mandate import RANKS, Mandate
from hmvp_jax.portfolio.program import Program, standard_form
from hmvp_jax.portfolio.reach import reachable_returns
from hmvp_jax.portfolio.result import Status


def raise_for_status(
    status: Array, covariance: Covariance, mandate: Mandate, linear: Sequence[LinearConstraints]
) -> None:
    match outcome := Status(int(status)):
        case Status.ILL_CONDITIONED:
            warnings.warn(outcome.message, HmvpWarning, stacklevel=4)
        case Status.NOT_POSITIVE_DEFINITE:
            raise not_positive_definite(covariance)
        case Status.INFEASIBLE:
            raise InfeasibleError(_why_infeasible(covariance, mandate, _row_names(linear)))
        case Status.NOT_CONVERGED:
            raise NotConvergedError(outcome.message)
        case Status.INVALID_INPUT:
            raise InputError(_why_invalid(covariance, mandate))


def _why_invalid(covariance: Covariance, mandate: Mandate) -> str:
    for name, value in mandate._asdict().items():
        if value is None:
            continue
        open_end = -np.inf if name.endswith("lower") else np.inf if name.endswith("upper") else 0
        broken = np.asarray(~jnp.isfinite(value) & (value != open_end))
        if broken.any():
            per_asset = RANKS[name] == 1 and not name.startswith("row")
            assets = name_assets(np.flatnonzero(broken), covariance.labels) if per_asset else ""
            argument = "linear" if name.startswith("row") else name
            return f"`{argument}` is NaN or infinite{assets and ' for ' + assets}."
    return Status.INVALID_INPUT.message


def _row_names(linear: Sequence[LinearConstraints]) -> list[str]:
    """The callers' names for the rows, as far as every part gives them."""
    names: list[str] = []
    for part in linear:
        if part.names is None:
            break
        names += part.names
    return names


def _why_infeasible(covariance: Covariance, mandate: Mandate, row_names: list[str]) -> str:
    p, budget = standard_form(covariance, mandate), float(mandate.budget)
    if len(crossed := np.flatnonzero(p.lower > p.upper)):
        return f"The lower bound is above the upper for {name_assets(crossed, covariance.labels)}."
    slack = p.tolerance * abs(budget) / 2
    if (total := float(p.lower.sum())) > budget + slack:
        return f"The lower bounds sum to {total:.12g}, above the budget of {budget:g}. Lower them."
    if (total := float(p.upper.sum())) < budget - slack:
        return f"The upper bounds sum to {total:.12g}, below the budget of {budget:g}. Raise them."
    for row in range(0 if mandate.rows is None else len(mandate.rows)):
        name = row_names[row] if row < len(row_names) else f"linear constraint {row}"
        if cause := _unreachable_row(p, row + 1, name):
            return cause
    if mandate.target_return is not None:
        least, most = map(float, reachable_returns(covariance, mandate))
        if least <= most:
            return (
                f"The target return {float(mandate.target_return):.6g} is out of reach. "
                f"The constraints allow returns from {least:.6g} to {most:.6g}."
            )
    return Status.INFEASIBLE.message


def _unreachable_row(p: Program, row: int, name: str) -> str | None:
    norm = float(p.row_norms[row])
    used = np.flatnonzero(p.rows[row])
    ends = np.asarray(p.rows[row] * norm)[used] * np.stack([p.lower, p.upper])[:, used]
    least, most = ends.min(axis=0).sum(), ends.max(axis=0).sum()
    lower, upper = float(p.row_lower[row]) * norm, float(p.row_upper[row]) * norm
    if max(least, lower) <= min(most, upper):
        return None
    return (
        f"The limits on {name}, {lower:.6g} to {upper:.6g}, cannot be met: "
        f"the bounds on its assets allow {least:.6g} to {most:.6g}."
    )
