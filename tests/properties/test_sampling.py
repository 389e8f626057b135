import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb
from references import in_numpy

KEY = jax.random.key(0)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.slow
def test_scbeta_draws_are_right_where_rejection_would_starve(dtype):
    rows = np.array(
        [
            [500, 500, 0.5, 0.999],
            [13.1, 19.3, 0.04, 0.68],
            [0.3, 0.6, 0, 0.5],
            [3000, 3000, 0.5, 0.999],
            [3, 2, 1, 0.8],
        ]
    )
    draws = np.asarray(jb.SCBeta(*rows.T.astype(dtype)).sample(KEY, (4000,)), float)
    for column, row in zip(draws.T, rows, strict=True):
        assert stats.kstest(in_numpy.cdf("scbeta", column, *row), "uniform").pvalue > 1e-3

    extremes = np.array(
        [
            [1e-3, 1e-3, 0.3, 0.7],
            [1e-8, 5, 0, 0.5],
            [5, 1e-8, 1, 0],
            [1e-20, 1e-20, 0.5, 1],
            [1e9, 1e-2, 0, 1],
        ]
    )
    draws = jb.SCBeta(*extremes.T.astype(dtype)).sample(KEY, (4000,))
    assert np.all((draws > 0) & (draws < 1))
    assert abs(np.mean(draws[:, 0] > 0.5) - (1 - in_numpy.cdf("scbeta", 0.5, *extremes[0]))) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cbeta", "scbeta"])
def test_pathwise_gradients_are_unbiased(name):
    theta, count = np.array([2.6, 4.7, 0.34, 0.83]), 40_000
    family = jb.CBeta if name == "cbeta" else jb.SCBeta
    each = jax.jit(jax.grad(lambda rows: jnp.sum(family(*rows).rsample(KEY))))(
        np.tile(theta[:, None], count)
    )
    true = [
        (in_numpy.mean(name, *(theta + h)) - in_numpy.mean(name, *(theta - h))) / 2e-6
        for h in 1e-6 * np.eye(4)
    ]
    assert np.all(np.abs(each.mean(axis=1) - np.array(true)) < 4 * each.std(axis=1) / count**0.5)


@pytest.mark.slow
def test_tiny_shapes_in_float32_have_finite_gradients():
    def total(shapes):
        return jnp.sum(jb.Beta(*shapes).rsample(KEY, (2000,)))

    value, gradient = jax.jit(jax.value_and_grad(total))(jnp.array([2e-3, 1e-3], "float32"))
    assert_allclose(value / 2000, 2 / 3, atol=0.04)
    assert np.isfinite(gradient).all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_many_quantiles_of_one_law_equal_those_solved_one_by_one(dtype):
    generator, eps = np.random.default_rng(0), np.finfo(dtype).eps
    q = np.r_[generator.random(30_000), 10 ** generator.uniform(-30, 0, 2000), 0, 1, -1].astype(
        dtype
    )
    rows = [2.6, 9.7, 0.34, 0.73], [500, 500, 0.5, 1], [0.01, 1e3, 0, 0.5], [1e-3, 1e-3, 0.3, 0.7]
    for row in np.array(rows, dtype):
        each = jb.SCBeta(*np.tile(row[:, None], len(q))).icdf(q)
        assert_allclose(jb.SCBeta(*row).icdf(q), each, rtol=200 * eps / min(*row[:2], 0.1))


def test_draws_can_be_mapped_and_then_differentiated():
    def total(alpha):
        return jax.vmap(jb.Beta(alpha, 3.0).rsample)(jax.random.split(KEY, 4)).sum()

    assert jax.eval_shape(jax.grad(total), 2.0).shape == ()
