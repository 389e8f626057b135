import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb
from references import datasets, in_numpy


def test_profile_ends_are_where_the_likelihood_has_dropped_enough(bodyfat):
    fit = jb.fit(bodyfat, "cbeta")
    for name, ends in fit.confint(0.9).items():
        assert ends[0] < fit.params[name] < ends[1]
        for end in ends:
            held = jb.fit(bodyfat, "cbeta", fixed={name: end})
            drop = (
                fit.log_likelihood - in_numpy.logpdf("cbeta", bodyfat, *held.params.values()).sum()
            )
            assert_allclose(2 * drop, stats.chi2.ppf(0.9, 1), atol=1e-3)


def test_profile_reaches_the_edge_when_a_parameter_is_not_identified():
    fit = jb.fit(np.random.default_rng(0).beta(40, 60, 50), "sqbeta", fixed={"alpha": 40.0})
    assert fit.confint()["alpha"] == (40, 40)
    assert jb.fit(np.random.default_rng(0).beta(40, 60, 50), "sqbeta").confint()["gamma"] == (0, 1)


@pytest.mark.slow
def test_the_three_methods_agree_on_a_large_regular_sample():
    fit = jb.fit(
        np.r_[np.random.default_rng(1).beta(2, 5, 3000), np.zeros(1000)], "beta", boundary="inflate"
    )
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
