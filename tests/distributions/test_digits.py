"""Float64 and int64 input gives the float64 answer while JAX is in float32."""

import pickle

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import potential_energy
from scipy import special, stats

import jaxbeta as jb
from references import in_mpmath
from tests.invariants.distributions import ACCEPTED, quickly
from tests.marks import exhaustive

KEY, UNIFORM = jax.random.key(0), jb.Beta(1.0, 1.0)
NEAR_ENDS = np.array([1e-60, 0.3, 1 - 1e-5, 1 - 1e-9])


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def assert_rounded(actual, true):
    assert actual.dtype == np.float32
    assert_allclose(actual, true, rtol=2e-7, atol=1e-37)


@pytest.mark.parametrize("given_as", [np.asarray, list, pd.Series])
def test_values_near_the_ends(given_as):
    d, true, x = jb.Beta(2.0, 0.3), stats.beta(2, 0.3), given_as(NEAR_ENDS)
    assert_rounded(d.log_prob(x), true.logpdf(x))
    assert_rounded(d.sf(value=x), true.sf(x))
    assert_rounded(d.log_cdf(x), true.logcdf(x))


def test_plain_functions_levels_and_constructors():
    x = 1 - 1e-9
    assert_rounded(jb.densities.beta_logpdf(x, 2.0, 3.0), stats.beta.logpdf(x, 2, 3))
    assert_rounded(jb.Beta.from_mean(x, 100.0).beta, 100 * (1 - x))
    assert_rounded(jb.Beta(2.0, 300.0).icdf(x), stats.beta.ppf(x, 2, 300))
    tiny = jb.Beta(np.array([1e-50, 1e-300]), jnp.float32(2))
    assert_rounded(tiny.log_prob(0.25), np.log([1e-50, 1e-300]) + np.log(3))


def test_derivatives_at_a_python_number():
    def log_prob(beta):
        return jb.Beta(2.0, beta).log_prob(NEAR_ENDS).sum()

    slope = 4 * (special.psi(2.5) - special.psi(0.5)) + np.log1p(-NEAR_ENDS).sum()
    assert_allclose(jax.grad(log_prob)(0.5), slope, rtol=1e-6)
    assert_allclose(jax.jvp(log_prob, (0.5,), (1.0,))[1], slope, rtol=1e-6)


def test_a_count_past_int32():
    assert_rounded(jb.Updated(UNIFORM, np.int64(90_000_000), np.int64(5_000_000_000)).mean, 0.018)


def test_float32_input_and_ordinary_programs_stay_in_float32():
    def program(alpha):
        return jb.Rescaled(jb.SCBeta(alpha, 3.0, 0.3, 0.7), 0.1, 100).log_prob(np.array([0.7, 99]))

    assert "f64" not in str(jax.make_jaxpr(program)(2.0))
    assert "f64" not in str(jax.make_jaxpr(lambda: UNIFORM.cdf(np.float32([0.3])))())


@pytest.mark.parametrize(("low", "high"), [(0, 100), (1e6, 1e6 + 1), (0.1, 0.7)])
def test_bounds_and_masses(low, high):
    d = jb.ZeroOneInflated(jb.Rescaled(jb.Beta(2.0, 0.3), low, high), 0.25, 0.125)
    true = stats.beta(2, 0.3, low, high - low)
    x = low + (high - low) * np.array([1e-9, 0.3, 1 - 1e-5, 1 - 1e-9])
    assert_rounded(d.log_prob(x), np.log(0.625) + true.logpdf(x))
    assert_rounded(d.sf(x), 0.125 + 0.625 * true.sf(x))
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert d.log_prob(high + 1e-9) == -np.inf


def test_an_end_is_the_same_in_either_type():
    def between(low, high):
        return jb.ZeroOneInflated(jb.Rescaled(jb.Beta(2.0, 3.0), low, high), 0.25, 0.125)

    ends, masses = np.array([1e4 + 0.1, 1e4 + 0.7]), np.log([0.25, 0.125])
    assert_rounded(between(*ends).log_prob(jnp.asarray(ends)), masses)
    assert_rounded(between(*jnp.asarray(ends)).log_prob(ends), masses)
    true = np.log(0.625) + stats.beta.logpdf(100 - 1e-7, 2, 3, scale=100)
    assert_rounded(between(*jnp.array([0.0, 100])).log_prob(np.array([100 - 1e-7])), true)


@pytest.mark.parametrize(("low", "width"), [(1_700_000_000 - 10, 200), (1 - 1e-8, 4 + 2e-8)])
def test_a_value_that_equals_the_rounding_of_an_end_stays_inside(low, width):
    d, x = jb.Rescaled(jb.Beta(2.0, 3.0), low, low + width), np.float32([low, low + width])
    x = np.clip(x.astype(float), low + 1e-9 * width, low + (1 - 1e-9) * width)
    assert_allclose(d.log_prob(x), stats.beta.logpdf(x, 2, 3, low, width), rtol=1e-6)


@pytest.mark.exhaustive
def test_a_truncation_near_one():
    d, x = jb.Truncated(jb.Beta(2.0, 3.0), 1 - 1e-9), 1 - 4e-10
    true = stats.beta(2, 3)
    assert_rounded(d.log_prob(x), true.logpdf(x) - true.logsf(d.low))
    assert_rounded(d.sf(x), true.sf(x) / true.sf(d.low))
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert jb.Truncated(jb.Beta(2.0, 0.3), 0.5, 1 - 1e-9).log_prob(1.0) == -np.inf


@pytest.mark.exhaustive
def test_traced_draws_leave_out_a_mass_just_beyond_an_end():
    d = jb.Truncated(jb.ZeroOneInflated(jb.Beta(2.0, 3.0), 0.1, 0.2), 0.5, 1 - 1e-9)
    draws, true = quickly(lambda key: d.sample(key, (2000,)))(KEY), stats.beta(2, 3)
    assert stats.kstest(true.sf(draws) / true.sf(0.5), "uniform").pvalue > 0.01


@pytest.mark.slow
def test_observed_data_keep_their_digits_under_every_transformation():
    def model():
        beta = numpyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), ()))
        with numpyro.plate("rows", len(NEAR_ENDS)):
            numpyro.sample("x", jb.Beta(2.0, beta), obs=NEAR_ENDS)

    energy = jax.jit(lambda beta: potential_energy(model, (), {}, {"beta": beta}))
    betas = np.array([0.5, 3.0])
    true = -stats.beta.logpdf(NEAR_ENDS[:, None], 2, betas).sum(axis=0)
    slopes = 4 * (special.psi(betas) - special.psi(betas + 2)) - np.log1p(-NEAR_ENDS).sum()
    curvature = 4 * (special.polygamma(1, 3) - special.polygamma(1, 5))
    found = quickly(jax.vmap(jax.value_and_grad(energy)))(betas)
    assert_allclose(found, [true, slopes], rtol=1e-6)
    assert_allclose(quickly(jax.hessian(energy))(3.0), curvature, rtol=1e-6)


@pytest.mark.slow
def test_a_cubic_family_matches_mpmath():
    row = 2.6, 0.7, 0.3, 0.7
    d, true = jb.SCBeta(*row), in_mpmath.Law("scbeta", *row)
    assert_rounded(d.log_prob(NEAR_ENDS), [float(true.log_prob(x)) for x in NEAR_ENDS])
    assert_rounded(d.log_sf(NEAR_ENDS[1:]), [float(mp.log(true.sf(x))) for x in NEAR_ENDS[1:]])


CONTINUOUS = [name for name in ACCEPTED if "Binomial" not in name]


@pytest.mark.parametrize("name", exhaustive(*CONTINUOUS))
def test_every_distribution_gives_the_float64_answer_when_traced(name):
    support = ACCEPTED[name](np.array(2.5)).support
    low, high = support.lower_bound, support.upper_bound
    x = low + (high - low) * np.array([1e-12, 0.3, 1 - 1e-9])

    def figures(alpha):
        d = ACCEPTED[name](alpha)
        return jnp.stack([d.log_prob(x), d.log_cdf(x), d.log_sf(x)])

    with jax.enable_x64(True):
        true = np.asarray(quickly(figures)(np.array(2.5)))
    assert_allclose(quickly(figures)(np.array(2.5)), true, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("trip", [lambda d: d, lambda d: pickle.loads(pickle.dumps(d))])
@pytest.mark.parametrize("n", [50_000_001, np.int64(5_000_000_001), np.array([10**13 + 1])])
def test_large_counts(n, trip):
    updated = trip(jb.Updated(UNIFORM, n - 301, n))
    assert_rounded(updated.reflect().mean, 302 / (n + 2))
    assert_array_equal(updated.trials, n)
    compound = trip(jb.CompoundBinomial(jb.Beta(1.0, 2.0), n))
    for failures in (0, 3):
        true = np.log(2 * (failures + 1) / (n + 1.0) / (n + 2.0))
        assert_rounded(compound.log_prob(n - failures), true)


def test_large_counts_that_pass_through_jit_are_kept_or_refused():
    through, n = jax.jit(lambda d: d), 50_000_001
    for d in (jb.Updated(UNIFORM, n - 301, n), jb.Updated(UNIFORM, 301, n).reflect()):
        assert through(d).trials - through(d).successes == 301
    assert through(jb.CompoundBinomial(UNIFORM, float(n))).total_count.item() == n
    n, x = np.int64(5_000_000_001), np.array([0.018])
    log_prob = through(jb.Updated(UNIFORM, 90_000_000, n)).log_prob(x)
    assert_allclose(log_prob, stats.beta.logpdf(x, 90_000_001, n - 89_999_999), rtol=1e-6)
    blurred = through(jb.Updated(UNIFORM, n - 301, n))
    assert np.isnan(blurred.log_prob(x)) and np.isnan(blurred.reflect().mean)


def test_large_counts_have_the_leaves_of_small_ones():
    small, large = jb.Updated(UNIFORM, 10, 1000), jb.Updated(UNIFORM, 10, 50_000_001)
    assert jax.tree.leaves(large) == [1, 1, 10, 50_000_001]
    chosen = jax.lax.cond(True, lambda: large, lambda: small)
    slopes = quickly(jax.grad(lambda d: d.mean))(chosen)
    assert_allclose(slopes.successes, 1 / 50_000_003, rtol=1e-4)


@pytest.mark.exhaustive
def test_large_counts_under_jit_and_in_draws():
    d = jb.Updated(UNIFORM, np.int64(90_000_000), np.int64(5_000_000_000))
    true = stats.beta(90_000_001, 4_910_000_001)
    assert_rounded(quickly(lambda: d.mean)(), true.mean())
    assert stats.kstest(np.asarray(d.sample(KEY, (300,)), float), true.cdf).pvalue > 0.01
    n, k = jnp.int32(50_000_001), jnp.int32(49_999_700)
    assert_allclose(jb.Updated(UNIFORM, k, n).reflect().mean, 302 / 50_000_003, rtol=1e-6)
    with pytest.raises(ValueError, match="do not fit in JAX's int32"):
        jb.CompoundBinomial(UNIFORM, 5 * 10**9).sample(KEY)
    draws = jb.Beta(1e9, 0.5).sample(KEY, (3,))
    assert_array_equal(draws, np.nextafter(np.float32(1), 0))
