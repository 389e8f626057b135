"""Run by test_results.py: compare a batch that is split over two devices with one that is not."""

import pickle
import sys
from contextlib import nullcontext

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxbeta as jb
from jaxbeta.regression.batch import prior
from tests.regression.batch.panel import FORMULA, SAMPLES, TRIALS, Y

jax.config.update("jax_num_cpu_devices", 2)
prior.MOST_ROWS = 32  # so that the prior is learned from a sample, across the devices
kind, is_traced = getattr(AxisType, sys.argv[1]), sys.argv[2] == "traced"


def analysis(y, trials):
    fits = jb.regress_batch(FORMULA, SAMPLES, y, trials=trials)
    return fits, fits.test("group"), fits.confint()


def figures(fits, test, ends):
    return fits.concentration, fits.params["dose"], fits.status, test.q_value, ends["dose"]


data = Y.to_numpy(np.float32), TRIALS.to_numpy(np.int32)
mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
split = jax.device_put(data, NamedSharding(mesh, PartitionSpec("rows")))
whole = analysis(*data)
with jax.set_mesh(mesh) if is_traced else nullcontext():
    sharded = (jax.jit(analysis) if is_traced else analysis)(*split)
fits, test, _ = sharded
assert not (fits.status.is_fully_replicated or test.p_value.is_fully_replicated)
for found in (sharded, pickle.loads(pickle.dumps(sharded))):
    for ours, theirs in zip(*map(jax.tree.leaves, (figures(*found), figures(*whole))), strict=True):
        assert_allclose(ours, theirs, rtol=5e-3, atol=1e-3)
assert_allclose(fits[5:8].mean, whole[0][5:8].mean, rtol=1e-5)
assert len(fits.to_pandas()) == len(test.to_pandas()) == 40 and fits.summary() and test.summary()
print("equal")
