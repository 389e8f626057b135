"""The derivatives of a batch of posteriors, against differences of an independent quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb
from references import datasets, posteriors
from tests.marks import exhaustive, slow

X, WEIGHTS = datasets.simulated(12), np.linspace(0.5, 2, 12)
GRID = np.linspace(-5, 3, 41), np.linspace(-2, 8, 41)


def slope(function, step=1e-4):
    return (np.asarray(function(step)) - function(-step)) / (2 * step)


def by_quadrature(family, x, weights, prior=posteriors.default_prior, **options):
    """The log evidence and the mean of α."""
    if family == "beta":
        options["over_shapes"] = posteriors.on_panels(*GRID, prior)
    log_evidence, means, _ = posteriors.brute_force(family, x, weights, size=14, **options)
    return log_evidence, means[0]


@pytest.mark.parametrize("family", [*slow("beta"), *exhaustive("scbeta")])
def test_derivatives_in_the_values_and_the_weights(family):
    """The second row is invalid, and shares the weights."""
    rows, along = jnp.stack([X, np.r_[np.nan, X[1:]]]), np.cos(np.arange(12)) * X

    def figures(x, weights):
        post = jb.posterior_batch(x, family, weights=weights)
        return jnp.stack([jnp.nansum(post.log_evidence), jnp.nansum(post.params["alpha"])])

    of_x, of_weights = jax.jit(jax.jacrev(figures, (0, 1)))(rows, WEIGHTS)
    assert np.all(of_x[:, 1] == 0)
    found = np.array([of_x[:, 0] @ along, of_weights.sum(axis=1)])
    expected = np.array(
        [
            slope(lambda h: by_quadrature(family, X + h * along, WEIGHTS)),
            slope(lambda h: by_quadrature(family, X, WEIGHTS + h)),
        ]
    )
    assert_allclose(found[:, 0], expected[:, 0], 0.02, 0.02)
    # That of a mean is a covariance, whose sampling error does not vanish when it does.
    assert_allclose(found[:, 1], expected[:, 1], 0.1, 0.02 * by_quadrature(family, X, WEIGHTS)[1])


@pytest.mark.exhaustive
@pytest.mark.parametrize("length", [40, 150])
def test_a_plain_betas_evidence_has_four_digits_of_its_slope_in_each_value(length):
    x = datasets.simulated(length)
    over_shapes = posteriors.on_panels(np.linspace(-5, 3, 161), np.linspace(-2, 8, 161))
    _, alpha, beta, shares = over_shapes(
        posteriors.of_values("beta", x, 0.5, 1 / 3), np.ones(length), 1, None
    )
    parts = np.sum(shares * (alpha - 1)) / x, np.sum(shares * (beta - 1)) / (1 - x)
    for mode in jax.grad, jax.jacfwd:
        found = mode(lambda x: jb.posterior_batch(x, "beta").log_evidence)(x)
        assert np.all(abs(found - (parts[0] - parts[1])) < 1e-4 * np.add(*parts))


@pytest.mark.exhaustive
def test_derivatives_in_a_priors_parameters_in_both_modes():
    k, n = np.array([[3, 9, 0, 7], [3, 9, 0, 70]]), np.array([20, 20, 12, 12])

    def log_evidence(p):
        prior = {"mean": dist.Beta(p[0], 4.0), "concentration": dist.Gamma(p[1], 0.2)}
        return jnp.nansum(jb.posterior_batch(k, "beta", trials=n, prior=prior).log_evidence)

    def expected(p):
        prior = posteriors.shape_prior(stats.beta(p[0], 4), stats.gamma(p[1], scale=5))
        rows, kind = np.c_[k[0], n], posteriors.of_plain_counts
        return by_quadrature("beta", rows, None, prior, kind=kind)[0]

    at = np.array([2.0, 3.0])
    slopes = [slope(lambda h, axis=axis: expected(at + h * axis)) for axis in np.eye(2)]
    backward = jax.grad(log_evidence)(at)
    assert_allclose(backward, slopes, atol=0.02)
    assert_allclose(jax.jacfwd(log_evidence)(at), backward, 1e-9)


@pytest.mark.exhaustive
def test_derivatives_in_a_prior_on_the_map_and_in_rounded_values():
    x = X.round(2)

    def log_evidence(shape, shift):
        prior = {"gamma": dist.Beta(shape, 3.0)}
        return jb.posterior_batch(x + shift, "sqbeta", prior=prior, resolution=0.01).log_evidence

    def expected(shape, shift):
        cells, kind = np.c_[x - 0.005, x + 0.005] + shift, posteriors.of_cells
        prior = stats.beta(shape, 3).logpdf
        return by_quadrature("sqbeta", cells, None, kind=kind, log_prior=lambda g, _: prior(g))[0]

    of_shape, of_shift = jax.grad(log_evidence, (0, 1))(2.0, 0.0)
    assert_allclose(of_shape, slope(lambda h: expected(2 + h, 0)), atol=0.03)
    assert_allclose(of_shift, slope(lambda h: expected(2, h)), 0.1, 1.5)


@pytest.mark.exhaustive
def test_the_end_of_a_support_has_no_derivative():
    def log_evidence(centre, low):
        prior = {"concentration": dist.TruncatedNormal(centre, 10.0, low=low)}
        return jb.posterior_batch(X, "beta", prior=prior).log_evidence

    def expected(h):
        given = stats.truncnorm((1 - 10 - h) / 10, np.inf, 10 + h, 10)
        return by_quadrature("beta", X, None, posteriors.shape_prior(None, given))[0]

    of_centre, of_low = jax.grad(log_evidence, (0, 1))(10.0, 1.0)
    assert np.isnan(of_low)
    assert_allclose(of_centre, slope(expected), atol=0.003)


@pytest.mark.exhaustive
def test_an_interval_moves_with_the_data():
    def ends(shift):
        post = jb.posterior_batch(jnp.stack([X, np.nan * X]) + shift, "beta")
        return jnp.nansum(jnp.stack(post.interval(0.8, of=lambda law: law.mean)), axis=1)

    def expected(shift):
        over_shapes = posteriors.on_panels(np.linspace(-3, 0, 301), GRID[1])
        _, alpha, beta, shares = over_shapes(
            posteriors.of_values("beta", X + shift, 0.5, 1 / 3), np.ones(12), 1, None
        )
        return np.interp(
            [0.1, 0.9], np.cumsum(shares[0].sum(axis=1)), (alpha / (alpha + beta))[0, :, 0]
        )

    assert_allclose(jax.jacrev(ends)(0.0), slope(expected, 0.01), 0.1)
