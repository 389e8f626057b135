"""Default intervals and tests with groups: against the analysis of variance, and simulated."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from benchmarks.defaults import groups
from benchmarks.defaults.groups import SD
from benchmarks.defaults.regressions import shares

# Six groups of five, so concentrated that the model is linear in the logit.
generator, CODES = np.random.default_rng(1), np.arange(30) // 5
(W, LEVELS), NOISE = generator.normal(size=(2, 6))[:, CODES], generator.normal(size=30)
FRAME = pd.DataFrame({"g": CODES, "w": W, "x": np.arange(30) % 5 - 2.0})
FRAME["logit"] = 0.01 * (4 * LEVELS + NOISE + 0.5 * W + 0.2 * FRAME.x)
FRAME["y"] = special.expit(FRAME.logit)
BETWEEN = smf.ols("logit ~ w", FRAME.groupby("g").mean()).fit()
WITHIN = smf.ols("logit ~ x + C(g)", FRAME).fit()
RATIO = 5 * BETWEEN.mse_resid / WITHIN.mse_resid  # F, on 4 and 23 degrees of freedom


def regress(terms, frame=FRAME):
    return jb.regress(f"y ~ {terms}", frame, "beta")


def test_each_slope_gets_the_t_test_of_its_own_stratum():
    fit, true = regress("x + w + (1 | g)"), [WITHIN.pvalues["x"], BETWEEN.pvalues["w"]]
    assert_allclose([fit.p_values["x"], fit.p_values["w"]], true, rtol=1e-2)
    assert_allclose(fit.confint(method="wald")["w"], BETWEEN.conf_int().loc["w"], rtol=1e-2)
    tests = [fit.lr_test(regress(f"{other} + (1 | g)")).p_value for other in "wx"]
    assert_allclose(tests, true, rtol=1e-2)
    assert "Student's t on 4.0 to 23 degrees" in " ".join(fit.summary().split())


def test_the_test_of_the_groups_is_the_f_test():
    shrinkage = 1 - np.sqrt(stats.f.isf(0.05, 4, 23) / RATIO)  # which brings its p to 0.05
    frame = FRAME.assign(y=special.expit(FRAME.logit - shrinkage * BETWEEN.resid.values[CODES]))
    test = regress("x + w + (1 | g)", frame).lr_test(regress("x + w", frame))
    assert_allclose(test.p_value, 0.05, rtol=1e-2)


def test_the_deviations_interval_is_near_that_of_the_variance_ratio():
    fit = regress("x + w + (1 | g)")
    true = np.sqrt((RATIO / stats.f.ppf([0.975, 0.025], 4, 23) - 1) / 5 * WITHIN.mse_resid)
    assert_allclose(fit.confint()[SD], true, rtol=0.15)
    assert np.ptp(fit.sandwich().confint()[SD]) >= np.ptp(fit.confint()[SD]) - 1e-9


@pytest.mark.parametrize(
    ("trial", "repeats", "options"),
    [
        (groups.trial, 20, {}),
        pytest.param(groups.added_effect, 40, {}, marks=pytest.mark.slow),
        pytest.param(groups.trial, 100, {"profiles": True}, marks=pytest.mark.exhaustive),
        pytest.param(groups.trial, 60, {"kind": "counts"}, marks=pytest.mark.exhaustive),
        pytest.param(groups.trial, 60, {"slope_sd": 0.2}, marks=pytest.mark.exhaustive),
    ],
)
def test_six_groups_are_calibrated(trial, repeats, options):
    figures = shares(trial, repeats, "", 6, **options)
    assert not [str(figure) for figure in figures if not figure.may_meet_target]
