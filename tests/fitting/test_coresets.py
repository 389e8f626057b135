"""What stands in for the data while the search finds its way, and what the search makes of it."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxbeta as jb
from jaxbeta.fitting.likelihoods.coreset import coreset_of
from jaxbeta.numerics.quantiles import Ranked
from jaxbeta.regression.model import likelihood
from references import datasets, in_numpy
from references.posteriors import brute_force
from tests.marks import exhaustive, slow


def weighted_values(seed):
    """With ties, and with NaN where there is no weight."""
    generator = np.random.default_rng(seed)
    values, counts = generator.gamma(2, size=90).round(1) - 2, generator.integers(0, 5, 90)
    return np.where(counts > 0, values, np.nan), counts


@pytest.mark.parametrize("seed", range(4))
def test_means_between_quantiles_are_those_of_the_repeated_values(seed):
    values, counts = weighted_values(seed)
    expected = np.sort(np.repeat(values, 8 * counts)).reshape(8, -1).mean(axis=1)
    found = Ranked.of(values, 1.0 * counts).means_between(np.linspace(0, 1, 9))
    assert_allclose(found, expected, atol=1e-13)


def test_gaps_lie_between_distinct_values_and_go_on_past_them():
    ranked = Ranked.of(np.array([8, 0, 2, 2, 5, 64, 3.0]), np.array([1, 1, 1, 1, 0, 1, 1.0]))
    assert_allclose(ranked.gaps_near(2.7, 6), [-1.5, -0.5, 1, 5.5, 36, 64.5])


@pytest.mark.parametrize("seed", range(4))
def test_a_coreset_has_the_moments_and_is_its_own_mirror_image(seed):
    values, counts = weighted_values(seed)
    repeated = np.repeat(values, counts)
    summary, shares = coreset_of(Ranked.of(values, 1.0 * counts), 16)
    nodes = np.log(summary.x / summary.rest)
    assert (
        shares.min() > 0
        and repeated.min() - 1e-9 < nodes.min() < nodes.max() < repeated.max() + 1e-9
    )
    for power, share in enumerate([1e-12, 1e-12, 5e-3, 5e-3]):
        error = shares @ nodes**power - np.mean(repeated**power)
        assert abs(error) < share * np.mean(np.abs(repeated) ** power)

    mirrored, its_shares = coreset_of(Ranked.of(-repeated, np.ones(len(repeated))), 16)
    for function in (np.sin, np.square, np.exp):
        assert_allclose(
            its_shares @ function(mirrored.rest), shares @ function(summary.x), rtol=1e-10
        )


def best_in_any_gap(x):
    """SC-beta's best log-likelihood with a zero slope at one of a few places in each gap."""
    logits = special.logit(np.unique(x))
    places = logits[:-1, None] + np.diff(logits)[:, None] * np.array([0.02, 0.2, 0.5, 0.8, 0.98])
    best, start = -np.inf, np.zeros(2)
    for p0 in special.expit(places.ravel() / 3):
        c = 1 / (p0**3 + (1 - p0) ** 3)
        p = p0 + np.cbrt(x / c - p0**3)
        sums = np.log(p).sum(), np.log1p(-p).sum()

        def loss(logs, p0=p0, c=c, sums=sums):
            a, b = shapes = np.exp(logs)
            slope = 3 * c * ((a / (a + b) - p0) ** 2 + a * b / (a + b) ** 2 / (a + b + 1))
            return len(x) * (special.betaln(a, b) + np.log(slope)) - (shapes - 1) @ sums

        result = optimize.minimize(loss, start, method="L-BFGS-B", bounds=[(-5, 9)] * 2)
        best, start = max(best, -result.fun), result.x
    return best


@pytest.mark.parametrize("seed", [0, *slow(1, 2)])
def test_an_edge_fit_finds_the_best_of_the_gaps_between_the_values(seed):
    x = datasets.simulated(60, seed, parameters=(3, 6, 0.02, 0.7))
    assert jb.fit(x, prior=None).log_likelihood > best_in_any_gap(x) - 1e-6


@pytest.mark.parametrize("seed", [31, *slow(16, 145)])
def test_ties_do_not_hide_the_best_gap(seed):
    x = datasets.simulated(60, seed, parameters=(3, 6, 0.02, 0.7))
    assert jb.fit(np.tile(x, 50)).log_likelihood / 50 > best_in_any_gap(x) - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cbeta", "scbeta"])
def test_long_data_are_finished_on_all_their_values(family):
    x = datasets.simulated(3000)
    fit, mirrored, nested = (
        jb.fit(x, family),
        jb.fit(1 - x, family),
        jb.fit(x, family.replace("c", "q")),
    )

    def objective(parameters):
        return in_numpy.logpdf(family, x, *parameters).sum()

    bounds = [(0.1, None)] * 2 + [(0, 1)] * 2
    best = in_numpy.polished(objective, datasets.PAPER_FITS[family]["bodyfat"], bounds)
    assert fit.status == jb.Status.CONVERGED and fit.log_likelihood > nested.log_likelihood
    assert_allclose([fit.log_likelihood, mirrored.log_likelihood], best, atol=1e-5)
    assert_allclose(objective(fit.params.values()), fit.log_likelihood, rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["beta", *exhaustive("cbeta", "scbeta")])
def test_uneven_chunks_give_the_fit_of_the_tallied_values(family):
    values = datasets.simulated(500)
    x = np.append(np.tile(values, 263), [np.nan] * 7)
    batch = jb.fit_batch(x[None], family, weights=~np.isnan(x))[0]
    tallied = jb.fit(values, family, weights=np.full(500, 263))
    expected = 263 * in_numpy.logpdf(family, values, *map(float, batch.params.values())).sum()
    assert batch.converged
    assert_allclose([batch.log_likelihood, tallied.log_likelihood], expected, rtol=1e-10)
    assert_allclose(list(batch.stderr.values()), list(tallied.stderr.values()), rtol=1e-5)


def long_frame(rows=17_000):
    """With a level that a plain sample of the rows would seldom hold."""
    generator = np.random.default_rng(0)
    x, level = generator.normal(size=rows), np.where(np.arange(rows) < 3, "rare", "common")
    mean = special.expit(-1 + 0.4 * x + (level == "rare"))
    y = in_numpy.forward(generator.beta(12 * mean, 12 * (1 - mean)), 0.35, 0.64)
    return {"y": y, "x": x, "level": level, "w": generator.integers(1, 4, rows)}


@pytest.mark.exhaustive
@pytest.mark.parametrize(("zeros", "ones"), [(0, 0), (400, 0), (12, 150)])
def test_a_long_regression_reaches_the_maximum_of_a_search_on_every_row(monkeypatch, zeros, ones):
    frame, options = long_frame(), {"weights": "w"}
    frame["y"][100 : 100 + zeros], frame["y"][900 : 900 + ones] = 0, 1
    options |= {"boundary": "inflate", "zero": "x"} if zeros else {}
    reversed_frame = {name: column[::-1] for name, column in frame.items()}
    fit, shuffled = (jb.regress("y ~ x + level", one, **options) for one in (frame, reversed_frame))
    monkeypatch.setattr(likelihood, "_ROWS_PER_SAMPLED", 10**6)
    thorough = jb.regress("y ~ x + level", frame, **options)
    for other in (shuffled, thorough):
        assert fit.status == other.status == jb.Status.CONVERGED
        assert_allclose(fit.log_likelihood, other.log_likelihood, rtol=1e-10)
        assert_allclose(list(fit.params.values()), list(other.params.values()), atol=1e-6)


@pytest.mark.exhaustive
def test_a_batch_of_posteriors_matches_brute_force_whether_or_not_its_coreset_serves():
    x = datasets.simulated((3, 130))
    x[1] = x[1].round(2).clip(0.01)
    weights = np.array([[1], [1], [4]])  # the last is too heavy for a summary
    batch = jb.posterior_batch(x, weights=weights)
    for row in range(3):
        log_evidence, means, _ = brute_force("scbeta", x[row], weights[row] + 0 * x[row], size=40)
        assert batch.converged[row] and abs(batch.log_evidence[row] - log_evidence) < 0.02
        assert_allclose(
            [batch.params[name][row] for name in ("gamma", "delta")], means[2:], atol=0.004
        )


@pytest.mark.slow
def test_a_prior_whose_support_is_made_of_jax_arrays():
    transform = dist.transforms.AffineTransform(0.1, 0.5, domain=dist.constraints.unit_interval)
    prior = {"delta": dist.TransformedDistribution(dist.Beta(2.0, 2.0), transform)}
    fit = jb.fit(datasets.simulated(80), prior=prior)
    assert fit.converged and 0.1 < fit.params["delta"] < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("function", [*exhaustive(jb.posterior_batch), jb.fit_batch])
def test_coresets_keep_their_types_in_a_users_shard_map(function):
    mesh, rows = jax.make_mesh((1,), ("rows",)), jax.sharding.PartitionSpec("rows")
    sharded = jax.shard_map(lambda x: function(x).status, mesh=mesh, in_specs=rows, out_specs=rows)
    x = jax.ShapeDtypeStruct((8, 1100), float, sharding=jax.sharding.NamedSharding(mesh, rows))
    assert jax.eval_shape(sharded, x).shape == (8,)
