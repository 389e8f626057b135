import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbeta as jb
from references import in_mpmath, in_numpy, sweeps


@pytest.mark.parametrize("name", sweeps.CLASSES)
def test_log_prob_and_gradient_match_mpmath(name):
    values, gradients = sweeps.errors(
        name, ["log_prob"], sweeps.cases(name, 150, "float64"), gradients=30
    )
    assert values.max() < 1e-10
    assert gradients.max() < 1e-8


@pytest.mark.parametrize("name", sweeps.CLASSES)
def test_log_prob_in_float32(name):
    rows = sweeps.cases(name, 150, "float32")
    true = np.array(
        [float(in_mpmath.Law(name, *row[1:]).log_prob(row[0])) for row in rows.tolist()]
    )
    found = getattr(jb.densities, f"{name}_logpdf")(*rows.T)
    assert found.dtype == "float32"
    assert (
        np.max(np.abs(found - true) / (np.maximum(1, np.abs(true)) + rows[:, 1] + rows[:, 2]))
        < 5e-5
    )


def test_huge_shapes_do_not_cancel():
    true = in_mpmath.Law("beta", 3e9, 7e9).log_prob(0.300004)
    assert_allclose(jb.densities.beta_logpdf(0.300004, 3e9, 7e9), float(true), rtol=1e-11)


def test_limits_at_the_ends():
    assert_allclose(jb.Beta(1, 8).log_prob(0.0), np.log(8), rtol=1e-14)
    assert_allclose(jb.Beta(8, 1).log_prob(1.0), np.log(8), rtol=1e-14)
    # With a zero slope at the end, the C-beta limit is finite at α = 2 or 3 instead.
    rows = np.array(
        [
            [1, 4, 0.3, 0.7],
            [2, 4, 0, 0.25],
            [3, 4, 0, 0.5],
            [1.5, 4, 0, 0.25],
            [2.5, 4, 0, 0.25],
            [0.5, 4, 0.3, 0.7],
        ]
    )
    finite = [float(in_mpmath.Law("cbeta", *row).log_prob(1e-200)) for row in rows[:3]]
    for x, cases in ((0.0, rows), (1.0, rows[:, [1, 0, 2, 3]] * [1, 1, -1, 1] + [0, 0, 1, 0])):
        assert_allclose(
            jb.densities.cbeta_logpdf(x, *cases.T), [*finite, np.inf, -np.inf, np.inf], rtol=1e-12
        )
    true = float(in_mpmath.Law("scbeta", 1, 4, 0, 0.25).log_prob(1e-200))
    assert_allclose(jb.densities.scbeta_logpdf(0.0, 1, 4, 0, 0.25), true, rtol=1e-13)


@pytest.mark.parametrize("function", [jb.densities.cbeta_logpdf, jb.densities.scbeta_logpdf])
def test_masked_values_leave_the_gradient_alone(function):
    x = np.array([0.3, 0, 1, -0.5, 1.5, np.inf])
    gradient = jax.jit(
        jax.grad(
            lambda theta, x: jnp.sum(jnp.where(jnp.arange(6) == 0, function(x, *theta), 0)), (0, 1)
        )
    )
    for theta in np.array([[0.5, 3, 0.3, 0.2], [1, 1, 0.4, 0.5], [2, 2, 0, 0.25], [2, 3, 0.5, 1]]):
        assert_array_equal(function(x, *theta)[3:], -np.inf)
        for found, clean in zip(gradient(theta, x), gradient(theta, np.full(6, 0.3)), strict=True):
            assert np.isfinite(found).all()
            assert_allclose(found, clean)


def test_hessian_matches_finite_differences_and_survives_tiny_x():
    theta = np.array([2.6, 9.7, 0.34, 0.73])
    hessian = jax.jit(jax.hessian(lambda theta, x: jb.densities.cbeta_logpdf(x, *theta)))
    true = in_numpy.hessian(lambda theta: in_numpy.logpdf("cbeta", 0.3, *theta), theta)
    assert_allclose(hessian(theta, 0.3), true, rtol=1e-4, atol=1e-6)
    assert np.isfinite(hessian(theta, 1e-250)).all()


def test_invalid_parameters_and_missing_values_give_nan():
    rows = np.array(
        [
            [np.nan, 2, 2, 0.5, 0.5],
            [0.5, -1, 2, 0.5, 0.5],
            [0.5, -2, -2, 0.5, 0.5],
            [0.5, 2, 2, 1.5, 0.5],
            [2, 2, 2, 0.5, -1],
            [0, 2, 0, 0.5, 0.5],
        ]
    )
    assert np.isnan(jb.densities.cbeta_logpdf(*rows.T)).all()
