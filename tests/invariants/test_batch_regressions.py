"""``regress_batch`` gives the same figures, however the same analysis is written down."""

import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxbeta as jb
from tests.regression.batch import panel
from tests.regression.batch.panel import FORMULA, SAMPLES, TRIALS, Y, fitted

pytestmark = pytest.mark.slow
exhaustive = pytest.mark.exhaustive
SHUFFLED = np.random.default_rng(0).permutation(12)
RATES = (Y + 0.5) / (TRIALS + 1)


def figures(fits):
    """Those of coefficients are without the intercept, and any that has no finite estimate."""
    test, is_finite = fits.test("group", "dose"), np.asarray(fits.status) == jb.Status.CONVERGED
    names = "status", "converged", "concentration", "mean", "log_likelihood", "n", "prior"
    found = {name: getattr(fits, name) for name in names}
    found["test"] = test.statistic, test.df, test.p_value, test.q_value
    for name, values in (
        ("params", fits.params),
        ("stderr", fits.stderr),
        ("confint", fits.confint()),
    ):
        found[name] = [np.where(is_finite, values[each], 0) for each in test.coefficients]
    return found


def assert_same(found, expected, tolerance=1e-5):
    for name in expected:
        for ours, theirs in zip(*map(jax.tree.leaves, (found[name], expected[name])), strict=True):
            assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=name)


def fit(samples=SAMPLES, y=Y, trials=TRIALS, **options):
    return jb.regress_batch(FORMULA, samples, y, trials=trials, **options)


def with_a_sample(trials=10, dose=0.3, group="a", **options):
    extra = pd.DataFrame({"group": group, "dose": dose}, ["extra"])
    y = Y.assign(extra=trials // 2)
    return fit(pd.concat([SAMPLES, extra]), y, TRIALS.assign(extra=trials), **options)


def test_every_public_member_is_a_figure_or_is_read_from_them():
    members = {*dir(fitted()), *(field.name for field in dataclasses.fields(fitted()))}
    others = {"formula", "family", "link", "n_omitted", "summary", "to_pandas", "plot"}
    assert {*figures(fitted()), *others} == {name for name in members if name[0] != "_"}


CHANGES = {
    "samples shuffled": lambda: fit(SAMPLES.iloc[SHUFFLED]),
    "columns shuffled": lambda: fit(y=Y.iloc[:, SHUFFLED]),
    "trials shuffled": lambda: fit(trials=TRIALS.iloc[::-1, SHUFFLED]),
    "only trials labelled": lambda: fit(y=Y.to_numpy(), trials=TRIALS),
    "no labels": lambda: fit(SAMPLES.to_dict("list"), Y.to_numpy().tolist(), TRIALS.to_numpy()),
    "rows reversed": lambda: fit(y=Y[::-1])[::-1],
    "timestamps": lambda: fit(SAMPLES.assign(dose=SAMPLES.dose + 1e9)),
    "other invalid data": lambda: fit(y=Y.fillna(-7)),
    "its own prior": lambda: fit(prior=fitted().prior),
    "pickled": lambda: pickle.loads(pickle.dumps(fitted())),
}
COMPILING = {
    "no trials": lambda: with_a_sample(trials=0, dose=np.nan, group="A"),
    "no weight": lambda: with_a_sample(weights=np.arange(13) < 12, group="A"),
    "an offset": lambda: fit(SAMPLES.assign(o=0.0), offset="o"),
    "traced": lambda: jax.jit(lambda y: fit(y=y))(Y.to_numpy()),
    "mapped": lambda: jax.vmap(lambda y: fit(y=y))(np.stack([Y * 0, Y]))[1],
    "two axes": lambda: fit(y=Y.to_numpy()[None], trials=TRIALS.to_numpy())[0],
}


@pytest.mark.parametrize(
    "change", [*CHANGES, *(pytest.param(c, marks=exhaustive) for c in COMPILING)]
)
def test_a_change_of_form_changes_nothing(change):
    assert_same(figures((CHANGES | COMPILING)[change]()), figures(fitted()))


def test_omitting_a_cell_or_a_sample_is_giving_it_no_weight():
    samples = SAMPLES.assign(dose=SAMPLES.dose.mask(SAMPLES.index == "s5"))
    omitted = fit(samples, nan_policy="omit")
    assert_same(figures(omitted), figures(fit(weights=Y.notna() & (Y.columns != "s5"))))
    assert omitted.n_omitted[panel.MISSING] == 2 and omitted.n_omitted[9] == 1


@exhaustive
def test_a_sample_with_nothing_but_gaps_is_omitted_whole():
    found = with_a_sample(np.nan, group="A", nan_policy="omit")
    assert_same(figures(found), figures(fit(nan_policy="omit")))


def test_mirroring_turns_the_signs():
    mirrored, expected = figures(fit(y=TRIALS - Y)), figures(fitted())
    mirrored |= {"mean": 1 - mirrored["mean"], "params": [-each for each in mirrored["params"]]}
    del expected["prior"], expected["confint"]
    assert_same(mirrored, expected)


@exhaustive
def test_an_offset_moves_its_coefficient():
    moved = fit(offset=(0.5 * SAMPLES.dose).iloc[SHUFFLED], prior=fitted().prior)
    assert_allclose(moved.params["dose"] + 0.5, fitted().params["dose"], atol=1e-3)


@exhaustive
def test_a_row_alone_under_the_same_prior_is_the_same():
    alone = fit(y=Y.iloc[7], trials=TRIALS.iloc[7], prior=fitted().prior)
    assert_same(figures(alone), figures(fitted()[7]))
    assert_allclose(alone.test("group").q_value, fitted().test("group").p_value[7])
    assert len(alone.test("group").to_pandas()) == 1 and repr(alone) == repr(fitted()[7])
    assert "1 row" in repr(alone.test("group"))


@exhaustive
def test_bounds_change_only_the_likelihood():
    expected, found = (
        figures(fit(y=RATES, trials=None)),
        figures(fit(y=100 * RATES, trials=None, bounds=(0, 100))),
    )
    found["log_likelihood"] += found["n"] * np.log(100)
    assert_same(found, expected)


@exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"y": 1e9 + 7 - Y, "trials": np.int64(10**9 + 7)},
        {"y": 1 - 1e-9 * RATES, "trials": None},
        {"y": 0.3 + 1e-6 * RATES, "trials": None},
        {"samples": SAMPLES.assign(dose=SAMPLES.dose + 1e9), "y": RATES, "trials": None},
    ],
    ids=["counts", "huge counts", "near 1", "narrow", "timestamps"],
)
def test_wide_input_keeps_its_digits_in_float32(options):
    wide = fit(**options)
    expected, stored = figures(wide), pickle.dumps(wide)
    with jax.enable_x64(False):
        fits = fit(**options)
        assert fits.concentration.dtype == fits.test("dose").p_value.dtype == np.float32
        for each in (fits, pickle.loads(pickle.dumps(fits))[:], pickle.loads(stored)):
            assert_same(figures(each), expected, 2e-3)


@exhaustive
def test_gradients_match_differences_and_have_no_nan():
    def total(y):
        fits = fit(y=y, trials=None, nan_policy="omit")
        return fits.params["dose"][7] + fits.confint()["dose"][1][7] + fits.test("group").q_value[7]

    y = RATES.to_numpy()
    step = 1e-5 * np.nan_to_num(y * (1 - y)) * np.random.default_rng(0).normal(size=y.shape)
    step[panel.EMPTY] = 0
    rise = (total(y + step) - total(y - step)) / 2
    assert_allclose(np.sum(jax.grad(total)(y) * step), rise, rtol=0.02)
