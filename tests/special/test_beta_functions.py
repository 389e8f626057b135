import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special as scipy_special

from jaxbeta import special
from jaxbeta.numerics import elementary
from references import in_mpmath, sweeps


def test_vectorised_logarithm():
    x = np.r_[
        10 ** np.random.default_rng(0).uniform(-300, 300, 500),
        1 + np.linspace(-0.4, 0.5, 500),
        0,
        -1,
        np.inf,
        np.nan,
    ]
    with np.errstate(all="ignore"):
        assert_allclose(elementary.log(jnp.asarray(x)), np.log(x), rtol=5e-16)
        assert_allclose(elementary.log1p(jnp.asarray(x)), np.log1p(x), rtol=1e-15)


@pytest.mark.parametrize("log", [elementary.log_near_one, elementary.quick_log_near_one])
@pytest.mark.parametrize("length", [5, 500])
def test_logarithms_from_bit_operations_have_their_derivative(log, length):
    x = np.geomspace(1e-100, 1e100, length)
    assert_allclose(jax.grad(lambda x: log(x, x - 1).sum())(x), 1 / x, rtol=1e-15)


def test_betaln_and_its_gradient():
    points = np.r_[
        [[8, 9], [1, 1], [1e-300, 2], [1e15, 0.5]],
        10 ** np.random.default_rng(0).uniform(-4, 9, (200, 2)),
    ]
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(lambda v: special.betaln(*v))))(points)
    exact = [(mp.mpf(a), mp.mpf(b)) for a, b in points]
    assert sweeps.error(values, [mp.log(mp.beta(a, b)) for a, b in exact]).max() < 2e-14
    assert (
        sweeps.error(
            gradients, [[mp.psi(0, v) - mp.psi(0, sum(pair)) for v in pair] for pair in exact]
        ).max()
        < 2e-14
    )


@pytest.mark.parametrize(
    ("dtype", "tolerance"),
    [("float64", 1e-10), pytest.param("float32", 1e-2, marks=pytest.mark.slow)],
)
def test_log_betainc_from_tiny_to_huge_shapes(dtype, tolerance):
    rows = sweeps.incomplete_beta_cases(100, dtype)
    true = [sweeps.log_betainc(*row) for row in rows.tolist()]
    logs = special.log_betainc(*rows.T)
    assert logs.dtype == dtype
    assert sweeps.error(logs, true).max() < tolerance
    assert_allclose(special.betainc(*rows.T), [float(mp.exp(v)) for v in true], atol=tolerance / 10)


@pytest.mark.slow
def test_first_and_second_derivatives():
    # Whole shapes end the continued fraction early; large ones take the quadrature.
    points = np.array(
        [
            [2, 3, 0.3],
            [1, 1, 0.7],
            [0.01, 40, 0.2],
            [700, 0.3, 0.5],
            [3000, 5000, 0.37],
            [4e5, 2e5, 0.668],
        ]
    )

    def derivatives(point):
        gradient = jax.grad(lambda v: special.log_betainc(*v))
        return gradient(point), jax.jacrev(gradient)(point)

    first, second = jax.jit(jax.vmap(derivatives))(points)
    for point, gradient, hessian in zip(points, first, second, strict=True):
        assert_allclose(
            gradient,
            [float(in_mpmath.derivative(sweeps.log_betainc, point, i)) for i in range(3)],
            rtol=1e-10,
        )
        for i, j in zip(*np.triu_indices(3), strict=True):
            true = in_mpmath.derivative(
                lambda *v, i=i: in_mpmath.derivative(sweeps.log_betainc, v, i), point, j, "1e-14"
            )
            assert_allclose([hessian[i, j], hessian[j, i]], float(true), rtol=1e-8, atol=1e-13)


def test_inverse_matches_scipy():
    generator = np.random.default_rng(1)
    (a, b), q = 10 ** generator.uniform(-3, 6, (2, 3000)), generator.random(3000)
    q[::3] = 10 ** generator.uniform(-30, 0, 1000)
    x = np.asarray(special.betaincinv(a, b, q))
    step = 1e-10 * x + 1e-300
    assert np.all(scipy_special.betainc(a, b, np.maximum(x - step, 0)) <= q)
    assert np.all(scipy_special.betainc(a, b, np.minimum(x + step, 1)) >= q)


@pytest.mark.slow
def test_inverse_has_first_and_second_derivatives():
    def true(a, b, q):
        return mp.findroot(lambda x: in_mpmath.betainc(a, b, x) - q, 0.3)

    point = np.array([2.5, 4.0, 0.35])
    gradient = jax.grad(lambda v: special.betaincinv(*v))
    first, second = jax.jit(lambda v: jax.jvp(gradient, (v,), (jnp.array([0.0, 1, 0]),)))(point)
    assert_allclose(
        first, [float(in_mpmath.derivative(true, point, i)) for i in range(3)], rtol=1e-12
    )
    mixed = [
        in_mpmath.derivative(lambda *v, i=i: in_mpmath.derivative(true, v, i), point, 1, "1e-14")
        for i in range(3)
    ]
    assert_allclose(second, np.array(mixed, float), rtol=1e-10)


def test_ends_are_exact_and_unsupported_input_is_nan():
    rows = np.ones((100, 3)) / 2
    rows[:8] = [
        [2, 3, 0],
        [2, 3, 1],
        [-1, 3, 0.5],
        [2, 0, 0.5],
        [2, 3, 1.5],
        [1e20, 1e20, 0.5],
        [np.inf, 1, 0.5],
        [2, 3, np.nan],
    ]
    assert_array_equal(special.betainc(*rows.T)[:8], [0, 1, *[np.nan] * 6])
    assert_array_equal(special.log_betainc(*rows.T)[:2], [-np.inf, 0])
    assert_array_equal(special.betaincinv(*rows[:8].T), [0, 1, *[np.nan] * 6])
