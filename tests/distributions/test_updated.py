import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxbeta as jb
from jaxbeta.distributions.predictive import Mixture
from references import sweeps, updates
from tests.invariants.distributions import quickly
from tests.marks import exhaustive

KEY = jax.random.key(0)
LEVELS = np.array([1e-30, 1e-8, 0.02, 0.5, 0.9])
FAT, TIGHT = (1.5, 2.0, 0.3, 0.9), (60.0, 240.0)


def mixture(weights, components):
    return dist.MixtureGeneral(dist.Categorical(np.array(weights)), components)


def assert_describes(d, references):
    """The quantiles, and at them the tails and density; and the moments."""

    @quickly
    def evaluate(d):
        x = d.icdf(LEVELS[:, None])
        inside = x.clip(1e-25, 1 - 1e-9)
        at_x = jnp.stack([d.log_cdf(inside), d.log_sf(inside), d.log_prob(inside)])
        return inside, inside == x, at_x, jnp.stack([d.mean, d.variance, d.moment(2.5)])

    x, is_quantile, at_x, moments = map(np.asarray, evaluate(d))
    for i, true in enumerate(references):
        logs = np.array([[*true.log_tails(v), true.log_prob(v)] for v in x[:, i]]).T
        assert sweeps.error(at_x[..., i], logs).max() < 1e-9
        is_resolved = is_quantile[:, i] & (x[:, i] < 1 - 1e-5)
        assert_allclose(logs[0, is_resolved], np.log(LEVELS[is_resolved]), atol=1e-8)
        mean = true.expect(lambda x: x)
        expected = mean, true.expect(lambda x, m=mean: (x - m) ** 2), true.expect(lambda x: x**2.5)
        assert_allclose(moments.reshape(3, -1)[:, i], expected, rtol=1e-8)


@pytest.mark.parametrize("name", exhaustive("cbeta", "scbeta"))
def test_a_family_matches_quadrature_through_conflict_and_a_million_trials(name):
    generator, rows = np.random.default_rng(1), sweeps.parameters(name, 12, seed=5)
    trials = np.resize([0, 1, 30, 2000, 10**5, 10**6], 12)
    successes = np.round(trials * np.r_[special.expit(2 * generator.normal(size=9)), 0, 1, 0.3])
    cases = zip(rows, successes, trials, strict=True)
    assert_describes(
        jb.Updated(sweeps.CLASSES[name](*rows.T), successes, trials),
        [updates.Member(name, *case) for case in cases],
    )


@pytest.mark.slow
def test_a_conflict_across_a_dip_makes_two_peaks():
    rows = np.array(
        [
            *([5813.8, 141_100, 0.24, 0.99998], [2197.3, 53.2, 0.98, 0.926]),
            *([842, 9114, 0.6, 0.983], [197.8, 97.3, 0.6, 0.98077]),
        ]
    )
    successes, trials = np.array([[544_200, 57, 40_364, 79], [550_900, 3802, 40_638, 742]])
    true = [updates.Member("scbeta", *case) for case in zip(rows, successes, trials, strict=True)]
    prior, x = jb.SCBeta(*rows.T), np.linspace(0.05, 0.95, 7)
    logs, below = quickly(
        lambda: (
            jb.CompoundBinomial(prior, trials).log_prob(successes),
            jb.Updated(prior, successes, trials).cdf(x[:, None]),
        )
    )()
    assert_allclose(logs, [each.log_marginal for each in true], atol=1e-8, rtol=0)
    assert_allclose(below, [[np.exp(each.log_tails(v)[0]) for each in true] for v in x], atol=1e-8)


@pytest.mark.exhaustive
def test_mixtures_of_every_kind_of_prior_match_quadrature():
    members = np.array([[8, 30, 0.4, 0.3], [40, 90, 0.6, 0.7]])
    predictive = Mixture("scbeta", members, np.log([0.25, 0.75]))
    betas = dist.MixtureSameFamily(
        dist.Categorical(logits=np.zeros(2)), dist.Beta(np.array([TIGHT[0], 1]), np.array([240, 1]))
    )
    prior = mixture([0.4, 0.4, 0.2], [predictive, betas, jb.CBeta(*FAT)])
    components = [(0.1, "scbeta", members[0]), (0.3, "scbeta", members[1]), (0.2, "cbeta", FAT)]
    components += [(0.2, "beta", TIGHT), (0.2, "beta", (1, 1))]
    successes, trials = np.array([9, 38, 700_000]), np.array([40, 40, 10**6])
    true = [updates.Posterior(components, *case) for case in zip(successes, trials, strict=True)]
    updated = jb.Updated(prior, successes, trials)
    assert_describes(updated, true)
    log_chances = jb.CompoundBinomial(prior, trials).log_prob(successes)
    assert_allclose(log_chances, [each.log_marginal for each in true], atol=1e-8)
    draws = quickly(lambda d: d.cdf(d.sample(KEY, (1500,))))(updated)
    assert (
        not updated.has_rsample and min(stats.kstest(d, "uniform").pvalue for d in draws.T) > 1e-3
    )


def test_a_beta_stays_a_beta():
    updated, true = jb.Updated(dist.Beta(0.5, 2.0), 3, 10), stats.beta(3.5, 9)
    x = np.array([0, 0.01, 0.3, 1])
    assert_allclose(updated.log_prob(x), true.logpdf(x), rtol=1e-13)
    assert_allclose(updated.sf(x), true.sf(x), rtol=1e-13)
    assert_allclose(updated.reflect().mean, 1 - true.mean())
    assert_allclose(pickle.loads(pickle.dumps(updated)).mean, true.mean())
    assert_allclose(jb.Updated(dist.Uniform(), 3, 10).mean, 4 / 12)


@pytest.mark.exhaustive
def test_updating_twice_is_updating_once_with_the_sums():
    def figures(d):
        return d.log_prob(np.array([0.1, 0.5])), d.cdf(np.array([0.1, 0.5])), d.mean

    def within_a_mixture(prior):
        return mixture([1.0, 0.0], [prior, dist.Beta(1.0, 1.0)])

    prior = mixture([0.8, 0.2], [jb.Beta(*TIGHT), jb.SCBeta(*FAT)])
    first, once = jb.Updated(prior, 14, 20), quickly(figures)(jb.Updated(prior, 17, 50))
    for earlier in (first, within_a_mixture(first)):
        twice = quickly(figures)(jb.Updated(earlier, 3, 30))
        assert_allclose(np.hstack(twice), np.hstack(once), rtol=1e-11)


@pytest.mark.exhaustive
def test_the_next_count_follows_from_an_update():
    components = [(0.7, "scbeta", FAT), (0.3, "beta", TIGHT)]
    prior = jb.Updated(mixture([0.7, 0.3], [jb.SCBeta(*FAT), jb.Beta(*TIGHT)]), 300, 1000)
    counts, true = np.arange(13), updates.Posterior(components, 300, 1000)
    masses = np.array(
        [true.expect(lambda x, k=k: stats.binom.pmf(k, 12, x.clip(1e-99))) for k in counts]
    )
    logs, below, above, median, mean = quickly(
        lambda d: (d.log_prob(counts), d.cdf(counts), d.sf(counts), d.icdf(0.5), d.mean)
    )(jb.CompoundBinomial(prior, 12))
    assert_allclose([np.exp(logs), below], [masses, np.cumsum(masses)], rtol=1e-9)
    assert_allclose(above[:-1], np.cumsum(masses[::-1])[-2::-1], rtol=1e-9)
    assert median == np.searchsorted(np.cumsum(masses), 0.5) and np.isclose(mean, masses @ counts)


@pytest.mark.slow
def test_a_predictive_with_many_members_is_the_prior_of_a_count():
    members = np.c_[np.linspace(1, 9, 80), np.linspace(30, 4, 80), np.tile([0.5, 1 / 3], (80, 1))]
    compound = jb.CompoundBinomial(Mixture("beta", members, np.full(80, -np.log(80))), 40)
    counts = np.arange(41)
    each = stats.betabinom(40, members[:, :1], members[:, 1:2])
    below, above = each.cdf(counts).mean(axis=0), each.sf(counts).mean(axis=0)
    assert_allclose([compound.cdf(counts), compound.sf(counts)], [below, above], atol=1e-12)
    assert_allclose(compound.cdf(7), below[7])  # which is not summed
    assert_array_equal(compound.icdf(np.array([0.1, 0.9])), np.searchsorted(below, [0.1, 0.9]))


@pytest.mark.exhaustive
def test_gradients_match_differences_of_quadrature():
    def ours(theta):
        weights = dist.Categorical(jnp.array([theta[4], 1 - theta[4]]))
        prior = dist.MixtureGeneral(weights, [jb.SCBeta(*theta[:4]), dist.Beta(1.0, 1.0)])
        d = jb.Updated(prior, 21, 30)
        x, median = theta[5], d.icdf(0.5)
        at_median = d.cdf(jax.lax.stop_gradient(median))
        density = jax.lax.stop_gradient(jnp.exp(d.log_prob(median)))
        return jnp.stack([d.log_prob(x), d.log_cdf(x), d.mean, at_median + density * median])

    def theirs(theta):
        components = [(theta[4], "scbeta", theta[:4]), (1 - theta[4], "beta", (1, 1))]
        true = updates.Posterior(components, 21, 30)
        x = theta[5]
        return np.array([true.log_prob(x), true.log_tails(x)[0], true.expect(lambda x: x), 0])

    theta = np.array([3.0, 9.0, 0.3, 0.7, 0.8, 0.45])
    differences = [
        (
            8 * (theirs(theta + h) - theirs(theta - h))
            - theirs(theta + 2 * h)
            + theirs(theta - 2 * h)
        )
        / 12e-4
        for h in 1e-4 * np.eye(6)
    ]
    assert_allclose(quickly(jax.jacrev(ours))(theta).T, differences, rtol=1e-8, atol=1e-8)


@pytest.mark.exhaustive
def test_ends_and_moments_that_diverge():
    successes = np.array([0, 1, 3])
    d = jb.Updated(jb.QBeta(0.5, 0.5, 0.5), successes, 3)  # the identity map, by quadrature
    true = stats.beta(0.5 + successes, 3.5 - successes)
    ends = np.array([[0.0], [1.0]])
    assert_array_equal(d.log_prob(ends), true.logpdf(ends))
    assert_allclose(d.mean_odds_against, [np.inf, 2.5 / 0.5, 0.5 / 2.5])
    negative = special.beta(0.2 + successes, 3.5 - successes) / special.beta(*true.args)
    assert_allclose(d.moment(-0.3), negative, rtol=1e-9)
    assert_allclose([d.skewness, d.kurtosis], true.stats("sk"), rtol=1e-9)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ((5, 3), "more successes than trials"),
        ((-1, 3), "successes that are whole"),
        ((0.4, 3), "successes that are whole"),
        ((np.array([1, np.nan]), 3), "successes that are whole"),
        ((1, np.inf), "trials that are whole"),
    ],
)
def test_impossible_counts_are_refused(counts, message):
    with pytest.raises(ValueError, match=message):
        jb.Updated(jb.Beta(2.0, 3.0), *counts)


def test_a_rate_times_its_trials_is_a_count():
    assert_allclose(jb.Updated(jb.Beta(2.0, 3.0), 0.07 * 100, 100).mean, 9 / 105)


@pytest.mark.exhaustive
def test_many_draws_from_a_mixture_of_betas():
    d = jb.Updated(mixture([0.5, 0.5], [jb.Beta(30.0, 10.0), dist.Beta(1.0, 1.0)]), 3, 10)
    shapes = np.array([[33, 4], [17, 8]])
    shares = special.softmax(special.betaln(*shapes) - special.betaln([30, 1], [10, 1]))
    draws = np.asarray(d.sample(KEY, (40_000,)))
    assert stats.kstest(draws, lambda x: stats.beta.cdf(x[:, None], *shapes) @ shares).pvalue > 0.01


def test_traced_impossible_counts_give_nan():
    means = jax.jit(lambda k: jb.Updated(jb.Beta(2.0, 3.0), k, 3).mean)(np.array([1, 4, -1]))
    assert_allclose(means, [3 / 8, np.nan, np.nan])


@pytest.mark.parametrize("wrapper", [jb.CompoundBinomial, lambda prior, n: jb.Updated(prior, 1, n)])
@pytest.mark.parametrize(
    "prior",
    [
        dist.Normal(),
        dist.Uniform(0.0, 2.0),
        jb.Rescaled(jb.Beta(2.0, 3.0), 0, 100),
        mixture([0.5, 0.5], [jb.Truncated(jb.Beta(2.0, 3.0), 0.2), dist.Uniform()]),
    ],
)
def test_a_prior_that_is_not_on_the_unit_interval_is_refused(wrapper, prior):
    with pytest.raises((TypeError, ValueError), match=r"all of \(0, 1\)"):
        wrapper(prior, 3)
