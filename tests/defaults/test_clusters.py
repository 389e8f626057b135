"""The default sandwich: against the dense formulas for a linear model, and in simulations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import jaxbeta as jb
from benchmarks.defaults import REJECTS, Figure, clusters


def nearly_linear(sizes, seed=0):
    """So concentrated a beta regression is least squares on the logit."""
    generator, codes = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, noise = generator.normal(size=(2, len(codes)))
    w, level = generator.normal(size=(2, len(sizes)))[:, codes]
    return {"y": special.expit(1e-3 * (noise + level + x / 3)), "x": x, "w": w, "g": codes}


def bell_mccaffrey(frame):
    """Least squares, its CR2 errors and their degrees of freedom (Imbens and Kolesár 2016)."""
    design = np.c_[np.ones(len(frame["y"])), frame["x"], frame["w"]]
    solver, y = np.linalg.pinv(design), special.logit(frame["y"])
    annihilator = np.eye(len(y)) - design @ solver
    maps = []  # from the response to each cluster's adjusted share of each estimate
    for rows in (frame["g"] == code for code in np.unique(frame["g"])):
        root = linalg.fractional_matrix_power(annihilator[np.ix_(rows, rows)], -0.5).real
        maps.append(solver[:, rows] @ root @ annihilator[rows])
    maps = np.stack(maps, axis=1)
    sizes = np.linalg.eigvalsh(maps @ maps.mT)
    return solver @ y, np.linalg.norm(maps @ y, axis=1), sizes.sum(1) ** 2 / (sizes**2).sum(1)


@pytest.mark.parametrize("sizes", [[8] * 5, [3, 6, 20, 9, 4, 7, 12], [1] * 14])
def test_a_linear_model_gets_cr2_and_satterthwaites_t(sizes):
    frame = nearly_linear(sizes)
    estimates, errors, df = bell_mccaffrey(frame)
    fit = jb.regress("y ~ x + w", frame, "beta").sandwich("g" if max(sizes) > 1 else None)
    names, ends = ["Intercept", "x", "w"], fit.confint(method="wald")
    assert_allclose([fit.stderr[name] for name in names], errors, rtol=2e-3)
    reaches = [np.diff(ends[name])[0] / 2 / fit.stderr[name] for name in names]
    assert_allclose(reaches, stats.t.ppf(0.975, df), rtol=5e-3)
    true = 2 * stats.t.sf(abs(estimates / errors), df)
    # The degrees of freedom leave out pairs of clusters that hardly move one another.
    assert_allclose([fit.p_values[name] for name in names], true, atol=5e-4)


def test_a_clusters_own_coefficient_gets_the_test_of_least_squares():
    frame = nearly_linear([4] * 6)
    means = special.logit(frame["y"]).reshape(6, 4)
    error = np.sqrt(means.var(axis=1, ddof=1).mean() / 2)
    true = 2 * stats.t.sf(abs(means[3].mean() - means[0].mean()) / error, 18)
    found = jb.regress("y ~ C(g)", frame, "beta").sandwich("g").p_values["C(g)[T.3]"]
    assert true < found < 1.5 * true  # the concentration counts as one more parameter


def test_the_summary_names_a_term_that_one_cluster_determines():
    frame = nearly_linear([5] * 8)
    for count in (1, 2):
        fit = jb.regress("y ~ x + t", frame | {"t": 1 * (frame["g"] < count)}, "beta")
        assert ("One cluster alone determines t." in fit.sandwich("g").summary()) == (count == 1)


def test_two_way_clusters_never_give_a_negative_variance():
    frame = nearly_linear([150])
    fit = jb.regress("y ~ x", frame, "beta")
    for seed in range(10):
        labels = list(np.random.default_rng(seed).integers(0, 2, (2, 150)))
        assert (np.linalg.eigvalsh(fit.sandwich(labels).cov) > 0).all()


def test_the_scale_of_sampling_weights_changes_nothing():
    frame, weights = nearly_linear([48]), np.random.default_rng(1).uniform(1, 3, 48)
    small, large = (
        jb.regress("y ~ x | x", frame, "beta", weights=scale * weights).sandwich(None, True)
        for scale in (1e-3, 1e3)
    )
    assert_allclose(small.to_pandas(), large.to_pandas(), rtol=1e-4)


def test_a_completely_separated_fit_has_no_p_values():
    x = nearly_linear([30])["x"]
    with pytest.warns(UserWarning, match="separation"):
        fit = jb.regress("y ~ x", {"x": x, "y": 1 * (x > 0)}, "beta", trials=1).sandwich()
    assert np.isnan(fit.p_values["x"]) and "separation" in fit.summary()


@pytest.mark.slow
def test_five_clusters_reject_no_more_than_they_should():
    for events in clusters.rejections(120, 5, seed=1):
        assert Figure.share("", "", events, REJECTS).may_meet_target
