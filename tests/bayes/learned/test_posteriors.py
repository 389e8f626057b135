"""Posteriors under a learned prior, against sums over a fine grid or over many of its draws."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from jaxbeta.bayes.learned.prior import mixture_of
from jaxbeta.law import FAMILIES
from references import in_numpy
from tests.bayes.learned.test_learning import log_default, plain_laws
from tests.marks import exhaustive

pytestmark = pytest.mark.slow
ROWS, LENGTH = 40, 10


def simulated(means, concentration, length=LENGTH, seed=0):
    means = np.broadcast_to(means, ROWS)[:, None]
    shapes = concentration * means, concentration * (1 - means)
    return np.random.default_rng(seed).beta(*shapes, (ROWS, length))


def learned(x, family="beta", prior="learned", **options):
    return jb.posterior_batch(x, family, prior=prior, resolution=None, **options)


def assert_on_grid(posterior, prior, log_likelihoods):
    """For one row of a plain beta. The grid reaches well past the particles."""
    alpha, beta = (posterior.sample(jax.random.key(0), 2000)[name] for name in ("alpha", "beta"))
    drawn = np.log(alpha / beta), np.log(alpha * beta / (alpha + beta))
    steps = np.sinh(np.linspace(-4.5, 4.5, 400))
    axes = [np.median(values) + stats.iqr(values) / 2 * steps for values in drawn]
    z, log_kappa = (each.ravel() for each in np.meshgrid(*axes))
    width, height = (each.ravel() for each in np.meshgrid(*map(np.gradient, axes)))
    density = prior.default_share * np.exp(log_default(z, log_kappa))
    for log_share, mean, root in zip(*mixture_of(prior), strict=True):
        normal = stats.multivariate_normal(mean, root @ root.T, allow_singular=True)
        density += (1 - prior.default_share) * np.exp(log_share) * normal.pdf(np.c_[z, log_kappa])
    logs = np.log(density * width * height)
    alpha, beta, _, _ = plain_laws(z, log_kappa).T
    with np.errstate(all="ignore"):  # SciPy has no digits left at the grid's far corners
        logs = np.where(alpha + beta < 1e12, logs + log_likelihoods(alpha, beta).sum(0), -np.inf)
    assert posterior.converged
    assert abs(posterior.log_evidence - special.logsumexp(logs)) < posterior.error
    ends = special.logit(posterior.interval(of=lambda law: law.mean))
    parts = np.clip((ends[:, None] - z) / width + 0.5, 0, 1)
    assert_allclose(parts @ special.softmax(logs), [0.025, 0.975], atol=0.008)


def of_values(x):
    return lambda alpha, beta: stats.beta.logpdf(x[:, None], alpha, beta)


SPREAD = special.expit(np.random.default_rng(1).normal(-1, 0.2, ROWS))
PANELS = {
    "spread": simulated(SPREAD, 30),
    "one law": simulated(0.3, 12),
    "tight": simulated(0.3 + SPREAD / 100, 1e5),
    "rare": simulated(SPREAD * 4e-5, 1e6),
    "both ends": simulated(np.where(np.arange(ROWS) % 2, 0.03, 0.95), 20),
    "one unlike": np.r_[simulated(0.9, 500)[:1], simulated(0.2, 30)[1:]],
    "long": simulated(0.3, 12, 1000),
}


@pytest.mark.parametrize("name", [*list(PANELS)[:-1], *exhaustive("long")])
def test_each_row_has_its_posterior_under_the_prior(name):
    x = PANELS[name]
    posterior = learned(x)
    assert posterior.converged.all()
    assert_on_grid(posterior[0], posterior.prior, of_values(x[0, :]))


def test_rows_that_are_alike_gain_and_still_cover():
    x, new = PANELS["spread"], simulated(SPREAD, 30, seed=2)
    posterior, alone = learned(x), learned(x, prior=None)
    assert np.mean(posterior.score(new) - alone.score(new)) > 0.03
    low, high = posterior.interval(of=lambda law: law.mean)
    assert np.mean((low < SPREAD) & (high > SPREAD)) >= 0.9


def test_a_stored_prior_serves_new_rows_that_say_far_less():
    posterior = learned(PANELS["one law"])
    assert posterior.summary().endswith("with a learned prior")
    prior = pickle.loads(pickle.dumps(posterior))[3].prior
    assert_allclose(learned(PANELS["one law"], prior=prior).log_evidence, posterior.log_evidence)
    new = simulated(0.3, 12, seed=3)
    short = learned(new, prior=prior, weights=np.arange(LENGTH) < 3)
    assert_on_grid(short[0], prior, of_values(new[0, :3]))


def test_two_rows_say_that_they_learned_nothing():
    posterior = learned(PANELS["spread"], weights=np.arange(ROWS)[:, None] < 2)
    assert all("too few rows" in each.summary() for each in (posterior, posterior[0]))


def test_one_value_is_enough_but_not_none_or_only_ties():
    prior, rows = learned(PANELS["spread"]).prior, [[0.3], [0.97], [0.2, 0.4], [0.01, 0.02]]
    x = np.full((ROWS, LENGTH), np.nan)
    for place, row in enumerate([*rows, [0.3, 0.3]]):
        x[place, : len(row)] = row
    posterior = learned(x, prior=prior, weights=~np.isnan(x))
    for place, row in enumerate(rows):
        assert_on_grid(posterior[place], prior, of_values(np.array(row)))
    assert np.all(posterior.status[len(rows) :] == jb.Status.INVALID_DATA)


@pytest.mark.exhaustive
def test_single_calls_take_it():
    x, prior = PANELS["one law"][0], learned(PANELS["one law"]).prior
    one = jb.posterior(x, "beta", prior=prior)
    assert_on_grid(one, prior, of_values(x))
    assert "with a learned prior" in pickle.loads(pickle.dumps(one)).summary()
    for few in x[:1], x[:2]:
        assert_on_grid(jb.posterior(few, "beta", prior=prior), prior, of_values(few))
    with pytest.raises(ValueError, match="constant"):
        jb.posterior([0.3123, 0.3123], "beta", prior=prior, resolution=None)
    of_counts = jb.posterior_counts([0], 3, "beta", prior=prior)
    assert_on_grid(of_counts, prior, lambda *shapes: stats.betabinom.logpmf([[0]], 3, *shapes))


@pytest.mark.exhaustive
def test_counts_with_rows_of_all_zeros():
    k = np.random.default_rng(0).binomial(6, PANELS["both ends"])
    k[1] = 0
    posterior = jb.posterior_batch(k, "beta", trials=6, prior="learned")
    assert posterior.converged.all() and np.isfinite(posterior.shrunken).all()
    for row in range(3):
        terms = lambda *shapes: stats.betabinom.logpmf(k[row, :, None], 6, *shapes)  # noqa: B023, E731
        assert_on_grid(posterior[row], posterior.prior, terms)


@pytest.mark.parametrize("logit", exhaustive(-6, 8))
def test_intervals_cover_where_most_rows_are_the_same_counts(logit):
    generator = np.random.default_rng(0)
    means = special.expit(generator.normal(logit, 1, 600))
    k = generator.binomial(30, generator.beta(50 * means, 50 - 50 * means, (6, 600)).T)
    posterior = jb.posterior_batch(k, "beta", trials=30, prior="learned")
    low, high = posterior.interval(of=lambda law: law.mean)
    assert posterior.converged.all() and np.mean((low < means) & (means < high)) >= 0.92
    assert np.isfinite(posterior.interval(of=lambda law: law.icdf(0.99))).all()
    backward = jb.posterior_batch(k[::-1], "beta", trials=30, prior="learned")
    assert_allclose(backward.log_evidence[::-1], posterior.log_evidence, atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", ["qbeta", "sqbeta", "cbeta", "scbeta"])
def test_a_shared_map_is_learned(family):
    """Rows that differ in their shapes see different parts of it."""
    true = (0.15, 0.6)[: FAMILIES[family].degree - 1]
    shapes = np.random.default_rng(2).lognormal(np.log([2, 3]), 0.4, (ROWS, 2)).T
    law = getattr(jb, FAMILIES[family].label.replace("-b", "B"))(*shapes, *true)
    x = np.asarray(law.sample(jax.random.key(0), (60,))).T
    posterior, alone = learned(x, family), learned(x, family, None)
    assert posterior.converged.all()

    laws = np.asarray(mixture_of(posterior.prior).laws(FAMILIES[family], 2**14))
    _, _, gamma, delta = laws.T
    is_spike = (family == "cbeta") & (delta > 0.5) & (6 * (1 - delta) * gamma * (1 - gamma) < 0.01)
    logs = in_numpy.logpdf(family, x[0, :, None], *laws[~is_spike].T).sum(axis=0)
    parts = special.logsumexp(logs, b=1 / len(logs)), alone.log_evidence[0]
    share = posterior.prior.default_share
    expected = special.logsumexp(parts, b=[1 - share, share])
    assert abs(posterior.log_evidence[0] - expected) < posterior.error[0]

    errors = [np.mean(abs(each.params["gamma"] - true[0])) for each in (posterior, alone)]
    assert errors[0] < 0.7 * errors[1]


@pytest.mark.exhaustive
def test_a_narrow_peak_in_the_map_is_not_lost_to_a_broad_one():
    """These rows are nearly as likely at δ = 0.1, which all of them together rule out."""
    law = jb.SCBeta(2.0, 3.0, 0.15, 0.6)
    x = np.asarray(law.sample(jax.random.key(0), (ROWS, 60)))
    posterior, pooled = learned(x, "scbeta"), jb.posterior(x.ravel(), resolution=None)
    for name in "gamma", "delta":
        low, high = posterior.interval()[name]
        assert np.mean((low < pooled.params[name]) & (pooled.params[name] < high)) >= 0.9

    even = np.asarray(law.icdf((np.arange(200) + 0.5) / 200))
    scores = (each.score(even).mean() for each in (posterior, learned(x, "scbeta", None)))
    together, alone = (law.log_prob(even).mean() - score for score in scores)
    assert together < 0.5 * alone


@pytest.mark.exhaustive
def test_the_gradient_follows_the_prior_too():
    x = PANELS["spread"].copy()
    x[7, 0] = np.nan

    def evidence(x):
        return learned(x).log_evidence[1:7].sum()

    gradient = np.asarray(jax.grad(evidence)(x))
    assert np.isfinite(gradient).all() and not gradient[7].any()
    # Other rows act only through the prior, and the errors of their particles do not average out.
    for rows, tolerance in (slice(1, 7), 0.01), (slice(8, None), 0.25):
        change = np.zeros_like(x)
        change[rows] = x[rows] - x[rows].mean(axis=1, keepdims=True)
        difference = (evidence(x + 0.01 * change) - evidence(x - 0.01 * change)) / 0.02
        assert np.sum(gradient * change) == pytest.approx(float(difference), rel=tolerance)
