"""Train the estimator's settings on the realised variance of the portfolios they lead to."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hmvp_jax.arrays import dot
from hmvp_jax.errors import InputError, NotConvergedError
from hmvp_jax.estimation.episodes import Episodes, place_episodes, split_in_time
from hmvp_jax.estimation.estimate import estimate
from hmvp_jax.estimation.fitting import HierarchyFit
from hmvp_jax.estimation.shrinkage import Shrinkage, in_range
from hmvp_jax.graphs.family import Family
from hmvp_jax.graphs.hierarchy import Hierarchy, smallest_hierarchy
from hmvp_jax.portfolio.mandate import Mandate
from hmvp_jax.portfolio.solve import solve_portfolio
from hmvp_jax.portfolio.spreading import map_on_mesh

# How far each setting moves for a unit step, so that one learning rate suits them all.
STEP_SIZES = Shrinkage(1.0, 0.5, 0.5, 1.0, 1.0, 0.5, 2.0, 4.0, 0.5)
VALIDATE_EVERY, PATIENCE = 10, 5
# A normal prior on the steps taken from the default, which restrains short histories the most.
PRIOR_SPREAD = 0.25


class TrainingStep(NamedTuple):
    """Losses are relative to the default settings on the same episodes; below 1 is better."""

    step: int
    loss: float
    validation_loss: float | None


class Training(NamedTuple):
    """``learn_shrinkage`` describes these."""

    window: int
    horizon: int
    seed: int
    steps: int
    batch_size: int
    learning_rate: float
    validation: float
    turnover_penalty: float
    family: Family
    mesh: Mesh | None


class _Task(NamedTuple):
    """What is static about a training run."""

    hierarchy: Hierarchy
    window: int
    horizon: int
    mesh: Mesh | None


def train(
    returns: Any,
    mandate: Mandate,
    training: Training,
    on_step: Callable[[TrainingStep], object] | None,
    warn: Callable[[str], None],
) -> Shrinkage:
    """The settings that did best on the held-out episodes; the default if none beat it."""
    window, horizon, seed, steps, batch_size, learning_rate, validation = training[:7]
    turnover_penalty, values = training.turnover_penalty, jnp.asarray(returns)
    mesh = training.mesh and Mesh(training.mesh.devices, training.mesh.axis_names)
    task = _Task(smallest_hierarchy(training.family, values.shape[1]), window, horizon, mesh)
    lags = np.array([horizon, 0] if turnover_penalty else [0])
    starts = split_in_time(len(values), window + lags[0], horizon, validation)
    problem = values, mandate, turnover_penalty

    def losses(offsets: Shrinkage, episodes: Episodes) -> np.ndarray:
        size = len(episodes.ends)
        batches = np.resize(np.arange(size), (-(-size // batch_size), batch_size))
        parts = [_losses(offsets, _take(episodes, rows), problem, task) for rows in batches]
        return np.concatenate(parts)[:size]

    offsets = best = jax.tree.map(lambda _: jnp.zeros((), values.dtype), STEP_SIZES)
    placed = [place_episodes(np.asarray(values), s, window, lags, task.hierarchy) for s in starts]
    (fitted, default), (held_out, held_out_default) = (
        _usable(episodes, losses(offsets, episodes), warn) for episodes in placed
    )

    import optax  # Slow to import, and only training needs it.

    periods = np.ptp(fitted.ends[:, -1]) + horizon
    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.add_decayed_weights(2 / (periods * PRIOR_SPREAD**2)),
        optax.adam(learning_rate),
    )
    state, rng = optimiser.init(offsets), np.random.default_rng(seed)
    best_loss, best_step = 1.0, 0
    for step in range(1, steps + 1):
        rows = rng.choice(len(default), batch_size, replace=len(default) < batch_size)
        loss, gradient = _loss_and_gradient(offsets, _take(fitted, rows), problem, task)
        if not np.isfinite([loss, *gradient]).all():
            raise NotConvergedError(
                f"Training step {step} has a loss or gradient that is not finite, on windows "
                f"ending at periods {sorted(fitted.ends[rows, -1].tolist())}. "
                "Lower the learning rate, or use float64."
            )
        updates, state = optimiser.update(gradient, state, offsets)
        offsets = optax.apply_updates(offsets, updates)

        held_out_loss = None
        if step % VALIDATE_EVERY == 0 or step == steps:
            held_out_loss = float(np.exp(np.mean(losses(offsets, held_out) - held_out_default)))
            if held_out_loss < best_loss:
                best, best_loss, best_step = offsets, held_out_loss, step
        if on_step:
            on_step(TrainingStep(step, float(np.exp(loss - default[rows].mean())), held_out_loss))
        if step - best_step >= PATIENCE * VALIDATE_EVERY:
            break
    return jax.tree.map(float, _settings(best)) if best_step else Shrinkage()


def _settings(offsets: Shrinkage) -> Shrinkage:
    return in_range(
        jax.tree.map(lambda x, size, at: at + size * x, offsets, STEP_SIZES, Shrinkage())
    )


def _take(episodes: Episodes, rows: Any) -> Episodes:
    return Episodes(episodes.ends[rows], episodes.nodes[rows])


def _usable(
    episodes: Episodes, losses: np.ndarray, warn: Callable[[str], None]
) -> tuple[Episodes, np.ndarray]:
    """The episodes that have a portfolio and a realised variance under the default settings."""
    usable = np.isfinite(losses)
    cause = "the bounds cannot be met or no asset has a usable history"
    if not usable.any():
        raise InputError(f"No training or validation window has a portfolio: {cause}.")
    if not usable.all():
        warn(f"Left out {(~usable).sum()} of {len(usable)} windows, in which {cause}.")
    return _take(episodes, usable), losses[usable]


def _episode_loss(episode: Episodes, shrinkage: Shrinkage, problem: Any, task: _Task) -> Array:
    returns, mandate, turnover_penalty = problem

    def allocate(end: Any, nodes: Any) -> Array:
        past = jax.lax.dynamic_slice_in_dim(returns, end - task.window, task.window)
        model = estimate(past, shrinkage, HierarchyFit(task.hierarchy, nodes, 0.0, 0.0))
        return solve_portfolio(model.covariance, mandate._replace(excluded=model.excluded)).weights

    weights = jax.vmap(allocate)(*episode)
    future = jax.lax.dynamic_slice_in_dim(returns, episode.ends[-1], task.horizon)
    realised = jnp.mean(dot(jnp.nan_to_num(future), weights[-1]) ** 2)
    return jnp.log(realised) + turnover_penalty * jnp.abs(jnp.diff(weights, axis=0)).sum()


@partial(jax.jit, static_argnames="task")
def _losses(offsets: Shrinkage, episodes: Episodes, problem: Any, task: _Task) -> Array:
    def on_device(episodes: Episodes, shared: tuple[Shrinkage, Any]) -> Array:
        return jax.vmap(lambda episode: _episode_loss(episode, *shared, task))(episodes)

    return map_on_mesh(on_device, episodes, (_settings(offsets), problem), task.mesh)


@partial(jax.jit, static_argnames="task")
@jax.value_and_grad
def _loss_and_gradient(offsets: Shrinkage, episodes: Episodes, problem: Any, task: _Task) -> Array:
    return _losses(offsets, episodes, problem, task).mean()
