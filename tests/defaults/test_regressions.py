"""A regression's default intervals and tests: against least squares, and in simulations."""

import pickle

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from benchmarks.defaults import regressions
from benchmarks.defaults.regressions import KINDS, LEVEL, responses


def simulated(rows, seed=0):
    generator = np.random.default_rng(seed)
    frame = pd.DataFrame(generator.normal(size=(rows, 3)), columns=["x", "z", "u"])
    return frame.assign(y=responses("beta", 0.3 * frame.x.to_numpy(), generator))


def test_a_linear_model_gets_the_t_and_f_tests_of_least_squares():
    """So concentrated a beta regression is least squares on the logit."""
    frame = simulated(12).assign(logit=lambda f: 1e-3 * (f.x + f.u))
    frame["y"] = special.expit(frame.logit)
    fit, true = jb.regress("y ~ x + z", frame, "beta"), smf.ols("logit ~ x + z", frame).fit()
    table = fit.to_pandas()[:3]
    assert_allclose(table.p_value, true.pvalues, rtol=1e-3)
    assert_allclose(table[["low", "high"]], true.conf_int(), rtol=1e-3)
    assert_allclose(fit.wald_test("x", "z").p_value, true.f_pvalue, rtol=1e-3)
    assert_allclose(fit.lr_test(jb.regress("y ~ 1", frame, "beta")).p_value, true.f_pvalue, 1e-3)
    assert_allclose(fit.marginal_effects().p_value, true.pvalues[1:], rtol=1e-3)
    band = special.logit(fit.predict_interval())
    assert_allclose(band.T, true.get_prediction().conf_int(), atol=1e-6)
    assert "Student's t on 9" in fit.summary()

    # The logit's variance is 4 over the concentration, so that has the interval of a χ².
    exact = np.log(4 * stats.chi2.ppf([0.025, 0.975], 9) / true.ssr)
    assert_allclose(fit.confint(method="profile")[LEVEL][0], exact[0], atol=1e-3)
    assert_allclose(
        np.diff(stats.chi2.cdf(np.exp(fit.confint()[LEVEL]) * true.ssr / 4, 9)), 0.95, atol=0.01
    )


def test_weights_count_as_repeats_and_a_pickle_gives_the_same():
    frame = simulated(8).assign(w=[1, 2, 3, 1, 2, 1, 1, 2])
    weighted = jb.regress("y ~ x | z", frame, "beta", weights="w")
    repeated = jb.regress("y ~ x | z", frame.loc[frame.index.repeat(frame.w)], "beta")
    assert_allclose(pickle.loads(pickle.dumps(weighted)).to_pandas(), repeated.to_pandas(), 1e-5)


def test_a_large_sample_gets_the_normal():
    frame = simulated(40)
    for weight, tolerance in ((100, 2e-3), (1000, 1e-12)):
        fit = jb.regress("y ~ x", frame, "beta", weights=np.full(40, weight))
        assert_allclose(np.ptp(fit.confint()["x"]) / fit.stderr["x"], 2 * 1.959963984540, tolerance)


def test_a_sandwich_never_narrows_the_interval_of_the_concentration():
    frame = simulated(20).assign(y=np.resize([0.2, 0.21, 0.4, 0.41], 20))  # with very light tails
    fit = jb.regress("y ~ x", frame, "beta")
    assert fit.sandwich().stderr[LEVEL] < 0.7 * fit.stderr[LEVEL]
    assert np.ptp(fit.sandwich().confint()[LEVEL]) >= np.ptp(fit.confint()[LEVEL]) - 1e-9


def test_counts_that_happen_to_look_binomial_leave_the_quantiles_open():
    frame = {"k": [8, 10, 9, 11, 7, 9, 10, 8, 12, 6, 9, 9]}
    fit = jb.regress("k ~ 1", frame, "beta", trials=30)
    total = np.exp(fit.confint()[LEVEL][0])  # the least concentration that the data allow
    _, high = fit.predict_interval(kind="quantile", q=0.99)
    assert fit.status == jb.Status.BOUNDARY
    assert_allclose(high, stats.beta.ppf(0.99, 0.3 * total, 0.7 * total), rtol=0.1)


@pytest.mark.slow
def test_fits_on_either_side_of_the_priors_limit_are_tested_under_one_prior():
    frame = simulated(230)
    larger, smaller = (jb.regress(f"y ~ {terms}", frame, "sqbeta") for terms in ("x + z", "x"))
    assert (larger.prior, smaller.prior) == ("weak", None)
    true = larger.lr_test(jb.regress("y ~ x", frame, "sqbeta", prior="weak")).p_value
    assert_allclose(larger.lr_test(smaller).p_value, true, rtol=1e-6)
    assert_allclose(true, larger.p_values["z"], rtol=0.05)


@pytest.mark.exhaustive
def test_a_fit_on_design_matrices_says_which_prior_it_used():
    frame = simulated(30)
    design = np.c_[np.ones(30), frame.x]

    def fitted(weight, **options):
        return jb.regress_design(frame.y.values, design, family="sqbeta", weights=weight, **options)

    assert pickle.loads(pickle.dumps(fitted(1.0))).prior == "weak"
    assert fitted(10.0).prior is fitted(1.0, prior=None).prior is None
    assert fitted(1.0, prior={"gamma": dist.Beta(2, 2)}).prior == "given"
    assert jax.vmap(fitted)(np.array([1.0, 10.0])).prior == "auto"


@pytest.mark.parametrize(
    ("repeats", "options"),
    [
        (40, {}),
        *(pytest.param(100, {"kind": kind}, marks=pytest.mark.exhaustive) for kind in KINDS),
        pytest.param(60, {"family": "scbeta"}, marks=pytest.mark.exhaustive),
        pytest.param(
            30,
            {"family": "scbeta", "truth": "scbeta hba1c", "profiles": True},
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_twelve_rows_are_calibrated(repeats, options):
    figures = regressions.shares(regressions.trial, repeats, "", 12, **options)
    assert not [str(figure) for figure in figures if not figure.may_meet_target]
