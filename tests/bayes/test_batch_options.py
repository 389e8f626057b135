"""A batch of posteriors under the options of the single calls, and the figures of both."""

import gc
import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxbeta as jb
from references import datasets, posteriors
from tests.marks import exhaustive

NAN = np.nan
# Ordinary counts; none; all; both ends; one unit; rare ones; a missing one; and no trials.
SUCCESSES = pd.DataFrame(
    [
        *([3, 9, 0, 7], [0, 0, 0, 0], [8, 8, 8, 8], [0, 9, 9, 0], [1, 0, 0, 0], [9, 12, 10, 8]),
        *([3, NAN, 0, 7], [0, 0, 0, 0]),
    ],
    pd.Index(list("abcdefgh"), name="site"),
)
TRIALS = np.array([[20, 20, 12, 12], *np.outer([30, 8, 9], [1] * 4), [2, 0, 0, 0], [10**6] * 4])
TRIALS = np.vstack([TRIALS, TRIALS[0], [0] * 4])
VALID = 6


@cache
def of_counts(family="beta"):
    return jb.posterior_batch(SUCCESSES, family, trials=TRIALS)


def on_a_grid(successes, trials, prior=posteriors.default_prior):
    """The plain beta's log evidence, its shapes, and their shares."""
    t, log_kappa = np.linspace(-4, 4, 1201)[:, None], np.linspace(-11, 19, 401)
    z = np.sinh(t)
    s = log_kappa - special.log_expit(z) - special.log_expit(-z)
    alpha, beta = np.exp(s + special.log_expit(z)), np.exp(s + special.log_expit(-z))
    logs = prior(z, s) + np.log(np.cosh(t) * (8 / 1200) * (30 / 400))
    for k, n in zip(successes, trials, strict=True):
        logs += np.log(special.comb(n, k)) - rising(alpha + beta, n)
        logs += rising(alpha, k) + rising(beta, n - k)
    return special.logsumexp(logs), alpha, beta, special.softmax(logs)


def rising(shape, count):
    return sum(np.log(shape + index) for index in range(int(count)))


def quantiles(values, shares, levels):
    return np.quantile(values.ravel(), levels, weights=shares.ravel(), method="inverted_cdf")


def assert_agrees(row, one):
    assert (row.status, row.n, row.n_omitted) == (one.status, one.n, one.n_omitted)
    assert abs(row.log_evidence - one.log_evidence) < row.error + one.error


def test_an_interval_for_a_function_is_that_of_a_grid():
    k, n = SUCCESSES.iloc[0], TRIALS[0]
    post, (_, alpha, beta, shares) = jb.posterior_counts(k, n, "beta"), on_a_grid(k, n)
    expected = quantiles(alpha / (alpha + beta), shares, [0.05, 0.95])
    ends = post.interval(0.9, of=lambda law: law.mean)
    assert_allclose(ends, expected, atol=0.005)
    assert all(type(end) is float for end in ends)
    low, high = post.interval(0.9, of=lambda law: jnp.stack([law.mean, law.alpha]))
    assert_allclose(np.c_[low, high], [ends, post.interval(0.9)["alpha"]])
    with pytest.raises(TypeError, match="of must be a function"):
        post.interval(of="mean")


def test_a_float32_trace_that_used_a_posterior_leaves_its_digits():
    with jax.enable_x64(False):
        post = jb.posterior_counts(SUCCESSES.iloc[0], TRIALS[0], "beta")
        untouched, arrays = pickle.loads(pickle.dumps(post)), jax.tree.leaves(post)
        trace = jax.make_jaxpr(lambda x: [x * array for array in arrays])(1.0)
        found, expected = (each.interval(of=lambda law: law.alpha) for each in (post, untouched))
    assert trace.consts and found == expected


def test_intervals_in_a_loop_do_not_pile_up_programs():
    post = jb.posterior_counts(SUCCESSES.iloc[0], TRIALS[0], "beta")

    def programs_after_one_more():
        post.interval(of=lambda law: law.mean)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    assert programs_after_one_more() >= programs_after_one_more()


@pytest.mark.exhaustive
def test_a_function_need_not_be_traceable_or_pure():
    post, point = jb.posterior_counts(SUCCESSES.iloc[0], TRIALS[0], "beta"), [0.3]

    def below(law):
        return law.cdf(point[0])

    by_scipy = post.interval(of=lambda law: stats.beta.cdf(0.5, float(law.alpha), float(law.beta)))
    assert post.interval(of=below)[0] < by_scipy[0]
    point[0] = 0.5
    assert_allclose(post.interval(of=below), by_scipy)
    with pytest.raises(TypeError, match="JAX can trace"):
        of_counts().interval(of=lambda law: float(law.mean))


def test_a_score_is_the_mean_log_predictive():
    k, n = SUCCESSES.iloc[0], TRIALS[0]
    post, evidence = jb.posterior_counts(k, n, "beta"), on_a_grid(k, n)[0]
    expected = [on_a_grid([*k, new], [*n, 6])[0] - evidence for new in (1, 4)]
    score = post.score([1, 4], trials=6, weights=[3, 1])
    assert_allclose(score, np.average(expected, weights=[3, 1]), atol=0.003)
    with pytest.raises(ValueError, match="trials="):
        post.score([0.2])
    frame = post.to_pandas(0.8)
    assert_allclose(frame.loc["beta"], [post.params["beta"], *post.interval(0.8)["beta"]])


@pytest.mark.slow
def test_rows_of_counts_match_a_grid():
    batch = of_counts()
    shrunken, scores = batch.shrunken, batch.score([[2]], trials=5)
    low, high = batch.interval(0.8, of=lambda law: law.mean)
    for row, (k, n) in enumerate(zip(SUCCESSES.to_numpy()[:5], TRIALS, strict=False)):
        log_evidence, alpha, beta, shares = on_a_grid(k, n)
        assert abs(batch.log_evidence[row] - log_evidence) < batch.error[row] < 0.02
        own = [np.sum(shares * (alpha + a) / (alpha + beta + b)) for a, b in np.c_[k, n]]
        assert_allclose(shrunken[row], own, atol=0.003)
        expected = quantiles(alpha / (alpha + beta), shares, [0.1, 0.9])
        assert_allclose([low[row], high[row]], expected, atol=0.015)
        new = on_a_grid([*k, 2], [*n, 5])[0] - log_evidence
        assert_allclose(np.exp(scores[row]), np.exp(new), atol=0.002)
    assert np.isnan([shrunken[VALID:, 0], scores[VALID:], low[VALID:]]).all()


@pytest.mark.slow
def test_a_batch_of_counts_has_a_table_a_summary_and_a_pickle():
    batch = pickle.loads(pickle.dumps(of_counts()))
    frame = batch.to_pandas()
    assert frame.index.equals(SUCCESSES.index) and batch[2:4].to_pandas().index.tolist() == [*"cd"]
    assert frame.status.tolist() == ["CONVERGED"] * VALID + ["INVALID_DATA"] * 2
    assert_array_equal(frame.alpha_low, of_counts().interval()["alpha"][0])
    assert_array_equal(batch.shrunken, of_counts().shrunken)
    assert_allclose(frame.mean_high, of_counts().interval(of=lambda law: law.mean)[1])
    assert (frame.mean_low < frame["mean"])[:VALID].all()
    assert all("values are missing" in each.summary() for each in (batch, batch[VALID]))
    omitting = jb.posterior_batch(SUCCESSES, "beta", trials=TRIALS, nan_policy="omit")[VALID]
    one = jb.posterior_counts(SUCCESSES.iloc[VALID], TRIALS[VALID], "beta", nan_policy="omit")
    assert_agrees(omitting, one)
    assert_allclose(omitting.shrunken, one.shrunken, atol=0.003)


@pytest.mark.exhaustive
def test_a_selection_of_no_rows_has_empty_figures():
    none = of_counts()[:0]
    assert none.to_pandas().columns.equals(of_counts().to_pandas().columns)
    assert none.shrunken.shape == (0, TRIALS.shape[-1]) and len(none.to_pandas()) == 0


@pytest.mark.parametrize("family", exhaustive("beta", "sqbeta", "scbeta"))
def test_a_row_of_counts_is_the_single_call(family):
    batch = of_counts(family)
    upper = batch.shrunken_quantile(0.9)
    for index, row in enumerate(batch[:VALID]):
        one = jb.posterior_counts(SUCCESSES.iloc[index], TRIALS[index], family)
        assert_agrees(row, one)
        assert_allclose(row.shrunken, one.shrunken, 0.1, 0.003)
        assert_allclose(upper[index], one.shrunken_quantile(0.9), 0.1, 0.003)
        assert_allclose(np.exp(row.score([0], trials=3)), np.exp(one.score([0], trials=3)), 0, 0.01)


@pytest.mark.exhaustive
def test_a_billion_trials_while_jax_is_in_float32():
    trials = np.full((3, 4), 10**9)
    successes = np.array([[0] * 4, 10**9 - np.array([3, 9, 0, 7]), [1, 2, 3, 4] * trials[0] // 5])
    with jax.enable_x64(False):
        batch = jb.posterior_batch(successes, "beta", trials=trials)
        mirrored = jb.posterior_batch(trials - successes, "beta", trials=trials)
        traced = jax.jit(lambda k: jb.posterior_batch(k, "beta", trials=trials))(successes)
    assert batch.log_evidence.dtype == np.float32 and batch.converged.all()
    assert abs(batch.log_evidence[0] - -6.697) < batch.error[0]  # from a grid of 3 million nodes
    assert np.all(abs(batch.log_evidence - mirrored.log_evidence) < 2 * batch.error)
    assert_agrees(batch[1], jb.posterior_counts(successes[1], trials[1], "beta"))
    assert not traced.converged.any()


@pytest.mark.exhaustive
def test_the_predictive_has_moments_in_float32():
    with jax.enable_x64(False):
        law = jb.posterior_batch(SUCCESSES, "beta", trials=TRIALS).distribution
        variances = np.asarray(law.variance)
    assert_allclose(variances[:5], of_counts().distribution.variance[:5], 1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "prior",
    [
        {"mean": dist.Beta(8.0, 2.0), "concentration": dist.LogNormal(3.0, 0.01)},
        {"mean": dist.Uniform(0.3, 0.9), "concentration": dist.Gamma(2.0, 0.1)},
    ],
)
def test_counts_under_a_given_prior(prior):
    batch = jb.posterior_batch(SUCCESSES[:5], "beta", trials=TRIALS[:5], prior=prior)
    for row, k, n in zip(batch, SUCCESSES.to_numpy(), TRIALS, strict=False):
        assert_agrees(row, jb.posterior_counts(k, n, "beta", prior=prior))


@pytest.mark.exhaustive
@pytest.mark.parametrize("resolution", ["auto", 0.5])
@pytest.mark.parametrize("boundary", ["raise", "inflate", "drop"])
def test_a_row_of_values_is_the_single_call(boundary, resolution):
    """The second row lies on a grid, which reaches a bound."""
    x = 100 * np.random.default_rng(0).beta(2, 5, (4, 40))
    x[1] = x[1].round(-1)
    x[1, 0], x[2, :3], x[3, 0] = 0, (0, 0, 100), NAN
    options = {"bounds": (0, 100), "boundary": boundary, "nan_policy": "omit"}
    options["resolution"] = resolution
    batch = pickle.loads(pickle.dumps(jb.posterior_batch(x.reshape(2, 2, 40), "beta", **options)))
    scores = batch.score(x.reshape(2, 2, 40)).ravel()
    means = np.reshape(batch.interval(0.8, of=lambda law: law.mean), (2, 4))
    for index, values in enumerate(x):
        row = batch[divmod(index, 2)]
        if (index, boundary, resolution) == (2, "raise", "auto"):
            assert row.status == jb.Status.INVALID_DATA
            continue
        one = jb.posterior(values, "beta", **options)
        assert_agrees(row, one)
        assert_allclose([scores[index], row.score(values)], one.score(values), atol=0.002)
        assert_allclose(means[:, index], one.interval(0.8, of=lambda law: law.mean), atol=0.4)
        assert_allclose(row.to_pandas(0.8), one.to_pandas(0.8), 0.03)


@pytest.mark.exhaustive
def test_an_interval_allows_for_the_masses_and_the_scale():
    x = np.r_[10 * datasets.simulated(20), 0, 0, 0, 10]
    post = jb.posterior(x, "beta", bounds=(0, 10), boundary="inflate")
    drawn = post.sample(jax.random.key(0), 100_000)
    between = drawn["alpha"] / (drawn["alpha"] + drawn["beta"])
    means = 10 * (drawn["one"] + (1 - drawn["zero"] - drawn["one"]) * between)
    assert_allclose(
        post.interval(0.9, of=lambda law: law.mean), np.quantile(means, [0.05, 0.95]), 0.02
    )
    assert_allclose(
        post.interval(0.9, of=lambda law: law.cdf(0.0)), stats.beta.interval(0.9, 4, 23), 0.02
    )
    assert_allclose(post.score(x), np.mean(post.distribution.log_prob(x)))
