import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxbeta as jb
from references import in_mpmath, in_numpy
from tests.invariants.distributions import quickly

KEY = jax.random.key(0)
# Ordinary, underflowing on each side, a sliver, and one end left open. (α, β, γ, δ, low, high).
ROWS = np.array(
    [
        [2.6, 4.7, 0.3, 0.7, 0.2, 0.6],
        [900, 2000, 0.3, 0.7, 0.9, 0.95],
        [2000, 900, 0.6, 0.2, 0.01, 0.02],
        [2.6, 4.7, 0.3, 0.7, 0.4, 0.4 + 1e-9],
        [0.4, 3, 0.5, 0.4, 0, 0.1],
    ]
)


def truncated(rows):
    return jb.Truncated(jb.SCBeta(*rows.T[:4]), *rows.T[4:])


def between(row, start, stop):
    law = in_mpmath.Law("scbeta", *row[:4])
    if start > 0.5:
        return law.sf(start) - law.sf(stop)
    return law.cdf(stop) - (law.cdf(start) if start else 0)


@pytest.mark.slow
def test_density_tails_and_quantiles_match_mpmath():
    d, levels = truncated(ROWS), np.array([[1e-3], [0.4], [0.999]])
    x = np.asarray(d.icdf(levels))
    assert between(ROWS[1], *ROWS[1, 4:]) < mp.mpf("1e-400")
    for column, row, log_prob, below, above in zip(
        x.T, ROWS, d.log_prob(x).T, d.cdf(x).T, d.sf(x).T, strict=True
    ):
        mass, law = between(row, *row[4:]), in_mpmath.Law("scbeta", *row[:4])
        assert_allclose(
            log_prob, [float(law.log_prob(v) - mp.log(mass)) for v in column], atol=1e-10
        )
        true = np.array([between(row, row[4], v) / mass for v in column], float)
        assert_allclose([below, above], [true, 1 - true], rtol=1e-8)
        assert_allclose(true, levels[:, 0], atol=1e-9 + 4e-16 / (row[5] - row[4]))
    assert_allclose(d.isf(1 - levels), x, rtol=1e-10)
    assert_array_equal(d.icdf(np.array([[0.0], [1], [0]]))[:2], ROWS.T[4:])
    outside = np.array([[-1.0], [2], [2]])
    assert_array_equal(d.cdf(outside)[:, 0], [0, 1, 1])


@pytest.mark.exhaustive
def test_draws_and_their_gradients():
    def total(rows):
        draws = truncated(rows).rsample(KEY, (2000,))
        return jnp.sum(draws) / 2000, draws

    gradient = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, draws), slopes = gradient(ROWS)
    assert np.all((draws > ROWS[:, 4]) & (draws < ROWS[:, 5])) and np.isfinite(slopes).all()
    masses = in_numpy.cdf("scbeta", np.r_[ROWS[0, 4:], draws[:, 0]], *ROWS[0, :4])
    assert stats.kstest((masses[2:] - masses[0]) / (masses[1] - masses[0]), "uniform").pvalue > 1e-3
    step = (
        1e-6 * np.random.default_rng(0).normal(size=ROWS.shape) * ROWS * [[1], [1], [1], [0], [1]]
    )
    up, down = (gradient(ROWS + h)[0][1].mean(axis=0) for h in (step, -step))
    assert_allclose(np.sum(slopes * step, axis=1), (up - down) / 2, rtol=1e-5, atol=1e-16)


@pytest.mark.exhaustive
def test_moments_and_other_bases():
    true = stats.beta(2, 3, 10, 50)
    d = jb.Truncated(jb.Rescaled(jb.Beta(2.0, 3.0), 10, 60), low=25.0)
    mean = true.expect(lb=25, conditional=True)
    assert_allclose(
        [d.mean, d.variance],
        [mean, true.expect(lambda y: (y - mean) ** 2, lb=25, conditional=True)],
    )
    theirs = jb.Truncated(dist.Beta(2.0, 3.0), high=0.5)
    assert_allclose(
        np.exp(theirs.log_prob(0.2)), stats.beta.pdf(0.2, 2, 3) / stats.beta.cdf(0.5, 2, 3)
    )
    for base in (
        dist.Normal(),
        jb.ZeroOneInflated(jb.CompoundBinomial(jb.Beta(2, 3), 4), 0.1, 0.1),
    ):
        with pytest.raises(TypeError, match="continuous jaxbeta"):
            jb.Truncated(base, 0.1, 0.5)
    with pytest.raises(ValueError, match="low < high"):
        jb.Truncated(jb.Beta(2, 3), 0.5, 0.2)


@pytest.mark.exhaustive
def test_expected_shortfall_includes_the_mass_at_the_top():
    """The last value at risk is that mass itself."""
    true, levels = stats.beta(2, 3, 0, 100), np.array([0.1, 0.8, 0.95])
    d = jb.ZeroOneInflated(jb.Rescaled(jb.Beta(2.0, 3.0), 0, 100), 0.2, 0.1)
    at_risk = true.ppf(np.clip((levels - 0.2) / 0.7, 0, 1))
    worst = jb.Truncated(d, at_risk, 100)
    total, first, second = (
        np.array([0.7 * true.expect(lambda y, n=n: y**n, lb=v) + 0.1 * 100**n for v in at_risk])
        + (n == 0) * 0.2 * (at_risk == 0)
        for n in range(3)
    )
    mean, variance, at_top = quickly(lambda d: (d.mean, d.variance, d.log_prob(100.0)))(worst)
    assert_allclose([mean, np.exp(at_top)], [first / total, 0.1 / total], rtol=1e-9)
    assert_allclose(variance, second / total - (first / total) ** 2, atol=1e-7)


@pytest.mark.exhaustive
def test_a_mass_beside_a_share_that_underflows_or_is_absent():
    row, ones = ROWS[1], np.array([0.1, 0.0, 0.1])
    lows = np.array([0.9, 0.9, 1.0])
    d = jb.Truncated(jb.ZeroOneInflated(jb.SCBeta(*row[:4]), 0.2, ones), lows)
    law = in_mpmath.Law("scbeta", *row[:4])
    totals = [0.1, 0.8 * law.sf(0.9)]
    true = [
        law.log_prob(0.9) + mp.log((0.8 - one) / total)
        for one, total in zip(ones, totals, strict=False)
    ]
    assert_allclose(d.log_prob(lows), np.array([*true, 0], float), atol=1e-9)
    assert_allclose(d.cdf(0.95), [0, 1, 0], atol=1e-12)
    draws = d.sample(KEY, (50,))
    assert np.all(draws[:, ::2] == 1) and np.all((draws[:, 1] > 0.9) & (draws[:, 1] < 0.91))

    def shortfall(one):
        return jb.Truncated(jb.ZeroOneInflated(jb.Beta(1.0, 1.0), 0.0, one), 0.5).mean

    assert_allclose(quickly(jax.grad(shortfall))(0.0), 0.5)


@pytest.mark.exhaustive
def test_upper_tails_are_inverted_far_out():
    a, b, q = np.array([[2, 0.01, 300, 5], [1e4, 1e9, 900, 40], [1e-300, 1e-30, 1e-100, 0.9]])
    x = jb.special.betainccinv(a, b, q)
    assert_allclose(x, special.betainccinv(a, b, q), rtol=1e-12)
    assert_allclose(jb.special.betaincc(a, b, x), q, rtol=1e-10)
    slope = jax.jit(jax.grad(lambda q: jb.special.betainccinv(a, b, q).sum()))(q)
    assert_allclose(slope, -1 / stats.beta.pdf(x, a, b), rtol=1e-9)
    row = 2.6, 900.0, 0.3, 0.7
    x = jb.Rescaled(jb.SCBeta(*row), 0, 2).isf(1e-200)
    assert_allclose(float(in_mpmath.Law("scbeta", *row).sf(float(x) / 2)), 1e-200, rtol=1e-10)
    inflated = jb.ZeroOneInflated(jb.Beta(2.0, 3.0), 0.2, 0.1)
    assert_allclose(inflated.isf(np.array([0.05, 0.45, 0.9])), [1, stats.beta.median(2, 3), 0])
    assert_allclose(jb.CubicUniform(0.3, 0.7).isf(0.25), in_numpy.forward(0.75, 0.3, 0.7))


@pytest.mark.exhaustive
def test_a_compound_binomials_tails_are_sums_of_its_probabilities():
    counts = np.arange(41)
    for row in ([2.6, 4.7, 0.34, 0.83], [0.05, 0.3, 0.6, 0.2], [4000, 90, 0.3, 0.7]):
        compound = jb.CompoundBinomial(jb.SCBeta(*row), 40)
        masses = np.exp(compound.log_prob(counts))
        below, above = np.cumsum(masses), np.r_[np.cumsum(masses[:0:-1])[::-1], 0]
        assert_allclose([compound.cdf(counts), compound.sf(counts)], [below, above], rtol=1e-8)
        assert_array_equal(
            np.where(below < 0.9, compound.icdf(compound.cdf(counts)), counts), counts
        )
        assert_array_equal(compound.icdf(counts / 41), np.searchsorted(below, counts / 41))


@pytest.mark.slow
def test_a_beta_binomials_tails_with_many_trials():
    compound, counts = (
        jb.CompoundBinomial(jb.Beta(2.0, 30.0), 10**5),
        np.array([-1, 3, 7000.5, 60_000, 2e5]),
    )
    masses = stats.betabinom.pmf(np.arange(10**5 + 1), 10**5, 2, 30)
    assert_allclose(compound.cdf(counts)[:3], [0, masses[:4].sum(), masses[:7001].sum()], rtol=1e-8)
    assert_allclose(compound.sf(counts)[3:], [masses[60_001:].sum(), 0], rtol=1e-8)
