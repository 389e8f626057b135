"""Batches take the options of the single calls, and counts; and their results can be read."""

import contextlib
import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

import jaxbeta as jb
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.counts import count_rows
from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.specification import Specification

GENERATOR = np.random.default_rng(3)
SITES = pd.Index(["wide", "rare", "binomial", "gap", "zeros"], name="site")
SAMPLES = list("abcdefghijkl")
TRIALS = GENERATOR.poisson(40, (5, 12)) * (np.arange(12) != 4)
COUNTS = GENERATOR.binomial(TRIALS, GENERATOR.beta([[2], [0.5], [1], [6], [1]], 5, (5, 12))) * 1.0
COUNTS[2], COUNTS[3, 7], COUNTS[4] = np.round(0.3 * TRIALS[2]), np.nan, 0
PERCENT = 100 * GENERATOR.beta(2, 3, (4, 12))
PERCENT[1, :3], PERCENT[2, :2], PERCENT[3, 0] = (0, 0, 100), (np.nan, 0), 101


def labelled(values):
    return pd.DataFrame(values, SITES, SAMPLES)


@cache
def of_counts():
    shuffled = labelled(TRIALS).iloc[::-1, ::-1]
    return jb.fit_batch(labelled(COUNTS), "beta", trials=shuffled, nan_policy="omit")


def single_of_counts(row, family="beta"):
    return jb.fit_counts(COUNTS[row], TRIALS[row], family, nan_policy="omit")


def assert_same_fit(found, single, tolerance=1e-5):
    for name in ("status", "n", "n_omitted", "n_parameters"):
        assert getattr(found, name) == getattr(single, name), name
    for name in ("log_likelihood", "aic", "bic"):
        assert_allclose(getattr(found, name), getattr(single, name), atol=tolerance)
    assert list(found.params) == list(single.params)
    assert_allclose(list(found.params.values()), list(single.params.values()), tolerance)
    assert_allclose(found.cov, single.cov, 100 * tolerance, 1e-12)


def assert_same_intervals(batch, singles):
    ends = np.array(list(batch.confint(0.9).values()))
    for row, single in singles.items():
        assert_allclose(ends[..., row], list(single.confint(0.9).values()), 1e-4)


@pytest.mark.parametrize("to_integrate", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {"trials": 3},
        {"trials": [0, 1, 1, np.nan, 3], "nan_policy": "omit"},
        {"bounds": (0, 3)},
        {"bounds": (0, 3), "boundary": "inflate", "nan_policy": "omit"},
        pytest.param({"bounds": (0, 3), "boundary": "drop"}, marks=pytest.mark.exhaustive),
        {"bounds": (0, 3), "boundary": "squeeze", "nan_policy": "omit"},
        {"bounds": (0, 3), "resolution": 1},
        {"bounds": (0, 3), "resolution": 0.5, "boundary": "drop", "nan_policy": "omit"},
    ],
    ids=str,
)
def test_a_row_is_invalid_if_the_single_call_refuses_it(options, to_integrate):
    generator, chances = np.random.default_rng(0), np.r_[20, 30, 20, 10, 3, 3, 1, 1, 1]
    values = [0, 1, 2, 3, 1.5, np.nan, -1, 4, np.inf]
    x = generator.choice(values, (300, 5), p=chances / chances.sum())
    weights = generator.choice(
        [0, 0.1, 1, 2, np.nan, -1], x.shape, p=np.r_[20, 8, 60, 9, 2, 1] / 100
    )
    specification = Specification.of("beta", None, None)
    rows = Batch.of(x, weights, {}, **options).rows()
    checked = Rows.to_integrate if to_integrate else Rows.to_fit
    tally = jax.jit(checked, static_argnums=1)(rows, 2).tally

    given = {"bounds": (0, 1), "boundary": "raise", "nan_policy": "raise"} | options
    expected = np.full((len(x), 3), np.nan)
    for row in range(len(x)):
        with contextlib.suppress(ValueError):
            if "trials" in given:
                kept = count_rows(x[row], given["trials"], weights[row], given["nan_policy"])
                data = Observations.of_counts(kept)
            else:
                data = Observations.of_values(x[row], weights[row], **given)
            (specification.problem_to_integrate if to_integrate else specification.problem)(data)
            expected[row] = data.weights.sum(), data.scale.omitted, data.scale.constant
    valid = ~np.isnan(expected[:, 0])
    assert 0.03 < valid.mean() < 0.97
    assert_array_equal(tally.is_valid, valid)
    assert_allclose(np.c_[tally.n, tally.omitted, tally.constant][valid], expected[valid], 1e-12)


def test_counts_are_subtracted_before_they_are_narrowed():
    def failures(successes):
        return Batch.of(successes, None, {}, 10**9 + 1).rows().observed.failures

    successes = np.array([10**9, 10**9 - 2])
    with jax.enable_x64(False):
        assert_array_equal(failures(successes), [1, 3])
        assert_array_equal(jax.jit(failures)(successes), [1, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trials": TRIALS, "boundary": "inflate"}, "Leave out bounds, boundary"),
        ({"trials": TRIALS[:, 0]}, "trials must broadcast"),
        ({"nan_policy": "skip"}, "Unknown nan_policy"),
        ({"bounds": (1, 0)}, "bounds must be"),
        ({"resolution": 0.1, "boundary": "squeeze"}, "not needed"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jb.fit_batch(COUNTS, "beta", **options)


@pytest.mark.parametrize("stray", [{"index": {"gap": "z"}}, {"columns": {"a": "z"}}])
def test_trials_whose_labels_match_only_in_part_are_refused(stray):
    with pytest.raises(ValueError, match="only in part: x has no 'z'"):
        jb.fit_batch(labelled(COUNTS), trials=labelled(TRIALS)[::-1].rename(**stray))


@pytest.mark.slow
def test_a_row_of_counts_is_the_single_fit():
    batch = of_counts()
    assert_array_equal(batch.status, [0, 0, 1, 0, 4])
    for row in range(4):
        single = single_of_counts(row)
        assert_same_fit(batch[row], single)
        assert_allclose(batch.shrunken[row], single.shrunken, 1e-6)
        assert_allclose(batch[row].shrunken, single.shrunken, 1e-6)
    assert "In 1 row the counts show no overdispersion" in batch.summary()
    assert "In this row, every unit has no successes" in batch[4].summary()
    assert batch[2].summary() == single_of_counts(2).summary()

    def loss(logs):
        return -stats.betabinom.logpmf(COUNTS[0], TRIALS[0], *np.exp(logs)).sum()

    best = optimize.minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-7})
    assert_allclose(list(batch[0].params.values()), np.exp(best.x), 1e-5)


@pytest.mark.slow
def test_a_table_keeps_the_labels_through_indexing_and_pickling():
    batch = pickle.loads(pickle.dumps(of_counts()))
    frame = batch.to_pandas()
    pd.testing.assert_index_equal(frame.index, SITES)
    assert list(frame.status[-3:]) == ["BOUNDARY", "CONVERGED", "INVALID_DATA"]
    assert list(frame.n_omitted) == [0, 0, 0, 1, 0]
    pd.testing.assert_frame_equal(batch[np.array([3, 0])].to_pandas(), frame.loc[["gap", "wide"]])
    chosen = pickle.dumps(batch[np.array([3, 0])])
    assert b"rare" not in chosen and list(pickle.loads(chosen).to_pandas().index) == ["gap", "wide"]
    nested = batch[np.array([[3, 0], [1, 1]])].to_pandas()
    assert list(nested.index) == [(0, "gap"), (0, "wide"), (1, "rare"), (1, "rare")]
    assert_array_equal(batch.shrunken, of_counts().shrunken)


@pytest.mark.slow
def test_new_counts_are_scored_by_label():
    batch, new = of_counts(), np.minimum(COUNTS[:, ::-1], TRIALS)
    alpha, beta = (np.asarray(batch.params[name])[:, None] for name in ("alpha", "beta"))
    terms = stats.betabinom.logpmf(new, TRIALS, alpha, beta)
    expected = np.ma.masked_where(np.isnan(new) | (TRIALS == 0), terms).mean(axis=1)
    found = batch.score(labelled(new)[::-1], trials=TRIALS[::-1])
    assert_allclose(found, expected.filled(np.nan), 1e-5)
    with pytest.raises(ValueError, match="trials= is needed"):
        batch.score(new)
    with pytest.raises(ValueError, match="only in part"):
        batch.score(labelled(new).rename({"gap": "z"}), trials=TRIALS)
    with pytest.raises(ValueError, match="one for all"):
        batch.score(new[:3], trials=50)


@pytest.mark.exhaustive
def test_intervals_of_counts_are_the_single_fits():
    assert_same_intervals(of_counts(), {row: single_of_counts(row) for row in (1, 2)})


@pytest.mark.parametrize(
    ("options", "with_intervals"),
    [
        pytest.param({"boundary": "inflate"}, False, marks=pytest.mark.slow),
        *(
            pytest.param(options, True, marks=pytest.mark.exhaustive)
            for options in (
                {"boundary": "inflate"},
                {"boundary": "drop"},
                {"boundary": "squeeze"},
                {"resolution": 1},
                {"resolution": 2, "boundary": "inflate"},
            )
        ),
    ],
    ids=str,
)
def test_a_row_of_values_is_the_single_fit(options, with_intervals):
    options = options | {"bounds": (0, 100), "nan_policy": "omit"}
    batch = jb.fit_batch(PERCENT, "beta", **options)
    singles = {row: jb.fit(PERCENT[row], "beta", **options) for row in range(3)}
    new = PERCENT[1 if options.get("boundary") != "squeeze" else 0]
    for row, single in singles.items():
        assert_same_fit(batch[row], single)
        assert_allclose(batch.distribution.mean[row], single.distribution.mean, 1e-6)
        with np.errstate(divide="ignore"):
            assert_allclose(batch.score(new)[row], single.score(new), 1e-6)
    assert batch.status[3] == jb.Status.INVALID_DATA
    assert "In 1 row, values are out of range" in batch.summary()
    if with_intervals:
        assert_same_intervals(batch, singles)


@pytest.mark.exhaustive
@pytest.mark.parametrize("in_float64", [True, False])
def test_each_row_has_its_own_grid_read(in_float64):
    x = 100 * np.random.default_rng(1).beta(2, 3, (3, 60))
    x[0], x[1] = np.round(x[0], -1), 20 * np.round(x[1] / 20)
    options = {"bounds": (0, 100), "resolution": "auto", "fixed": {"beta": 3.0}}
    singles = {row: jb.fit(x[row], "beta", **options) for row in range(3)}
    with jax.enable_x64(in_float64):
        batch = pickle.loads(pickle.dumps(jb.fit_batch(x, "beta", **options)))
        assert_same_intervals(batch, singles)
        for row, single in singles.items():
            assert_same_fit(batch[row], single, 2e-4)
            assert_allclose(batch.score(x)[row], single.score(x[row]), 1e-5)
            assert_allclose(batch[row].score(x[row]), single.score(x[row]), 1e-5)
            assert_allclose(batch[row].confint()["alpha"], single.confint()["alpha"], 1e-5)
    assert "resolution=20" in batch[1].summary()
    with pytest.raises(TypeError, match="cannot read traced"):
        jax.jit(lambda x: jb.fit_batch(x, "beta", **options))(x)


@pytest.mark.exhaustive
def test_the_summary_names_the_option_that_would_use_a_row():
    text = jb.fit_batch(PERCENT, "beta", bounds=(0, 100)).summary()
    assert 'In 1 row, values are missing. Pass nan_policy="omit"' in text
    assert 'In 2 rows, values are on the boundary. Pass boundary="inflate"' in text


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", ["qbeta", "scbeta"])
def test_a_row_of_counts_under_a_map_is_the_single_fit(family):
    batch = jb.fit_batch(COUNTS, family, trials=TRIALS, nan_policy="omit")
    for row in range(4):
        single = single_of_counts(row, family)
        assert_same_fit(batch[row], single, 1e-3)
        assert_allclose(batch.shrunken[row], single.shrunken, 1e-4)
    assert_same_intervals(batch[:1], {0: single_of_counts(0, family)})


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("x", "options"),
    [
        (COUNTS, {"trials": TRIALS}),
        (PERCENT, {"bounds": (0, 100), "boundary": "inflate"}),
        (PERCENT, {"bounds": (0, 100), "boundary": "squeeze"}),
        (PERCENT, {"bounds": (0, 100), "resolution": 1}),
    ],
)
def test_gradients_in_shared_weights_match_differences(x, options):
    @jax.jit
    def figure(weights):
        batch = jb.fit_batch(x, "beta", weights=weights, nan_policy="omit", **options)[:3]
        share = batch.params["alpha"] / (batch.params["alpha"] + batch.params["beta"])
        return (batch.log_likelihood + share + batch.stderr["alpha"][0]).sum()

    weights, step = np.linspace(1, 2, 12), 1e-4 * np.cos(np.arange(12))
    difference = (figure(weights + step) - figure(weights - step)) / 2
    assert_allclose(jax.grad(figure)(weights) @ step, difference, 1e-4)


def test_counts_that_may_be_binomial_bound_neither_shape_above():
    successes = [9, 10, 14, 16, 17, 6, 19, 12, 7, 18, 31, 34, 45, 19, 18, 25]
    trials = [9, 10, 14, 17, 17, 7, 19, 12, 7, 18, 31, 36, 48, 19, 19, 25]
    fit = jb.fit_counts(successes, trials, "beta")
    binomial = stats.binom.logpmf(successes, trials, sum(successes) / sum(trials)).sum()
    assert fit.status == jb.Status.CONVERGED and fit.log_likelihood < binomial + 0.01
    assert [high for _, high in fit.confint().values()] == [np.inf, np.inf]


def long_counts():
    columns = {"k": COUNTS.ravel(), "n": TRIALS.ravel(), "site": SITES.repeat(12)}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("datasets", "trials"),
    [
        (dict(zip(SITES, COUNTS, strict=True)), dict(zip(SITES[::-1], TRIALS[::-1], strict=True))),
        (labelled(COUNTS).T, labelled(TRIALS).T[::-1]),
        (long_counts().groupby("site"), "n"),
        (long_counts().groupby("site")["k"], long_counts().n),
        (pl.from_pandas(long_counts()).group_by("site"), "n"),
    ],
)
def test_fit_many_takes_trials(datasets, trials):
    with pytest.warns(UserWarning, match="1 of 5 fits cannot be used"):
        table = jb.fit_many(datasets, "beta", trials=trials, nan_policy="omit", progress=False)
    table = pickle.loads(pickle.dumps(table))
    assert "no successes" in table.errors["zeros"] and np.isnan(table["zeros"].shrunken).all()
    for row, site in enumerate(SITES[:4]):
        single = single_of_counts(row)
        assert_same_fit(table[site], single)
        assert_allclose(table[site].shrunken, single.shrunken)
        assert table[site].score([3], trials=9) == pytest.approx(single.score([3], trials=9))


def test_fit_many_takes_one_number_of_trials_for_all_or_for_each():
    single = jb.fit_counts(COUNTS[0], 60, "beta")
    for trials in (60, {0: 60}):
        assert_same_fit(jb.fit_many(COUNTS[:1], "beta", trials=trials, progress=False)[0], single)
