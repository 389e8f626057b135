import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxbeta as jb
from references import in_mpmath, in_numpy, sweeps
from tests.marks import slow

# The quadratic families run the same code as the cubic ones, at δ = ⅓.
DISTINCT = ["beta", "cbeta", "scbeta"]


@pytest.mark.parametrize("name", ["beta", *slow("cbeta", "scbeta")])
def test_log_tails_and_gradients_match_mpmath(name):
    values, gradients = sweeps.errors(
        name, ["log_cdf", "log_sf"], sweeps.cases(name, 100, "float64"), gradients=15
    )
    assert values.max() < 1e-10
    assert gradients.max() < 1e-7


@pytest.mark.slow
def test_log_tails_in_float32():
    values, _ = sweeps.errors(
        "scbeta", ["log_cdf", "log_sf"], sweeps.cases("scbeta", 100, "float32"), gradients=0
    )
    assert values.max() < 1e-3


def test_the_corrected_value_of_the_papers_formula():
    assert_allclose(jb.SCBeta(2.63, 9.67, 0.339, 0.728).cdf(0.2), 0.547096, atol=1e-6)


def test_scbeta_tails_do_not_cancel_on_a_flat_dip_or_a_flat_end():
    for x, *row in [
        (0.5 + 1e-11, 1e7, 1e7, 0.5, 1.0),
        (1e-40, 2.0, 3.0, 0.0, 0.5),
        (1 - 1e-12, 900.0, 0.1, 1.0, 0.5),
    ]:
        assert_allclose(
            jb.SCBeta(*row).cdf(x),
            float(in_mpmath.Law("scbeta", *row).cdf(x)),
            rtol=1e-6 if row[3] == 1 else 1e-11,
        )


@pytest.mark.parametrize("name", DISTINCT)
@pytest.mark.slow
def test_quantiles_invert_the_cdf(name):
    rows = sweeps.cases(name, 3000, "float64", seed=1)
    distribution = sweeps.CLASSES[name](*rows[:, 1:].T)
    q = np.asarray(distribution.cdf(rows[:, 0]))
    covered = (q > 1e-250) & (q < 0.99)
    assert covered.sum() > 1000
    assert_allclose(distribution.icdf(q)[covered], rows[covered, 0], rtol=1e-8)
    assert_array_equal(
        distribution.icdf(np.resize([0, 1, -0.1, 1.1], 3000)),
        np.resize([0, 1, np.nan, np.nan], 3000),
    )


@pytest.mark.slow
def test_quantile_gradient_is_the_implicit_one():
    theta, q = np.array([2.6, 9.7, 0.34, 0.73]), 0.8
    x, gradient = jax.jit(jax.value_and_grad(lambda theta: jb.SCBeta(*theta).icdf(q)))(theta)
    shifts = [
        in_mpmath.derivative(lambda *v: in_mpmath.Law("scbeta", *v).cdf(float(x)), theta, i)
        for i in range(4)
    ]
    assert_allclose(
        gradient,
        -np.array(shifts, float) / np.exp(in_numpy.logpdf("scbeta", x, *theta)),
        rtol=1e-10,
    )
