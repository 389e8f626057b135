import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import jaxbeta as jb
from references import in_mpmath, in_numpy, sweeps


@pytest.mark.parametrize("name", ["beta", "cbeta", "scbeta"])
@pytest.mark.slow
def test_rational_moments_keep_their_digits(name):
    rows = sweeps.parameters(name, 30)
    rows[:10, :2] *= 1e6 / rows[:10, :2].sum(axis=1, keepdims=True)
    laws, batch = [in_mpmath.Law(name, *row) for row in rows], sweeps.CLASSES[name](*rows.T)
    central = [[law.central_moment(n) for n in (2, 3, 4)] for law in laws]
    assert_allclose(batch.mean, [float(law.moment(1)) for law in laws], rtol=1e-13)
    assert_allclose(batch.variance, [float(m2) for m2, _, _ in central], rtol=1e-11)
    assert sweeps.error(batch.skewness, [m3 / m2**1.5 for m2, m3, _ in central]).max() < 1e-11
    assert sweeps.error(batch.kurtosis, [m4 / m2**2 - 3 for m2, _, m4 in central]).max() < 1e-11
    for n in (0, 15):
        assert_allclose(batch.moment(n), [float(law.moment(n)) for law in laws], rtol=1e-11)


CASES = np.array(
    [
        [2.6, 9.7, 0.34, 0.73],
        [1.05, 0.05, 0.001, 0.2],
        [800, 900, 0.5, 0.99],
        [3.5, 2, 0, 0.5],
        [1.5, 0.3, 1, 0.8],
    ]
)


@pytest.mark.parametrize("name", ["cbeta", "scbeta"])
@pytest.mark.slow
def test_inverse_moments_and_entropy_match_quadrature(name):
    laws, batch = [in_mpmath.Law(name, *row) for row in CASES], sweeps.CLASSES[name](*CASES.T)
    odds = np.array([law.expect(lambda x, rest, p, q: rest / x) for law in laws], float)
    assert_allclose(batch.mean_odds_against, odds, rtol=1e-10)
    assert_allclose(batch.moment(-1), odds + 1, rtol=1e-10)
    entropies = [
        law.expect(lambda x, rest, p, q, law=law: -law.log_density_at(p, q)) for law in laws
    ]
    assert_allclose(batch.entropy(), np.array(entropies, float), rtol=1e-9)


def test_inverse_moments_diverge_where_they_should():
    # A zero slope at 0 makes x go as p² or p³, and dropping the Jacobian gives some of that back.
    rows = np.array(
        [[1, 2, 0.3, 0.6], [0.5, 2, 0.3, 0.6], [2, 2, 0, 0.3], [3, 2, 0, 0.5], [1.01, 2, 0, 0.5]]
    )
    assert_array_equal(jb.CBeta(*rows.T).moment(-1), np.inf)
    assert_array_equal(np.isinf(jb.SCBeta(*rows.T).moment(-1)), [True, True, False, False, False])


def test_beta_agrees_with_scipy():
    a, b = np.array([[0.05, 1.001, 3, 400], [0.3, 20, 3, 1e4]])
    assert_allclose(jb.Beta(a, b).entropy(), stats.beta(a, b).entropy(), rtol=1e-10)
    assert_allclose(jb.Beta(a, b).moment(-1), [np.inf, *((a + b - 1) / (a - 1))[1:]], rtol=1e-11)
    assert_allclose(
        jb.Beta(a, b).moment(0.5),
        [float(mp.rf(u, 0.5) / mp.rf(u + v, 0.5)) for u, v in zip(a, b, strict=True)],
        rtol=1e-11,
    )


@pytest.mark.slow
def test_entropy_gradient():
    theta = CASES[0]
    gradient = jax.jit(jax.grad(lambda theta: jb.CBeta(*theta).entropy()))(theta)

    def entropy(theta):
        parent = stats.beta(*theta[:2])
        return parent.entropy() + parent.expect(
            lambda p: np.log(in_numpy.slope(p, *theta[2:])), epsabs=1e-13
        )

    assert_allclose(
        gradient,
        [(entropy(theta + h) - entropy(theta - h)) / 2e-5 for h in 1e-5 * np.eye(4)],
        rtol=1e-6,
    )


@pytest.mark.slow
def test_quadratic_mgf_and_entropy():
    t = np.array([0, 1e-12, -1e-6, 0.3, 2.49, -2.51, 40, -300])
    for shape in [(0.3, 0.8), (0.0, 0.5), (0.9, 0.1)]:
        true = [
            mp.quad(
                lambda x, t=t, s=shape: in_mpmath.slope(x, *s) * mp.exp(t * x), [0, 0.03, 0.5, 1]
            )
            for t in t
        ]
        assert_allclose(jb.Quadratic(*shape).mgf(t), np.array(true, float), rtol=1e-13)
        entropy = integrate.quad(
            lambda x, s=shape: -(j := in_numpy.slope(x, *s)) * np.log(j), 0, 1
        )[0]
        assert_allclose(jb.Quadratic(*shape).entropy(), entropy, rtol=1e-8)
    assert_allclose(
        jax.grad(jb.Quadratic(0.3, 0.8).mgf)(0.0), jb.Quadratic(0.3, 0.8).mean, rtol=1e-14
    )
