import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb
from references import datasets

X = datasets.simulated(80)


def fit(x, **options):
    return jb.fit(x, "beta", **options)


def scipy_fit(x):
    return stats.beta.fit(x, floc=0, fscale=1)[:2]


def shapes(found):
    return [found.params["alpha"], found.params["beta"]]


@pytest.mark.parametrize(
    "convert",
    [
        list,
        tuple,
        jnp.asarray,
        pd.Series,
        pl.Series,
        pd.DataFrame,
        lambda x: pd.Series(x, dtype="Float64"),
        lambda x: x.astype(object),
    ],
)
def test_containers(convert):
    assert_allclose(shapes(fit(convert(X))), scipy_fit(X), rtol=1e-8)


@pytest.mark.parametrize(
    "x",
    [
        [*X, None],
        np.r_[X, np.nan],
        pd.Series([*X, pd.NA], dtype="Float64"),
        pd.Series([*X, pd.NA]),
        pl.Series([*X, None]),
        np.ma.masked_greater(np.r_[X, 9], 1),
    ],
)
def test_missing_values(x):
    with pytest.raises(ValueError, match=r'1 missing value.*nan_policy="omit"'):
        fit(x)
    found = fit(x, nan_policy="omit")
    assert (found.n, found.n_omitted, found.params) == (80, 1, fit(X).params)
    assert "1 value left out" in found.summary()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([], {}, "empty"),
        ([0.3] * 9, {}, "constant"),
        ([0.3, 0.4], {}, "too short"),
        (["0.1", "0.2", "0.3"], {}, "text"),
        (pd.Series([0.1, "n/a", 0.3]), {}, "text"),
        (0.4, {}, "single float"),
        (X.reshape(8, 10), {}, "fit_batch"),
        ([[0.1, 0.2], [0.3]], {}, "fit_many"),
        (X + 0j, {}, "real numbers"),
        ([*X, np.inf], {}, "1 infinite value"),
        ([*X, -0.1], {}, "1 value outside"),
        (100 * X, {}, r"bounds=\(0, 100\)"),
        ([*X, 0, 0, 1], {}, r'3 values on the boundary.*"drop".*"squeeze"'),
        ([np.nan] * 4, {"nan_policy": "omit"}, "Nothing is left"),
        ([0, 1, 0, 1], {"boundary": "inflate"}, "too short"),
        (X, {"weights": -X}, "80 negative values"),
        (X, {"weights": X[1:]}, "length 79"),
        (X, {"weights": 0 * X}, "zero weight"),
        (X, {"bounds": (1, 0)}, "low < high"),
        (X, {"boundary": "clip"}, "Unknown boundary 'clip'"),
        (X, {"nan_policy": "drop"}, "Unknown nan_policy"),
        (X, {"fixed": {"gamma": 0.5}}, "Cannot fix 'gamma'"),
        (X, {"fixed": {"alpha": -1}}, "positive"),
    ],
)
def test_bad_input_names_its_cause(x, options, message):
    with pytest.raises(ValueError, match=message):
        fit(x, **options)


def test_misuse():
    with pytest.raises(ValueError, match=r"Unknown family 'gamma'.*'scbeta'"):
        jb.fit(X, "gamma")
    with pytest.raises(TypeError, match="optax"):
        fit(X, optimizer="adam")
    with pytest.raises(TypeError, match="fit_batch"):
        jax.jit(fit)(X)


def test_weights_are_frequencies():
    counts = np.random.default_rng(0).integers(0, 4, 80)
    weighted = fit(np.where(counts > 0, X, np.nan), weights=counts)
    assert_allclose(shapes(weighted), scipy_fit(np.repeat(X, counts)), rtol=1e-8)
    assert (weighted.n, weighted.bic) == (counts.sum(), fit(np.repeat(X, counts)).bic)


def test_bounds_put_everything_on_the_datas_scale():
    y = 20 + 50 * X
    found = fit(y, bounds=(20, 70))
    assert_allclose(found.log_likelihood, stats.beta.logpdf(y, *scipy_fit(X), 20, 50).sum())
    assert_allclose(found.distribution.log_prob(y).sum(), found.log_likelihood)


def test_boundary_policies():
    x = np.r_[X, 0, 0, 0, 1]
    original = x.copy()
    dropped, squeezed, inflated = (
        fit(x, boundary=policy) for policy in ("drop", "squeeze", "inflate")
    )
    assert (dropped.n, dropped.n_omitted, dropped.params) == (80, 4, fit(X).params)
    assert_allclose(shapes(squeezed), scipy_fit((x * 83 + 0.5) / 84), rtol=1e-8)
    assert inflated.params == dropped.params | {"zero": 3 / 84, "one": 1 / 84}
    assert (inflated.n, inflated.n_omitted, inflated.n_parameters) == (84, 0, 4)
    assert_allclose(
        inflated.log_likelihood,
        dropped.log_likelihood + [3, 1, 80] @ np.log(np.array([3, 1, 80]) / 84),
    )
    assert_allclose(inflated.distribution.log_prob(x).sum(), inflated.log_likelihood)
    assert_allclose(inflated.stderr["zero"], np.sqrt(3 * 81 / 84**3))
    assert np.array_equal(x, original)
    assert jb.compare(x, ["beta"], boundary="inflate").best.aic == inflated.aic


def test_new_lengths_do_not_compile_again():
    fit(X)
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event)
    )
    for length in (5, 77, 300, 1000):
        assert fit(datasets.simulated(length)).converged
    assert not [event for event in compilations if "compile" in event]


def test_a_fit_can_be_pickled():
    assert pickle.loads(pickle.dumps(fit(X))).summary() == fit(X).summary()
