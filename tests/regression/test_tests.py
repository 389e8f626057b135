"""Wald and likelihood-ratio tests, clusters, and simulation."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.stats.sandwich_covariance as sandwiches
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from statsmodels.othermod.betareg import BetaModel

import jaxbeta as jb
from jaxbeta.fitting.likelihoods.observed.intervals import Intervals
from tests.invariants.study import simulated

FRAME = simulated(150, 2)
FRAME["ends"] = FRAME.end.fillna(FRAME.y)


def regress(formula, frame=FRAME, **options):
    return jb.regress(formula, frame, "beta", prior=None, **options)


def chi2_of(fit, names, null=0):
    places = [list(fit.params).index(name) for name in names]
    misses = np.array(list(fit.params.values()))[places] - null
    statistic = misses @ np.linalg.solve(fit.cov[np.ix_(places, places)], misses)
    return statistic, len(names), stats.chi2.sf(statistic, len(names))


def test_a_wald_test_matches_statsmodels():
    model = BetaModel.from_formula("y ~ x * g", FRAME)
    theirs = model.fit(disp=False, gtol=1e-10).wald_test(np.eye(7)[[1, 2, 4, 5]], scalar=True)
    found = regress("y ~ x * g").wald_test("g", "x:g")
    assert_allclose(found, [theirs.statistic, 4, theirs.pvalue], rtol=1e-4)
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize(
    ("names", "coefficients"),
    [
        (["g : x"], ["x:C(g)[T.b]", "x:C(g)[T.c]"]),
        (["g", "C(g)[T.b]"], ["C(g)[T.b]", "C(g)[T.c]"]),
        ([["poly(u,2)", "x"]], ["x", "poly(u, 2)[1]", "poly(u, 2)[2]"]),
        (["log_concentration[g]"], ["log_concentration[g[T.b]]", "log_concentration[g[T.c]]"]),
        (["zero[z]", "one[{z*x}]"], ["zero[z]", "one[z * x]"]),
    ],
)
def test_terms_are_found_however_they_are_spelled(names, coefficients):
    options = {"boundary": "inflate", "zero": "z", "one": "{z * x}"}
    fit = regress("ends ~ x * C(g) + poly(u, 2) | g", **options).sandwich("school")
    assert_allclose(fit.wald_test(*names), chi2_of(fit, coefficients))


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "Name the terms"),
        (["u"], r"Unknown term or coefficient 'u'. The terms are x, z, log_concentration\[u\]"),
        (["x - z"], "To test another hypothesis"),
        (["x - 1"], "To test another hypothesis"),
        (["z"], "z is fixed"),
        (["zero"], "no null value"),
    ],
)
def test_what_cannot_be_tested_is_named(names, message):
    with pytest.raises(ValueError, match=message):
        regress("ends ~ x + z | u", boundary="inflate", fixed={"z": 0}).wald_test(*names)


def test_too_few_clusters_give_no_test():
    with pytest.warns(UserWarning, match="too few clusters"):
        assert np.isnan(regress("y ~ x + z + u").sandwich("g").wald_test("x", "z", "u").p_value)


def test_a_likelihood_ratio_of_sandwich_fits_is_a_wald_test():
    options = {"weights": 1000 * FRAME.w}
    larger, smaller = regress("y ~ x + o + u", **options), regress("y ~ x", **options)
    robust = larger.sandwich(sampling_weights=True)
    stored = pickle.loads(pickle.dumps(smaller.sandwich(sampling_weights=True)))
    shifted = regress("y ~ x + o", fixed={"o": 1}, offset=0.2 * FRAME.u, **options)
    with pytest.warns(UserWarning, match="this is the Wald test"):
        for found in (robust.lr_test(smaller), stored.lr_test(larger, "bootstrap")):
            assert_allclose(found, chi2_of(robust, ["o", "u"]))
        assert_allclose(robust.lr_test(shifted), chi2_of(robust, ["o", "u"], [1, 0.2]))
        alike = regress("y ~ x + I(o + u) + u", **options).sandwich(sampling_weights=True)
        merged = regress("y ~ x + I(o + u)", **options)
        assert_allclose(robust.lr_test(merged), chi2_of(alike, ["u"]), rtol=1e-6)
        quadratic = jb.regress("y ~ x", FRAME, "sqbeta", prior=None).sandwich()
        assert_allclose(quadratic.lr_test(regress("y ~ x")), chi2_of(quadratic, ["gamma"], 0.5))


def test_a_fixed_coefficient_of_an_end_counts_in_nesting():
    options = {"boundary": "inflate", "zero": "x + z"}
    constant = regress("ends ~ x", boundary="inflate")
    assert regress("ends ~ x", fixed={"zero[x]": 0}, **options).lr_test(constant).df == 1
    for fixed in ({"zero[x]": 2}, {"one[Intercept]": -2}):
        with pytest.raises(ValueError, match="not nested"):
            regress("ends ~ x + u", fixed=fixed, **options).lr_test(constant)


def test_clusters_are_matched_by_label_whatever_was_omitted_or_stored():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.u > 2)).sample(frac=1, random_state=0)
    for index in (frame.index, pd.MultiIndex.from_arrays([frame.g, frame.index])):
        frame = frame.set_axis(index)
        fit = regress("y ~ x", frame, nan_policy="omit")
        true, shuffled = fit.sandwich("school").cov, frame.sample(frac=1, random_state=1)
        for opened in (fit, pickle.loads(pickle.dumps(fit))):
            for cluster in (
                *(shuffled.school, shuffled[["school"]], shuffled.dropna(subset="x").school),
                *(frame.school.tolist(), pl.DataFrame({"s": frame.school.to_numpy()})),
            ):
                assert_allclose(opened.sandwich(cluster).cov, true)
    with pytest.raises(ValueError, match=r"no such labels.*to_numpy"):
        regress("y ~ z", pl.DataFrame(frame.to_dict("list"))).sandwich(shuffled.school)


def test_clusters_follow_resampled_rows_and_are_not_cut_to_fit():
    frame = FRAME.reset_index(drop=True)
    fit = regress("y ~ x", frame.sample(frac=1, replace=True, random_state=0))
    assert_allclose(fit.sandwich(frame.school).cov, fit.sandwich("school").cov)
    with pytest.raises(ValueError, match="has length 150"):
        regress("y ~ x", frame[frame.z > 0].reset_index(drop=True)).sandwich(frame.school)
    shuffled = frame.sample(frac=1, random_state=0)
    arrays = {"y": shuffled.y.to_numpy(), "x": shuffled.x.to_numpy()}
    assert_allclose(
        regress("y ~ x", arrays, weights=shuffled.w).cov, regress("y ~ x", weights="w").cov
    )


def test_two_way_clusters_match_statsmodels():
    fit, both = regress("y ~ x"), FRAME[["school", "year"]]
    scores = BetaModel.from_formula("y ~ x", FRAME).score_obs(np.array(list(fit.params.values())))
    true = sandwiches.cov_cluster_2groups((scores, fit.cov), *both.to_numpy().T)[0]
    for cluster in (both[::-1], ["school", "year"], both.to_numpy(), dict(both)):
        assert_allclose(fit.sandwich(cluster).cov * 149 / 147, true, rtol=1e-6)
    with pytest.raises(ValueError, match="3 columns"):
        fit.sandwich(FRAME[["school", "year", "g"]])


def test_a_negative_two_way_variance_is_no_standard_error():
    first, second = np.random.default_rng(7).integers(0, 2, (2, 150))
    with pytest.warns(UserWarning, match="negative variance.* x"):
        fit = regress("y ~ x").sandwich([first, second])
    assert np.isnan(fit.stderr["x"]) and "negative variance" in fit.summary()


@pytest.mark.parametrize(
    "edges",
    [[0, 0.1, 0.2, 0.3, 0.4, 1], [0, 0.3, 0.4, 1], [0, 0.2, 0.25, 0.7, 1], np.arange(11) / 10],
)
def test_grouped_data_are_redrawn_into_their_own_bins(edges):
    edges, x = np.array(edges), np.linspace(0.001, 0.999, 400)
    cells = np.searchsorted(edges, x) - 1
    # A regular grid can be told without the bins in which nothing fell.
    seen = [2, 3, 6] if len(edges) == 11 else np.arange(len(edges) - 1)
    found = Intervals(edges[:-1][seen], edges[1:][seen]).redrawn(x, None)
    assert_allclose(found.columns, [edges[cells], edges[cells + 1]], atol=1e-12)


@pytest.mark.parametrize("weight", [1.001, 0.01])
def test_folds_split_heaps_of_ties_whatever_the_weights(weight):
    x = FRAME.y.round(1).clip(0.1, 0.9)
    true = jb.compare(x, "beta", resolution=None).cross_validate(5)
    comparison = jb.compare(x, "beta", weights=np.full(150, weight), resolution=None)
    for each in (comparison, pickle.loads(pickle.dumps(comparison))):
        assert_allclose(each.cross_validate(5)["beta"], true["beta"], rtol=1e-6)


@pytest.mark.slow
def test_a_bootstrap_test_takes_any_weights():
    def p_value(weight):
        options = {"weights": np.full(150, weight)}
        larger, smaller = regress("y ~ x + o", **options), regress("y ~ x", **options)
        return larger.lr_test(smaller, "bootstrap", draws=39).p_value

    assert_array_equal([p_value(1.001), p_value(0.2)], p_value(1))
