"""Run by test_devices.py: compare a batch that is split over devices with one that is not."""

import contextlib
import pickle
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxbeta as jb
from jaxbeta.runtime import devices
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.threads import on_threads

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
if cluster := sys.argv[1:]:
    address = f"127.0.0.1:{cluster[0]}"
    jax.distributed.initialize(
        address, 2, int(cluster[1]), coordinator_bind_address=address, initialization_timeout=120
    )

x = np.random.default_rng(0).beta(2, 5, (8, 40))
x[5, 0] = np.nan
rows = PartitionSpec("rows")
auto, explicit = (
    jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(kind,))
    for kind in (AxisType.Auto, AxisType.Explicit)
)


def split(mesh):
    return jax.make_array_from_callback(x.shape, NamedSharding(mesh, rows), lambda index: x[index])


def assert_same(sharded, expected):
    for ours, theirs in zip(jax.tree.leaves(sharded), jax.tree.leaves(expected), strict=True):
        for shard in jax.numpy.asarray(ours).addressable_shards:
            assert_allclose(shard.data, np.asarray(theirs)[shard.index], rtol=1e-6)


def checked(sharded, expected):
    assert len(sharded.status.sharding.device_set) == jax.device_count() == (4 if cluster else 2)
    assert not sharded.status.is_fully_replicated
    assert_same(sharded, expected)
    return sharded


def fit_beta(x):
    return jb.fit_batch(x, "beta")


def by_hand(function):
    return jax.jit(jax.shard_map(function, mesh=auto, in_specs=rows, out_specs=rows))


def check_methods(batch, whole, figures):
    def numbers(batch):
        return figures(batch), batch.converged, batch[3], batch[1:6:2]

    assert_same(numbers(batch), numbers(whole))
    assert_same(jax.jit(numbers)(batch), numbers(whole))
    if cluster:
        assert "8 Beta fits, 4 in this process" in batch.summary()
        batch = batch[:]
    assert batch.summary() == whole.summary()
    assert_same(pickle.loads(pickle.dumps(batch)), whole)
    assert_same(batch[batch.converged], whole[whole.converged])


def of_fit(fit):
    return fit.confint(method="wald"), fit.aic, fit.bic


def of_posterior(posterior):
    return posterior.interval(), posterior.sample(jax.random.key(0), 3)


def host_devices():
    with host_scope():
        return on_threads(lambda _: jax.numpy.ones(1), [0])[0].devices()


fits = fit_beta(x)
first, second = jax.local_devices()
with jax.set_mesh(explicit):
    assert host_devices() == {first}
with jax.default_device(second):
    assert host_devices() == {second}

if cluster:
    check_methods(checked(fit_beta(split(auto)), fits), fits, of_fit)
    assert_same(fit_beta(split(auto)).confint(), fits.confint())
    check_methods(checked(jax.jit(fit_beta)(split(explicit)), fits), fits, of_fit)
else:
    compiled = jax.jit(fit_beta).lower(split(auto)).compile()
    assert "all-reduce" not in compiled.as_text()
    checked(compiled(split(auto)), fits)
    checked(by_hand(jb.fit_batch)(split(auto)), jb.fit_batch(x))

    def mapped(x):
        return jax.vmap(fit_beta, spmd_axis_name="rows")(x.reshape(2, 4, 40)).log_likelihood.ravel()

    assert_same(jax.jit(mapped)(split(auto)), fits.log_likelihood)
    along_a_row = jax.device_put(x[0].astype("float32"), NamedSharding(auto, rows))
    assert_allclose(jax.jit(fit_beta)(along_a_row).aic, fits.aic[0], rtol=1e-4)

    posteriors = jb.posterior_batch(x, "beta")
    batch = checked(jb.posterior_batch(split(explicit), "beta"), posteriors)
    for scope in (contextlib.nullcontext, lambda: jax.set_mesh(explicit)):
        with scope():
            check_methods(batch, posteriors, of_posterior)

    # Data on one device get that device's slots, and chunks of them stay there.
    text = jax.jit(fit_beta).lower(jax.ShapeDtypeStruct((4096, 128), "float64")).as_text()
    assert "tensor<64x128xf64>" in text and "tensor<4096x1x128xf64>" not in text
    job = devices.Job(lambda platform, shared, x: -x, (), None, seconds_per_row=1.0)
    assert devices.where_the_rows_are(job, (jax.device_put(x, second),), (8,)).devices() == {second}

    def round_trip(x):
        law = jb.SCBeta(0.3, 4.0, 0.3, 0.7)
        return jax.grad(lambda x: law.icdf(law.cdf(x)).sum())(x)

    assert_allclose(by_hand(round_trip)(x[:4]), 1, rtol=1e-6)
print("equal")
