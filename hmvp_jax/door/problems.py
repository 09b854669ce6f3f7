"""A call's arguments once they are through the door, and the way back for its result."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from hmvp_jax.compat import is_concrete
from hmvp_jax.covariance.interface import Covariance
from hmvp_jax.door.covariances import as_covariance, excluded_from
from hmvp_jax.door.diagnosis import raise_for_status
from hmvp_jax.door.labelled import Labelled, check_single
from hmvp_jax.door.labels import Names
from hmvp_jax.door.mandates import as_mandate
from hmvp_jax.door.results import Portfolio
from hmvp_jax.door.units import check_caps, check_means
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.solve import solve_portfolio


class Problem(NamedTuple):
    covariance: Covariance
    mandate: Mandate
    names: Names

    def solve(self) -> Portfolio:
        """The portfolio. A failure is raised if it is known by now, and else is in its status."""
        solution = solve_portfolio(self.covariance, self.mandate)
        if is_concrete((solution, self.covariance, self.mandate)):
            raise_for_status(solution.status, *self)
        return Portfolio(*solution, names=self.names)


def as_problem(covariance: Any, arguments: Mapping[str, Any]) -> Problem:
    """For one covariance."""
    check_single(single := as_covariance(covariance))
    return problem_of(single, arguments)


def problem_of(covariance: Labelled, arguments: Mapping[str, Any]) -> Problem:
    mandate, names = as_mandate(arguments, covariance.names, covariance.shape, covariance.dtype)
    check_caps(mandate)
    check_means(covariance, mandate)
    return Problem(covariance, mandate._replace(excluded=excluded_from(covariance)), names)
