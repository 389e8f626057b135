"""What a batch or a table keeps: its prior, and enough for the intervals of the single call."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbeta as jb
from benchmarks.defaults.intervals import samples
from references import datasets
from tests.storage.examples import opened

# Its shape is that of tests/defaults, whose compiled code it shares.
X = samples("cbeta hba1c", 250, 150)
SIZES = np.resize([12, 60, 250, 1], len(X))
WEIGHTS = 1.0 * (np.arange(250) < SIZES[:, None])
each_family = pytest.mark.parametrize(
    "family", ["beta", pytest.param("cbeta", marks=pytest.mark.exhaustive)]
)


def ends_of(fit, *level, **options):
    return np.array([*fit.confint(*level, **options).values()])


@each_family
def test_a_row_has_the_intervals_of_the_single_call(family):
    batch = jb.fit_batch(X, family, weights=WEIGHTS)
    ends = ends_of(batch, 0.9)
    for row in range(3):
        single = ends_of(jb.fit(X[row, : SIZES[row]], family), 0.9)
        assert_allclose(ends[..., row], single, rtol=1e-4)
        assert_allclose(batch[row].to_pandas(0.9)[["low", "high"]], single, rtol=1e-4)
    assert_array_equal(np.isnan(ends).any(axis=(0, 1)), SIZES == 1)
    assert np.isnan(ends_of(batch[3])).all() and not ends_of(batch[:0]).size


@pytest.mark.slow
def test_a_batch_says_which_prior_it_had():
    batch = jb.fit_batch(X, "cbeta", weights=WEIGHTS)
    assert batch.prior == "auto" and "weak prior where the sample is small" in batch.summary()
    assert batch[SIZES < 250].prior == batch[0].prior == "weak"
    assert "with the weak prior" in batch[0].summary()
    assert batch[2].prior is None and "by maximum likelihood" in batch[2::4].summary()
    assert pickle.loads(pickle.dumps(batch))[0].prior == "weak"
    seen = []
    jax.eval_shape(lambda traced: seen.append(traced.prior), batch[:2])
    assert seen == ["auto"]


def test_a_table_says_which_prior_it_had():
    def table(*sizes, **options):
        return jb.fit_many([X[0, :n] for n in sizes], "scbeta", progress=False, **options)

    assert [table(*sizes).prior for sizes in ([20], [20, 250], [250])] == ["weak", "auto", None]
    assert "Fitted with the weak prior" in repr(table(20))
    assert table(20, prior=None).prior is None


@pytest.mark.parametrize(
    ("x", "family", "options"),
    [
        (X[0, :30], "scbeta", {}),
        pytest.param(datasets.simulated(5000), "scbeta", {}, marks=pytest.mark.exhaustive),
        (np.r_[100 * X[0, :30], 0], "beta", {"bounds": (0, 100), "boundary": "inflate"}),
        pytest.param(X[0, :30].round(2), "beta", {"resolution": 0.01}, marks=pytest.mark.slow),
        pytest.param(
            X[0, :30], "scbeta", {"prior": {"delta": dist.Beta(2, 4)}}, marks=pytest.mark.exhaustive
        ),
    ],
)
def test_a_fit_in_a_table_has_the_intervals_of_the_single_call(x, family, options):
    fit = jb.fit_many([x], family, progress=False, **options)[0]
    assert_allclose(ends_of(fit), ends_of(jb.fit(x, family, **options)), rtol=1e-6)


def test_plain_and_earlier_batches_have_wald_intervals():
    for fit in (opened("fit_batch"), jb.fit_many(X[:1], "beta", prior=None, progress=False)[0]):
        assert_array_equal(ends_of(fit), ends_of(fit, method="wald"))
    assert "Fitted" not in opened("fit_batch").summary()


def test_a_pickle_has_the_intervals_and_only_the_data_that_were_fitted():
    batch = jb.fit_batch(X, "beta", weights=WEIGHTS)
    table = jb.fit_many(X[:2], "beta", weights=WEIGHTS[:2], progress=False)
    for result in (batch, table):
        stored = pickle.dumps(result)
        assert X[0, 0].tobytes() in stored
        assert X[0, -1].tobytes() not in stored and X[3, 0].tobytes() not in stored
        assert pickle.loads(stored)[0].confint(0.9) == result[0].confint(0.9)
    assert_array_equal(ends_of(pickle.loads(pickle.dumps(batch))), ends_of(batch))


@pytest.mark.exhaustive
def test_a_trace_in_float32_has_nearly_the_same_intervals():
    with jax.enable_x64(False):
        batch = jb.fit_batch(X[:4, :30], "beta")
        ends = ends_of(batch)
        assert_allclose([*jax.jit(jb.Fit.confint)(batch).values()], ends, rtol=1e-3)


@pytest.mark.exhaustive
def test_float32_keeps_the_digits_of_its_data():
    x = 1 - 1e-9 * X[:2, :30]
    with jax.enable_x64(False):
        batch = pickle.loads(pickle.dumps(jb.fit_batch(x, "beta")))
        for ends in (ends_of(batch)[..., 0], ends_of(batch[0])):
            assert_allclose(ends, ends_of(jb.fit(x[0], "beta")), rtol=1e-3)


@pytest.mark.parametrize(
    "family",
    [
        pytest.param("beta", marks=pytest.mark.slow),
        pytest.param("scbeta", marks=pytest.mark.exhaustive),
    ],
)
def test_the_gradient_of_an_interval_matches_finite_differences(family):
    x, weights = np.r_[X[:2], np.full((1, 250), np.nan)], WEIGHTS[[1, 2, 2]]
    step = 1e-5 * np.random.default_rng(0).normal(size=x.shape)

    @jax.jit
    @jax.value_and_grad
    def widths(x):
        low, high = jb.fit_batch(x, family, weights=weights).confint()["alpha"]
        return (high - low)[:2].sum()

    gradient, rise = widths(x)[1], (widths(x + step)[0] - widths(x - step)[0]) / 2
    assert_allclose(np.sum(gradient * step), rise, rtol=0.02)
    assert_array_equal(gradient[2], 0)
