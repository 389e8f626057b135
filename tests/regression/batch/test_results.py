"""Reading the result of ``regress_batch``."""

import pickle
import pickletools
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import jaxbeta as jb
from tests.regression.batch import panel
from tests.regression.batch.panel import FORMULA, SAMPLES, TRIALS, Y, fitted

pytestmark = pytest.mark.slow


def test_the_estimates_maximise_scipys_likelihood():
    row, columns = (
        fitted()[7],
        np.c_[np.ones(12), SAMPLES.group == "b", SAMPLES.group == "c", SAMPLES.dose],
    )

    def height(coefficients):
        shapes = row.concentration * special.expit(np.outer([1, -1], columns @ coefficients))
        return stats.betabinom.logpmf(Y.iloc[7], TRIALS.iloc[7], *shapes).sum()

    best = optimize.minimize(lambda coefficients: -height(coefficients), np.zeros(4))
    assert_allclose([*row.params.values(), row.log_likelihood], [*best.x, -best.fun], atol=1e-4)


@pytest.mark.exhaustive
def test_a_row_is_regress_at_its_concentration():
    row, frame = fitted()[7], SAMPLES.assign(y=Y.iloc[7], n=TRIALS.iloc[7])
    held = {"log_concentration[Intercept]": np.log(row.concentration)}
    full, null = (
        jb.regress(formula, frame, "beta", trials="n", fixed=held, prior=None)
        for formula in ("y" + FORMULA, "y ~ dose")
    )
    assert [*row.params, *held] == list(full.params) and row.status is jb.Status.CONVERGED
    for name in row.params:
        assert_allclose(row.params[name], full.params[name], atol=1e-5)
        assert_allclose(row.stderr[name], full.stderr[name], rtol=0.05)
    assert_allclose((row.log_likelihood, row.n), (full.log_likelihood, full.n))
    ratio = 2 * (full.log_likelihood - null.log_likelihood)
    assert_allclose(fitted().test("group").statistic[7], ratio, rtol=1e-6)


def test_odd_rows_have_a_status_and_a_note():
    fits, test = fitted(), fitted().test("group")
    assert fits.to_pandas().status[:6].tolist() == [
        *["BOUNDARY"] * 2,
        *["INVALID_DATA"] * 3,
        "CONVERGED",
    ]
    assert fits.confint()["group[T.b]"][0][panel.ZEROS] == -np.inf
    assert test.q_value[panel.ZEROS] < 0.05
    assert np.isnan(fits.params["group[T.c]"][panel.UNSEEN]) and test.df[panel.UNSEEN] == 1
    assert_array_equal(np.isnan(test.q_value), ~fits.converged)
    summary = " ".join(repr(fits).split())
    for note in ("all zeros", "do not determine", '"omit"', "not whole", "too few", "40 rows"):
        assert note in summary
    assert "no p value in 3 rows" in repr(test) and '"omit"' in repr(fits[panel.MISSING])


def test_intervals_agree_with_the_tests():
    fits = fitted()[fitted().status == jb.Status.CONVERGED]
    p_values = fitted().test("dose").p_value[fitted().status == jb.Status.CONVERGED]
    for level in (0.5, 0.95):
        low, high = fits.confint(level)["dose"]
        is_clear = abs(np.log(p_values / (1 - level))) > 0.25
        assert_array_equal((low * high > 0)[is_clear], (p_values < 1 - level)[is_clear])
        assert np.all(high - low > 2 * stats.norm.ppf((1 + level) / 2) * fits.stderr["dose"] - 1e-9)
    with pytest.raises(ValueError, match="level"):
        fits.confint(95)


def test_tables_keep_the_labels_of_the_rows_chosen():
    fits, test = fitted(), fitted().test("group")
    table, tests = fits.to_pandas(0.9), test.to_pandas()
    assert table.index.identical(Y.index) and tests.index.identical(Y.index)
    assert_array_equal(table["dose_low"], fits.confint(0.9)["dose"][0])
    assert_array_equal(
        tests[["group[T.b]", "q_value"]].T, [fits.params["group[T.b]"], test.q_value]
    )
    assert repr(test).splitlines()[-5].split()[0] == tests.p_value.idxmin()
    pd.testing.assert_frame_equal(fits[::-1].to_pandas(0.9), table[::-1])
    assert fits[::-1].test("group").to_pandas().p_value.idxmin() == tests.p_value.idxmin()
    assert fits[9].to_pandas().estimate.tolist() == table[list(fits.params)].iloc[9].tolist()
    assert (
        len(fits) == 40 and fits[:0].test("dose").to_pandas().empty and "0 rows" in repr(fits[:0])
    )


def test_a_covariate_may_have_the_name_of_a_column():
    samples = SAMPLES.rename(columns={"dose": "mean"})
    table = jb.regress_batch("~ group + mean", samples, Y, trials=TRIALS).to_pandas()
    assert_array_equal(table[["`mean`", "mean"]], fitted().to_pandas()[["dose", "mean"]])


def test_the_plot_has_the_rows_and_the_trend():
    fits = fitted()
    figure = fits.plot()
    figure.canvas.draw()
    plt.close(figure)
    (axes,), shown = figure.axes, fits[fits.converged]
    assert_allclose(axes.collections[-1].get_offsets().T, [shown.mean, shown.concentration])
    means, trend = axes.lines[0].get_data()
    assert_allclose(trend, fits.prior.quantile(special.logit(means), 0.5))
    with pytest.raises(ValueError, match="No row was fitted"):
        fits[2:5].plot()


def test_it_is_a_pytree_that_prints_in_a_trace():
    def widths(fits):
        assert repr(fits).startswith("BatchRegression(")
        return fits, jax.tree.map(lambda error: 2 * error, fits.stderr)

    fits, _ = jax.jit(widths)(fitted())
    assert repr(fits) == repr(fitted())
    assert repr(jax.tree.map(np.shape, fits)).startswith("BatchRegression(")


@pytest.mark.exhaustive
def test_it_passes_jaxs_strict_checks():
    strict = jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")
    with strict[0], strict[1], jax.debug_nans(True):
        fits = jb.regress_batch(FORMULA, SAMPLES, Y, trials=TRIALS, offset=0.0)
        assert len(fits.to_pandas()) == len(fits.test("dose").to_pandas()) == 40
        assert "INVALID_DATA" in fits.summary() and fits[panel.MISSING].summary()


def test_a_pickle_names_only_restore_and_holds_no_masked_cell():
    def halved(dose):
        return dose / 2

    y, weights = Y.copy(), np.ones(Y.shape)
    y.iloc[9, 3], weights[9, 3] = 12345, 0
    fits = jb.regress_batch(
        "~ group + halved(dose)", SAMPLES, y, trials=TRIALS + 20000 * (1 - weights), weights=weights
    )
    for result in (fits, fits[9], fits.test("halved( dose )"), fits.prior):
        data = pickle.dumps(result)
        assert repr(pickle.loads(data)) == repr(result) and np.float64(12345).tobytes() not in data
        words = {str(argument) for _, argument, _ in pickletools.genops(data)}
        assert not [word for word in words if word.startswith(("jax.", "jaxbeta.", "pandas"))]
    opened = pickle.loads(pickle.dumps(fits))
    assert opened.test("halved(dose)").to_pandas().equals(fits.test("halved(dose)").to_pandas())


def test_a_pickle_of_some_rows_has_only_their_labels():
    fits = fitted()
    for result in (fits[np.array([9, 7])], fits.test("group")[np.array([9, 7])]):
        data = pickle.dumps(result)
        assert list(pickle.loads(data).to_pandas().index) == ["site9", "site7"]
        assert b"site8" not in data
    row = fits.test("group")[9]
    assert "site9" in row.summary() and row.q_value == fits.test("group").q_value[9]


@pytest.mark.exhaustive
@pytest.mark.parametrize("calling", ["eager", "traced"])
@pytest.mark.parametrize("axes", ["Auto", "Explicit"])
def test_a_batch_split_over_devices_equals_the_whole(axes, calling):
    command = [sys.executable, "-m", "tests.regression.batch.sharded", axes, calling]
    assert subprocess.check_output(command, text=True, timeout=600).strip() == "equal"
