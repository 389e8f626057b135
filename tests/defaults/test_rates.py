"""Rare rates under a posterior's default prior, and the intervals of shrunken rates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from benchmarks.defaults import rates
from references import posteriors
from tests.marks import exhaustive

SUCCESSES, TRIALS = np.array([[3, 11, 0, 25, 9, 14, 12, 8], [30, 52, 18, 90, 61, 40, 44, 70]])


@pytest.mark.parametrize("family", ["beta", *exhaustive("scbeta")])
def test_a_new_unit_has_a_rate_as_rare_as_the_others(family):
    predictive = jb.posterior_counts([9, 12, 10, 8, 11], 10**6, family).distribution
    assert 0.9e-5 < predictive.mean < 1.2e-5 and 1.3e-5 < predictive.icdf(0.975) < 2.5e-5


@pytest.mark.parametrize("spread", [1e-3, 1e-4, 1e-5])
def test_five_tight_values_have_a_tight_predictive(spread):
    """Under a flat prior on the log variance, it would be Student's with 4 degrees of freedom."""
    x = 0.3 + spread * np.array([-1.3, -0.5, 0.1, 0.4, 1.4])
    flat = stats.t(4, x.mean(), x.std(ddof=1) * 1.2**0.5)
    assert np.diff(jb.posterior(x, "beta").distribution.cdf(flat.ppf([0.025, 0.975]))) > 0.7


@pytest.mark.parametrize("fixed", [None, {"alpha": 4.0}])
@pytest.mark.parametrize("successes", [SUCCESSES, np.round(TRIALS / 5)], ids=["wide", "binomial"])
def test_shrunken_quantiles_average_over_the_shapes(successes, fixed):
    rate = successes.sum() / TRIALS.sum()
    median = 1 / (rate * (1 - rate) / np.exp(1.5) + 1 / stats.gmean(TRIALS))
    prior = posteriors.shape_prior(None, stats.lognorm(2, scale=median))
    if fixed:
        alpha, beta = np.broadcast_arrays(4.0, np.exp(np.linspace(-2, 8, 400)))
    else:
        z, s = np.reshape(np.meshgrid(np.linspace(-4, 1, 101), np.linspace(-2, 14, 65)), (2, -1))
        alpha, beta = np.exp(s) * special.expit([z, -z])
    logs = stats.betabinom.logpmf(successes[:, None], TRIALS[:, None], alpha, beta).sum(axis=0)
    shares = special.softmax(logs + prior(np.log(alpha / beta), np.log(alpha + beta)))
    own = stats.beta(alpha[:, None] + successes, beta[:, None] + TRIALS - successes)
    fit = jb.fit_counts(successes, TRIALS, "beta", fixed=fixed)
    for q in (0.025, 0.975):
        assert_allclose(shares @ own.cdf(fit.shrunken_quantile(q)), q, atol=0.002)


@pytest.mark.exhaustive
def test_a_cubic_that_is_fixed_at_the_identity_has_the_betas_quantiles():
    plain = jb.fit_counts(SUCCESSES, TRIALS, "beta")
    cubic = jb.fit_counts(SUCCESSES, TRIALS, fixed={"gamma": 1 / 2, "delta": 1 / 3})
    assert_allclose(cubic.shrunken_quantile(0.9), plain.shrunken_quantile(0.9), atol=0.001)


@pytest.mark.parametrize(("units", "most"), [(60, 1.03), (400, 1.0001)])
def test_many_units_leave_little_doubt(units, most):
    generator = np.random.default_rng(0)
    successes = generator.binomial(50, generator.beta(3, 9, units))
    fit = jb.fit_counts(successes, 50, "beta")
    known = stats.beta(fit.params["alpha"] + successes, fit.params["beta"] + 50 - successes)
    widths = fit.shrunken_quantile(0.975) - fit.shrunken_quantile(0.025)
    assert 0.9999 < widths.mean() / np.mean(known.ppf(0.975) - known.ppf(0.025)) < most


@pytest.mark.exhaustive
def test_shrunken_intervals_cover():
    for figure in rates.own_rates(["beta"], 8, 25, "beta"):
        assert figure.may_meet_target, str(figure)


@pytest.mark.exhaustive
def test_the_study_meets_its_targets():
    figures = [
        *rates.own_rates(rates.CUBICS, 8, 40),
        rates.new_rare_rate(8, 40),
        *rates.prediction(20, 4),
    ]
    assert not [str(figure) for figure in figures if not figure.may_meet_target]
