"""Run by test_devices.py: compare a batch that is split over devices with one that is not."""

import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxbeta as jb

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
family, *cluster = sys.argv[1:]
if cluster:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(
        address, 2, int(cluster[1]), coordinator_bind_address=address, initialization_timeout=120
    )

x = np.random.default_rng(0).beta(2, 5, (8, 40))
x[5, 0] = np.nan
expected = jb.fit_batch(x, family)


def check(axis_type, function, expected=expected):
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(axis_type,))
    sharded = jax.make_array_from_callback(
        x.shape, NamedSharding(mesh, PartitionSpec("rows")), lambda index: x[index]
    )
    found = function(sharded)
    assert len(found.status.sharding.device_set) == jax.device_count() == (4 if cluster else 2)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        for shard in ours.addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(theirs)[shard.index], rtol=1e-6)


check(AxisType.Auto, lambda x: jb.fit_batch(x, family))
if family == "beta":
    check(AxisType.Explicit, jax.jit(lambda x: jb.fit_batch(x, family)))
if not cluster:
    # XLA splits this one itself, with all-reduces. The manual advises against it across processes.
    check(AxisType.Auto, jax.jit(lambda x: jb.fit_batch(x, "beta")), jb.fit_batch(x, "beta"))

    mesh, rows = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,)), PartitionSpec("rows")

    def by_hand(function):
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows))

    check(AxisType.Auto, by_hand(lambda x: jb.fit_batch(x, family)))

    if family == "scbeta":
        check(AxisType.Auto, lambda x: jb.posterior_batch(x, "beta"), jb.posterior_batch(x, "beta"))

    def round_trip(x):
        law = jb.SCBeta(0.3, 4.0, 0.3, 0.7)
        return jax.grad(lambda x: law.icdf(law.cdf(x)).sum())(x)

    np.testing.assert_allclose(by_hand(round_trip)(x[:4]), 1, rtol=1e-6)
print("equal")
