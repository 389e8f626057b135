"""Rows so far out that a shape of their law all but vanishes."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from tests.regression.test_shifts import FRAME


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_predicted_distribution_keeps_its_smallest_shapes(x64):
    fit = jb.regress("y ~ x + (1 | g)", FRAME, "beta")
    intercept, slope, log_total, deviation = fit.params.values()
    x, z = np.array([0, -70, -200, -1000, 70, 200]), np.linspace(-12, 12, 2001)[:, None]
    linear = intercept + slope * x + deviation * z
    shapes = np.exp(log_total) * special.expit([linear, -linear])
    true = special.logsumexp(stats.beta.logpdf(0.3, *shapes), b=stats.norm.pdf(z) * 0.012, axis=0)
    with jax.enable_x64(x64):
        with pytest.warns(UserWarning, match="In 1 row a shape is too small"):
            law = fit.predict({"x": [*x, -1e4]}, "distribution")
        assert_allclose(law.log_prob(0.3), [*true, np.nan], rtol=1e-5)
