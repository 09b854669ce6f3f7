"""The pretrained estimator: a small network on the features of a window."""

# Networks that were pickled by release 0.2.0 look for these here.
from hmvp_jax.estimation.network.model import Layers as Layers
from hmvp_jax.estimation.network.model import Network as Network
