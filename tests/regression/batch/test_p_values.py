"""The tests of a batch: against SciPy on a few rows, and by their error rates on many."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxbeta as jb
from jaxbeta.regression.batch.prior import MOST_ROWS, ConcentrationPrior
from tests.regression.batch import by_scipy, panel

pytestmark = pytest.mark.slow

GROUPS = np.repeat(["a", "b"], 3)
PAIR = pd.DataFrame({"group": GROUPS})


def prior_of(concentration, scale):
    knots = np.linspace(-5, 5, 11)
    return ConcentrationPrior(knots, 0 * knots + np.log(concentration), 0 * knots + scale)


def with_rows(y, trials, prior):
    """These rows, in the place of the shared panel's first ones."""
    given = panel.Y.copy(), panel.TRIALS.astype(float)
    for frame, rows in zip(given, np.broadcast_arrays(y, trials), strict=True):
        frame.iloc[: len(rows)] = rows
    return jb.regress_batch(panel.FORMULA, panel.SAMPLES, given[0], trials=given[1], prior=prior)


def in_groups(*groups):
    """A row of the panel in which dose can play no part: only samples at one dose have trials."""
    row = np.zeros(12)
    row[[0, 10, 5]] = groups
    return row


def test_with_a_known_concentration_it_is_scipys_likelihood_ratio():
    y, trials = np.array([5, 14, 9]), np.array([40, 30, 50])
    test = with_rows([in_groups(*y)], in_groups(*trials), prior_of(20, 1e-3)).test("group")
    apart = sum(by_scipy.best(k, n, 20)[1] for k, n in zip(y, trials, strict=True))
    ratio = 2 * (apart - by_scipy.best(y, trials, 20)[1])
    assert test.df[0] == 2
    # The nearest bin is within 2% of the concentration.
    np.testing.assert_allclose(test.statistic[0], ratio, rtol=0.02)
    np.testing.assert_allclose(test.p_value[0], stats.chi2.sf(test.statistic[0], 2), rtol=1e-3)


def test_a_group_of_zeros_has_about_the_exact_mid_p():
    counts = np.array([3, 4, 6, 9])
    y = [in_groups(0, count, 0) for count in counts]
    fits = with_rows(y, in_groups(1e4, 1e4, 0), prior_of(1e12, 0.1))
    test = fits.test("group")
    assert np.all(fits.status[:4] == jb.Status.BOUNDARY)
    assert np.all(test.df[:4] == 1)
    np.testing.assert_allclose(test.p_value[:4], 0.5**counts, rtol=0.25)


def test_equal_groups_have_a_p_value_of_one_and_a_lone_group_has_none():
    y = [np.zeros(12), np.full(12, 30), in_groups(4, 0, 0)]
    trials = [np.arange(12) * 9 + 1, np.full(12, 30), in_groups(9, 0, 0)]
    fits = with_rows(y, trials, "learned")
    test = fits.test("group")
    assert np.all(fits.status[:3] == jb.Status.BOUNDARY)
    np.testing.assert_array_equal(test.df[:3], [2, 2, 0])
    np.testing.assert_array_equal(test.p_value[:3], [1, 1, np.nan])


def test_a_perfect_fit_is_no_surer_than_the_priors_tail_at_any_depth():
    trials = np.array([[1e3], [1e6], [1e9]])
    fits = with_rows(trials * (np.arange(12) % 3 == 1), trials, prior_of(30, 0.5))
    # At a concentration below 1 these are nearly 12 single trials, whose p value is over 1e-4.
    floor = stats.t.cdf(0, 4, np.log(30), 0.5) * 1e-6
    assert np.all(fits.test("group").p_value[:3] > floor)


def drawn(generator, rows, concentration, trials, samples=6):
    logit = generator.normal(0, 0.7, (rows, 1)) + np.zeros(samples)
    total = concentration * np.exp(generator.normal(0, 0.4, (rows, 1)))
    x = generator.beta(total * special.expit(logit), total * special.expit(-logit))
    return (np.minimum(x, 1 - 1e-16) if trials is None else generator.binomial(trials, x)), total


@pytest.mark.exhaustive
def test_values_have_the_posterior_and_the_p_value_of_a_fine_integral():
    y, _ = drawn(np.random.default_rng(0), 1000, 10, None)
    y[1:4, 3:] **= np.array([[2], [4], [8]])
    fits = jb.regress_batch("~ group", PAIR, y, prior=prior_of(10, 0.5))
    means, p_values = np.transpose([by_scipy.of_values(r, GROUPS, np.log(10), 0.5) for r in y[:5]])
    assert p_values.min() < 0.005
    np.testing.assert_allclose(np.log(fits.concentration[:5]), means, atol=0.01)
    np.testing.assert_allclose(fits.test("group").p_value[:5], p_values, rtol=0.05)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("concentration", "trials"),
    [(3, None), (30, None), (1e9, None), (0.5, 30), (30, 30), (30, 10**9), (1e7, 10**9)],
)
def test_null_rows_keep_the_level_and_the_trend_is_right(concentration, trials):
    y, total = drawn(np.random.default_rng(1), 1000, concentration, trials)
    fits = jb.regress_batch("~ group", PAIR, y, trials=trials)
    p = fits.test("group").p_value
    assert np.mean(p < 0.05) < 0.07
    assert np.mean(p < 0.005) < 0.012
    assert 0.4 < np.mean(p < 0.5) < 0.6
    # Counts that are mostly at the ends understate it, which is the safe side.
    assert -0.2 < np.median(np.log(fits.concentration / total[:, 0])) < 0.1


@pytest.mark.exhaustive
def test_a_few_odd_rows_are_left_to_themselves():
    generator = np.random.default_rng(2)
    y = np.concatenate([drawn(generator, *case, None)[0] for case in ((950, 200), (50, 2))])
    fits = jb.regress_batch("~ group", PAIR, y)
    assert 150 < np.median(fits.concentration[:950]) < 250
    assert np.median(fits.concentration[950:]) < 6
    assert np.mean(fits.test("group").p_value[950:] < 0.001) < 0.05


@pytest.mark.exhaustive
def test_a_sample_of_the_rows_does_not_depend_on_their_order_or_on_bad_ones():
    generator = np.random.default_rng(3)
    y, _ = drawn(generator, 2 * MOST_ROWS, 30, None)
    y[:100, 0] = np.nan
    first = jb.regress_batch("~ group", PAIR, y).prior
    y[:100] = 0.5
    second = jb.regress_batch("~ group", PAIR, 1 - generator.permutation(y)).prior
    np.testing.assert_allclose(-second.knots[::-1], first.knots, atol=1e-8)
    np.testing.assert_allclose(np.flip(second[1:], axis=1), first[1:], atol=1e-5)


@pytest.mark.exhaustive
def test_gradients_pass_through_the_prior_and_the_test():
    y, _ = drawn(np.random.default_rng(4), 12, 20, None)
    y[0, 0] = np.nan

    def figure(y):
        fits = jb.regress_batch("~ group", PAIR, y)
        parts = fits.params["group[T.b]"], fits.stderr["group[T.b]"], fits.test("group").p_value
        return jnp.stack([*parts, jnp.log(fits.concentration)])[:, 1:].sum()

    change = np.random.default_rng(5).normal(size=y.shape) * 1e-5
    gradient = jax.grad(figure)(jnp.asarray(y))
    assert np.isfinite(gradient).all()
    expected = (figure(y + change) - figure(y - change)) / 2
    np.testing.assert_allclose(np.sum(gradient * change), expected, rtol=5e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("link", ["probit", "cloglog", "loglog", "cauchit"])
def test_groups_are_compared_alike_under_every_link(link):
    trials = np.repeat([20, 10**7], 20)[:, None]
    y, _ = drawn(np.random.default_rng(6), 40, 30, trials)
    y[0], y[1, :3], y[2, :3], y[20, :3] = 0, 0, 20, 0
    y[21], y[22] = [3, 0, 1, 9, 14, 6], 10**7 - np.array([3, 0, 1, 9, 14, 6])
    logit, other = (
        jb.regress_batch("~ group", PAIR, y, trials=trials, link=name, prior=prior_of(30, 0.5))
        for name in ("logit", link)
    )
    np.testing.assert_array_equal(other.status, logit.status)
    np.testing.assert_allclose(other.test("group").p_value, logit.test("group").p_value, rtol=0.03)


@pytest.mark.exhaustive
@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_prior_from_a_few_rows_keeps_the_level(count):
    generator, p_values = np.random.default_rng(7), []
    for _ in range(600 // count):
        y, _ = drawn(generator, 5, 30, None)
        y[count:] = np.nan
        p_values.append(
            np.asarray(jb.regress_batch("~ group", PAIR, y).test("group").p_value)[:count]
        )
    assert 0.025 < np.mean(np.less(p_values, 0.05)) < 0.075


@pytest.mark.exhaustive
def test_extreme_rows_are_right_or_say_that_they_failed():
    generator = np.random.default_rng(0)
    y, weights, offset = generator.beta(10, 20, (8, 6)), np.ones((8, 6)), np.zeros((8, 6))
    y[0] = 1e-20 * np.array([1, 1.1, 0.9, 3, 3.3, 2.7])
    weights[1, 0], offset[2, 0] = 1e6, 1e6
    fits = jb.regress_batch("~ group", PAIR, y, weights=weights, offset=offset)
    test = fits.test("group")
    assert fits.converged[0] and test.p_value[0] < 0.05
    assert fits.params["group[T.b]"][0] == pytest.approx(np.log(3), abs=0.1)
    assert not fits.converged[2] and np.isnan(test.p_value[2])
    np.testing.assert_array_equal(np.isnan(test.p_value), ~fits.converged)
