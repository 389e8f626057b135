"""The families inside NumPyro's inference, against posteriors found by quadrature.

Each model holds several independent problems, since compiling a sampler is what takes the time.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpy.testing import assert_allclose
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, log_likelihood
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.util import initialize_model, potential_energy
from scipy import special, stats

import jaxbeta as jb
from references import datasets, in_numpy
from references.sweeps import CLASSES

KEY = jax.random.key(0)
SHAPES = {name: (0.3, 0.7)[: len(family.arg_constraints) - 2] for name, family in CLASSES.items()}
DATA = datasets.simulated(30)
GRID = np.linspace(0, 1, 2001)[1:-1]


def moments(grid, log_density):
    weights = special.softmax(log_density).ravel()
    mean = weights @ grid.ravel()
    return mean, np.sqrt(weights @ (grid.ravel() - mean) ** 2)


def as_prior_and_likelihood():
    for name, family in CLASSES.items():
        p = numpyro.sample(f"{name}_p", family(2.0, 3.0, *SHAPES[name]))
        numpyro.sample(f"{name}_count", dist.Binomial(20, p), obs=9)
        alpha = numpyro.sample(f"{name}_alpha", dist.Uniform(0, 10))
        with numpyro.plate(f"{name}_rows", len(DATA)):
            numpyro.sample(f"{name}_x", family(alpha, 10.0, *SHAPES[name]), obs=DATA)


def exact_posteriors():
    found = {}
    for name, shape in SHAPES.items():
        found[f"{name}_p"] = moments(
            GRID, in_numpy.logpdf(name, GRID, 2, 3, *shape) + stats.binom.logpmf(9, 20, GRID)
        )
        found[f"{name}_alpha"] = moments(
            10 * GRID, in_numpy.logpdf(name, DATA[:, None], 10 * GRID, 10, *shape).sum(axis=0)
        )
    return found


def check_nuts(model, exact):
    sampler = MCMC(NUTS(model), num_warmup=500, num_samples=2000, progress_bar=False)
    sampler.run(KEY)
    samples = sampler.get_samples()
    assert not sampler.get_extra_fields()["diverging"].any()
    for site, (mean, deviation) in exact.items():
        draws = np.asarray(samples[site], float)
        assert (
            abs(draws.mean() - mean) < 4 * deviation / effective_sample_size(draws[None]) ** 0.5
        ), site
        assert_allclose(draws.std(), deviation, rtol=0.12, err_msg=site)
    return samples


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.exhaustive)])
def test_nuts_and_log_likelihood(x64):
    with jax.enable_x64(x64):
        samples = check_nuts(as_prior_and_likelihood, exact_posteriors())
        pointwise = jax.jit(lambda samples: log_likelihood(as_prior_and_likelihood, samples))(
            samples
        )
    for name, shape in SHAPES.items():
        assert pointwise[f"{name}_x"].dtype == ("float64" if x64 else "float32")
        alpha = float(np.asarray(samples[f"{name}_alpha"])[0])
        assert_allclose(
            pointwise[f"{name}_x"][0], in_numpy.logpdf(name, DATA, alpha, 10, *shape), atol=1e-4
        )


def optimised(model, guide):
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.05, 1500)), Trace_ELBO(8))
    state = jax.jit(svi.init)(KEY)
    state, losses = jax.jit(
        lambda state: jax.lax.scan(lambda state, _: svi.update(state), state, length=1500)
    )(state)
    assert np.isfinite(losses).all()
    return svi.get_params(state)


@pytest.mark.slow
def test_svi_with_an_autoguide():
    with jax.enable_x64(False):
        guide = autoguide.AutoNormal(
            as_prior_and_likelihood, init_loc_fn=numpyro.infer.init_to_feasible
        )
        svi = SVI(
            as_prior_and_likelihood,
            guide,
            optax.adam(optax.cosine_decay_schedule(0.05, 4000)),
            Trace_ELBO(),
        )
        draws = guide.sample_posterior(
            KEY, svi.run(KEY, 4000, progress_bar=False).params, sample_shape=(4000,)
        )
    for site, (mean, deviation) in exact_posteriors().items():
        assert abs(np.mean(np.asarray(draws[site])) - mean) < 0.3 * deviation, site


@pytest.mark.exhaustive
def test_svi_with_each_family_as_the_guide_and_predictive():
    def model():
        for name in CLASSES:
            numpyro.sample(
                f"{name}_count", dist.Binomial(20, numpyro.sample(name, dist.Beta(2.0, 3.0))), obs=9
            )

    def guide():
        for name, family in CLASSES.items():
            shapes = numpyro.param(
                f"{name}_shapes", np.full(2, 5.0), constraint=dist.constraints.positive
            )
            numpyro.sample(name, family(*shapes, *(0.4, 0.4)[: len(SHAPES[name])]))

    with jax.enable_x64(False):
        parameters = optimised(model, guide)
        draws = jax.jit(Predictive(guide, params=parameters, num_samples=4000, parallel=True))(KEY)
    for name in CLASSES:
        found = np.asarray(draws[name])
        assert_allclose([found.mean(), found.std()], [11 / 25, stats.beta.std(11, 14)], atol=0.012)


@pytest.mark.exhaustive
def test_hierarchy_regression_and_censoring():
    generator = np.random.default_rng(0)
    counts, covariate, limit = generator.binomial(30, DATA[:8]), generator.normal(size=30), 0.25

    def model():
        alpha = numpyro.sample("population", dist.Uniform(0.5, 10))
        with numpyro.plate("units", 8):
            numpyro.sample(
                "counts",
                dist.Binomial(30, numpyro.sample("rates", jb.SCBeta(alpha, 10.0, 0.3, 0.7))),
                obs=counts,
            )
        mean = jax.nn.sigmoid(numpyro.sample("slope", dist.Normal(0, 1)) * covariate - 1.4)
        numpyro.sample("y", jb.CBeta.from_mean(mean, 13.0, 0.35, 0.6), obs=DATA)
        law = jb.CBeta(
            numpyro.sample("alpha", dist.Uniform(0, 10)),
            numpyro.sample("beta", dist.Uniform(0, 40)),
            0.35,
            0.6,
        )
        numpyro.sample(
            "censored",
            dist.RightCensoredDistribution(law, limit < DATA),
            obs=np.minimum(DATA, limit),
        )

    coarse = np.linspace(0, 1, 101)[1:-1]
    population, slope = 0.5 + 9.5 * coarse, coarse - 0.5
    priors = np.exp(in_numpy.logpdf("scbeta", GRID, population[:, None], 10, 0.3, 0.7))
    mean = special.expit(slope[:, None] * covariate - 1.4)
    share = in_numpy.bisect(
        lambda s: in_numpy.mean("cbeta", 13 * s, 13 * (1 - s), 0.35, 0.6) - mean, mean.shape
    )
    alpha, beta = np.meshgrid(10 * coarse, 40 * coarse)
    seen = in_numpy.logpdf("cbeta", DATA[limit >= DATA, None, None], alpha, beta, 0.35, 0.6).sum(
        axis=0
    )
    with np.errstate(divide="ignore"):
        censored = seen + np.sum(limit < DATA) * np.log1p(
            -in_numpy.cdf("cbeta", limit, alpha, beta, 0.35, 0.6)
        )
    exact = {
        "population": moments(
            population, np.log(priors @ stats.binom.pmf(counts, 30, GRID[:, None])).sum(axis=1)
        ),
        "slope": moments(
            slope,
            in_numpy.logpdf("cbeta", DATA, 13 * share, 13 * (1 - share), 0.35, 0.6).sum(axis=1)
            - slope**2 / 2,
        ),
        "alpha": moments(alpha, censored),
        "beta": moments(beta, censored),
    }
    with jax.enable_x64(False):
        check_nuts(model, exact)


def test_chains_start_from_a_fit():
    def model():
        shapes = (
            numpyro.sample("a", dist.Exponential()),
            numpyro.sample("concentration", dist.Exponential()),
        )
        numpyro.factor("tie", -jnp.square(shapes[0] - shapes[1]))

    fit = jb.fit(DATA, "beta")
    start = initialize_model(KEY, model, init_strategy=fit.init_strategy(alpha="a")).param_info.z
    assert_allclose(
        np.exp([start["a"], start["concentration"]]),
        [fit.params["alpha"], sum(fit.params.values())],
    )
    with pytest.raises(ValueError, match="no gamma"):
        fit.init_strategy(gamma="g")


INFLATED = jb.ZeroOneInflated(jb.Beta(2.0, 3.0), 0.2, 0.1)
HALVES = dist.Categorical(np.array([0.5, 0.5]))
WITH_MASSES = {
    "plain": INFLATED,
    "masked event": INFLATED.expand([3]).mask(np.array([True, False, True])).to_event(1),
    "truncated": jb.Truncated(jb.Rescaled(INFLATED, 0, 2), 0.5),
    "same family": dist.MixtureSameFamily(
        HALVES, jb.ZeroOneInflated(jb.Beta(np.array([2.0, 4.0]), 3.0), 0.2, 0.1)
    ),
    "general": dist.MixtureGeneral(HALVES, [INFLATED, INFLATED]),
}


def in_a_plate(d):
    def model():
        with numpyro.plate("rows", 2):
            numpyro.sample("x", d)

    return model


@pytest.mark.parametrize("name", WITH_MASSES)
def test_nuts_refuses_a_latent_site_with_masses(name):
    with pytest.raises(ValueError, match="cannot be a latent site"):
        jax.eval_shape(lambda: initialize_model(KEY, in_a_plate(WITH_MASSES[name])).param_info)


@pytest.mark.exhaustive
def test_masses_that_are_truncated_away_are_no_obstacle():
    d, true = jb.Truncated(INFLATED, 0.2, 0.8), stats.beta(2, 3)
    energy = jax.jit(lambda x: potential_energy(in_a_plate(d), (), {}, {"x": x}))
    mass = true.cdf(0.8) - true.cdf(0.2)
    assert_allclose(energy(np.zeros(2)), -2 * np.log(true.pdf(0.5) / mass * 0.6 / 4))
    mean = true.expect(lb=0.2, ub=0.8, conditional=True)
    assert_allclose(jb.probability_greater(d, jb.Beta(1.0, 1.0)), mean, atol=1e-8)


@pytest.mark.parametrize("guide", ["AutoNormal", "AutoDelta", "AutoMultivariateNormal"])
def test_autoguides_refuse_a_latent_site_with_masses(guide):
    model = in_a_plate(INFLATED)
    svi = SVI(model, getattr(autoguide, guide)(model), optax.adam(0.1), Trace_ELBO())
    with pytest.raises(ValueError, match="cannot be a latent site"):
        jax.eval_shape(lambda: svi.update(svi.init(KEY)))


@pytest.mark.slow
def test_a_site_with_masses_can_still_be_drawn_scored_and_graphed():
    model = in_a_plate(INFLATED)
    draws = Predictive(model, num_samples=2000, parallel=True)(KEY)["x"]
    assert_allclose([np.mean(draws == 0), np.mean(draws == 1)], [0.2, 0.1], atol=0.02)
    observed = numpyro.handlers.condition(model, {"x": np.array([0.0, 1.0])})
    assert_allclose(np.exp(log_likelihood(observed, {})["x"]), [[0.2, 0.1]])
    assert get_model_relations(model)["sample_dist"] == {"x": "ZeroOneInflated"}
