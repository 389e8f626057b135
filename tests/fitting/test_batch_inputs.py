"""A batch reads its arrays as a single fit does: with all their digits, and by their labels."""

import jax
import mpmath
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxbeta as jb
from jaxbeta.fitting.inputs.batch import Batch

GENERATOR = np.random.default_rng(0)
X, WEIGHTS = GENERATOR.beta(2, 5, (3, 40)), GENERATOR.integers(1, 9, (3, 40))
ROWS, COLUMNS = list("abc"), [f"week {i}" for i in range(40)]
SHUFFLED = list(GENERATOR.permutation(COLUMNS))


@mpmath.workdps(40)
def maximum(x):
    """SciPy's own solver fails on values that all lie near 1."""
    means = [
        mpmath.fsum(mpmath.log(abs(end - mpmath.mpf(v))) for v in x) / len(x) for end in (0, 1)
    ]

    def score(*logs):
        shapes = [mpmath.exp(each) for each in logs]
        rises = [mpmath.digamma(sum(shapes)) - mpmath.digamma(shape) for shape in shapes]
        return [mpmath.log(-rise / mean) for rise, mean in zip(rises, means, strict=True)]

    start = np.array([x.mean(), 1 - x.mean()]) * x.mean() * (1 - x.mean()) / x.var()
    return [float(mpmath.exp(each)) for each in mpmath.findroot(score, list(np.log(start)))]


def assert_is_the_maximum(batch, x):
    true = np.array([maximum(row) for row in x]).T
    assert_array_equal(batch.status, jb.Status.CONVERGED)
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(batch)} == {1, 4}
    assert_allclose(list(batch.params.values()), true, rtol=1e-4)
    mean_log_density = stats.beta.logpdf(x, *true[..., None]).mean(axis=1)
    assert_allclose(batch.log_likelihood / batch.n, mean_log_density, atol=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist, pd.DataFrame, pl.DataFrame])
def test_values_that_float32_would_round_to_1(convert):
    x = X.copy()
    x[:, 0] = 1 - 1e-9, 1 - 1e-12, 1 - 1e-16
    with jax.enable_x64(False):
        assert_is_the_maximum(jb.fit_batch(convert(x), "beta"), x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row",
    [np.r_[1e-60, X[0, 1:]], 1 - 1e-7 * X[0], 0.3 + 1e-3 * X[0]],
    ids=["underflow", "all near 1", "tight"],
)
def test_rows_that_need_float64_get_it(row):
    x = np.vstack([row, X[1:]])
    with jax.enable_x64(False):
        assert_is_the_maximum(jb.fit_batch(x, "beta"), x)
        assert_is_the_maximum(jax.jit(lambda: jb.fit_batch(x, "beta"))(), x)


@pytest.mark.slow
def test_a_shape_that_float32_cannot_hold_is_no_estimate():
    with jax.enable_x64(False):
        assert_array_equal(jb.fit_batch(X * [[1e-60], [1], [1]], "beta").converged, [0, 1, 1])


def test_ordinary_rows_and_invalid_ones_stay_in_float32():
    x = np.vstack([X, np.full(40, 0.5), np.r_[0, X[0, 1:]], np.r_[np.nan, X[0, 1:]]])
    with jax.enable_x64(False):
        assert not Batch.of(x, None, {}).needs_float64()
        assert not Batch.of(np.r_[1e-60, X[0, 1:]], np.arange(40), {}).needs_float64()
        assert Batch.of(X, WEIGHTS * 10**10, {}).needs_float64()


def labelled(values):
    return pd.DataFrame(values, ROWS, COLUMNS)


@pytest.mark.parametrize(
    ("x", "weights", "true"),
    [
        (labelled(X), labelled(WEIGHTS).loc[list("cab"), SHUFFLED], WEIGHTS),
        (labelled(X), labelled(WEIGHTS).loc["a", SHUFFLED], WEIGHTS[0]),
        (labelled(X), labelled(WEIGHTS).loc[list("cab"), ["week 0"]], WEIGHTS[:, :1]),
        (labelled(X).loc["a"], labelled(WEIGHTS).loc["a", SHUFFLED], WEIGHTS[0]),
        ([labelled(X).loc["a"]], [labelled(WEIGHTS).loc["a", SHUFFLED]], WEIGHTS[:1]),
        (labelled(X).loc["a"], labelled(WEIGHTS)[SHUFFLED], WEIGHTS),
        (labelled(X), [labelled(WEIGHTS).loc[row, SHUFFLED] for row in ROWS], WEIGHTS),
        (pl.from_pandas(labelled(X)), pl.from_pandas(labelled(WEIGHTS)[SHUFFLED]), WEIGHTS),
        (labelled(X), pa.table(labelled(WEIGHTS)[SHUFFLED].to_dict("list")), WEIGHTS),
        (labelled(X), pd.DataFrame(WEIGHTS), WEIGHTS),
    ],
)
def test_weights_are_matched_by_label(x, weights, true):
    assert_array_equal(Batch.of(x, weights, {}).weights, true)


@pytest.mark.slow
def test_a_frame_with_labelled_weights_and_fixed_values():
    beta = pd.Series([4.0, 5.0, 6.0], ROWS)
    weights = labelled(WEIGHTS).loc[list("cab"), SHUFFLED]
    found = jb.fit_batch(labelled(X), "beta", weights=weights, fixed={"beta": beta[::-1]})
    true = [
        stats.beta.fit(np.repeat(row, counts), fb=fixed, floc=0, fscale=1)[0]
        for row, counts, fixed in zip(X, WEIGHTS, beta, strict=True)
    ]
    assert_allclose(found.params["alpha"], true, rtol=1e-7)


@pytest.mark.parametrize(
    "x",
    [
        np.ma.masked_greater([[0.2, 0.9]], 0.5),
        pd.DataFrame({"a": [0.2], "b": [None]}, dtype="Float64"),
        [[0.2, None]],
    ],
)
def test_every_kind_of_missing_value_is_nan(x):
    assert_array_equal(Batch.of(x, None, {}).x, [[0.2, np.nan]])


@pytest.mark.parametrize(
    ("x", "weights", "message"),
    [
        (labelled(X).iloc[[0, 0, 1]], labelled(WEIGHTS).iloc[[1, 0, 0]], "labels repeat"),
        (labelled(X).iloc[:, [0, 0, 1]], labelled(WEIGHTS).iloc[:, [1, 0, 0]], "last axis"),
        ([[0.1, 0.2], [0.3]], None, "different lengths"),
        (labelled(X).assign(site="north"), None, "holds text"),
    ],
)
def test_what_cannot_be_read_is_refused(x, weights, message):
    with pytest.raises(ValueError, match=message):
        jb.fit_batch(x, "beta", weights=weights)
