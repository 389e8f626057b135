import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb
from jaxbeta.fitting.likelihoods.prior import WEAK
from jaxbeta.fitting.results import model_of
from references import datasets, in_numpy


def test_profile_ends_are_where_the_likelihood_has_dropped_enough(bodyfat):
    fit = jb.fit(bodyfat, "cbeta", prior=None)
    for name, ends in fit.confint(0.9).items():
        assert ends[0] < fit.params[name] < ends[1]
        for end in ends:
            held = jb.fit(bodyfat, "cbeta", fixed={name: end}, prior=None)
            drop = (
                fit.log_likelihood - in_numpy.logpdf("cbeta", bodyfat, *held.params.values()).sum()
            )
            assert_allclose(2 * drop, stats.chi2.ppf(0.9, 1), atol=1e-3)


def allowed_drop(n, level):
    """That of a t test in a linear model with two coefficients."""
    return n / 2 * np.log1p(stats.f.ppf(level, 1, n - 2) / (n - 2))


def test_a_small_sample_has_a_larger_drop():
    x = np.random.default_rng(0).beta(2, 5, 12)
    fit = jb.fit(x, "beta")
    for alpha in fit.confint(0.9)["alpha"]:
        beta = stats.beta.fit(x, fa=alpha, floc=0, fscale=1)[1]
        drop = fit.log_likelihood - stats.beta.logpdf(x, alpha, beta).sum()
        assert_allclose(drop, allowed_drop(12, 0.9), rtol=1e-4)


def test_the_weak_prior_is_left_out_of_a_profile():
    x = datasets.simulated(150, parameters=datasets.PAPER_FITS["cbeta"]["hba1c"])
    fit = jb.fit(x, "scbeta")
    assert fit.prior == "weak"
    for name, ends in fit.confint().items():
        for end in set(ends) - {0, 1}:
            held = jb.fit(x, "scbeta", fixed={name: end}, prior=None)
            drop = fit.log_likelihood - in_numpy.logpdf("scbeta", x, *held.params.values()).sum()
            assert_allclose(drop, allowed_drop(150, 0.95), atol=0.01)


def test_a_mass_has_the_mid_p_interval():
    x = np.r_[datasets.simulated(17), 0, 0, 0]
    ends = jb.fit(x, "beta", boundary="inflate").confint()
    low, high = (stats.binom(20, p) for p in ends["zero"])
    assert_allclose([low.sf(3) + low.pmf(3) / 2, high.cdf(2) + high.pmf(3) / 2], 0.025)
    assert_allclose(ends["one"], [0, 1 - 0.05 ** (1 / 20)])


def test_resamples_keep_the_prior_of_their_fit():
    x = datasets.simulated(40)
    fit = model_of(jb.fit(x, "scbeta", weights=np.full(40, 5)))
    assert fit.resampled(np.random.default_rng(0))[0].prior == WEAK
    # Its folds are small enough for the weak prior, but the whole is not.
    auto, plain = (
        jb.compare(datasets.simulated(210), ["scbeta"], prior=prior).cross_validate(2)
        for prior in ("auto", None)
    )
    assert auto == plain


def test_profile_reaches_the_edge_when_a_parameter_is_not_identified():
    fit = jb.fit(np.random.default_rng(0).beta(40, 60, 50), "sqbeta", fixed={"alpha": 40.0})
    assert fit.confint()["alpha"] == (40, 40)
    assert jb.fit(np.random.default_rng(0).beta(40, 60, 50), "sqbeta").confint()["gamma"] == (0, 1)


@pytest.mark.exhaustive
def test_the_three_methods_agree_on_a_large_regular_sample():
    x = np.r_[np.random.default_rng(1).beta(2, 5, 3000), np.zeros(1000)]
    fit = jb.fit(x, "beta", boundary="inflate", prior=None)
    wald = fit.confint(method="wald")
    for method in ("profile", "bootstrap"):
        found = fit.confint(method=method)
        for name in ("alpha", "beta", "zero"):
            assert_allclose(found[name], wald[name], atol=0.4 * fit.stderr[name])
    assert_allclose(
        fit.confint()["one"], [0, -np.expm1(-stats.chi2.ppf(0.95, 1) / 2 / 4000)], atol=1e-6
    )
    assert (
        fit.confint(method="bootstrap")
        == fit.confint(method="bootstrap")
        != fit.confint(method="bootstrap", seed=1)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "such as 0.95"),
        ({"method": "bca"}, "Unknown method"),
        ({"method": "bootstrap", "draws": 5}, "at least 40"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jb.fit(datasets.simulated(50), "beta").confint(**options)


def test_plots_show_the_fitted_density_over_a_histogram_of_the_same_area(bodyfat):
    percentages = np.r_[100 * bodyfat, np.zeros(20)]
    fit = jb.fit(percentages, "beta", bounds=(0, 100), boundary="inflate")
    density, quantiles = fit.plot().axes
    grid, curve = density.lines[0].get_data()
    assert_allclose(
        curve, 251 / 271 * stats.beta.pdf(grid, fit.params["alpha"], fit.params["beta"], 0, 100)
    )
    heights, edges, _ = density.patches[0].get_data()
    assert_allclose(heights @ np.diff(edges), 251 / 271)
    assert_allclose(quantiles.collections[0].get_offsets()[:, 1], np.sort(percentages))
    assert len(jb.compare(bodyfat, ["beta", "cbeta"]).plot().axes[0].lines) == 2
