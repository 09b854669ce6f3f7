"""Our own entrants, and the table that sets them beside the peers."""

import jax
import jax.numpy as jnp
from common import table
from timing import race

import hmvp_jax as hmvp

OURS = "hmvp-jax"
CALLED = "hmvp-jax, outside `jit`"


def in_float32(batch):
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32), batch)


def weights_of(covariance):
    """The weights are NaN on failure, so the status checks stay in the timed program."""
    return hmvp.min_variance(covariance).weights


def batch_weights(batch, **bounds):
    return hmvp.min_variance_batch(batch, **bounds).weights


def with_gradient(weights):
    """The gradient of a loss on the weights, with the weights' own loss per portfolio."""

    def loss(batch):
        losses = (weights(batch) ** 2).sum(axis=1, keepdims=True)
        return losses.sum(), losses

    return jax.grad(loss, has_aux=True, allow_int=True)


def race_table(title, entrants, unit, per_second, rounds=15):
    times, rows = race(entrants, rounds), []
    for name, entrant in entrants.items():
        ours = name.startswith(OURS) and entrant.compile_seconds
        costs = [f"{entrant.compile_seconds:.1f}", f"{entrant.megabytes:.0f}"] if ours else ["", ""]
        rows.append(
            [name, f"{times[name] * per_second:,.1f}", f"{times[name] / times[OURS]:.2f}", *costs]
        )
    return table([title, unit, "Times ours", "Compile, s", "Memory, MB"], rows)
