"""A small network from a window's statistics to a model. Any weights give a valid covariance."""

import json
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmvp_jax.backend.arrays import dot
from hmvp_jax.covariance.edges import definite_covariances
from hmvp_jax.estimation.factors import with_placeholders
from hmvp_jax.estimation.network.features import EdgeStatistics, Statistics

WIDTH = 16
LEAST_OWN_SHARE = 0.01
MOST_OUTPUT = 4


class Layers(NamedTuple):
    """One hidden layer, beside a direct path."""

    hidden: Array
    hidden_bias: Array
    output: Array
    direct: Array
    bias: Array

    def __call__(self, features: Array) -> Array:
        hidden = jnp.tanh(dot(features, self.hidden) + self.hidden_bias[None])
        outputs = dot(hidden, self.output) + dot(features, self.direct) + self.bias[None]
        return MOST_OUTPUT * jnp.tanh(jnp.nan_to_num(outputs).T / MOST_OUTPUT)


class Network(NamedTuple):
    """The same layers serve every asset, every component and every edge. A pytree."""

    assets: Layers
    components: Layers
    edges: Layers


_SIZES = {"assets": (27, 4), "components": (14, 6), "edges": (9, 1)}  # Features and outputs.


def untrained(seed: int = 0) -> Network:
    """Every output is 0, which gives much the same model as the default estimator."""
    rng = np.random.default_rng(seed)

    def layers(features: int, outputs: int) -> Any:
        hidden = rng.normal(size=(features, WIDTH)) / features**0.5
        shapes = [(WIDTH,), (WIDTH, outputs), (features, outputs), (outputs,)]
        return Layers._make([hidden, *map(np.zeros, shapes)])

    return Network(**{name: layers(*sizes) for name, sizes in _SIZES.items()})


@cache
def pretrained() -> Network:
    return from_lists(
        json.loads(files(__package__).joinpath("pretrained.json").read_text())["network"]
    )


def to_lists(network: Network) -> dict[str, Any]:
    return {
        part: {name: np.asarray(array, float).tolist() for name, array in layers._asdict().items()}
        for part, layers in network._asdict().items()
    }


def from_lists(parts: Any) -> Network:
    """Raises ``KeyError``, ``TypeError`` or ``ValueError`` for what ``to_lists`` could not give."""
    network = Network(
        *(
            Layers._make(np.array(parts[p][name]) for name in Layers._fields)
            for p in Network._fields
        )
    )
    for array, model in zip(jax.tree.leaves(network), jax.tree.leaves(untrained()), strict=True):
        if (
            array.shape != model.shape
            or array.dtype.kind not in "if"
            or not np.isfinite(array).all()
        ):
            raise ValueError("These are not a network's weights.")
    return jax.tree.map(lambda array: array.astype(float), network)


@jax.jit
def model_parts(
    network: Network, seen: Statistics, edges: EdgeStatistics, pairs: Array
) -> tuple[Array, Array, Array]:
    """The loadings, the residual variances, and the covariance on the edge of each of ``pairs``."""
    network = jax.tree.map(lambda x: jnp.asarray(x, seen.loadings.dtype), network)
    own_size, beta_move, others_size, asset_size = network.assets(seen.of_assets)
    keep, release, size, *gains = network.components(seen.of_components)
    first, usable = jnp.zeros_like(keep).at[0].set(1), ~seen.excluded

    # A component is kept as a factor as far as it stands out from noise. The rest is residual.
    kept = jax.nn.sigmoid(4 * seen.strengths + 6 * first + 3 * keep)
    explained = kept * jax.nn.sigmoid(1 + 4 * first + 3 * release)
    own = seen.remainders + dot(seen.loadings**2, 1 - explained) + LEAST_OWN_SHARE
    loadings = seen.loadings + (seen.shifts * jnp.stack(gains, axis=-1)[None]).sum(axis=-1)
    loadings *= (jnp.sqrt(kept + 1e-12) * jnp.exp(size - 0.2 * (1 - first)))[None]

    volatilities = seen.volatilities * jnp.exp(asset_size / 2)
    loadings *= volatilities[:, None]
    typical_beta = jnp.abs(loadings[:, 0]).mean(where=usable)
    betas = loadings[:, :1] + 0.3 * typical_beta * beta_move[:, None]
    loadings = jnp.hstack([betas, loadings[:, 1:] * jnp.exp(others_size)[:, None]])
    variances = own * volatilities**2 * jnp.exp(own_size)

    # Weights do not depend on the model's scale, so training leaves it open. The sample sets it.
    totals = variances + (loadings**2).sum(axis=1)
    scale = jnp.exp(jnp.log(seen.sample_variances / totals).mean(where=usable))
    variances = with_placeholders(variances * scale, usable)
    (trust,) = network.edges(edges.features)
    trust = jax.nn.sigmoid(3 * (jnp.abs(edges.correlations) / seen.noise - 2 + trust))
    covariances = definite_covariances(variances, pairs, edges.correlations * trust)
    return jnp.where(usable[:, None], loadings * jnp.sqrt(scale), 0), variances, covariances
