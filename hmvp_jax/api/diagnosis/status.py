"""Turn the status of a concrete solve into an error that names its cause."""

import numpy as np
from jax import Array

from hmvp_jax.api.diagnosis.indefinite import not_positive_definite
from hmvp_jax.api.diagnosis.infeasible import why_infeasible
from hmvp_jax.backend.compat import at_once, is_concrete
from hmvp_jax.checks import warn
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.errors import InfeasibleError, InputError, NotConvergedError, listing, name_assets
from hmvp_jax.frames.axes import Names
from hmvp_jax.portfolio.mandate import RANKS, Mandate
from hmvp_jax.portfolio.solution import Status

_UNUSED_IF_EXCLUDED = "lower", "upper", "expected_returns", "benchmark"
_MAXIMA = "max_gross", "max_turnover", "max_cash"
_NOT_NEGATIVE = "proportional_cost", "quadratic_cost", "smoothing", *_MAXIMA
_OPEN_ENDS = dict.fromkeys(("upper", "row_upper", *_MAXIMA), np.inf)
_OPEN_ENDS |= dict.fromkeys(("lower", "row_lower"), -np.inf)


def raise_for_status(status: Array, covariance: Covariance, mandate: Mandate, names: Names) -> None:
    match outcome := Status(np.asarray(status).item()):
        case Status.ILL_CONDITIONED:
            warn(outcome.message)
        case Status.NOT_POSITIVE_DEFINITE:
            raise not_positive_definite(covariance, names)
        case Status.INFEASIBLE:
            with at_once():
                raise InfeasibleError(why_infeasible(covariance, mandate, names))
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
        open_end = _OPEN_ENDS.get(name, 0)
        flaws = {"NaN or infinite": ~np.isfinite(value) & (value != open_end)}
        flaws["negative"] = (value < 0) & (name in _NOT_NEGATIVE)
        flaws["not positive"] = (value <= 0) & (name in ("risk_aversion", "max_volatility"))
        for flaw, broken in flaws.items():
            if name.startswith("row") and broken.any():
                rows = np.flatnonzero(broken.reshape(len(broken), -1).any(axis=1))
                return (
                    f"`linear` is {flaw} for {listing(names.rows[row] for row in rows.tolist())}."
                )
            if RANKS[name] and value.size > 1:
                if name in _UNUSED_IF_EXCLUDED and "excluded" in given:
                    broken &= ~given["excluded"]
                if broken.any():
                    assets = name_assets(np.flatnonzero(broken), names.assets)
                    return f"`{name}` is {flaw} for {assets}."
            elif broken.any():
                return f"`{name}` is {flaw}."
    return None
