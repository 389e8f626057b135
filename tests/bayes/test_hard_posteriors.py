"""Posteriors with several peaks, cliffs or needles. Each ``error`` must bound the real one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxbeta as jb
from references import posteriors
from references.posteriors import along, brute_force, default_prior, uniform_mean
from tests.marks import exhaustive

STEPS = np.arange(1, 21.0)
GAMMAS = stats.gamma.ppf((np.arange(200) + 0.5) / 200, 2)
BILLION = 10**9
# Tiny values surprise this prior far more than they do the default.
UNIFORM_MEAN = {"mean": dist.Beta(1, 1), "concentration": dist.LogNormal(3, 3)}
under_each_prior = pytest.mark.parametrize(
    ("prior", "density"),
    [(None, default_prior), pytest.param(UNIFORM_MEAN, uniform_mean, marks=pytest.mark.slow)],
)


def on_wide_grids(family, x, prior=default_prior, step=0.7, **options):
    top = np.log(x.mean() / x.var()) + 4
    s = np.arange(-8, min(top, 34) if x.mean() > 0.1 else top, step / len(x) ** 0.5)
    return brute_force(family, x, over_shapes=along(s, prior), at=x[[1]], **options)


def assert_matches(post, x, expected, rtol=0.02):
    log_evidence, means, densities = expected
    assert post.converged and abs(post.log_evidence - log_evidence) < post.error < 0.02
    assert_allclose(list(post.params.values()), means[: len(post.params)], rtol=rtol)
    assert_allclose(np.exp(post.distribution.log_prob(x[1])), densities, rtol=0.03)


@pytest.mark.parametrize(
    "x",
    [
        *(STEPS * scale for scale in (1e-6, 1e-15, 1e-30, 1e-100)),
        STEPS[:5] * 1e-6,
        GAMMAS * 1e-60,
        0.3 + STEPS[:5] * 1e-5,
        0.3 + STEPS[:3] * 1e-8,
        STEPS[:3] / 5,
    ],
)
@under_each_prior
def test_values_that_surprise_the_prior(x, prior, density):
    post = jb.posterior(x, "beta", prior=prior, resolution=None)
    assert_matches(post, x, on_wide_grids("beta", x, density))
    mirrored = jb.posterior(-x, "beta", prior=prior, bounds=(-1, 0), resolution=None)
    assert_allclose(mirrored.log_evidence, post.log_evidence, atol=post.error, rtol=0)
    assert_allclose(mirrored.params["alpha"], post.params["beta"], rtol=0.02)


@pytest.mark.slow
def test_intervals_span_two_peaks():
    x, s = STEPS * 5e-14, np.arange(-8, 32, 0.05)
    likelihood = posteriors.of_values("beta", x, 0.5, 1 / 3)
    _, alpha, beta, shares = along(s, uniform_mean, 101)(likelihood, np.ones(20), 1, None)
    assert 0.1 < shares[..., s > 20].sum() < 0.98
    ends = jb.posterior(x, "beta", prior=UNIFORM_MEAN).interval(0.98)
    for name, values in {"alpha": alpha, "beta": beta}.items():
        assert_allclose(
            [shares[values < end].sum() for end in ends[name]], [0.01, 0.99], atol=0.004
        )


@pytest.mark.exhaustive
@pytest.mark.parametrize("family", ["qbeta", "sqbeta", "cbeta", "scbeta"])
def test_tiny_values_draw_the_map_into_a_corner(family):
    x = STEPS * 1e-15
    expected = on_wide_grids(family, x, uniform_mean, step=1.3, depth=30, size=44)
    post = jb.posterior(x, family, prior=UNIFORM_MEAN)
    assert_matches(post, x, expected, rtol=0.1)
    mirrored = jb.posterior(-x, family, prior=UNIFORM_MEAN, bounds=(-1, 0))
    assert_allclose(mirrored.log_evidence, post.log_evidence, atol=post.error, rtol=0)


@pytest.mark.exhaustive
def test_a_map_that_float64_cannot_hold_gives_no_predictive():
    post = jb.posterior(GAMMAS * 1e-100, "sqbeta", prior=UNIFORM_MEAN)
    with pytest.warns(UserWarning, match="cannot hold the parameters"):
        mirrored = jb.posterior(-GAMMAS * 1e-100, "sqbeta", prior=UNIFORM_MEAN, bounds=(-1, 0))
    assert post.converged and mirrored.status == jb.Status.MAX_STEPS
    assert_allclose(mirrored.log_evidence, post.log_evidence, atol=post.error, rtol=0)
    assert np.isnan(mirrored.distribution.log_prob(-1e-100))


@pytest.mark.exhaustive
def test_a_narrow_prior_that_the_values_contradict():
    prior = {"mean": dist.Beta(30.0, 30.0), "concentration": dist.LogNormal(6.0, 0.1)}
    of_z = posteriors.shape_prior(stats.beta(30, 30), stats.lognorm(0.1, scale=np.exp(6)))
    for x in (STEPS * 1e-15, STEPS / 50, STEPS[:4] / 5, 0.3 + STEPS[:5] * 1e-5):
        post = jb.posterior(x, "beta", prior=prior, resolution=None)
        assert_matches(post, x, on_wide_grids("beta", x, of_z, 0.1), 0.05)
    rows, grid = np.array([[3, 20], [9, 20], [0, 12]]), along(np.arange(-8, 22, 0.05), of_z, 101)
    true = brute_force("beta", rows, kind=posteriors.of_plain_counts, over_shapes=grid)[0]
    post = jb.posterior_counts(*rows.T, "beta", prior=prior)
    assert post.converged and abs(post.log_evidence - true) < post.error


@pytest.mark.exhaustive
def test_hard_rows_of_a_float32_batch_equal_the_single_calls():
    x = np.float32([STEPS * 1e-15, STEPS / 50, STEPS * 1e-25, 0.3 + STEPS * 1e-4])
    with jax.enable_x64(False):
        batch = jb.posterior_batch(jnp.asarray(x), "beta")
    for row, found in zip(x.astype(float), batch, strict=True):
        log_evidence, means, _ = on_wide_grids("beta", row)
        assert found.converged and abs(found.log_evidence - log_evidence) < found.error
        assert_allclose([found.params["alpha"], found.params["beta"]], means[:2], rtol=0.02)


@pytest.mark.exhaustive
def test_the_error_covers_the_rounding_of_tight_float32_rows():
    rng = np.random.default_rng(1)
    centres = 1 / (1 + np.exp(rng.uniform(-8, 8, (60, 1))))
    widths = centres * (1 - centres) * 10 ** rng.uniform(-3.5, -2.5, centres.shape)
    x = np.float32(centres + widths * rng.beta(2, 5, (60, 40)))
    with jax.enable_x64(False):
        batch = jb.posterior_batch(jnp.asarray(x), "beta")
    assert batch.converged.sum() >= 40
    for row, found in zip(x.astype(float), batch, strict=True):
        if found.converged:
            true = jb.posterior(row, "beta").log_evidence
            assert abs(float(found.log_evidence) - true) < found.error


@pytest.mark.exhaustive
def test_one_heavy_value_in_float32():
    x, weights = np.random.default_rng(0).beta(2, 5, (6, 40)).astype("float32"), np.ones(40)
    weights[0] = 2e4
    with jax.enable_x64(False):
        batch = jb.posterior_batch(jnp.asarray(x), weights=jnp.asarray(weights))
    assert batch.converged.sum() >= 5
    for row, found in zip(x.astype(float), batch, strict=True):
        single = jb.posterior(row, weights=weights)
        assert abs(float(found.log_evidence) - single.log_evidence) < found.error < 0.05
        assert_allclose(found.params["beta"], single.params["beta"], rtol=0.005)


EXTREME_COUNTS = [
    ([0] * 5, 10**5),
    ([10**5] * 5, 10**5),
    ([0] * 5, BILLION),
    ([0], BILLION),
    ([BILLION // 3], BILLION),
    ([1, 0, 2, 0, 0], BILLION),
    ([0, BILLION, 0], BILLION),
    (BILLION // 2 + np.array([-9000, 0, 14000, 300, -20000]), BILLION),
]


@pytest.mark.parametrize(("successes", "trials"), EXTREME_COUNTS)
def test_extreme_counts(successes, trials):
    rows = np.c_[successes, [trials] * len(successes)].astype(float)
    grid = along(np.arange(-15, 27, 0.3), uniform_mean, 101)
    true = brute_force("beta", rows, kind=posteriors.of_plain_counts, over_shapes=grid)[0]
    post = jb.posterior_counts(successes, trials, "beta", prior=UNIFORM_MEAN)
    assert post.converged and abs(post.log_evidence - true) < min(post.error, 0.01)


@pytest.mark.parametrize(("successes", "trials"), EXTREME_COUNTS)
def test_extreme_counts_under_the_default_prior(successes, trials):
    """With no successes, a third of the mass may have a β past 1e15."""
    rows = np.c_[successes, [trials] * len(successes)].astype(float)
    if rows[:, 0].min() == trials:  # SciPy has the digits only of the mirror image
        rows[:, 0] = 0

    def less_the_tightest(z, s):  # which have no mass, and under which SciPy has no digits
        return np.where(s - np.abs(z) < 12, default_prior(z, s), -1e300)

    end, density = (27, default_prior) if rows[0, 0] > 1 else (200, less_the_tightest)
    grid = along(np.arange(-15, end, 0.3), density, 101)
    true = brute_force("beta", rows, kind=posteriors.of_plain_counts, over_shapes=grid)[0]
    post = jb.posterior_counts(successes, trials, "beta")
    assert post.converged and abs(post.log_evidence - true) < post.error


@pytest.mark.parametrize("family", exhaustive("scbeta"))
@pytest.mark.parametrize("trials", [10**5, BILLION])
def test_no_successes_in_many_trials_under_a_cubic(family, trials):
    """The evidence is the prior's mean of the chance of none, here over random laws."""
    generator, size = np.random.default_rng(0), 10**6
    mean, gamma, delta = generator.random((3, size))
    total = np.exp(generator.normal(3, 3, size))
    chances = posteriors.chance_of_none(
        family, trials, mean * total, (1 - mean) * total, gamma, delta
    )
    for successes in (0, trials):
        post = jb.posterior_counts([successes] * 5, trials, family, prior=UNIFORM_MEAN)
        assert post.converged and abs(post.log_evidence - np.log(np.mean(chances**5))) < 0.03


@pytest.mark.exhaustive
def test_finely_rounded_tiny_values_are_as_if_exact_or_refused():
    for x in (STEPS * 1e-12, STEPS * 1e-15, STEPS * 1e-40):
        width = x[0] / 100
        exact, rounded = (
            jb.posterior(x, "beta", prior=UNIFORM_MEAN, resolution=step) for step in (None, width)
        )
        gap = rounded.log_evidence - 20 * np.log(width) - exact.log_evidence
        assert rounded.converged and abs(gap) < rounded.error
        assert_allclose(list(rounded.params.values()), list(exact.params.values()), rtol=0.1)
    for prior in (None, UNIFORM_MEAN):
        with pytest.raises(ValueError, match="leave out resolution="):
            jb.posterior(GAMMAS * 1e-30, "beta", prior=prior, resolution=1e-33)


def test_a_predictive_keeps_the_digits_of_values_near_one_in_float32():
    x = 1 - 1e-9 * STEPS
    with jax.enable_x64(False):
        predictive = jb.posterior(x, "beta").distribution
        found = predictive.log_prob(x[1]), predictive.reflect().log_prob(1 - x[1])
    assert_allclose(found, np.log(on_wide_grids("beta", 1 - x)[2][0]), atol=0.01)


def test_units_of_no_trials_change_nothing():
    plain, padded = (
        jb.posterior_counts([3, 9, 0, *more], [20, 20, 12, *more], "beta") for more in ([], [0, 0])
    )
    assert (padded.n, padded.log_evidence, padded.params) == (3, plain.log_evidence, plain.params)
