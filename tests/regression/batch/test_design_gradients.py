"""Derivatives of ``regress_design``, against differences of fits made afresh."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

import jaxbeta as jb

ROWS = 60


def arrays(seed=0):
    generator = np.random.default_rng(seed)
    design = np.c_[np.ones(ROWS), generator.normal(size=(ROWS, 2))]
    mean = special.expit(design @ [-0.5, 0.6, 0.2])
    return {
        "y": generator.beta(20 * mean, 20 * (1 - mean)),
        "design": design,
        "concentration_design": design[:, :2].copy(),
        "weights": generator.uniform(0.5, 2, ROWS),
        "offset": generator.normal(0, 0.1, ROWS),
    }


def figures(given, **options):
    fit = jb.regress_design(**given, **options)
    rest = jnp.array([fit.gamma, fit.delta, fit.log_likelihood, fit.cov[1, 1], fit.cov[1, 3]])
    return jnp.concatenate([fit.coefficients, fit.concentration_coefficients, rest])


def directions(given):
    generator = np.random.default_rng(1)
    return {name: 0.1 * generator.normal(size=array.shape) for name, array in given.items()}


def by_scipy(y, design, concentration_design, weights, offset):
    def log_likelihood(b):
        mean, total = special.expit(design @ b[:3] + offset), np.exp(concentration_design @ b[3:])
        return weights @ stats.beta.logpdf(y, mean * total, (1 - mean) * total)

    def score(b):
        return [(log_likelihood(b + h) - log_likelihood(b - h)) / 2e-4 for h in 1e-4 * np.eye(5)]

    best = optimize.root(score, [-0.5, 0.6, 0.2, 3, 0], tol=1e-12).x
    return np.r_[best, log_likelihood(best)]


@pytest.mark.slow
def test_gradients_match_scipy_and_ignore_masked_rows_and_failed_fits():
    given = arrays()
    given["weights"][:4] = 0
    padded = jax.tree.map(np.copy, given)
    padded["y"][0], padded["design"][1, 1], padded["offset"][2] = np.nan, np.inf, -999
    responses = np.stack([padded.pop("y"), np.full(ROWS, 2.0)])

    def total(responses, shared):
        fits = jax.vmap(lambda y: figures(shared | {"y": y}, family="beta"))(responses)
        return jnp.sum(fits[0, :5]) + fits[0, 7]

    by_y, gradient = jax.jit(jax.grad(total, (0, 1)))(responses, padded)
    assert_array_equal(by_y[1], 0)
    for name, slopes in (gradient | {"y": by_y[0]}).items():
        assert_array_equal(slopes[:3], 0)
        step = 1e-3 * directions(given)[name]
        step[:3] = 0  # the fourth row is sound, so that its weight has a derivative even at 0
        up, down = (by_scipy(**given | {name: given[name] + h}) for h in (step, -step))
        assert_allclose(np.sum(slopes * step), np.sum(up - down) / 2, rtol=1e-4, err_msg=name)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "options",
    [
        {"family": "scbeta"},
        {"family": "cbeta", "link": "cloglog"},
        {"family": "qbeta", "link": "probit", "target": "mode"},
        {"family": "sqbeta", "prior": None},  # whose γ is on an edge
    ],
    ids=lambda options: options["family"],
)
def test_both_modes_match_differences_in_every_family(options):
    given, fitted = arrays(), partial(figures, **options)
    change = directions(given)
    along = jax.jit(lambda given: jax.jvp(fitted, (given,), (change,)))
    up, down = (
        along({name: given[name] + h * change[name] for name in given})[0] for h in (1e-4, -1e-4)
    )
    slopes = along(given)[1]
    assert_allclose(slopes, (up - down) / 2e-4, rtol=1e-4, atol=1e-7)
    gradient = jax.jit(jax.grad(lambda given: fitted(given).sum()))(given)
    assert_allclose(sum(np.sum(gradient[name] * change[name]) for name in given), slopes.sum())


@pytest.mark.exhaustive
def test_second_derivatives_and_float32():
    given = arrays()
    change = directions(given)["y"]

    def slope(y):
        return jax.grad(lambda y: figures(given | {"y": y}, family="beta")[1])(y)

    up, down = slope(given["y"] + 1e-5 * change), slope(given["y"] - 1e-5 * change)
    exact, bend = jax.jvp(slope, (given["y"],), (change,))
    assert_allclose(bend, (up - down) / 2e-5, rtol=1e-5, atol=1e-7)
    with jax.enable_x64(False):
        assert_allclose(slope(given["y"]), exact, atol=1e-4 * np.abs(exact).max())
