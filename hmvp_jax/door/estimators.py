"""The public estimator, and its training."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from hmvp_jax.compat import at_once, is_concrete
from hmvp_jax.door.checks import check_kind, check_shape, positive_number, warn, whole_number
from hmvp_jax.door.covariances import FactorCovariance, published
from hmvp_jax.door.diagnosis import check_ranges
from hmvp_jax.door.history import History, as_history
from hmvp_jax.door.labels import Axes, Names
from hmvp_jax.door.mandates import as_mandate
from hmvp_jax.door.results import Placement
from hmvp_jax.door.tables import Table
from hmvp_jax.door.units import check_caps, doubt_about_returns
from hmvp_jax.errors import InputError, name_assets
from hmvp_jax.estimation.estimate import estimate, place_residuals
from hmvp_jax.estimation.fitting import HierarchyFit
from hmvp_jax.estimation.learning import Training, TrainingStep, train
from hmvp_jax.estimation.screening import MIN_PERIODS, REASONS, exclusions, identical_pairs
from hmvp_jax.estimation.shrinkage import Shrinkage
from hmvp_jax.graphs.catalogue import as_family
from hmvp_jax.graphs.family import Family


def estimate_covariance(
    returns: Any,
    *,
    shrinkage: Shrinkage | None = None,
    placement: HierarchyFit | None = None,
    family: Family | str = "sierpinski",
    max_factors: int | None = None,
) -> FactorCovariance:
    """Σ = B Bᵀ + H from returns: positive definite, deterministic, in the columns' own order.

    Assets with too little history, a stale price or no risk are named in a warning and marked
    in ``excluded``, and every optimiser gives them weight 0.

    Args:
        returns: (periods, assets), with NaN for missing. Oldest first, unless it has dates.
        shrinkage: Settings, for instance from ``learn_shrinkage``.
        placement: From ``place_assets``. With it, the estimate works under ``jit`` and ``vmap``.
        family: The family to place the assets on, or ``"auto"``. Unused with ``placement``.
        max_factors: Columns of loadings; factors that look like noise get zero columns. By
            default about 1.25 √min(periods, assets), up to 32.

    Example:
        >>> import numpy as np, hmvp_jax as hmvp
        >>> returns = np.random.default_rng(0).normal(size=(30, 40))
        >>> hmvp.min_variance(hmvp.estimate_covariance(returns)).weights.shape
        (40,)
    """
    return estimate_and_place(returns, shrinkage, placement, family, max_factors)[0]


def estimate_and_place(
    returns: Any,
    shrinkage: Shrinkage | None,
    placement: HierarchyFit | None,
    family: Family | str,
    max_factors: int | None,
) -> tuple[FactorCovariance, HierarchyFit]:
    """``estimate_covariance``, with the placement that it used."""
    history, settings = _as_returns(returns), as_shrinkage(shrinkage)
    check_family(family)
    max_factors = None if max_factors is None else whole_number("max_factors", max_factors, 0)
    placement = None if placement is None else _aligned(placement, history)
    names = Names(history.assets, reasons=_screen(history) if is_concrete(history.values) else {})
    model, excluded, placement = estimate(history.values, settings, placement, family, max_factors)
    covariance = published(model, names, excluded)
    assert isinstance(covariance, FactorCovariance)
    return covariance, placement


def place_assets(returns: Any, family: Family | str = "sierpinski") -> Placement:
    """The discrete step of ``estimate_covariance``: a node for each asset, from the residuals."""
    history = _as_returns(returns)
    check_family(family)
    return labelled_fit(place_residuals(history.values, family), Names(history.assets))


def learn_shrinkage(
    returns: Any,
    window: int = 252,
    horizon: int = 21,
    *,
    seed: int = 0,
    steps: int = 150,
    batch_size: int = 8,
    learning_rate: float = 0.03,
    validation: float = 0.25,
    lower: Any = None,
    upper: Any = None,
    turnover_penalty: float = 0.0,
    family: Family | str = "sierpinski",
    mesh: Mesh | None = None,
    on_step: Callable[[TrainingStep], object] | None = None,
) -> Shrinkage:
    """Settings for ``estimate_covariance`` that lower the next period's realised variance.

    An episode's loss is the log of its realised variance, so that no crisis outweighs the rest.
    The last ``validation`` share of the periods is held out for early stopping; if nothing
    beats the default there, the default is returned.

    Args:
        returns: (periods, assets), with NaN for missing. Oldest first, unless it has dates.
        window, horizon: The periods that each estimate uses, and that its portfolio is held.
        lower, upper: Bounds on the portfolios trained through.
        turnover_penalty: Added to the loss per unit of weight traded at a rebalance.
        mesh: Devices to share each minibatch among.
        on_step: Called after each step with its ``step``, ``loss`` and ``validation_loss``.

    Raises:
        NotConvergedError: If a step's loss or gradient is not finite.
    """
    if not 0 < positive_number("validation", validation) < 1:
        raise InputError(f"`validation` is a share between 0 and 1, not {validation}.")
    if mesh is not None:
        check_kind("mesh", mesh, Mesh, "a jax.sharding.Mesh")
    training = Training(
        *as_schedule(window, horizon),
        seed=whole_number("seed", seed, 0),
        steps=whole_number("steps", steps, 0),
        batch_size=whole_number("batch_size", batch_size, 1),
        learning_rate=positive_number("learning_rate", learning_rate),
        validation=validation,
        turnover_penalty=positive_number("turnover_penalty", turnover_penalty, or_zero=True),
        family=as_family(family),
        mesh=mesh,
    )
    values, names = (history := _as_returns(returns)).values, Names(history.assets)
    bounds = {"lower": lower, "upper": upper}
    mandate, _ = as_mandate(bounds, names, values.shape[1:], values.dtype)
    check_caps(mandate)
    check_ranges(mandate, names)
    return train(values, mandate, training, on_step, warn)


def as_schedule(window: Any, horizon: Any) -> tuple[int, int]:
    return whole_number("window", window, MIN_PERIODS), whole_number("horizon", horizon, 1)


def as_shrinkage(shrinkage: Shrinkage | None) -> Shrinkage:
    if shrinkage is None:
        return Shrinkage()
    numbers = (int, float, np.number, np.ndarray, jax.Array)
    if not isinstance(shrinkage, Shrinkage) or any(
        not isinstance(value, numbers) or np.ndim(value) for value in shrinkage
    ):
        raise InputError("`shrinkage` must be a Shrinkage with one number for each setting.")
    if is_concrete(shrinkage) and np.isnan(np.array(shrinkage)).any():
        raise InputError(f"A setting is NaN in {shrinkage}.")
    return shrinkage


def check_family(family: Family | str) -> None:
    if family != "auto":
        as_family(family)


def labelled_fit(fit: HierarchyFit, names: Names) -> Placement:
    others = tuple(labelled_fit(other, names) for other in fit.runners_up)
    return Placement(*fit._replace(runners_up=others), names=names)


def _as_returns(returns: Any) -> History:
    """The estimate only scales with the unit of the returns, so percent needs no warning."""
    history = as_history(returns)
    if is_concrete(history.values) and (
        doubt := doubt_about_returns(history.values, history.assets)
    ):
        warn(doubt)
    return history


def _aligned(placement: HierarchyFit, history: History) -> HierarchyFit:
    check_kind("placement", placement, HierarchyFit, "from `place_assets` or `fit_hierarchy`")
    labels = placement.names.assets if isinstance(placement, Placement) and history.assets else None
    nodes = (
        placement.nodes if isinstance(placement.nodes, jax.Array) else np.asarray(placement.nodes)
    )
    nodes = Axes(asset=history.assets).align("placement", Table(nodes, (labels,)), "asset")
    check_shape("placement.nodes", nodes, history.values.shape[1:], "a node per asset")
    if is_concrete(nodes):
        distinct = np.intersect1d(nodes, np.arange(placement.hierarchy.n_nodes))
        if len(distinct) < len(nodes):
            raise InputError(f"Each asset needs a node of its own in {placement.hierarchy}.")
    return placement._replace(nodes=nodes)


def _screen(history: History) -> dict[int, str]:
    """Why each excluded asset is. Raises if all are, and warns of what is left out or suspect."""
    values, labels = history.values, history.assets
    with at_once():
        reasons = exclusions(values)
    by_reason = {why: [k for k in reasons if reasons[k] == why] for why in REASONS}
    notes = [f"{name_assets(k, labels, most=50)}: {why}" for why, k in by_reason.items() if k]
    if len(reasons) == values.shape[1]:
        raise InputError(f"No asset has a usable history in this window ({'; '.join(notes)}).")
    for note in notes:
        warn(f"Weight 0 for {note}.")
    usable = np.setdiff1d(np.arange(values.shape[1]), list(reasons))
    for pair in identical_pairs(values[:, usable]):
        warn(f"Identical returns for {name_assets(np.sort(usable[pair]), labels)}. Keep one.")
    return reasons
