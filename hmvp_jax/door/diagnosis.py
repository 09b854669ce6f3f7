"""Turn the status of a concrete solve into an error that names its cause."""

import numpy as np
from jax import Array

from hmvp_jax.compat import at_once, is_concrete
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.door.checks import warn
from hmvp_jax.door.explanations import not_positive_definite
from hmvp_jax.door.labels import Names
from hmvp_jax.errors import InfeasibleError, InputError, NotConvergedError, listing, name_assets
from hmvp_jax.portfolio.mandate import RANKS, Mandate
from hmvp_jax.portfolio.program import Program, standard_form
from hmvp_jax.portfolio.reach import reachable_returns
from hmvp_jax.portfolio.result import Status


def raise_for_status(status: Array, covariance: Covariance, mandate: Mandate, names: Names) -> None:
    match outcome := Status(np.asarray(status).item()):
        case Status.ILL_CONDITIONED:
            warn(outcome.message)
        case Status.NOT_POSITIVE_DEFINITE:
            raise not_positive_definite(covariance, names)
        case Status.INFEASIBLE:
            with at_once():
                raise InfeasibleError(_why_infeasible(covariance, mandate, names))
        case Status.NOT_CONVERGED:
            raise NotConvergedError(outcome.message)
        case Status.INVALID_INPUT:
            check_ranges(mandate, names)
            raise InputError(outcome.message)


def check_ranges(mandate: Mandate, names: Names) -> None:
    """Raise for a known number that is out of range, where no solve's status would show it."""
    if is_concrete(mandate) and (cause := _why_invalid(mandate, names)):
        raise InputError(cause)


def _why_invalid(mandate: Mandate, names: Names) -> str | None:
    given = {name: np.asarray(v) for name, v in mandate._asdict().items() if v is not None}
    for name, value in given.items():
        open_end = -np.inf if name.endswith("lower") else np.inf if name.endswith("upper") else 0
        flaws = {"NaN or infinite": ~np.isfinite(value) & (value != open_end)}
        flaws["negative"] = (value < 0) & name.endswith("_cost")
        flaws["not positive"] = (value <= 0) & (name == "risk_aversion")
        for flaw, broken in flaws.items():
            if name.startswith("row") and broken.any():
                rows = np.flatnonzero(broken.reshape(len(broken), -1).any(axis=1))
                return (
                    f"`linear` is {flaw} for {listing(names.rows[row] for row in rows.tolist())}."
                )
            if RANKS[name] and value.size > 1:
                if name in ("lower", "upper", "expected_returns") and "excluded" in given:
                    broken &= ~given["excluded"]
                if broken.any():
                    assets = name_assets(np.flatnonzero(broken), names.assets)
                    return f"`{name}` is {flaw} for {assets}."
            elif broken.any():
                return f"`{name}` is {flaw}."
    return None


def _why_infeasible(covariance: Covariance, mandate: Mandate, names: Names) -> str:
    program = standard_form(covariance, mandate)
    left_out = np.flatnonzero(~program.held)
    if len(needed := np.flatnonzero((program.lower > program.upper) & ~program.held)):
        return (
            f"The bounds require a position in {_left_out(needed, names)}. "
            "Allow a weight of 0 there, or estimate from a history that can be used."
        )
    remark = f" Weight 0 is fixed for {_left_out(left_out, names)}." if len(left_out) else ""
    return _conflict(program, mandate, names) + remark


def _left_out(assets: np.ndarray, names: Names) -> str:
    by_reason: dict[str, list[int]] = {}
    for asset in assets.tolist():
        by_reason.setdefault(names.reasons.get(asset, "no usable history"), []).append(asset)
    return "; ".join(
        f"{name_assets(some, names.assets)}, left out for {reason}"
        for reason, some in by_reason.items()
    )


def _conflict(p: Program, mandate: Mandate, names: Names) -> str:
    budget = float(mandate.budget)
    if len(crossed := np.flatnonzero(p.lower > p.upper)):
        return f"The lower bound is above the upper for {name_assets(crossed, names.assets)}."
    slack = p.tolerance * abs(budget) / 2
    if (total := float(p.lower.sum())) > budget + slack:
        return f"The lower bounds sum to {total:.12g}, above the budget of {budget:g}. Lower them."
    if (total := float(p.upper.sum())) < budget - slack:
        return f"The upper bounds sum to {total:.12g}, below the budget of {budget:g}. Raise them."
    for row, name in enumerate(names.rows, 1):
        if cause := _unreachable_row(p, row, name):
            return cause
    if mandate.target_return is not None:
        least, most = map(float, reachable_returns(p.covariance, mandate))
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
