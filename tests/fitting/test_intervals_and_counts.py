import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxbeta as jb
from references import datasets, in_numpy

TRUTH = datasets.PAPER_FITS["cbeta"]["bodyfat"]


def test_censored_beta_matches_scipy():
    x = 100 * np.random.default_rng(0).beta(2, 5, 50)
    lower, upper = (
        np.where(x < 10, -np.inf, np.minimum(x, 50)),
        np.where(x > 50, np.inf, np.maximum(x, 10)),
    )
    lower[:9], upper[:9] = np.floor(x[:9]), np.ceil(x[:9])
    fit = jb.fit_intervals(lower, upper, "beta", bounds=(0, 100), prior=None)

    def objective(shapes):
        law = stats.beta(*shapes, scale=100)
        return np.log(
            np.where(lower == upper, law.pdf(lower), law.cdf(upper) - law.cdf(lower))
        ).sum()

    at = np.array(list(fit.params.values()))
    assert_allclose(
        [objective(at), in_numpy.polished(objective, [2, 5])], fit.log_likelihood, atol=1e-7
    )
    assert_allclose(fit.cov, np.linalg.inv(-in_numpy.hessian(objective, at)), rtol=1e-4)
    low, high = fit.confint()["alpha"]
    for end in (low, high):
        assert_allclose(
            fit.log_likelihood - in_numpy.polished(lambda v, end=end: objective([end, *v]), at[1:]),
            1.9207,
            atol=1e-3,
        )
    assert len(fit.plot().axes) == 2


@pytest.mark.parametrize("width", [0, 1e-13, 1e-8, 1e-6])
def test_narrow_intervals_tend_to_the_exact_fit(width):
    x = datasets.simulated(60)
    lower, upper = x - width / 2, x + width / 2
    fit, exact = jb.fit_intervals(lower, upper, "beta"), jb.fit(x, "beta")
    assert fit.converged
    assert_allclose(list(fit.params.values()), list(exact.params.values()), rtol=1e-6)
    assert_allclose(
        fit.log_likelihood - (np.log(upper - lower).sum() if width else 0),
        exact.log_likelihood,
        atol=1e-6,
    )


def test_a_bin_far_in_the_tail_keeps_a_finite_likelihood():
    lower, upper, counts = np.array(
        [[0.009, 0.01, 0.011, 0.9], [0.01, 0.011, 0.012, 0.95], [3e6, 4e6, 3e6, 1]]
    )
    fit = jb.fit_intervals(lower, upper, "beta", weights=counts)
    law = stats.beta(*fit.params.values())
    assert fit.converged and law.sf(0.9) == 0
    last = jb.special.log_betainc(fit.params["beta"], fit.params["alpha"], 0.1)
    assert_allclose(
        fit.log_likelihood,
        counts[:3] @ np.log(law.cdf(upper) - law.cdf(lower), where=counts > 1, out=np.zeros(4))[:3]
        + last,
    )


@pytest.mark.slow
def test_parameters_are_recovered_from_coarsely_rounded_data():
    edges, scores = np.linspace(0, 1, 21), []
    for seed in range(25):
        counts = np.histogram(datasets.simulated(20_000, seed), edges)[0]
        fit = jb.fit_intervals(edges[:-1], edges[1:], "cbeta", weights=counts)
        scores.append((np.array(list(fit.params.values())) - TRUTH) / list(fit.stderr.values()))
    masses = np.diff(in_numpy.cdf("cbeta", edges, *fit.params.values()))
    assert_allclose(fit.log_likelihood, counts[counts > 0] @ np.log(masses[counts > 0]))
    assert np.all(np.abs(np.mean(scores, axis=0)) < 0.7)
    assert_allclose(np.std(scores, axis=0), 1, atol=0.4)


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0.5, 0.1], [0.4, 0.2], "lower is above upper in 1 row"),
        ([10, 20], [20, 30], r"bounds=\(0, 100\)"),
        ([0, 0.2], [0, 0.3], "1 exact value on the boundary"),
        ([0.1, 0.2, 0.3], [0.5, 0.6, 0.7], "share a point"),
        ([0, 0.5, 0.5], [0.5, 1, 1], "share a point"),
        ([0.1], [0.2, 0.3], "length"),
    ],
)
def test_bad_intervals(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        jb.fit_intervals(lower, upper, "beta")


def counts(units, seed=0):
    generator = np.random.default_rng(seed)
    trials = generator.integers(20, 400, units)
    return generator.binomial(trials, datasets.simulated(units, seed)), trials


def test_beta_binomial_fit_and_shrinkage_match_scipy():
    successes, trials = counts(30)
    fit = jb.fit_counts([*successes, None], [*trials, 5], "beta", nan_policy="omit", prior=None)
    best = in_numpy.polished(lambda v: stats.betabinom.logpmf(successes, trials, *v).sum(), [4, 15])
    assert_allclose(fit.log_likelihood, best, atol=1e-7)
    posterior = stats.beta(fit.params["alpha"] + successes, fit.params["beta"] + trials - successes)
    assert_allclose(fit.shrunken, [*posterior.mean(), np.nan])
    assert_allclose(fit.shrunken_quantile(0.9), [*posterior.ppf(0.9), np.nan])
    assert len(fit.plot().axes) == 2


@pytest.mark.slow
def test_cubic_prior_is_a_maximum_of_the_marginal_likelihood():
    successes, trials = counts(32, seed=1)
    fit = jb.fit_counts(successes, trials, "cbeta", prior=None)
    levels, weights = np.polynomial.legendre.leggauss(400)
    p = (levels[:, None] + 1) / 2

    def objective(v):
        joint = stats.beta.pdf(p, *v[:2]) * stats.binom.pmf(
            successes, trials, in_numpy.forward(p, *v[2:])
        )
        return np.log(weights / 2 @ joint).sum()

    bounds = [(0.5, None), (0.5, None), (0, 1), (0, 1)]
    assert fit.converged
    assert_allclose(objective(list(fit.params.values())), fit.log_likelihood, atol=1e-6)
    assert in_numpy.polished(objective, TRUTH, bounds) <= fit.log_likelihood + 1e-6


@pytest.mark.parametrize(
    ("successes", "trials", "message"),
    [
        ([1, -2, 3], 9, "1 negative value"),
        ([1, 0.5, 3], 9, "1 fractional value"),
        ([1, 2, 3], [9, 9.5, 9], "trials has 1 fractional"),
        ([1, 12, 3], 9, "exceed trials in 1 unit"),
        ([1, 0, 1], 1, "at most 1 trial"),
        ([0, 0, 9], 9, "no maximum"),
    ],
)
def test_bad_counts(successes, trials, message):
    with pytest.raises(ValueError, match=message):
        jb.fit_counts(successes, trials, "beta")


def test_units_of_no_trials_change_nothing_and_get_the_priors_mean():
    successes, trials = [3, 15, 9, 1, 7], [10, 22, 22, 15, 30]
    plain = jb.fit_counts(successes, trials, "beta")
    padded = jb.fit_counts([0, *successes, np.nan], [0, *trials, 0], "beta")
    assert (padded.n, padded.n_omitted, padded.bic) == (5, 0, plain.bic)
    alpha, beta = plain.params.values()
    assert_allclose(padded.shrunken, [alpha / (alpha + beta), *plain.shrunken, np.nan])
    true = stats.betabinom.logpmf(4, 9, alpha, beta)
    assert_allclose(padded.score([4, 0], trials=[9, 0]), true)
    with pytest.raises(ValueError, match="1 of 0"):
        jb.fit_counts([1, *successes], [0, *trials], "beta")


@pytest.mark.parametrize("trials", [10**11, 10**13])
def test_rare_rates_have_the_negative_binomials_maximum(trials):
    generator = np.random.default_rng(0)
    successes = generator.poisson(generator.gamma(3, 10, 40))

    def loss(size):
        return -stats.nbinom.logpmf(successes, size, size / (size + successes.mean())).sum()

    true = optimize.minimize_scalar(loss, bounds=(0.1, 100))
    rare, common = (jb.fit_counts(k, trials, "beta") for k in (successes, trials - successes))
    assert rare.status == common.status == jb.Status.CONVERGED
    assert_allclose([rare.params["alpha"], common.params["beta"]], true.x, rtol=1e-4)
    assert_allclose([rare.log_likelihood, common.log_likelihood], -true.fun, rtol=1e-8)
