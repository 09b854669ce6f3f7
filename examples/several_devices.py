"""How is a batch shared among devices? Two CPU devices stand in for whatever you have."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import hmvp_jax as hmvp

jax.config.update("jax_num_cpu_devices", 2)
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("batch",))

hierarchy = hmvp.Hierarchy("sierpinski", level=1)
correlations = np.linspace(-0.2, 0.4, 200 * mesh.size)


def build(correlation):
    return hmvp.HierarchicalCovariance.from_entries(hierarchy, np.ones(6), np.ones(9) * correlation)


portfolios = hmvp.min_variance_batch(jax.vmap(build)(correlations), mesh=mesh)
assert portfolios.ok.all()

for shard in portfolios.variance.addressable_shards:
    plt.plot(correlations[shard.index], shard.data, label=f"Solved on {shard.device}")
plt.gca().set(xlabel="Correlation on every edge", ylabel="Minimum variance")
plt.legend()
plt.savefig("several_devices.png")
