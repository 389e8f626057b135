"""Run by test_distributions.py, on two devices: prints each distribution that is unchanged."""

import sys
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxbeta as jb
from jaxbeta.distributions.predictive import choose
from tests.invariants.distributions import ACCEPTED, figures, predictive, some_values

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 2)
ALPHAS, KEY = np.array([2.5, 1.5, 4.0, 3.0]), jax.random.key(0)


def check(function, array, axis_type, is_current):
    """The array's last axis is split. ``is_current`` sets the mesh, and traces the function."""
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(axis_type,))
    spec = PartitionSpec(*[None] * (array.ndim - 1), "rows")
    expected, split = function(array), jax.device_put(array, NamedSharding(mesh, spec))
    with jax.set_mesh(mesh) if is_current else nullcontext():
        sharded = (jax.jit(function) if is_current else function)(split)
    for ours, theirs in zip(jax.tree.leaves(sharded), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)
        assert axis_type == AxisType.Auto or "rows" in ours.sharding.spec


def check_by_hand(function, array):
    """Under ``shard_map``, for a function whose results have the array's axis last."""
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,))
    rows = PartitionSpec("rows")

    def transposed(array):
        return jax.tree.map(jnp.transpose, function(array))

    sharded = jax.jit(jax.shard_map(transposed, mesh=mesh, in_specs=rows, out_specs=rows))(array)
    jax.tree.map(
        partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-12), sharded, transposed(array)
    )


def of_shared_parameters(alphas):
    """Derivatives in values on each device, through distributions that all the devices share."""

    def total(alphas, shared):
        divergence = dist.kl_divergence(jb.Beta(alphas, 3.0), jb.QBeta(2.0, 3.0, shared))
        return divergence + predictive(shared).log_prob(alphas / 8)

    return jax.jvp(total, (alphas, jnp.array(0.3)), (alphas, jnp.array(1.0)))


def of_a_policy(alphas):
    policy = jb.QBeta.from_unconstrained(jnp.stack([alphas, -alphas, alphas], axis=-1) / 4)
    prior = jb.SQBeta.from_mean(alphas / 8, 5.0, 0.3)
    mixture = predictive(alphas)
    return (
        policy.entropy() + dist.kl_divergence(policy, prior),
        jb.special.betainc(alphas, 2.0, 0.3),
        choose(KEY, mixture.members, mixture.log_weights, (3,)),
        mixture.reflect().sample(KEY),
    )


def of_values(x):
    return jax.grad(lambda x: jb.Rescaled(jb.Beta(2.0, 3.0), 0, 5).log_cdf(x).sum())(x)


def check_distribution(build):
    values = some_values(build(ALPHAS))
    levels = np.linspace(0.1, 0.9, 5).reshape(values.shape)
    for way in (AxisType.Explicit, False), (AxisType.Explicit, True), (AxisType.Auto, False):
        check(lambda alphas: figures(build(alphas), values, levels, KEY), ALPHAS, *way)
    check_by_hand(lambda alphas: build(alphas).cdf(values), ALPHAS)


check(of_a_policy, ALPHAS, AxisType.Explicit, False)
check(of_values, ALPHAS, AxisType.Explicit, True)
check_by_hand(of_shared_parameters, ALPHAS)
for name in sys.argv[1:]:
    check_distribution(ACCEPTED[name])
    jax.clear_caches()
    print(name, flush=True)
