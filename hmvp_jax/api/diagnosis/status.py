"""Turn the status of a concrete solve into an error that names its cause."""

import jax
import numpy as np
from jax import Array

from hmvp_jax.api.diagnosis.indefinite import not_positive_definite
from hmvp_jax.api.diagnosis.infeasible import why_infeasible, why_vanishing
from hmvp_jax.backend.compat import at_once, is_concrete
from hmvp_jax.checks import warn
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.errors import InfeasibleError, InputError, NotConvergedError, listing, name_assets
from hmvp_jax.frames.axes import Names
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.solution import Status


def raise_for_status(status: Array, covariance: Covariance, mandate: Mandate, names: Names) -> None:
    match outcome := Status(np.asarray(status).item()):
        case Status.ILL_CONDITIONED:
            warn(outcome.message)
        case Status.NOT_POSITIVE_DEFINITE:
            raise not_positive_definite(covariance, names)
        case Status.INFEASIBLE if mandate.risk_budgets is not None:
            raise InfeasibleError("No asset has both a risk budget and a usable history.")
        case Status.NOT_CONVERGED if mandate.has_few_names:
            raise NotConvergedError(
                "The search found no choice of assets that meets all the constraints, though one "
                "may exist. Raise `max_assets`, lower `min_position`, or relax another limit."
            )
        case Status.INFEASIBLE | Status.NOT_CONVERGED:
            with at_once():
                cause = why_vanishing(covariance, mandate)
                if cause or outcome == Status.INFEASIBLE:
                    raise InfeasibleError(cause or why_infeasible(covariance, mandate, names))
            raise NotConvergedError(outcome.message)
        case Status.INVALID_INPUT:
            check_ranges(mandate, names)
            raise InputError(outcome.message)


def check_ranges(mandate: Mandate, names: Names) -> None:
    """Raise for a known number that is out of range, where no solve's status would show it."""
    if is_concrete(mandate) and (cause := _why_invalid(mandate, names)):
        raise InputError(cause)


def _why_invalid(mandate: Mandate, names: Names) -> str | None:
    for name, flaw, broken in jax.device_get(mandate).flaws():
        if not broken.any():
            continue
        if name.startswith("row"):
            rows = np.flatnonzero(broken.reshape(len(broken), -1).any(axis=1))
            called = np.array(names.rows)[mandate.own_rows if name == "rows" else slice(None)]
            return f"`linear` is {flaw} for {listing(called[rows])}."
        name = "budgets" if name == "risk_budgets" else name
        if broken.size > 1:
            return f"`{name}` is {flaw} for {name_assets(np.flatnonzero(broken), names.assets)}."
        return f"`{name}` is {flaw}."
    return None
