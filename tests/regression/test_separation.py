"""Outcomes at the ends of their range: separation, and rows of one trial."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxbeta as jb

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
slow = pytest.mark.slow
TWO_GROUPS = pd.DataFrame({"k": [0, 0, 0, 0, 18, 17, 19, 16], "t": [0] * 4 + [1] * 4})
LINKS = {
    "logit": sm.families.links.Logit(),
    "probit": sm.families.links.Probit(),
    "cloglog": sm.families.links.CLogLog(),
    "loglog": sm.families.links.LogLog(),
    "cauchit": sm.families.links.Cauchy(),
}


def simulated(rows=90):
    generator = np.random.default_rng(1)
    x, f, g = generator.normal(size=rows), np.resize(list("abc"), rows), np.arange(rows) // 9
    mean = special.expit(0.8 * x + generator.normal(size=10)[g])
    y = generator.beta(6 * mean, 6 * (1 - mean))
    counts = {"k": generator.binomial(12, y), "won": generator.binomial(1, mean)}
    return pd.DataFrame({"x": x, "f": f, "g": g, "y": y, **counts})


FRAME = simulated()


def separated(*arguments, **options):
    with pytest.warns(UserWarning, match="separation.*lr_test") as caught:
        fit = jb.regress(*arguments, **options)
    assert not fit.converged and "emove" not in str(caught[0].message)
    return pickle.loads(pickle.dumps(fit))


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_a_likelihood_ratio_takes_the_supremum(link, is_mirrored):
    frame = TWO_GROUPS.assign(k=20 - TWO_GROUPS.k) if is_mirrored else TWO_GROUPS
    fit = separated("k ~ t", frame, "beta", link=link, trials=20)
    null = optimize.minimize(
        lambda logs: -stats.betabinom.logpmf(frame.k, 20, *np.exp(logs)).sum(), [0, 0]
    )
    statistic = 2 * (stats.binom.logpmf(TWO_GROUPS.k[4:], 20, 70 / 80).sum() + null.fun)
    test = fit.lr_test(jb.regress("k ~ 1", frame, "beta", link=link, trials=20))
    assert_allclose(test, (statistic, 1, stats.chi2.sf(statistic, 1)), rtol=1e-5)
    with pytest.warns(UserWarning, match="Use lr_test"):
        assert np.isnan([fit.stderr["t"], fit.p_values["t"], fit.wald_test("t").p_value]).all()


def test_a_separated_number_has_a_contrast_but_no_slope():
    with pytest.warns(UserWarning, match="leaves the slope in t open"):
        assert (
            separated("k ~ t", TWO_GROUPS, "beta", trials=20)
            .marginal_effects()
            .isna()
            .all(axis=None)
        )
    contrast = separated("k ~ C(t)", TWO_GROUPS, "beta", trials=20).marginal_effects().estimate
    assert_allclose(contrast, 70 / 80, rtol=1e-6)


@pytest.mark.parametrize(
    ("link", "origin"),
    [
        ("logit", 0),
        ("logit", 2020),
        ("cloglog", 0),
        pytest.param("cauchit", 1.7e9, marks=pytest.mark.exhaustive),
    ],
)
def test_a_separated_coefficient_has_an_interval_with_one_end(link, origin):
    frame = TWO_GROUPS.assign(t=TWO_GROUPS.t + origin)
    fit = separated("k ~ t", frame, "beta", link=link, trials=20)
    low, high = fit.confint()["t"]

    def loss(values):
        mean, total = LINKS[link].inverse(values[0] + low * TWO_GROUPS.t), np.exp(values[1])
        return -stats.betabinom.logpmf(TWO_GROUPS.k, 20, total * mean, total * (1 - mean)).sum()

    best = optimize.minimize(loss, [2 - low, 3], bounds=[(-99, 0), (0, 16)], method="Nelder-Mead")
    assert high == np.inf
    assert_allclose(fit.log_likelihood + best.fun, stats.chi2.ppf(0.95, 1) / 2, atol=1e-4)


@pytest.mark.parametrize(
    ("family", "groups", "second"),
    [
        ("beta", "", "1"),
        ("beta", "", "f"),
        pytest.param("beta", "+ (1 | g)", "1", marks=slow),
        pytest.param("scbeta", "", "1", marks=[slow, pytest.mark.exhaustive]),
    ],
)
def test_the_other_rows_are_fitted_as_if_alone(family, groups, second):
    frame = FRAME.assign(k=FRAME.k.mask(FRAME.f == "b", 0).mask(FRAME.f == "c", 12))
    fit = separated(f"k ~ x + f {groups} | {second}", frame, family, trials=12)
    alone = jb.regress(f"k ~ x {groups}", frame[frame.f == "a"], family, trials=12)
    assert_allclose(fit.log_likelihood, alone.log_likelihood, atol=1e-6)
    for found, true in ((fit.params, alone.params), (fit.stderr, alone.stderr)):
        assert_allclose([found[name] for name in true], [*true.values()], rtol=1e-4)
    assert np.isnan([fit.stderr["f[T.b]"], fit.stderr["f[T.c]"]]).all()
    assert_allclose(fit.sandwich().stderr["x"], alone.sandwich().stderr["x"], rtol=1e-4)
    test = fit.lr_test(separated(f"k ~ f {groups} | {second}", frame, family, trials=12))
    true = alone.lr_test(jb.regress(f"k ~ 1 {groups}", frame[frame.f == "a"], family, trials=12))
    assert_allclose(test, true, rtol=1e-4)


@pytest.mark.parametrize("boundary", ["inflate", "ordered"])
def test_a_level_that_has_only_zeros(boundary):
    frame = FRAME.assign(y=FRAME.y.mask((FRAME.f == "c") | (FRAME.y < 0.15), 0), c=FRAME.f == "c")
    formula, zero = ("y ~ x", "c") if boundary == "inflate" else ("y ~ x + c", None)
    fit = separated(formula, frame, "beta", boundary=boundary, zero=zero, prior=None)
    alone, null = (
        jb.regress("y ~ x", rows, "beta", boundary=boundary) for rows in (frame[~frame.c], frame)
    )
    statistic = 2 * (alone.log_likelihood - null.log_likelihood)
    assert_allclose(fit.lr_test(null), (statistic, 1, stats.chi2.sf(statistic, 1)), rtol=1e-5)
    assert_allclose(fit.stderr["x"], alone.stderr["x"], rtol=1e-5)


@slow
def test_a_level_that_is_wholly_censored():
    is_below = FRAME.f == "c"
    frame = FRAME.assign(low=FRAME.y.mask(is_below, 0), high=FRAME.y.mask(is_below, 0.05))
    fit = separated("interval(low, high) ~ x + f", frame, "beta")
    alone = jb.regress("y ~ x + f", frame[~is_below], "beta")
    assert_allclose(fit.log_likelihood, alone.log_likelihood, atol=1e-6)


@pytest.mark.parametrize("origin", [0, 1e9])
def test_complete_separation_has_a_supremum_of_0(origin):
    frame = FRAME.assign(won=1 * (FRAME.x > 0.2), x=FRAME.x + origin)
    fit, null = separated("won ~ x", frame, trials=1), jb.regress("won ~ 1", frame, trials=1)
    statistic = -2 * stats.bernoulli.logpmf(frame.won, frame.won.mean()).sum()
    assert_allclose(fit.lr_test(null), (statistic, 1, stats.chi2.sf(statistic, 1)), rtol=1e-6)


@pytest.mark.parametrize(
    ("family", "link"),
    [*(("beta", link) for link in LINKS), ("scbeta", "logit"), ("cbeta", "probit")],
)
def test_rows_of_one_trial_give_the_binomial_regression(family, link):
    fit = pickle.loads(pickle.dumps(jb.regress("won ~ x + f", FRAME, family, link=link, trials=1)))
    model = sm.GLM.from_formula("won ~ x + f", FRAME, family=sm.families.Binomial(LINKS[link]))
    true = model.fit(tol=1e-13)
    names = true.params.index
    errors = np.sqrt(np.diag(np.linalg.inv(-model.hessian(true.params, observed=True))))
    assert fit.status == jb.Status.CONVERGED and set(fit.fixed) == fit.params.keys() - set(names)
    assert_allclose([fit.params[name] for name in names], true.params, atol=1e-6)
    assert_allclose([fit.stderr[name] for name in names], errors, rtol=1e-5)
    assert_allclose([fit.log_likelihood, fit.aic, fit.bic], [true.llf, true.aic, true.bic_llf])
    assert "one trial" in fit.summary() and "concentration (log)" not in fit.summary()


@pytest.mark.parametrize(("link", "far"), [("logit", 500), ("probit", 60), ("cloglog", 20)])
def test_a_row_that_is_all_but_certain_changes_nothing(link, far):
    frame = pd.concat([FRAME, FRAME[:1].assign(x=far, won=1)], ignore_index=True)
    found, true = (jb.regress("won ~ x", rows, link=link, trials=1) for rows in (frame, FRAME))
    assert found.converged and np.isfinite(found.residuals()).all()
    assert_allclose([*found.params.values()], [*true.params.values()], atol=1e-6)
    assert_allclose(found.leverage, [*true.leverage, 0], atol=1e-6)


@pytest.mark.parametrize(("link", "far"), [("logit", -500), ("probit", -60)])
def test_nor_does_such_a_row_among_overdispersed_counts(link, far):
    frame = pd.concat([FRAME, FRAME[:1].assign(x=far, k=0)], ignore_index=True)
    found, true = (
        jb.regress("k ~ x", each, "beta", link=link, trials=12) for each in (frame, FRAME)
    )
    assert found.converged
    assert_allclose([*found.params.values()], [*true.params.values()], atol=1e-6)


def test_a_concentration_that_has_no_effect_does_not_stop_a_test():
    held = jb.regress("won ~ x", FRAME, trials=1, fixed={"log_concentration[Intercept]": 2.0})
    plain, null = (jb.regress(formula, FRAME, trials=1) for formula in ("won ~ x", "won ~ 1"))
    assert_allclose(held.lr_test(null), plain.lr_test(null), rtol=1e-6)


@pytest.mark.parametrize("fixed", [{"log_concentration[Intercept]": 1.0}, {"gamma": 0.3, "x": 0.5}])
def test_rows_of_one_trial_take_fixed_values(fixed):
    fit = jb.regress("won ~ x", FRAME, trials=1, fixed=fixed)
    formula, offset = ("won ~ 1", 0.5 * FRAME.x) if "x" in fixed else ("won ~ x", None)
    true = sm.GLM.from_formula(formula, FRAME, family=sm.families.Binomial(), offset=offset).fit()
    assert fit.params | fixed == fit.params
    assert_allclose([fit.params["Intercept"], fit.aic], [true.params["Intercept"], true.aic], 1e-6)


def test_rows_of_one_trial_in_groups_give_the_logistic_mixed_model():
    fit = jb.regress("won ~ x + (1 | g)", FRAME, trials=1)
    nodes, shares = np.polynomial.hermite_e.hermegauss(60)

    def loss(values):
        chances = special.expit(
            values[0] + values[1] * FRAME.x.to_numpy() + values[2] * nodes[:, None]
        )
        by_group = stats.bernoulli.pmf(FRAME.won, chances).reshape(60, 10, 9).prod(axis=2)
        return -np.log(shares @ by_group / shares.sum()).sum()

    true = optimize.minimize(loss, [0, 1, 1], tol=1e-9, bounds=[(-2, 2), (0, 2), (0.1, 2)])
    assert_allclose([fit.params[n] for n in ("Intercept", "x", "sd[Intercept | g]")], true.x, 1e-4)
    assert_allclose(fit.aic, 6 + 2 * true.fun, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("won ~ x | x", {}, "not its concentration"),
        ("won ~ x", {"target": "mode"}, 'target="mean"'),
        ("won ~ x + (1 | y)", {}, "Every group has one trial"),
        ("I(0 * won) ~ x", {}, "no maximum"),
    ],
)
def test_what_one_trial_cannot_tell_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        jb.regress(formula, FRAME, trials=1, **options)


def test_units_of_one_trial_determine_one_shape():
    fit = jb.fit_counts([1, 0, 0, 0, 1], 1, "beta", fixed={"alpha": 2})
    assert fit.converged
    assert_allclose(fit.params["beta"], 3, rtol=1e-6)


def test_a_bootstrap_keeps_the_resamples_that_are_separated():
    frame = pd.DataFrame({"won": [1] + [0] * 19 + [1, 0] * 10, "t": [0] * 20 + [1] * 20})
    low, high = jb.regress("won ~ t", frame, trials=1).confint(method="bootstrap", draws=40)["t"]
    assert 0 < low < special.logit(0.95) and high == np.inf


def test_rows_of_no_trials_determine_nothing():
    frame = TWO_GROUPS.assign(n=20 * TWO_GROUPS.t)
    with pytest.raises(ValueError, match="collinear"):
        jb.regress("k ~ t", frame, "beta", trials="n")
    padded = FRAME.assign(n=np.sign(FRAME.g), won=FRAME.won * np.sign(FRAME.g))
    found, true = (jb.regress("won ~ x", rows, trials="n") for rows in (padded, padded[9:]))
    assert (found.params, found.n, found.bic) == (true.params, 81, true.bic)
