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


def test_a_cluster_with_its_own_coefficient_keeps_an_error():
    frame = nearly_linear([8] * 5)
    fit = jb.regress("y ~ x + C(g)", frame, "beta")
    assert fit.sandwich("g").stderr["C(g)[T.3]"] > 0.9 * fit.stderr["C(g)[T.3]"]


def test_two_way_clusters_never_give_a_negative_variance():
    frame = nearly_linear([150])
    fit = jb.regress("y ~ x", frame, "beta")
    for seed in range(10):
        labels = list(np.random.default_rng(seed).integers(0, 2, (2, 150)))
        assert (np.linalg.eigvalsh(fit.sandwich(labels).cov) > 0).all()


@pytest.mark.slow
def test_five_clusters_reject_no_more_than_they_should():
    for events in clusters.rejections(120, 5, seed=1):
        assert Figure.share("", "", events, REJECTS).may_meet_target
