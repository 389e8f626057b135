import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.othermod.betareg import BetaModel

import jaxbeta as jb
from references import datasets, in_numpy


def test_mean_regression_of_body_fat_on_bmi():
    frame = datasets.bodyfat()
    fit = jb.regress("fat ~ bmi", frame, "scbeta")

    def objective(v):
        mean, total = special.expit(v[0] + v[1] * frame.bmi.to_numpy()), np.exp(v[2])
        share = in_numpy.bisect(
            lambda s: in_numpy.mean("scbeta", s * total, (1 - s) * total, *v[3:]) - mean, len(mean)
        )
        return in_numpy.logpdf(
            "scbeta", frame.fat.to_numpy(), share * total, (1 - share) * total, *v[3:]
        ).sum()

    at = np.array(list(fit.params.values()))
    assert fit.status == jb.Status.CONVERGED
    assert_allclose(objective(at), fit.log_likelihood, atol=1e-8)
    assert_allclose([objective(at + h) - objective(at - h) for h in 1e-6 * np.eye(5)], 0, atol=1e-8)
    assert_allclose(fit.cov, np.linalg.inv(-in_numpy.hessian(objective, at)), rtol=1e-2)
    assert_allclose(fit.predict(), special.expit(at[0] + at[1] * frame.bmi))


@pytest.mark.slow
def test_a_profile_of_the_map_ends_where_the_best_refit_falls_by_the_quantile():
    """Climbs from this estimate reach a lower maximum at some values of γ over 0.33."""
    generator = np.random.default_rng(0)
    x, group = generator.normal(size=90), np.resize(["c", "a", "b"], 90)
    frame = {"y": generator.beta(4 * np.exp(0.3 * x), 6), "x": x, "group": group}
    model = "y ~ np.exp(x) + group", frame, "scbeta"
    fit = jb.regress(*model, link="probit", prior=None)
    refit = jb.regress(
        *model, link="probit", prior=None, fixed={"gamma": fit.confint()["gamma"][1]}
    )
    *_, log_total, gamma, delta = refit.params.values()
    shapes = in_numpy.shapes_with_mean("scbeta", refit.predict(), np.exp(log_total), gamma, delta)
    height = in_numpy.logpdf("scbeta", frame["y"], *shapes, gamma, delta).sum()
    assert_allclose(fit.log_likelihood - height, 1.9207, atol=1e-3)


def test_a_cubic_mean_regression_never_scores_below_the_beta():
    generator = np.random.default_rng(0)
    for total in (1.5, 8, 400):
        x = generator.normal(size=200)
        mean = special.expit(0.3 * x - 0.4)
        y = generator.beta(mean * total, (1 - mean) * total)
        fit = jb.regress("y ~ x", {"x": x, "y": y}, "scbeta")
        assert fit.converged
        assert fit.log_likelihood >= BetaModel(y, np.c_[np.ones(200), x]).fit(disp=False).llf - 1e-6


@pytest.mark.slow
def test_mode_regression_of_body_fat_on_bmi():
    frame = datasets.bodyfat()
    fit = jb.regress("fat ~ bmi", frame, "scbeta", "mode")

    def objective(v):
        peak, excess = (
            in_numpy.inverse(special.expit(v[0] + v[1] * frame.bmi.to_numpy()), *v[3:]),
            np.exp(v[2]) - 2,
        )
        return in_numpy.logpdf(
            "scbeta", frame.fat.to_numpy(), 1 + excess * peak, 1 + excess * (1 - peak), *v[3:]
        ).sum()

    at = np.array(list(fit.params.values()))
    assert fit.converged
    assert_allclose(
        [objective(at), in_numpy.polished(objective, at, [(None, None)] * 3 + [(0, 1)] * 2)],
        fit.log_likelihood,
        atol=1e-6,
    )
    assert_allclose(fit.predict(kind="mode"), special.expit(at[0] + at[1] * frame.bmi))


@pytest.mark.exhaustive
def test_a_bootstrap_test_of_the_map_runs_as_one_batch():
    frame = datasets.bodyfat()[:100]
    beta, cubic = (jb.regress("fat ~ bmi + age", frame, family) for family in ("beta", "scbeta"))
    rough, found = cubic.lr_test(beta), beta.lr_test(cubic, method="bootstrap")
    assert found[:2] == rough[:2] and rough.p_value < found.p_value < 1
