"""Predictions, intervals and tests of a regression with groups, against a dense integral."""

import dataclasses
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from references.dense import Dense, simulated
from tests.marks import slow

SD = "sd[Intercept | g]"
FRAME = simulated(10, 4, sd=0.9, slope_sd=0.4, total=30, seed=2)
NEW = pd.DataFrame({"y": [0.3, 0.97, 0.5, 0.2], "x": [0.5, -1, 3, 1], "w": 0.1, "g": [3, 7, 0, 99]})
MODELS = {
    "intercept": ("1", "beta", None),
    "slope": ("1 + x", "beta", None),
    "cubic": ("1", "scbeta", {"gamma": 0.4, "delta": 0.7}),
}
each_model = pytest.mark.parametrize("model", ["intercept", "slope", *slow("cubic")])


@cache
def fitted(model):
    term, family, fixed = MODELS[model]
    return jb.regress(f"y ~ x + w + ({term} | g)", FRAME, family, fixed=fixed, prior=None)


def dense(fit, frame):
    return Dense(fit.family, fit.params, frame, nodes=161 if "sd[x | g]" in fit.params else 1601)


def for_new_rows(fit):
    """The new rows at each node, and each one's weights on the nodes."""
    own = dense(fit, FRAME)
    weights = np.c_[own.posterior(), np.exp(own.log_prior)]
    return dense(fit, NEW), weights[:, np.minimum(NEW.g, 10)]


@each_model
def test_predictions_integrate_over_a_posterior_or_over_all_groups(model):
    fit = fitted(model)
    rows, weights = for_new_rows(fit)
    assert_allclose(fit.predict(NEW), np.sum(weights * rows.mean, axis=0), rtol=1e-5)
    assert_allclose(fit.predict(NEW, "link"), np.sum(weights * rows.link, axis=0), atol=1e-5)
    quantiles = fit.predict(NEW, "quantile", q=[0, 0.02, 0.6, 1]).T
    reached = [np.nansum(weights * rows.cdf(each), axis=0) for each in quantiles[1:3]]
    assert_allclose(np.transpose(reached), [[0.02, 0.6]] * 4, rtol=1e-4)
    assert_allclose(quantiles[[0, 3]].T, [[0, 1]] * 4)
    if model != "cubic":
        squares = np.sum(weights * stats.beta.moment(2, *rows.laws[:2]), axis=0)
        assert_allclose(fit.predict(NEW, "variance"), squares - fit.predict(NEW) ** 2, rtol=1e-4)


@each_model
def test_each_new_row_is_scored_alone_even_if_it_is_an_outlier(model):
    fit = fitted(model)
    rows, weights = for_new_rows(fit)
    true = np.log(np.nansum(weights * np.exp(rows.densities()), axis=0))
    assert_allclose([fit.score(NEW[i : i + 1]) for i in range(4)], true, atol=1e-4)
    assert_allclose(
        fit.score(NEW, weights=[1, 2, 0, 3]), np.average(true, weights=[1, 2, 0, 3]), 1e-5
    )


def test_the_distribution_is_that_of_the_other_predictions():
    fit = fitted("intercept")
    law = fit.predict(NEW, "distribution")
    assert_allclose(law.mean, fit.predict(NEW), rtol=1e-6)
    assert_allclose(law.log_prob(0.4).mean(), fit.score(NEW.assign(y=0.4)), rtol=1e-5)


def test_a_new_a_missing_and_an_absent_group_are_alike():
    fit = fitted("slope")
    frames = NEW.assign(g=-1), NEW.assign(g=np.nan), NEW.assign(g=[None, 77, 77, None])
    for frame in frames:
        assert_allclose(fit.predict(frame), fit.predict(NEW.drop(columns="g")))
        assert_allclose(fit.score(frame), fit.score(NEW.drop(columns="g")))
    assert_allclose(fit.predict(NEW.astype({"g": float})), fit.predict(NEW))
    assert np.isnan(fit.predict(NEW.assign(x=[np.nan, 0, 0, np.nan]), "quantile", q=0.5)).sum() == 2
    with pytest.raises(ValueError, match="Convert it"):
        fit.predict(NEW.astype({"g": str}))


@each_model
def test_group_effects_are_posterior_means_with_the_error_of_the_parameters(model):
    fit = fitted(model)

    def means(step):
        params = dict(zip(fit.params, list(fit.params.values()) + step, strict=True))
        rows = dense(dataclasses.replace(fit, params=params), FRAME)
        return (rows.posterior().T @ rows.effects).ravel()

    rows, (sizes, axes) = dense(fit, FRAME), np.linalg.eigh(np.nan_to_num(fit.cov))
    own = (rows.posterior().T @ rows.effects**2).ravel() - means(np.zeros(1)) ** 2
    moves = [(means(step) - means(-step)) / 2e-3 for step in 1e-3 * (axes * abs(sizes) ** 0.5).T]
    found = fit.group_effects(0.9)
    assert list(found) == ["estimate", "stderr", "low", "high"] and found.index.names[0] == "g"
    assert_allclose(found.estimate, means(np.zeros(1)), atol=1e-5)
    assert_allclose(found.stderr**2, own + np.sum(np.square(moves), axis=0), rtol=1e-3)
    assert_allclose(found.high - found.estimate, stats.norm.ppf(0.95) * found.stderr)


def test_a_fitted_groups_band_has_its_effects_uncertainty():
    known = fitted("slope").params
    fit = jb.regress("y ~ x + w + (1 + x | g)", FRAME, "beta", fixed=known)
    rows, weights = for_new_rows(fit)
    variances = np.sum(weights * (rows.link - fit.predict(NEW, "link")) ** 2, axis=0)
    widths = np.ptp(fit.predict_interval(NEW, "link"), axis=0) / (2 * stats.norm.ppf(0.975))
    assert_allclose(widths**2, variances * [1, 1, 1, 0], rtol=1e-4)


def test_effects_follow_predict_and_say_which_groups_they_describe():
    fit = fitted("slope")
    frames = {"the fitted": FRAME, "new": FRAME.drop(columns="g"), "fitted and new": NEW}
    for groups, frame in frames.items():
        found = fit.marginal_effects(frame)
        up, down = (fit.predict(frame.assign(x=frame.x + h)).mean() for h in (1e-4, -1e-4))
        assert found.columns.name == f"in {groups} g groups"
        assert_allclose(found.estimate["x"], (up - down) / 2e-4, rtol=1e-5)
    assert_allclose(fit.marginal_effects(), fit.marginal_effects(FRAME))


@each_model
def test_a_residual_is_given_the_other_rows_of_its_group(model):
    fit = fitted(model)
    rows = dense(fit, FRAME)
    terms = np.nan_to_num(rows.densities(), nan=-1e5)
    others = special.softmax(rows.log_masses(terms)[:, rows.codes] - terms, axis=0)
    true = special.ndtri(np.nansum(others * rows.cdf(FRAME.y), axis=0))
    assert_allclose(fit.residuals(), true, atol=2e-3)


@pytest.mark.exhaustive
def test_so_is_that_of_a_count_with_a_slope():
    frame = FRAME.assign(k=FRAME.k * (FRAME.index > 0))  # a count of 0 has no lower tail
    fit = jb.regress("k ~ x + w + (1 + x | g)", frame, "beta", trials="n")
    rows = Dense("beta", fit.params, frame, nodes=61, reach=6)
    terms = rows.counts()
    others = special.softmax(rows.log_masses(terms)[:, rows.codes] - terms, axis=0)
    law = stats.betabinom(frame.n.to_numpy(), *rows.laws[:2])
    below = sum(law.pmf(k) * (k < frame.k.to_numpy()) for k in range(frame.k.max()))
    share = 1 - np.random.default_rng(0).random(len(frame))
    true = special.ndtri(np.sum(others * (below + share * np.exp(terms)), axis=0))
    assert_allclose(fit.residuals(), true, atol=1e-3)


@pytest.mark.parametrize("model", ["intercept", *slow("slope")])
def test_at_the_ends_of_a_profile_interval_a_refit_falls_by_the_quantile(model):
    fit = fitted(model)
    for name, ends in fit.confint().items():
        for end in ends if name.startswith(("sd[", "cor[")) else ():
            drop = (
                fit.log_likelihood
                - jb.regress(fit.formula, FRAME, "beta", fixed={name: end}).log_likelihood
            )
            is_limit = end in (0, -1, 1)
            assert drop < 1.921 if is_limit else drop == pytest.approx(1.9207, abs=2e-3)


def test_a_deviation_of_0_has_an_upper_limit():
    frame = FRAME.assign(g=FRAME.index % 4)  # which cuts across the true groups
    fit = jb.regress("y ~ x + w + (1 | g)", frame, "beta", prior=None)
    low, high = fit.confint()[SD]
    held = jb.regress(fit.formula, frame, "beta", fixed={SD: high})
    assert fit.params[SD] == low == 0
    assert_allclose(fit.log_likelihood - held.log_likelihood, 1.9207, atol=1e-3)


@pytest.mark.slow
def test_at_the_binomial_limit_a_smaller_deviation_is_made_up_for():
    generator = np.random.default_rng(0)
    frame = {
        "g": np.arange(40) // 2,
        "k": generator.binomial(25, special.expit(generator.normal(0, 0.6, 20).repeat(2))),
    }
    fit = jb.regress("k ~ 1 + (1 | g)", frame, "beta", trials=25, prior=None)
    held = jb.regress(fit.formula, frame, "beta", trials=25, fixed={SD: fit.confint()[SD][0]})
    assert fit.status == jb.Status.BOUNDARY
    assert_allclose(fit.log_likelihood - held.log_likelihood, 1.9207, atol=1e-3)


def test_far_out_a_link_may_put_a_member_at_an_end():
    fit = jb.regress("y ~ x + (1 | g)", FRAME, "beta", link="cloglog", fixed={SD: 1.2})
    new = {"x": [0.0, 2.0], "y": 0.4}
    law = fit.predict(new, "distribution")
    assert_allclose(law.log_prob(0.4).mean(), fit.score(new), atol=1e-5)
    assert_allclose(law.cdf(fit.predict(new, "quantile", q=0.3)), 0.3, rtol=1e-6)
    assert_allclose(law.variance, fit.predict(new, "variance"), rtol=1e-5)


@pytest.mark.parametrize("link", ["cloglog", *slow("loglog", "probit")])
def test_the_chances_of_ordered_ends_go_on_where_the_link_has_saturated(link):
    frame = FRAME.assign(y=np.select([FRAME.y.rank() > 36, FRAME.y.rank() < 5], [1, 0], FRAME.y))
    fit = jb.regress("y ~ x + (1 | g)", frame, "beta", link=link, boundary="ordered")
    new, params = {"x": np.array([-60.0, -20, 0, 20, 60])}, fit.params
    z, weights = special.roots_hermitenorm(60)
    linear = params["Intercept"] + params["x"] * new["x"] + params[SD] * z[:, None]
    for end, sign in (("zero", -1), ("one", 1)):
        chances = special.expit(sign * (linear - params[f"cutpoint[{end}]"]))
        assert_allclose(fit.predict(new, end), weights @ chances / weights.sum(), rtol=1e-6)


def test_the_test_of_an_added_effect_allows_for_the_boundary():
    plain, one, two = jb.regress("y ~ x + w", FRAME, "beta"), fitted("intercept"), fitted("slope")
    apart = jb.regress(two.formula, FRAME, "beta", fixed={"cor[Intercept, x | g]": 0}, prior=None)
    fewer = jb.regress("y ~ x + (1 | g)", FRAME, "beta")
    cases = [(one, plain, 1, 0), (two, one, 2, 1), (plain, two, 3, 2), (apart, one, 1, 0)]
    for first, second, df, other in [*cases, (two, apart, 1, 1), (one, fewer, 1, 1)]:
        test, statistic = (
            first.lr_test(second),
            2 * abs(first.log_likelihood - second.log_likelihood),
        )
        true = (stats.chi2.sf(statistic, df) + (other and stats.chi2.sf(statistic, other))) / 2
        assert_allclose(test, [statistic, df, true])
    regrouped = jb.regress(two.formula, FRAME.assign(g=FRAME.g // 2), "beta")
    for other in (regrouped, jb.regress("y ~ x * w + I(x**2)", FRAME, "beta")):
        with pytest.raises(ValueError, match="not nested"):
            one.lr_test(other)


@pytest.mark.slow
def test_a_bootstrap_draws_whole_groups():
    fit, generator, estimates = fitted("intercept"), np.random.default_rng(0), []
    for _ in range(20):
        groups = [FRAME[FRAME.g == g] for g in generator.integers(10, size=10)]
        resample = pd.concat([rows.assign(g=number) for number, rows in enumerate(groups)])
        estimates.append(list(jb.regress(fit.formula, resample, "beta").params.values()))
    found = list(fit.confint(0.8, method="bootstrap", draws=20).values())
    assert_allclose(found, np.quantile(estimates, [0.1, 0.9], axis=0).T, atol=1e-4)


@pytest.mark.exhaustive
def test_a_simulated_test_of_a_term_between_groups_agrees_with_chi2():
    frame = simulated(30, 3, sd=0.9, total=30, seed=2)
    frame["between"] = frame.groupby("g").y.transform("mean") + 0.7 * np.sin(frame.g)
    larger, smaller = (jb.regress(f"y ~ {x} + (1 | g)", frame, "beta") for x in ("between", "1"))
    true, draws = larger.lr_test(smaller).p_value, 199
    found = larger.lr_test(smaller, "bootstrap", draws=draws).p_value
    assert_allclose(found, true, atol=3 * np.sqrt(true * (1 - true) / draws))


def test_a_sandwich_is_over_the_groups_scores():
    fit = fitted("intercept")

    def by_group(step):
        params = dict(zip(fit.params, list(fit.params.values()) + step, strict=True))
        rows = Dense("beta", params, FRAME)
        return special.logsumexp(rows.log_masses(rows.densities()), axis=0)

    scores = np.array([(by_group(h) - by_group(-h)) / 2e-5 for h in 1e-5 * np.eye(len(fit.cov))])
    assert_allclose(fit.sandwich().cov, fit.cov @ scores @ scores.T @ fit.cov * 10 / 9, 1e-3, 1e-7)
    assert_allclose(fit.sandwich("g").cov, fit.sandwich().cov)
    with pytest.raises(ValueError, match="within one cluster"):
        fit.sandwich(FRAME.index % 5)
    with pytest.raises(ValueError, match="cannot be a sampling weight"):
        fit.sandwich(sampling_weights=True)


def test_influence_follows_refitting():
    fit = fitted("intercept")
    distances, precision = fit.cooks_distance, np.linalg.inv(fit.cov[:3, :3])
    for row in np.argsort(-distances)[[0, 5, 10]]:
        refit = jb.regress(fit.formula, FRAME.drop(row), "beta")
        move = np.subtract(list(refit.params.values()), list(fit.params.values()))[:3]
        assert_allclose(distances[row], move @ precision @ move / 3, atol=0.05 * distances.max())
    assert_allclose(fit.leverage.sum(), 3)


def test_a_stored_fit_keeps_its_groups():
    frame = FRAME.assign(
        g=pd.Categorical(FRAME.g.map("s{}".format), [f"s{9 - i}" for i in range(12)])
    )
    fit = jb.regress(
        "y ~ x + (scale(x) | g)", frame, "beta", fixed={"cor[Intercept, scale(x) | g]": 0}
    )
    opened = pickle.loads(pickle.dumps(fit))
    assert opened.summary() == fit.summary() and opened.group_effects().index[0] == (
        "s9",
        "Intercept",
    )
    pd.testing.assert_frame_equal(opened.group_effects(), fit.group_effects())
    assert_allclose(opened.predict(frame[::7]), fit.predict()[::7], rtol=1e-10)
    assert_allclose(opened.sandwich("g").cov, fit.sandwich().cov)
