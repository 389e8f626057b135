"""The distributions on the device, against the CPU and against NumPy and SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

import jaxbeta as jb
from references import datasets, in_numpy
from tests.gpu.devices import ON_CPU, not_on_cpu, on_both, on_device

CLASSES = {"scbeta": jb.SCBeta} if ON_CPU else {"cbeta": jb.CBeta, "scbeta": jb.SCBeta}
POINTS = 500 if ON_CPU else 50_000
each_family = pytest.mark.parametrize("family", CLASSES)


def laws_and_values(dtype):
    """Each value has its own law, and is in the bulk of it."""
    generator = np.random.default_rng(0)
    shapes = np.exp(generator.uniform(-0.5, 4, (2, POINTS)))
    theta = np.r_[shapes, generator.uniform(0.05, 0.95, (2, POINTS))].astype(dtype)
    p = stats.beta.ppf(generator.uniform(0.01, 0.99, POINTS), *shapes).clip(1e-3, 1 - 1e-3)
    return theta, in_numpy.forward(p, *theta[2:].astype(float)).astype(dtype)


def assert_near(found, true, dtype, in_float64, in_float32):
    tolerance = in_float64 if dtype == "float64" else in_float32
    assert found.dtype == dtype
    assert_allclose(found, true, rtol=tolerance, atol=tolerance, equal_nan=False)


def differences(function, theta):
    """The gradient in each of the four parameters, by central differences in float64."""
    theta = theta.astype(float)
    steps = 1e-6 * np.eye(4)[..., None] * theta
    return np.array([function(*theta + h) - function(*theta - h) for h in steps]) / (2e-6 * theta)


@each_family
def test_densities_and_their_gradients(family, dtype):
    @jax.jit
    def work(theta, x):
        values, pull_back = jax.vjp(lambda theta: CLASSES[family](*theta).log_prob(x), theta)
        return values, pull_back(jnp.ones_like(x))[0]

    theta, x = laws_and_values(dtype)
    (values, gradient), on_cpu = on_both(work, theta, x)
    assert_near(values, on_cpu[0], dtype, 1e-12, 1e-4)

    def true(*theta, at=x):
        return in_numpy.logpdf(family, at.astype(float), *theta)

    assert_near(values, true(*theta.astype(float)), dtype, 1e-10, 1e-4)
    expected = differences(true, theta)
    if dtype == "float64":
        assert_allclose(gradient, on_cpu[1], rtol=1e-10, atol=1e-10)
        assert_allclose(gradient, expected, rtol=1e-4, atol=1e-4)
    else:
        # This is a backward error. Beside a dip, the last bit of x moves a gradient by 1%.
        per_bit = np.abs(differences(partial(true, at=np.nextafter(x, 1)), theta) - expected)
        assert np.all(np.abs(gradient - expected) <= 1e-4 * (1 + np.abs(expected)) + 8 * per_bit)


@each_family
def test_tails_and_quantiles(family, dtype):
    @jax.jit
    def work(theta, x):
        law = CLASSES[family](*theta)
        return law.cdf(x), law.log_sf(x), law.icdf(law.cdf(x))

    theta, x = laws_and_values(dtype)
    (lower, log_upper, again), on_cpu = on_both(work, theta, x)
    true = in_numpy.cdf(family, x.astype(float), *theta.astype(float))
    for found, expected in ((lower, on_cpu[0]), (log_upper, on_cpu[1])):
        assert_near(found, expected, dtype, 1e-12, 1e-4)
    assert_near(lower, true, dtype, 1e-10, 1e-4)
    assert_near(np.exp(log_upper), 1 - true, dtype, 1e-10, 1e-4)
    levels = in_numpy.cdf(family, again.astype(float), *theta.astype(float))
    assert_near(levels.astype(dtype), true, dtype, 1e-10, 1e-4)


@not_on_cpu
@each_family
def test_gradients_of_tails(family, dtype):
    gradient = jax.jit(jax.grad(lambda theta, x: CLASSES[family](*theta).cdf(x).sum()))
    theta, x = laws_and_values(dtype)
    found, on_cpu = on_both(gradient, theta, x)
    assert_near(found, on_cpu, dtype, 1e-10, 1e-3)
    true = differences(lambda *theta: in_numpy.cdf(family, x.astype(float), *theta), theta)
    assert_near(found, true, dtype, 1e-5, 1e-3)


@each_family
def test_draws_and_their_pathwise_gradients(family, dtype):
    @jax.jit
    def work(theta):
        def draws(theta):
            return CLASSES[family](*theta).rsample(jax.random.key(0), (POINTS,))

        return jax.jvp(draws, (theta,), (jnp.ones_like(theta),))

    theta = np.array(datasets.PAPER_FITS[family]["bodyfat"])
    (draws, rates), on_cpu = on_both(work, theta.astype(dtype))
    assert_near(draws, on_cpu[0], dtype, 1e-12, 1e-5)
    assert_near(rates, on_cpu[1], dtype, 1e-10, 1e-3)
    assert (
        stats.kstest(draws.astype(float), lambda x: in_numpy.cdf(family, x, *theta)).pvalue > 0.01
    )
    true = differences(lambda *theta: in_numpy.mean(family, *theta), theta[:, None]).sum()
    assert abs(rates.mean() - true) < 4 * stats.sem(rates)


@pytest.mark.skipif(ON_CPU, reason="a CPU reads subnormal numbers as zero")
@pytest.mark.parametrize("copies", [1, 100], ids=["short", "long"])
def test_subnormal_values(dtype, copies):
    """They have about 17 bits, and a long array takes another logarithm."""
    x = np.tile(np.finfo(dtype).smallest_subnormal * np.array([1e5, 3e5, 1e6], dtype), copies)

    @jax.jit
    def work(x):
        plain, flat_ended = jb.Beta(2.0, 3.0), jb.CBeta(2.0, 3.0, 0.0, 0.4)
        return plain.log_prob(x), plain.log_cdf(x), flat_ended.log_prob(x), flat_ended.log_cdf(x)

    # Near 0 the second map is x = b p², with b = 0.6.
    log_x, log_beta = np.log(x.astype(float)), special.betaln(2, 3)
    log_p = (log_x - np.log(0.6)) / 2
    true = log_x, 2 * log_x - np.log(2), 0 * log_x - np.log(1.2), 2 * log_p - np.log(2)
    assert_allclose(on_device(work, x), np.array(true) - log_beta, atol=1e-4, rtol=0)


def test_nuts_finds_the_posterior_that_a_grid_does(dtype):
    x = datasets.simulated(200)

    def model(x):
        shapes = numpyro.sample("shapes", dist.LogNormal(1.5, 1).expand([2]).to_event())
        numpyro.sample("x", jb.SCBeta(*shapes, 0.34, 0.73), obs=x)

    def log_shapes(x):
        sampler = MCMC(
            NUTS(model, dense_mass=True), num_warmup=300, num_samples=600, progress_bar=False
        )
        sampler.run(jax.random.key(0), x)
        return jnp.log(sampler.get_samples()["shapes"])

    grid = np.array(np.meshgrid(np.linspace(0.4, 1.6, 50), np.linspace(1.6, 2.9, 50))).reshape(
        2, -1
    )
    logs = in_numpy.logpdf("scbeta", x, *np.exp(grid)[..., None], 0.34, 0.73).sum(axis=-1)
    shares = special.softmax(logs + stats.norm.logpdf(grid, 1.5, 1).sum(axis=0))
    mean = grid @ shares
    deviation = np.sqrt((grid - mean[:, None]) ** 2 @ shares)
    draws = on_device(log_shapes, x.astype(dtype))
    assert draws.dtype == dtype
    assert_allclose((draws.mean(axis=0) - mean) / deviation, 0, atol=0.25)
    assert_allclose(draws.std(axis=0), deviation, rtol=0.2)
