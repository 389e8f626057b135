import pickle

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer import MCMC, NUTS
from scipy import integrate, special, stats

import jaxbeta as jb
from references import datasets, in_numpy, posteriors
from references.posteriors import brute_force
from tests.marks import exhaustive, slow

KEY = jax.random.key(0)
X = datasets.simulated(30)


def assert_matches(post, x, **options):
    at = np.quantile(x, [0.05, 0.5, 0.95])
    log_evidence, means, densities = brute_force(post.family, x, at=at, **options)
    found = np.array(list(post.params.values()))
    assert post.converged and abs(post.log_evidence - log_evidence) < 0.02
    assert_allclose(found[:2], means[:2], rtol=0.02)
    assert_allclose(found[2:], means[2 : len(found)], atol=0.004)
    assert_allclose(np.exp(post.distribution.log_prob(at)), densities, rtol=0.03)


@pytest.mark.parametrize(
    "family", ["beta", *slow("scbeta"), *exhaustive("qbeta", "sqbeta", "cbeta")]
)
def test_evidence_means_and_predictive_match_brute_force(family):
    for x in (X[:5], np.random.default_rng(0).beta(0.6, 200, 40)):
        assert_matches(jb.posterior(x, family), x, size=28)


@pytest.mark.parametrize(("n", "spread"), [(8, 1e-4), (100, 1e-4), (600, 1e-6)])
def test_tight_values_have_the_evidence_of_a_normal_sample(n, spread):
    """Whose mean is known, and whose log variance is that of a beta with the prior's s."""
    x = 0.3 + spread * stats.norm.ppf((np.arange(n) + 0.5) / n)
    s = np.log(0.21 / x.var()) + np.linspace(-8, 4, 2000)
    variance = 0.21 * np.exp(-s)
    logs = -(n - 1) / 2 * np.log(2 * np.pi * variance) - n * x.var() / variance / 2 - np.log(n) / 2
    log_prior = posteriors.default_prior(special.logit(0.3), s) - np.log(0.21)
    true = special.logsumexp(logs + log_prior, b=s[1] - s[0])
    assert abs(jb.posterior(x, "beta").log_evidence - true) < 0.02


@pytest.mark.slow
def test_the_infinities_of_unused_cells_do_not_trip_debug_infs():
    with jax.debug_infs(True):
        post = jb.posterior(X, "sqbeta")
    assert_matches(post, X, size=28)


@pytest.mark.slow
def test_a_hundred_thousand_values():
    levels = (np.arange(60) + 0.5) / 60
    x, weights = (
        in_numpy.forward(stats.beta.ppf(levels, 0.5, 0.7), 0.3, 0.1),
        np.full(60, 1e5 / 60),
    )
    post = jb.posterior(x, "scbeta", weights=weights)
    ranges = [post.interval()[name] for name in ("gamma", "delta")]
    box = [end for low, high in ranges for end in (2 * low - high, 2 * high - low)]
    assert_matches(post, x, weights=weights, box=box, size=40)


@pytest.mark.exhaustive
def test_a_prior_of_ones_own():
    prior = {"gamma": dist.Beta(30.0, 20.0), "delta": dist.Normal(0.5, 0.3)}

    def log_prior(gamma, delta):
        return stats.beta.logpdf(gamma, 30, 20) + stats.norm.logpdf(delta, 0.5, 0.3)

    assert_matches(jb.posterior(X, "cbeta", prior=prior), X, log_prior=log_prior)


@pytest.mark.exhaustive
def test_intervals_and_draws_agree_with_nuts():
    def model():
        z = numpyro.sample("z", dist.StudentT(3, 0, 2))
        log_kappa = numpyro.sample("log_kappa", dist.Normal(1.5, 2))  # the rest has no mass here
        shapes = [
            numpyro.deterministic(n, jax.numpy.exp(log_kappa) * (1 + jax.numpy.exp(v)))
            for n, v in (("alpha", z), ("beta", -z))
        ]
        gamma, delta = (
            numpyro.sample("gamma", dist.Beta(4, 4)),
            numpyro.sample("delta", dist.Beta(2.5, 4.0)),
        )
        numpyro.sample("x", jb.SCBeta(*shapes, gamma, delta), obs=X)

    sampler = MCMC(
        NUTS(model, target_accept_prob=0.95),
        num_warmup=1000,
        num_samples=20_000,
        progress_bar=False,
    )
    sampler.run(KEY)
    post = jb.posterior(X, prior="weak")
    draws = post.sample(KEY, (20_000,))
    for name, ends in post.interval(0.8).items():
        theirs = np.asarray(sampler.get_samples()[name])
        assert_allclose(np.mean(theirs[:, None] < ends, axis=0), [0.1, 0.9], atol=0.02)
        assert stats.ks_2samp(draws[name], theirs).statistic < 0.035


@pytest.mark.slow
def test_the_predictive_is_one_distribution():
    d = jb.posterior(X).distribution
    x = np.linspace(0, 1, 2001)
    density = np.exp(d.log_prob(x))
    density[[0, -1]] = 0  # a few members are unbounded there
    below, mean = integrate.cumulative_simpson(density, x=x), integrate.simpson(density * x, x=x)
    assert_allclose([below[-1], mean], [1, d.mean], rtol=1e-4)
    assert_allclose(integrate.simpson(density * (x - mean) ** 2, x=x), d.variance, rtol=1e-4)
    assert_allclose(d.cdf(x[400::400]), below[399::400], atol=1e-4)
    assert_allclose(d.icdf(below[[99, 399, 799]]), x[[100, 400, 800]], rtol=2e-3)
    assert stats.kstest(np.interp(d.sample(KEY, (3000,)), x[1:], below), "uniform").pvalue > 1e-3
    slope = jax.grad(d.log_prob)(0.2)
    assert_allclose(slope, np.diff(np.log(density[[399, 401]])) / 1e-3, rtol=1e-3)


@pytest.mark.slow
def test_bounds_masses_text_figure_and_storage():
    post = jb.posterior(np.r_[100 * X, 0, 0, 100], "beta", bounds=(0, 100), boundary="inflate")
    of_masses = np.log(2) + special.gammaln([3, 2, 31]).sum() - special.gammaln(36)
    assert_allclose(
        post.log_evidence, jb.posterior(X, "beta").log_evidence - 30 * np.log(100) + of_masses
    )
    assert_allclose(post.interval()["zero"], stats.beta.interval(0.95, 3, 33))
    assert_allclose(np.exp(post.distribution.log_prob(0.0)), post.params["zero"])
    assert set(post.sample(KEY, (4,))) == {"alpha", "beta", "zero", "one"}
    assert "33 observations on [0, 100]" in post.summary() and len(post.plot().axes) == 1
    assert pickle.loads(pickle.dumps(post)).summary() == post.summary()


@pytest.mark.slow
def test_ties_make_cbeta_lean_on_its_limit():
    with pytest.warns(UserWarning, match="leans on the prior's limit"):
        assert jb.posterior(np.r_[X, [0.2] * 12], "cbeta").status == jb.Status.SPIKE


@pytest.mark.slow
def test_a_batch_in_float32_under_jit():
    x = datasets.simulated((2, 2, 30)).astype("float32")
    x[1, 1, 0] = 1
    found = jax.jit(jb.posterior_batch)(x)
    assert found.log_evidence.dtype == found.distribution.mean.dtype == "float32"
    assert_array_equal(found.status, [[0, 0], [0, jb.Status.INVALID_DATA]])
    assert (
        found.sample(KEY, (5,))["gamma"].shape
        == found.distribution.sample(KEY, (5,)).shape
        == (5, 2, 2)
    )
    assert np.isnan(np.array(found.interval()["alpha"])[:, 1, 1]).all()
    single = jb.posterior(x[1, 0])
    assert_allclose(found.log_evidence[1, 0], single.log_evidence, atol=0.02)
    assert_allclose(
        np.array(found.interval()["delta"])[:, 1, 0], single.interval()["delta"], atol=0.03
    )
    assert_allclose(
        found.distribution.log_prob(0.2)[1, 0], single.distribution.log_prob(0.2), atol=0.02
    )
    assert_allclose(found.distribution.icdf(0.9)[1, 0], single.distribution.icdf(0.9), rtol=0.01)


@pytest.mark.exhaustive
def test_float32_admits_when_the_data_are_too_many_for_it():
    x = np.stack([X, X]).astype("float32")
    found = jb.posterior_batch(x, "beta", weights=np.array([[1], [1e6]]))
    assert_array_equal(found.status, [jb.Status.CONVERGED, jb.Status.MAX_STEPS])


@pytest.mark.slow
def test_a_handful_of_values_always_converges():
    generator = np.random.default_rng(0)
    for size in np.repeat([5, 8, 20], 10):
        x = generator.beta(*np.exp(generator.uniform(-1, 4, 2)), size)
        assert jb.posterior(x.clip(1e-9, 1 - 1e-9)).converged
