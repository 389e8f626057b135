import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jaxbeta as jb
from references import in_numpy, sweeps, updates
from tests.invariants.distributions import predictive, quickly


def between_betas(a, b, c, d):
    """P(Beta(a, b) > Beta(c, d)) for a whole a, which is a finite sum."""
    i = np.arange(a)
    logs = special.betaln(c + i, d + b) - special.betaln(1 + i, b) - special.betaln(c, d)
    return np.exp(logs - np.log(b + i)).sum()


def test_betas_match_the_finite_sum_with_poles_at_both_ends_and_needles():
    rows = np.array(
        [
            *([3, 9, 2.5, 4], [1, 0.05, 0.02, 0.1], [1, 0.001, 3, 0.003], [1, 40, 0.001, 40]),
            *([30_000, 70_000, 30_100, 70_000], [30_000, 70_000, 0.5, 0.5], [2, 2, 1e5, 3e5]),
            *([10**5, 0.5, 10**5, 1.5], [900, 100, 100, 900]),
        ]
    )
    a, b = jb.Beta(*rows.T[:2]), dist.Beta(*rows.T[2:])
    true = np.array([between_betas(*row) for row in rows])
    assert_allclose(jb.probability_greater(a, b), true, atol=1e-9, rtol=0)
    assert_allclose(jb.probability_greater(b, a), 1 - true, atol=1e-9, rtol=0)


def by_quadrature(a, family, row, margin):
    """The mean, under a reference posterior, of a family's distribution function."""
    return a.expect(lambda x: in_numpy.cdf(family, np.clip(x - margin, 0, 1), *row))


@pytest.mark.slow
def test_cubics_match_quadrature():
    generator = np.random.default_rng(0)
    first, second = sweeps.parameters("cbeta", 8, seed=1), sweeps.parameters("scbeta", 8, seed=2)
    second[:, :2] = second[:, :2].clip(2, 50)  # the reference cannot take a kink at the margin
    first[0] = 1, 1, 0.5, 1  # with a pole inside
    margins = generator.choice([0, 0.1, -0.2], 8)
    true = [
        by_quadrature(updates.Member("cbeta", a), "scbeta", b, margin)
        for a, b, margin in zip(first, second, margins, strict=True)
    ]
    ours = jb.probability_greater(jb.CBeta(*first.T), jb.SCBeta(*second.T), margins)
    assert_allclose(ours, true, atol=1e-8, rtol=0)


@pytest.mark.exhaustive
def test_a_grid_of_outcomes_is_one_batch():
    row, outcomes = (3.0, 9.0, 0.3, 0.7), np.arange(21)
    treated = jb.Updated(dist.Beta(1.0, 1.0), outcomes, 20)
    control = jb.Updated(jb.SCBeta(*row), outcomes[:, None], 20)
    grid = jb.probability_greater(control, treated)
    for i, j in [(0, 0), (4, 9), (20, 18), (13, 2)]:
        true = by_quadrature(updates.Member("scbeta", row, i, 20), "beta", (1 + j, 21 - j), 0)
        assert abs(grid[i, j] - true) < 1e-9


@pytest.mark.exhaustive
def test_other_intervals_truncation_and_predictives():
    a = jb.Rescaled(predictive(np.array(2.5)), -1.0, 3.0)
    b = jb.Truncated(jb.Beta(0.5, 2.0), high=0.7)
    margins = np.array([-5, -1.2, 0.0, 2.6, 3.0])
    nodes, weights = special.roots_legendre(400)

    def true(margin):  # over the root of B, which has no pole
        ends = np.sqrt(np.clip([-1 - margin, 3 - margin], 0, 0.7))
        root = ends[0] + np.diff(ends) * (nodes + 1) / 2
        inside = weights @ (1.5 * (1 - root**2) * a.sf(root**2 + margin)) * np.diff(ends)[0] / 2
        return (inside + stats.beta.cdf(ends[0] ** 2, 0.5, 2)) / stats.beta.cdf(0.7, 0.5, 2)

    assert_allclose(jb.probability_greater(a, b, margins), list(map(true, margins)), atol=1e-9)


@pytest.mark.exhaustive
def test_derivatives_in_both_modes_and_under_vmap():
    def ours(theta):
        parts = jb.Beta(jnp.stack([theta[0], 1.0]), jnp.stack([theta[1], 1.0]))
        a = dist.MixtureSameFamily(dist.Categorical(jnp.array([theta[2], 1 - theta[2]])), parts)
        return jb.probability_greater(a, jb.Beta(theta[3], 4.0), theta[4])

    def theirs(theta):
        a, b, weight, c, margin = theta

        def integrand(x):
            density = weight * stats.beta.pdf(x, a, b) + 1 - weight
            return density * stats.beta.cdf(x - margin, c, 4)

        return integrate.quad(integrand, margin, 1, epsabs=1e-13, epsrel=1e-13)[0]

    thetas = np.array([[3, 5, 0.7, 2.5, 0.1], [30, 9, 0.4, 9, 0.3]])
    steps = 1e-5 * np.eye(5)
    true = [[(theirs(theta + h) - theirs(theta - h)) / 2e-5 for h in steps] for theta in thetas]
    assert_allclose(jax.jit(jax.vmap(jax.grad(ours)))(thetas), true, atol=1e-8)
    assert_allclose(jax.jit(jax.jacfwd(ours))(thetas[0]), true[0], atol=1e-8)


@pytest.mark.slow
def test_float32_is_right_also_where_it_could_not_tell_the_two_apart():
    rows = np.array([[3, 9, 2.5, 4], [100, 0.5, 100.5, 0.5], [3000, 7000, 3100, 7000]], "float32")
    too_near = np.array([[4e6, 3, 1e6, 1]], "float32")
    columns = np.vstack([rows, too_near]).T
    with jax.enable_x64(False):
        ours = jb.probability_greater(jb.Beta(*columns[:2]), jb.Beta(*columns[2:]))
    true = [between_betas(*row.astype(float)) for row in rows]
    assert ours.dtype == "float32"
    assert_allclose(ours, [*true, between_betas(1, 1e6, 3, 4e6)], atol=2e-7)


@pytest.mark.exhaustive
def test_rates_near_one_from_large_counts():
    n = 50_000_000
    true = between_betas(332, n - 330, 302, n - 300)
    with jax.enable_x64(False):
        a, b = (jb.Updated(jb.Beta(1.0, 1.0), n - failures, n) for failures in (301, 331))
        assert_allclose(quickly(jb.probability_greater)(a, b), true, atol=1e-6)


@pytest.mark.exhaustive
def test_chunks_join_up_in_bounded_memory_and_have_gradients():
    def ours(a, c):
        return jb.probability_greater(jb.Beta(a, 3.0), jb.Updated(jb.Beta(c, 1.0), 1, 2))

    def true(a, c):  # of the mirror images, whose first shape is whole
        return np.vectorize(between_betas)(2, c + 1, 3, a)

    a, c = np.exp(np.random.default_rng(0).uniform(-1, 7, (2, 3, 201)))
    a = a[0]
    with jax.enable_x64(False):
        values, backward = jax.vjp(ours, jnp.asarray(a), jnp.asarray(c))
        _, slopes = backward(jnp.asarray(c))
        many = jax.ShapeDtypeStruct((10**6,), "float32")
        assert quickly(ours).lower(many, many).compile().memory_analysis().temp_size_in_bytes < 1e8
    assert_allclose(values, true(a, c), atol=3e-7)
    assert_allclose(slopes, (true(a, c * 1.0001) - true(a, c * 0.9999)) / 2e-4, atol=2e-6)


@pytest.mark.slow
def test_mixtures_with_several_poles_at_each_end():
    rows = np.array([[1, 0.002], [1, 0.05], [3, 4.0]]), np.array([[0.001, 0.01], [2, 0.2]])
    weights = np.array([0.3, 0.3, 0.4]), np.array([0.6, 0.4])
    a, b = (
        dist.MixtureSameFamily(dist.Categorical(w), jb.Beta(*shapes.T))
        for w, shapes in zip(weights, rows, strict=True)
    )
    pairs = np.array([[between_betas(*first, *second) for second in rows[1]] for first in rows[0]])
    assert abs(jb.probability_greater(a, b) - weights[0] @ pairs @ weights[1]) < 1e-9


@pytest.mark.exhaustive
def test_supports_that_are_traced_apart_or_mixed():
    beta = jb.Beta(2.0, 3.0)
    true = integrate.quad(stats.beta(2, 3).cdf, 0.2, 0.6)[0] / 0.4
    assert_allclose(jax.jit(jb.probability_greater)(dist.Uniform(0.2, 0.6), beta), true)
    moved, margins = jb.Rescaled(jb.Beta(0.1, 2.0), 0.1, 1.0), np.array([-np.inf, -1, 1, np.inf])
    assert_allclose(jb.probability_greater(beta, moved, margins), [1, 1, 0, 0], atol=1e-15)
    parts = [dist.Uniform(0.2, 0.6), dist.Uniform()]
    mixture = dist.MixtureGeneral(dist.Categorical(np.array([0.5, 0.5])), parts)
    assert_allclose(jb.probability_greater(mixture, beta), (true + 0.6) / 2, atol=1e-8)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (0.3, "use sf"),
        (jb.Beta(np.ones(2), 1.0).to_event(1), "event shape"),
        (jb.CompoundBinomial(jb.Beta(2.0, 3.0), 5), "continuous"),
        (jb.ZeroOneInflated(jb.Beta(2.0, 3.0), 0.1, 0.0), "no masses"),
        (dist.Normal(), "on intervals"),
    ],
)
def test_what_has_no_density_on_an_interval_is_refused(other, message):
    with pytest.raises(TypeError, match=message):
        jb.probability_greater(jb.Beta(2.0, 3.0), other)
