"""Posteriors from counts and from rounded values, and their simplified predictives."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxbeta as jb
from references import datasets, in_numpy, posteriors
from tests.marks import exhaustive, slow

SUCCESSES, TRIALS = np.array([3, 9, 0, 7, 5, 11]), np.array([20, 20, 12, 12, 20, 20])


def assert_matches(post, rows, kind, weights=None, **options):
    at = np.array([0.1, 0.3, 0.5])
    log_evidence, means, densities = posteriors.brute_force(
        post.family, rows, weights, kind=kind, at=at, **options
    )
    assert post.converged and abs(post.log_evidence - log_evidence) < min(post.error, 0.03)
    assert_allclose(list(post.params.values())[2:], means[2 : len(post.params)], atol=0.015)
    return np.exp(post.distribution.log_prob(at)) / densities


@pytest.mark.parametrize(
    "family", ["beta", *slow("scbeta"), *exhaustive("qbeta", "sqbeta", "cbeta")]
)
def test_a_few_units_match_brute_force(family):
    post = jb.posterior_counts(SUCCESSES, TRIALS, family)
    ratios = assert_matches(
        post, np.c_[SUCCESSES, TRIALS], posteriors.of_counts, size=12, points=41
    )
    assert_allclose(ratios, 1, atol=0.06)


@pytest.mark.parametrize("family", ["beta", *slow("scbeta")])
@pytest.mark.parametrize(
    ("successes", "weights"), [([1, 4], [1, 1]), ([0], [10]), ([8], [3]), ([2], [25]), ([3], [1])]
)
def test_counts_with_no_maximum_have_a_posterior(family, successes, weights):
    post = jb.posterior_counts(successes, 8, family, weights=weights)
    rows = np.c_[successes, [8] * len(weights)]
    assert_matches(post, rows, posteriors.of_counts, np.array(weights), size=12, points=61)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("units", "size"), [(10_000, 40), (100_000, 72)])
def test_ten_thousand_units(units, size):
    generator = np.random.default_rng(0)
    rates = in_numpy.forward(generator.beta(3, 9, units), 0.3, 0.7)
    successes, weights = np.unique(generator.binomial(12, rates), return_counts=True)
    post = jb.posterior_counts(successes, 12, weights=weights)
    rows = np.c_[successes, 0 * successes + 12]
    box = [end for n in ("gamma", "delta") for end in post.interval(0.9999)[n]]
    box = np.clip(box + np.array([-0.03, 0.03] * 2), 0, 1)
    assert_matches(post, rows, posteriors.of_counts, weights, size=size, points=21, box=box)


def on_a_grid(successes, trials, z, s):
    """Under the plain beta: the shapes, the log evidence, and the shares."""
    alpha, beta = np.exp(s) * special.expit(z[:, None]), np.exp(s) * special.expit(-z[:, None])
    logs = posteriors.default_prior(z[:, None], s)
    for k, n in zip(successes, trials, strict=True):
        logs += special.betaln(alpha + k, beta + n - k) - special.betaln(alpha, beta)
    logs -= np.sum(special.betaln(successes + 1, trials - successes + 1) + np.log1p(trials))
    cell = (z[1] - z[0]) * (s[1] - s[0])
    return alpha, beta, special.logsumexp(logs) + np.log(cell), special.softmax(logs)


def test_a_few_rows_stand_in_for_thousands():
    generator = np.random.default_rng(0)
    trials = generator.integers(20, 2000, 3000)
    successes = generator.binomial(trials, generator.beta(3, 9, 3000))
    post = jb.posterior_counts(successes, trials, "beta")
    z, s = np.log(1 / 3) + np.linspace(-0.1, 0.1, 21), np.log(12) + np.linspace(-0.2, 0.2, 21)
    alpha, beta, log_evidence, shares = on_a_grid(successes, trials, z, s)
    assert abs(post.log_evidence - log_evidence) < 0.01
    own = [np.sum(shares * (alpha + k) / (alpha + beta + n)) for k, n in np.c_[successes, trials]]
    assert_allclose(post.shrunken, own, atol=1e-4)


def test_each_unit_is_averaged_over_the_parameters():
    successes, trials = np.r_[SUCCESSES, np.nan, 0], np.r_[TRIALS, 5, 0]
    post = jb.posterior_counts(successes, trials, "beta", nan_policy="omit")
    z, s = np.linspace(-5, 4, 181), np.linspace(-5, 27, 129)
    alpha, beta, _, shares = on_a_grid(SUCCESSES, TRIALS, z, s)
    a, b = alpha[..., None] + successes, beta[..., None] + trials - successes
    assert_allclose(post.shrunken, np.tensordot(shares, a / (a + b)), atol=1e-3)
    for q in (0.025, 0.5, 0.975):
        reached = np.tensordot(shares, special.betainc(a, b, post.shrunken_quantile(q)))
        assert_allclose(reached, np.where(np.isnan(successes), np.nan, q), atol=3e-3)
    assert_allclose(post.params["alpha"], np.sum(shares * alpha), rtol=0.03)
    opened = pickle.loads(pickle.dumps(post))
    assert_array_equal(opened.shrunken, post.shrunken)
    assert opened.summary() == post.summary() and post.n_omitted == 1


@pytest.mark.exhaustive
def test_a_cubic_units_rate_agrees_with_updating_each_particle():
    post = jb.posterior_counts(SUCCESSES, TRIALS, "cbeta")
    predictive = post.distribution
    each = jb.Updated(jb.CBeta(*predictive.members.T), SUCCESSES[:, None], TRIALS[:, None])
    weights = np.exp(predictive.log_weights)
    assert_allclose(post.shrunken, each.mean @ weights, rtol=1e-5)
    assert_allclose(each.cdf(post.shrunken_quantile(0.1)[:, None]) @ weights, 0.1, atol=1e-5)


@pytest.mark.parametrize("family", ["beta", *slow("sqbeta")])
def test_rounded_values_match_brute_force(family):
    x, weights = np.unique(np.round(np.r_[datasets.simulated(30), 0], 1), return_counts=True)
    post = jb.posterior(x, family, weights=weights, resolution=0.1)
    cells = np.clip(np.c_[x - 0.05, x + 0.05], 0, 1)
    assert_matches(post, cells, posteriors.of_cells, weights, size=20)


@pytest.mark.exhaustive
def test_fine_rounding_finds_the_narrow_peak_that_exact_values_have():
    x = np.r_[np.repeat([0.01, 0.02, 0.03], 80), np.random.default_rng(0).beta(9, 24, 300)]
    exact, rounded = jb.posterior(x, resolution=None), jb.posterior(x, resolution=1e-7)
    assert abs(rounded.log_evidence - len(x) * np.log(1e-7) - exact.log_evidence) < 0.03
    assert_allclose(list(rounded.params.values()), list(exact.params.values()), rtol=0.05)


@pytest.mark.parametrize("family", ["beta", *slow("scbeta")])
def test_all_zeros_can_be_plotted_and_used_in_float32(family):
    post = jb.posterior_counts([0] * 10, 50, family)
    assert len(post.plot().axes) == 1
    with jax.enable_x64(False):
        narrow = post.distribution.mean, post.distribution.variance
    assert_allclose(narrow, [post.distribution.mean, post.distribution.variance], rtol=1e-3)


def test_a_posterior_that_float32_cannot_hold_is_right_in_it():
    def figures():
        predictive = jb.posterior_counts([100] * 10, 10**7, "beta").distribution
        return predictive.mean, predictive.variance, jb.Updated(predictive, 90, 10**7).mean

    with jax.enable_x64(False):
        narrow = figures()
    assert_allclose(narrow, figures(), rtol=1e-6)


def test_a_result_is_not_a_prior_but_its_distribution_is():
    with pytest.raises(TypeError, match=r"CountsPosterior. Pass its \.distribution"):
        jb.Updated(jb.posterior_counts(SUCCESSES, TRIALS, "beta"), 1, 3)


@pytest.mark.parametrize(
    ("counts", "message"),
    [(([5, 2], 3), "exceed"), (([0.5, 2], 3), "fractional"), (([0, 0], 0), "no usable")],
)
def test_impossible_counts_are_refused(counts, message):
    with pytest.raises(ValueError, match=message):
        jb.posterior_counts(*counts)


@pytest.mark.parametrize("family", ["beta", *slow("scbeta")])
@pytest.mark.parametrize("counts", [(SUCCESSES, TRIALS), ([10] * 4, 40), ([0] * 10, 50)])
def test_the_simplified_predictive_is_close(family, counts):
    post = jb.posterior_counts(*counts, family)
    steps = np.linspace(-6.5, 3.9, 3001)
    x = special.expit(np.sinh(steps))
    logs, simpler = (np.asarray(d.log_prob(x)) for d in (post.distribution, post.simplified()))
    widths = x * (1 - x) * np.cosh(steps) * (steps[1] - steps[0])
    assert special.kl_div(np.exp(logs), np.exp(simpler)) @ widths < 0.002


@pytest.mark.exhaustive
def test_simplifying_keeps_the_scale_the_masses_and_the_batch():
    x = datasets.simulated((3, 30))
    post = jb.posterior(np.r_[100 * x[0], 0], "beta", bounds=(0, 100), boundary="inflate")
    at = np.array([0, 20.0, 30.0, 100])
    assert_allclose(post.simplified().log_prob(at), post.distribution.log_prob(at), atol=0.03)
    x[2, 0] = 1
    batch = jb.posterior_batch(x, "beta")
    simpler, at = batch.simplified(), np.array([[0.2], [0.3]])
    assert_allclose(simpler.log_prob(at), batch.distribution.log_prob(at), atol=0.03)
    a, b = np.moveaxis(simpler.members[0, :, :2], -1, 0)
    ends = np.array([[-1], [0], [1e-9], [0.4], [1]])
    true = special.logsumexp(stats.beta.logpdf(ends, a, b) + simpler.log_weights[0], axis=1)
    assert_allclose(simpler.log_prob(ends)[:, 0], true, rtol=1e-12)
    with pytest.raises(TypeError, match="outside the traced function"):
        jax.jit(lambda post: post.simplified())(batch)
