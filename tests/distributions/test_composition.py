import warnings

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from numpyro.infer.util import potential_energy
from scipy import integrate, stats

import jaxbeta as jb
from references import in_numpy, sweeps
from tests.marks import exhaustive

KEY = jax.random.key(0)
X = np.array([0.05, 0.4, 0.93])


def test_transform_of_beta_is_cbeta_and_of_kumaraswamy_is_its_analogue():
    transform = jb.CubicTransform(0.3, 0.8)
    of_beta = dist.TransformedDistribution(jb.Beta(2.0, 3.0), transform)
    assert_allclose(of_beta.log_prob(X), jb.CBeta(2.0, 3.0, 0.3, 0.8).log_prob(X), rtol=1e-13)
    assert_allclose(of_beta.cdf(X), in_numpy.cdf("cbeta", X, 2, 3, 0.3, 0.8), rtol=1e-12)

    other, p = (
        dist.TransformedDistribution(dist.Kumaraswamy(2.0, 5.0), transform),
        in_numpy.inverse(X, 0.3, 0.8),
    )
    assert_allclose(
        np.exp(other.log_prob(X)),
        10 * p * (1 - p**2) ** 4 / in_numpy.slope(p, 0.3, 0.8),
        rtol=1e-11,
    )
    parents = in_numpy.inverse(np.asarray(other.sample(KEY, (3000,))), 0.3, 0.8)
    assert stats.kstest(1 - (1 - parents**2) ** 5, "uniform").pvalue > 1e-3


def test_transform_is_a_pytree_that_broadcasts_and_checks():
    transform = jb.CubicTransform(np.array([0.1, 0.9]), 0.6)
    assert jax.tree.map(lambda leaf: leaf, transform) == transform != jb.CubicTransform(0.1, 0.6)
    assert dist.TransformedDistribution(jb.Beta(2, 3), transform).batch_shape == (2,)
    with pytest.raises(ValueError, match="gamma in"):
        jb.CubicTransform(1.5, 0.5)


@pytest.mark.slow
def test_rescaled_keeps_every_method():
    ours, true, y = jb.Rescaled(jb.Beta(2.0, 3.0), 10, 60), stats.beta(2, 3, 10, 50), 10 + 50 * X
    for name, theirs in {
        "log_prob": "logpdf",
        "cdf": "cdf",
        "sf": "sf",
        "log_cdf": "logcdf",
        "log_sf": "logsf",
    }.items():
        assert_allclose(getattr(ours, name)(y), getattr(true, theirs)(y), rtol=1e-12)
    assert_allclose(ours.icdf(X), true.ppf(X), rtol=1e-12)
    assert_allclose(
        [ours.mean, ours.variance, ours.skewness, ours.kurtosis], true.stats("mvsk"), rtol=1e-12
    )
    summaries = [
        ours.mode,
        ours.entropy(),
        ours.moment(3),
        ours.moment(-1),
        ours.mean_odds_against,
        ours.reflect().mean,
    ]
    assert_allclose(
        summaries,
        [10 + 50 / 3, true.entropy(), true.moment(3), true.expect(lambda y: 1 / y), 3, 40],
        rtol=1e-10,
    )
    mgf = integrate.quad(lambda x: in_numpy.slope(x, 0.3, 0.8) * np.exp(0.1 * (10 + 50 * x)), 0, 1)[
        0
    ]
    assert_allclose(jb.Rescaled(jb.Quadratic(0.3, 0.8), 10, 60).mgf(0.1), mgf)


@pytest.mark.slow
def test_rescaled_draws_stay_inside_and_differ_across_the_batch():
    draws = jb.Rescaled(jb.Beta(0.01, 0.01), np.array([5.0, 5.0]), 6).sample(KEY, (500,))
    assert np.all((draws > 5) & (draws < 6))
    assert abs(np.corrcoef(draws.T)[0, 1]) < 0.15


@pytest.mark.slow
def test_inflated_distribution():
    ours, base = jb.ZeroOneInflated(jb.Beta(2.0, 3.0), 0.2, 0.1), stats.beta(2, 3)
    x = np.array([0, 0.4, 1])
    assert_allclose(np.exp(ours.log_prob(x)), [0.2, 0.7 * base.pdf(0.4), 0.1])
    below = np.array([0.2, 0.2 + 0.7 * base.cdf(0.4), 1])
    assert_allclose(
        [ours.cdf(x), np.exp(ours.log_cdf(x)), 1 - ours.sf(x), -np.expm1(ours.log_sf(x))],
        [below] * 4,
    )
    assert_allclose(ours.icdf(np.array([0.15, below[1], 0.95])), x)
    mean = 0.1 + 0.7 * 0.4
    m2, m3, m4 = (
        0.2 * (-mean) ** n
        + 0.1 * (1 - mean) ** n
        + 0.7 * base.expect(lambda x, n=n: (x - mean) ** n)
        for n in (2, 3, 4)
    )
    summaries = [
        ours.mean,
        ours.variance,
        ours.skewness,
        ours.kurtosis,
        ours.moment(3),
        ours.reflect().mean,
    ]
    assert_allclose(
        summaries, [mean, m2, m3 / m2**1.5, m4 / m2**2 - 3, 0.1 + 0.7 * base.moment(3), 1 - mean]
    )
    draws = np.asarray(ours.sample(KEY, (5000,)))
    assert (
        stats.chisquare(
            np.histogram(draws, [0, 1e-300, 0.4, 1, 2])[0], 5000 * np.diff([0, *below[:2], 0.9, 1])
        ).pvalue
        > 1e-3
    )


def test_point_masses_are_not_thinned_by_rescaling_and_leave_gradients_finite():
    inner = jb.ZeroOneInflated(jb.Rescaled(jb.Beta(2.0, 3.0), 0, 100), 0.2, 0.1)
    outer = jb.Rescaled(jb.ZeroOneInflated(jb.Beta(2.0, 3.0), 0.2, 0.1), 0, 100)
    for ours in (inner, outer):
        assert_allclose(
            np.exp(ours.log_prob(np.array([0, 40, 100.0]))),
            [0.2, 0.007 * stats.beta.pdf(0.4, 2, 3), 0.1],
        )
    total = jax.jit(
        jax.grad(
            lambda v: (
                jb.ZeroOneInflated(jb.Beta(v[0], 3.0), v[1], v[2])
                .log_prob(np.array([0, 0.4]))
                .sum()
            )
        )
    )
    assert_allclose(total(np.array([0.5, 0.2, 0.0]))[1:], [1 / 0.2 - 1 / 0.8, -1 / 0.8])


def test_wrappers_refuse_what_makes_no_sense():
    for build, message in [
        (lambda: jb.Rescaled(jb.Beta(2, 3), 1, 0), "low < high"),
        (lambda: jb.Rescaled(dist.Normal(), 0, 5), r"on \[0, 1\]"),
        (lambda: jb.ZeroOneInflated(jb.Beta(2, 3), 0.7, 0.6), "at most 1"),
        (lambda: jb.CompoundBinomial(dist.Kumaraswamy(2, 3), 5), "must be a Beta"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            build()


@pytest.mark.parametrize("name", exhaustive("cbeta", "scbeta"))
def test_compound_binomial_matches_quadrature(name):
    generator, rows = np.random.default_rng(3), sweeps.parameters(name, 16, seed=3)
    trials = generator.choice([1, 30, 2000, 100_000], 16)
    counts = np.round(trials * np.resize([0, 1, 0.003, 0.3, 0.5, 0.8], 16)).astype(int)
    true = [
        sweeps.log_marginal(name, *case)
        for case in zip(rows, counts.tolist(), trials.tolist(), strict=True)
    ]
    compound = jb.CompoundBinomial(sweeps.CLASSES[name](*rows.T), trials)
    assert_allclose(compound.log_prob(counts), [value for value, _, _ in true], atol=1e-8, rtol=0)
    assert_allclose(
        compound.posterior_mean(counts), [float(x @ share) for _, x, share in true], rtol=1e-8
    )
    if name == "scbeta":
        for q in (0.1, 0.7):
            computed = compound.posterior_quantile(counts, q)
            quantiles = [
                np.interp(q, (np.cumsum(share) - share / 2).astype(float), x.astype(float))
                for _, x, share in true
            ]
            assert_allclose(computed, quantiles, rtol=1e-5)


@pytest.mark.slow
def test_compound_binomial_moments_draws_and_gradient():
    theta, counts = np.array([2.6, 4.7, 0.34, 0.83]), np.arange(13)
    compound = jb.CompoundBinomial(jb.CBeta(*theta), 12)
    log_prob = jax.jit(
        lambda theta: jax.jvp(
            lambda v: jb.CompoundBinomial(jb.CBeta(*v), 12).log_prob(counts),
            (theta,),
            (np.ones(4),),
        )
    )
    mass = np.exp(log_prob(theta)[0])
    assert_allclose(
        [mass.sum(), mass @ counts, mass @ counts**2],
        [1, compound.mean, compound.variance + compound.mean**2],
        rtol=1e-10,
    )
    assert_allclose(
        log_prob(theta)[1],
        (log_prob(theta + 1e-6)[0] - log_prob(theta - 1e-6)[0]) / 2e-6,
        atol=1e-6,
    )
    assert (
        stats.chisquare(
            np.bincount(compound.sample(KEY, (5000,)), minlength=13), 5000 * mass
        ).pvalue
        > 1e-3
    )
    assert_array_equal(compound.enumerate_support(), counts)


def test_compound_binomial_of_beta_is_the_beta_binomial():
    counts, compound = (
        np.arange(41),
        jb.CompoundBinomial(jb.Beta(0.7, 3.0), 40, validate_args=False),
    )
    assert_allclose(
        compound.log_prob(counts), stats.betabinom.logpmf(counts, 40, 0.7, 3), rtol=1e-12
    )
    # NumPyro's own value carries the error of JAX's betaln.
    assert_allclose(
        compound.log_prob(counts), dist.BetaBinomial(0.7, 3.0, 40).log_prob(counts), atol=1e-5
    )
    assert_allclose(compound.posterior_quantile(5, 0.9), stats.beta.ppf(0.9, 5.7, 38))
    assert_array_equal(compound.log_prob(np.array([-1, 2.5, 41])), -np.inf)


def test_masses_add_to_those_of_a_count():
    counts, base = np.arange(11), stats.betabinom(10, 1, 4)
    true = 0.7 * base.pmf(counts) + 0.2 * (counts == 0) + 0.1 * (counts == 10)
    for inner in (jb.CompoundBinomial(jb.Beta(1.0, 4.0), 10), dist.BetaBinomial(1.0, 4.0, 10)):
        ours = jb.ZeroOneInflated(inner, 0.2, 0.1)
        assert_allclose(np.exp(ours.log_prob(counts)), true, rtol=1e-5)
        assert_array_equal(ours.enumerate_support(), counts)
        assert ours.is_discrete and jax.eval_shape(ours.sample, KEY).dtype == int
    no_trials = jb.ZeroOneInflated(jb.CompoundBinomial(jb.Beta(1.0, 4.0), 0), 0.2, 0.1)
    assert_allclose(no_trials.log_prob(0), 0, atol=1e-14)


@pytest.mark.slow
def test_an_inflated_count_is_the_quantile_of_its_own_tail():
    counts = np.arange(41)
    ours = jb.ZeroOneInflated(jb.CompoundBinomial(jb.Beta(30.0, 9.0), 40), 0.3, 0.1)
    round_trips = jax.jit(lambda d: (d.icdf(d.cdf(counts)), d.isf(d.sf(counts))))(ours)
    assert_array_equal(np.array(round_trips)[:, 3:], [counts[3:]] * 2)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_latent_inflated_site_is_refused_and_an_observed_one_is_not(scaled):
    def model(observed):
        alpha = numpyro.sample("alpha", dist.Exponential())
        inflated = jb.ZeroOneInflated(jb.Beta(alpha, 3.0), 0.2, 0.1)
        numpyro.sample(
            "x", jb.Rescaled(inflated, 0, 1 + alpha) if scaled else inflated, obs=observed
        )

    def trace_a_step(observed):
        def energy(sites):
            return potential_energy(model, (observed,), {}, sites)

        jax.eval_shape(jax.grad(energy), {"alpha": 0.0} | ({} if observed else {"x": 0.0}))

    with pytest.raises(ValueError, match=r"point masses are lost.*Categorical"):
        trace_a_step(None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        trace_a_step(0.4)
        jax.eval_shape(jax.grad(jb.ZeroOneInflated(jb.Beta(2, 3), 0.2, 0.1).log_prob), 0.4)


def test_a_density_does_not_depend_on_who_asks():
    scope = {"inflated": jb.ZeroOneInflated(jb.Beta(2.0, 3.0), 0.2, 0.1)}
    exec("def log_prob(x): return inflated.log_prob(x)", scope)
    assert_allclose(scope["log_prob"](0.4), np.log(0.7 * stats.beta.pdf(0.4, 2, 3)))


def test_an_absent_mass_leaves_gradients_right():
    def log_of_none(zero):
        counts = jb.CompoundBinomial(jb.Beta(1.0, 4.0), 10)
        return jb.ZeroOneInflated(counts, zero, 0.0).log_prob(0)

    def entropy(zero):
        return jb.ZeroOneInflated(jb.Beta(1.0, 1.0), zero, 0.0).entropy()

    slopes = jax.jit(lambda: (jax.grad(log_of_none)(0.0), jax.grad(entropy)(0.2)))()
    assert_allclose(slopes, [1 / stats.betabinom.pmf(0, 10, 1, 4) - 1, np.log(0.8 / 0.2)])
