"""The coordinates and the EM algorithm, on rows whose posteriors are made up."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from jaxbeta.bayes.learned.coordinates import laws_at, locate
from jaxbeta.bayes.learned.learning import learn
from jaxbeta.bayes.learned.prior import mixture_of
from jaxbeta.law import FAMILIES
from tests.marks import exhaustive

ROWS, PARTICLES, NOISE = 400, 64, 0.3
learn_beta = jax.jit(lambda *weighted: learn(FAMILIES["beta"], *weighted))


def log_default(z, log_kappa):
    usual, tight = stats.norm.pdf(log_kappa, 1.5, 2), stats.norm.pdf(log_kappa, 7, 3)
    return stats.t.logpdf(z, 3, scale=2) + np.log(0.998 * usual + 0.002 * tight)


def plain_laws(z, log_kappa):
    alpha, beta = np.exp(log_kappa) * (1 + np.exp([z, -z]))
    return np.stack([alpha, beta, 0 * z + 1 / 2, 0 * z + 1 / 3], axis=-1)


def learned_from(truths):
    """Each row's z and log κ are seen with normal noise. The rest of the batch is invalid."""
    seen = np.full((ROWS, 1, 2), np.nan)
    seen[: len(truths), 0] = np.random.default_rng(0).normal(truths, NOISE)
    deviates = special.ndtri(stats.qmc.Sobol(2, seed=0).random(PARTICLES))
    z, log_kappa = np.moveaxis(seen + NOISE * deviates, -1, 0)
    return learn_beta(plain_laws(z, log_kappa), special.log_softmax(log_default(z, log_kappa), -1))


def draws_of(prior):
    alpha, beta, _, _ = np.asarray(mixture_of(prior).laws(FAMILIES["beta"], 1024)).T
    return np.array([np.log(alpha / beta), np.log(alpha * beta / (alpha + beta))])


@pytest.fixture(scope="module")
def prior():
    covariance = [[0.25, 0.15], [0.15, 0.25]]
    return learned_from(np.random.default_rng(1).multivariate_normal([-1, 3], covariance, ROWS))


def test_the_noise_is_taken_out_of_the_spread(prior):
    assert_allclose(draws_of(prior).mean(axis=1), [-1, 3], atol=0.08)
    assert_allclose(np.cov(draws_of(prior)), [[0.25, 0.15], [0.15, 0.25]], atol=0.05)
    assert prior.n_rows == ROWS and 0.01 < prior.default_share < 0.03


@pytest.mark.parametrize("rows", [40, ROWS])
def test_piles_near_both_ends_stay_apart(rows):
    z, _ = draws_of(learned_from([(-3 if row % 4 == 0 else 3, 1) for row in range(rows)]))
    assert np.mean(abs(z) < 1.5) < 0.05
    assert np.mean(z < 0) == pytest.approx(0.25, abs=0.07)


def test_rows_unlike_the_rest_do_not_widen_it():
    unlike = [(-6, 0), (5, 6), (3, -2), (-4, 8)]
    z, _ = draws_of(learned_from([(0, 3)] * 96 + unlike))
    assert stats.iqr(z) < NOISE


@pytest.mark.parametrize("rows", [5, 11])
@pytest.mark.parametrize("far", [(-23, -1), (-10, 1), (0, 12)])
def test_one_far_row_does_not_spoil_a_small_panel(rows, far):
    prior = learned_from([(0, 3)] * rows + [far])
    assert prior.default_share < 0.35 and np.all(draws_of(prior).std(axis=1) < 2 * NOISE)
    assert_allclose(draws_of(prior).mean(axis=1), [0, 3], atol=NOISE)


def test_it_is_wider_the_fewer_the_rows():
    few, many = (learned_from([(0, 3)] * rows) for rows in (5, ROWS))
    assert draws_of(few)[0].std() > NOISE and draws_of(many)[0].std() < 0.7 * NOISE
    assert few.default_share > 0.15


@pytest.mark.parametrize("rows", [0, 1, 2])
def test_too_few_rows_leave_the_default(rows):
    prior = learned_from(np.zeros((rows, 2)))
    assert prior.default_share == 1 and "it is the default prior" in repr(prior)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(prior))


def test_it_prints_quantiles_and_pickles_small(prior):
    data = pickle.dumps(prior)
    assert len(data) < 2000 and b"jaxbeta.bayes" not in data
    heading, _, _, of_means, *_ = pickle.loads(data).summary().split("\n")
    assert heading == "Beta prior, learned from 400 rows"
    expected = special.expit(stats.norm.ppf([0.025, 0.25, 0.5, 0.75, 0.975], -1, 0.5))
    assert_allclose(np.array(of_means.split()[1:], float), expected, atol=0.03)


def test_a_prior_that_does_not_suit_is_refused(prior):
    x = np.array([0.2, 0.3, 0.5, 0.4, 0.35, 0.1])
    for call in (jb.posterior, jb.posterior_batch):
        with pytest.raises(ValueError, match=r'learned for Beta.*Pass family="beta"'):
            call(x, prior=prior)
    with pytest.raises(ValueError, match="one at a time"):
        jb.posterior_batch(x, "beta", prior=jax.tree.map(lambda a: np.stack([a, a]), prior))
    for call, given in [(jb.posterior, "learned"), (jb.fit, prior), (jb.fit_batch, "learned")]:
        with pytest.raises(ValueError, match="learned across rows, by posterior_batch"):
            call(x, "beta", prior=given)


@pytest.mark.parametrize("name", ["scbeta", *exhaustive("beta", "qbeta", "sqbeta")])
def test_the_default_prior_has_the_jacobian_of_the_coordinates(name):
    family = FAMILIES[name]
    size = family.degree + 1
    points = (np.random.default_rng(0).normal([0, 2, 0, 0], [4, 4, 1, 1], (50, 4))[:, :size]).T

    def natural(points):
        alpha, beta, *of_map = laws_at(family, points).T
        logs = jax.numpy.log(alpha / beta), jax.numpy.log(alpha * beta / (alpha + beta))
        return jax.numpy.stack([*logs, *of_map][:size])

    steps = 1e-6 * np.eye(size)[..., None]
    at = jax.jit(natural)
    jacobians = np.array([at(points + step) - at(points - step) for step in steps]).T / 2e-6
    expected = log_default(*at(points)[:2]) + np.linalg.slogdet(jacobians)[1]
    found = jax.jit(lambda points: locate(family, laws_at(family, points)))(points)
    assert_allclose(found.points, points, atol=1e-7)
    assert_allclose(found.log_default, expected, atol=1e-4)
