"""A batch of counts, written down in other ways."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb

GENERATOR = np.random.default_rng(5)
TRIALS = GENERATOR.poisson(40, (5, 12)) * (np.arange(12) < 9)
COUNTS = GENERATOR.binomial(TRIALS, GENERATOR.beta([[2], [0.5], [1], [30], [1]], 4, (5, 12)))
COUNTS[2], COUNTS[4] = np.round(0.3 * TRIALS[2]), 0  # the binomial limit, and no fit
IS_IDLE = TRIALS == 0


def fitted(counts=COUNTS, trials=TRIALS, **options):
    return jb.fit_batch(counts, "beta", trials=trials, **options)


def figures(batch):
    """With the batch axes last."""
    numbers = "status", "n", "log_likelihood", "aic", "bic"
    mean, variance = batch.distribution.mean, batch.distribution.variance
    return {name: getattr(batch, name) for name in numbers} | {
        "params": list(batch.params.values()),
        "stderr": list(batch.stderr.values()),
        "distribution": [mean, variance],
        "shrunken": np.moveaxis(batch.shrunken, -1, 0)[:9],
    }


@cache
def original():
    return figures(fitted())


def assert_same(found, expected, tolerance=1e-6):
    for name, values in expected.items():
        assert_allclose(found[name], values, tolerance, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"counts": np.where(IS_IDLE, np.nan, COUNTS)},
        {
            "counts": np.where(IS_IDLE, np.nan, COUNTS),
            "trials": TRIALS + IS_IDLE,
            "nan_policy": "omit",
        },
        {"counts": COUNTS - 7 * IS_IDLE, "trials": TRIALS + 10**12 * IS_IDLE, "weights": ~IS_IDLE},
    ],
    ids=["no trials", "missing", "no weight"],
)
def test_idle_cells_change_nothing(options):
    assert_same(figures(fitted(**options)), original())


@pytest.mark.slow
def test_mirrored_counts_swap_the_shapes():
    found = figures(fitted(TRIALS - COUNTS))
    found |= {name: found[name][::-1] for name in ("params", "stderr")}
    mean, variance = found["distribution"]
    found |= {"shrunken": 1 - found["shrunken"], "distribution": [1 - mean, variance]}
    assert_same(found, original())


@pytest.mark.slow
def test_a_row_does_not_depend_on_the_others():
    order = np.array([3, 3, 0, 2, 1])
    assert_same(figures(fitted(COUNTS[order], TRIALS[order])), figures(fitted()[order]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("index", [np.array([[0, 1, 2], [3, 4, 0]]), 2], ids=["two", "none"])
def test_any_number_of_batch_axes(index):
    batch = fitted(COUNTS[index], TRIALS[index])
    expected = {name: np.asarray(values)[..., index] for name, values in original().items()}
    assert_same(figures(batch), expected)
    score = batch.score(COUNTS[index], trials=TRIALS[index])
    assert_allclose(score, batch.log_likelihood / batch.n)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "transform", [lambda f: f, jax.jit, jax.vmap], ids=["eager", "jit", "vmap"]
)
def test_float32_has_the_same_answer(transform):
    expected = original()
    with jax.enable_x64(False):
        assert_same(figures(transform(fitted)(COUNTS, TRIALS)), expected, 2e-3)


@pytest.mark.exhaustive
def test_counts_of_a_billion_keep_their_failures_in_float32():
    trials = 10**9 * ~IS_IDLE + TRIALS
    with jax.enable_x64(False):
        batch = fitted(trials - COUNTS, trials)
    for row in range(4):
        single = jb.fit_counts(trials[row] - COUNTS[row], trials[row], "beta")
        assert batch.status[row] == single.status
        assert_allclose(batch.log_likelihood[row], single.log_likelihood, 1e-5)
        assert_allclose(list(batch[row].params.values()), list(single.params.values()), 1e-4)


def labelled_fits():
    x = pd.DataFrame(np.random.default_rng(0).beta(2, 5, (4, 12)), index=[*"abcd"])
    return x, jb.fit_batch(x, "beta")


@pytest.mark.slow
def test_a_mask_from_a_sorted_table_picks_its_own_rows():
    _, fits = labelled_fits()
    table = fits.to_pandas().sort_index(ascending=False)
    assert fits[table.alpha == table.alpha["a"]].to_pandas().index.tolist() == ["a"]
    with pytest.raises(ValueError, match="only in part"):
        fits[(table.alpha > 0).rename({"a": "z"})]
    with pytest.raises(TypeError, match="isin"):
        fits[table.index[:2]]


@pytest.mark.slow
def test_a_held_out_column_is_not_taken_for_a_row():
    x, fits = labelled_fits()
    with pytest.raises(ValueError, match="to_frame"):
        fits.score(x[0])
    expected = stats.beta.logpdf(x[0], fits.params["alpha"], fits.params["beta"])
    assert_allclose(fits.score(x[0][::-1].to_frame()), expected)
