"""A batch under a learned prior, written down in other ways."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from tests.bayes.learned.test_posteriors import PANELS, ROWS, learned

pytestmark = pytest.mark.slow
X = PANELS["spread"]


def test_the_order_of_rows_and_values_does_not_matter():
    assert_allclose(learned(X[::-1, ::-1]).log_evidence[::-1], learned(X).log_evidence, atol=1e-6)


def test_invalid_rows_take_no_part():
    first, second = X.copy(), X.copy()
    first[30:, 0], second[30:] = np.nan, 0.9
    one, other = learned(first), learned(second)
    assert one.prior.n_rows == 30 and np.all(one.status[30:] == jb.Status.INVALID_DATA)
    assert_allclose(one.log_evidence, other.log_evidence, atol=1e-6)
    assert np.isnan(one.log_evidence[30:]).all()


def test_mirrored_data_have_mirrored_means():
    """Their particles are not mirror images, so the prior differs by a little."""
    own, mirrored = (learned(x).distribution.mean for x in (X, 1 - X))
    assert_allclose(1 - mirrored, own, atol=0.0025)  # an eighth of their standard deviation


def test_units_shift_the_evidence():
    expected = learned(X).log_evidence - X.shape[1] * np.log(100)
    assert_allclose(learned(100 * X, bounds=(0, 100)).log_evidence, expected, atol=1e-6)


@pytest.mark.exhaustive
def test_batch_axes_traces_and_float32():
    expected, stacked = learned(X), X.reshape(2, ROWS // 2, -1)
    evidence, prior = jax.jit(lambda x: ((p := learned(x)).log_evidence, p.prior))(stacked)
    assert_allclose(evidence.ravel(), expected.log_evidence, atol=1e-6)
    assert_allclose(prior.default_share, expected.prior.default_share)
    with jax.enable_x64(False):
        assert_allclose(learned(X.astype("float32")).log_evidence, evidence.ravel(), atol=0.01)
    each = jax.vmap(learned)(stacked)
    assert_allclose(each[1].prior.n_rows, ROWS // 2)
    assert_allclose(learned(X[0]).log_evidence, learned(X[0], prior=None).log_evidence, atol=0.01)


@pytest.mark.exhaustive
def test_options_labels_and_rounded_rows():
    x = X.copy()
    x[:5], x[6, 0], x[7, 0] = np.round(x[:5] * 10) / 10, np.nan, 0
    frame = pd.DataFrame(x, index=[f"r{row}" for row in range(ROWS)])
    options = {"boundary": "inflate", "nan_policy": "omit"}
    posterior = jb.posterior_batch(frame, "beta", prior="learned", **options)
    assert posterior.converged.all() and posterior.to_pandas().index.equals(frame.index)
    assert "coarse grid" in posterior.summary()
    for row in (0, 1, 6, 7):
        one = jb.posterior(x[row], "beta", prior=posterior.prior, **options)
        assert posterior.log_evidence[row] == pytest.approx(one.log_evidence, abs=0.03)


@pytest.mark.exhaustive
def test_a_sharded_batch_learns_from_all_its_rows():
    script = """
import jax, numpy as np, jaxbeta as jb
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
x = np.random.default_rng(0).beta(2, 5, (8, 10)).astype("float32")
for x, trials in (x, None), (np.round(9 * x), 9):
    learned = lambda x: jb.posterior_batch(x, "beta", trials=trials, prior="learned")
    whole = learned(x)
    for kind in AxisType.Auto, AxisType.Explicit:
        mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
        split = learned(jax.device_put(x, NamedSharding(mesh, PartitionSpec("rows"))))
        assert not split.status.is_fully_replicated and split.prior.n_rows == 8
        np.testing.assert_allclose(split.log_evidence, whole.log_evidence, atol=0.01)
"""
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
