import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxbeta import cubic
from references import in_mpmath, in_numpy


def crowded_at_edges(generator, count):
    tiny, plain = 10 ** generator.uniform(-12, 0, count), generator.random(count)
    choices = [tiny, 1 - tiny, 0.5 + (plain - 0.5) * tiny, np.round(plain), plain, plain]
    return np.choose(generator.integers(0, 6, count), choices)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_inverse_is_exact_to_rounding_for_every_map(dtype):
    generator = np.random.default_rng(0)
    gamma, delta, x = (crowded_at_edges(generator, 200_000).astype(dtype) for _ in range(3))
    x[::7] = np.finfo(dtype).tiny ** generator.uniform(0, 0.95, len(x[::7]))
    p = cubic.inverse(x, gamma, delta)
    assert p.dtype == dtype
    back = cubic.forward(*(np.asarray(v, float) for v in (p, gamma, delta)))
    assert_allclose(back, x, rtol=16 * np.finfo(dtype).eps)


def test_forward_and_slope_follow_the_definition():
    p, gamma, delta = np.random.default_rng(1).random((3, 1000))
    assert_allclose(cubic.forward(p, gamma, delta), in_numpy.forward(p, gamma, delta), atol=1e-14)
    assert_allclose(cubic.slope(p, gamma, delta), in_numpy.slope(p, gamma, delta), atol=1e-14)


def test_ends_and_zero_slopes():
    gamma, delta = np.meshgrid([0, 0.5, 1], [0, 1 / 3, 0.5, 0.8, 1])
    for end in (0.0, 1.0):
        assert_array_equal(cubic.inverse(end, gamma, delta), end)
    assert cubic.inverse(0.5, 0.3, 1.0) == 0.5
    assert_allclose(cubic.inverse(1e-300, 0.0, 0.5), 1e-100, rtol=1e-15)
    assert np.isnan(
        cubic.inverse(
            np.array([-0.1, 1.1, 0.5, 0.5]),
            np.array([0.5, 0.5, 2, 0.5]),
            np.array([0.5, 0.5, 0.5, -1]),
        )
    ).all()


def inverse_at(point):
    return cubic.inverse(*point)


def test_derivatives_match_mpmath_in_both_modes():
    points = np.array(
        [[0.3, 0.2, 0.1], [0.9, 0.7, 1 / 3], [1e-9, 0.4, 0.8], [0.45, 0.99, 0.95], [0.2, 0.3, 0.5]]
    )
    first = [
        [float(in_mpmath.derivative(in_mpmath.inverse, point, i)) for i in range(3)]
        for point in points
    ]
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.jit(jax.vmap(mode(inverse_at)))(points), first, rtol=1e-11, atol=1e-20)

    def second(point, i, j):
        return float(
            in_mpmath.derivative(
                lambda *v: in_mpmath.derivative(in_mpmath.inverse, v, i), point, j, "1e-14"
            )
        )

    # The second derivative in δ jumps at ½.
    true = [[[second(point, i, j) for j in range(3)] for i in range(3)] for point in points[:4]]
    assert_allclose(
        jax.jit(jax.vmap(jax.hessian(inverse_at)))(points[:4]), true, rtol=1e-9, atol=1e-18
    )


def test_the_symmetric_map_has_its_true_derivative_at_the_top_of_delta():
    """At γ = ½ the map is linear in δ, so this one derivative at δ = 1 is finite."""
    true = in_mpmath.forward(0.2, 0.5, 1) - in_mpmath.forward(0.2, 0.5, 0)
    assert_allclose(jax.grad(cubic.forward, 2)(0.2, 0.5, 1.0), float(true), rtol=1e-6)


def test_gradients_are_finite_on_every_edge():
    points = np.stack(np.meshgrid([0, 0.5, 1.0], [0, 0.5, 1], [0, 0.5, 1]), -1).reshape(-1, 3)
    assert np.isfinite(jax.jit(jax.vmap(jax.jacrev(inverse_at)))(points)).all()
    assert_allclose(jax.grad(cubic.inverse)(0.0, 0.25, 1 / 3), 2)


def test_the_solver_has_no_loop_and_its_gradient_is_implicit():
    program = str(jax.make_jaxpr(cubic.inverse)(jnp.ones(3), 0.3, 0.6))
    assert "while" not in program
    assert "custom_jvp_call" in program
