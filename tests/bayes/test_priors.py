"""A posterior's default prior, and those that users give for the mean and the concentration."""

import pickle
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxbeta as jb
from references import datasets, posteriors
from tests.marks import exhaustive

X = datasets.simulated(30)
COUNTS = np.array([[3, 30], [11, 52], [0, 18], [25, 90], [9, 61], [14, 40]])
UNIFORM_MEAN = {"mean": dist.Beta(1, 1), "concentration": dist.LogNormal(3, 3)}


def log_normal(centre, spread):
    return dist.LogNormal(centre, spread), stats.lognorm(spread, scale=np.exp(centre))


# Each is NumPyro's and then SciPy's, for the mean and then the concentration.
PRIORS = {
    "narrow": ((dist.Beta(3e5, 7e5), stats.beta(3e5, 7e5)), log_normal(2.0, 1e-3)),
    "in conflict": ((dist.Beta(80.0, 20.0), stats.beta(80, 20)), log_normal(4.0, 0.1)),
    "bounded": (
        (dist.Uniform(0.05, 0.15), stats.uniform(0.05, 0.1)),
        (dist.Pareto(20.0, 1.5), stats.pareto(1.5, scale=20)),
    ),
    "cut to the range": (
        (dist.StudentT(3.0, 0.6, 0.02), stats.t(3, 0.6, 0.02)),
        (dist.Normal(20.0, 30.0), stats.norm(20, 30)),
    ),
    "vague": (
        (dist.HalfNormal(1.0), stats.halfnorm()),
        (dist.Gamma(0.01, 0.01), stats.gamma(0.01, scale=100)),
    ),
    "a mean alone": ((jb.SCBeta(2.0, 5.0, 0.5, 1 / 3), stats.beta(2, 5)), (None, None)),
    "a concentration alone": ((None, None), (dist.Uniform(0.0, 8.0), stats.uniform(0, 8))),
}


def prior_and_rule(name, panels=60):
    (mean, of_mean), (concentration, of_concentration) = PRIORS[name]
    levels, cuts = np.r_[0, special.expit(np.linspace(-14, 14, 29)), 1], []
    for one, scale, reach in (
        (of_mean, special.logit, (-5, 3)),
        (of_concentration, np.log, (-4, 14)),
    ):
        with np.errstate(all="ignore"):
            own = scale(one.ppf(levels)) if one else []
        cuts.append(np.r_[np.linspace(*reach, panels), np.nan_to_num(own)].clip(*reach))
    given = {"mean": mean, "concentration": concentration}
    rule = posteriors.on_panels(*cuts, posteriors.shape_prior(of_mean, of_concentration))
    return {key: one for key, one in given.items() if one is not None}, rule


@pytest.mark.parametrize("name", [*list(PRIORS)[:3], *exhaustive(*list(PRIORS)[3:])])
def test_the_evidence_of_counts_under_a_given_prior(name):
    prior, rule = prior_and_rule(name)
    true = posteriors.brute_force("beta", COUNTS, kind=posteriors.of_plain_counts, over_shapes=rule)
    post = jb.posterior_counts(*COUNTS.T, "beta", prior=prior)
    assert post.converged and abs(post.log_evidence - true[0]) < post.error


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", PRIORS)
def test_the_evidence_of_values_under_a_given_prior(name):
    prior, rule = prior_and_rule(name, panels=120)
    for x in (X[:4], X):
        true, means, _ = posteriors.brute_force("beta", x, over_shapes=rule)
        post = jb.posterior(x, "beta", prior=prior)
        assert post.converged and abs(post.log_evidence - true) < post.error + 1e-4
        assert_allclose(list(post.params.values()), means[:2], rtol=0.01)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["narrow", "in conflict", "bounded"])
def test_a_cubic_under_a_given_prior(name):
    prior, rule = prior_and_rule(name, panels=25)
    rows = np.array([[3, 12], [5, 12], [0, 12], [2, 12]])
    true = posteriors.brute_force("scbeta", rows, kind=posteriors.of_counts, over_shapes=rule)
    post = jb.posterior_counts(*rows.T, prior=prior)
    assert post.converged and abs(post.log_evidence - true[0]) < post.error


@pytest.mark.exhaustive
def test_a_batch_takes_traced_parameters_and_keeps_its_prior():
    def of_rows(low, scale):
        prior = {"mean": dist.Uniform(low, 0.15), "concentration": dist.Pareto(scale, 1.5)}
        return jb.posterior_batch(np.float32([X, X[::-1]]), "beta", prior=prior)

    with jax.enable_x64(False):
        run = jax.jit(of_rows)
        batch, invalid = run(0.05, 20.0), run(0.2, 20.0)
    true = posteriors.brute_force("beta", X, over_shapes=prior_and_rule("bounded", 120)[1])[0]
    assert batch.converged.all() and np.all(abs(batch.log_evidence - true) < batch.error + 1e-3)
    assert not invalid.converged.any()
    for result in (batch, batch[1], batch[:1], pickle.loads(pickle.dumps(batch))[0]):
        assert "given for mean and concentration" in result.summary()
        assert_allclose(result.prior["mean"].log_prob(0.1), np.log(10), rtol=1e-6, strict=True)


def test_a_result_says_which_prior_it_had():
    default, auto, given = (
        jb.posterior_counts(*COUNTS.T, "beta", prior=prior)
        for prior in (None, "auto", UNIFORM_MEAN | {"gamma": dist.Beta(2.0, 2.0)})
    )
    assert default.prior is auto.prior is None and "with the default prior" in default.summary()
    assert auto.log_evidence == default.log_evidence != given.log_evidence
    assert pickle.loads(pickle.dumps(default)).prior is None
    for result in (given, pickle.loads(pickle.dumps(given))):
        assert list(result.prior) == ["mean", "concentration"]
        assert "with the prior given for mean and concentration" in result.summary()
        again = jb.posterior_counts(*COUNTS.T, "beta", prior=result.prior)
        assert again.log_evidence == given.log_evidence


@pytest.mark.exhaustive
def test_auto_is_not_the_weak_prior():
    default, auto, weak = (jb.posterior_counts(*COUNTS.T, prior=p) for p in (None, "auto", "weak"))
    assert auto.log_evidence == default.log_evidence != weak.log_evidence
    assert weak.prior == "weak" and "with the weak prior" in weak.summary()


def test_an_earlier_pickle_names_the_prior_that_gives_its_evidence():
    folder = Path(__file__).parents[1] / "storage"
    stored, batch = (
        pickle.loads((folder / name).read_bytes())
        for name in (
            "version2_additions/posterior_counts.pickle",
            "version2/posterior_batch.pickle",
        )
    )
    units = stored._source.units
    again = jb.posterior_counts(units.successes, units.trials, "beta", prior=stored.prior)
    assert_allclose(again.log_evidence, stored.log_evidence, atol=0.003)
    for result in (stored, batch, batch[1], pickle.loads(pickle.dumps(batch))):
        assert "given for mean and concentration" in result.summary()
        assert result.prior["concentration"].scale == 3


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"alpha": dist.Gamma(1.0)}, "Only mean, concentration, gamma and delta"),
        ({"mean": 0.3}, "one continuous NumPyro distribution"),
        ({"concentration": dist.Poisson(3.0)}, "one continuous NumPyro distribution"),
        ({"mean": dist.Uniform(2.0, 3.0)}, "no mass between 0 and 1"),
        ({"concentration": dist.ImproperUniform(dist.constraints.positive, (), ())}, "proper"),
        ({"concentration": dist.Uniform(1e20, 1e21)}, "allows no law"),
    ],
)
def test_priors_that_are_refused(prior, message):
    with pytest.raises(ValueError, match=message):
        jb.posterior_counts(*COUNTS.T, "beta", prior=prior)


@pytest.mark.parametrize("name", UNIFORM_MEAN)
def test_a_fit_sends_them_to_the_posterior(name):
    with pytest.raises(ValueError, match="In posterior"):
        jb.fit(X, prior={name: UNIFORM_MEAN[name]})
