"""A bootstrap's refits run as one compiled batch, which must find what each finds alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxbeta as jb
from jaxbeta.fitting.eager import solve, solve_together
from jaxbeta.regression.results import model_of


@pytest.mark.parametrize(
    ("family", "size"), [("beta", 60), pytest.param("scbeta", 200, marks=pytest.mark.exhaustive)]
)
def test_every_row_of_a_batch_with_six_parameters_reaches_its_maximum(family, size):
    generator, alone = np.random.default_rng(0), []
    for _ in range(5):
        x, z = generator.normal(size=(2, 40))
        mean = special.expit(0.5 * x - 0.3 * z - 1)
        frame = {"y": generator.beta(15 * mean, 15 * (1 - mean)), "x": x, "z": z}
        alone.append(jb.regress("y ~ x + z", frame, family))
    alone *= size // len(alone)
    together = solve_together([model_of(fit).searched for fit in alone], size)
    assert [fit.status for fit in together] == [fit.status for fit in alone]
    assert_allclose(*([fit.log_likelihood for fit in fits] for fits in (together, alone)))
    covariances = [solve(model_of(fit).searched).covariance for fit in alone[:5]] * (size // 5)
    assert_allclose([fit.covariance for fit in together], covariances, rtol=1e-3, atol=1e-6)
