"""Host-side fits inside other people's programs, and results as their arguments."""

import dataclasses

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import stats

import jaxbeta as jb
from jaxbeta.fitting.specification import Specification
from jaxbeta.runtime.host import host_scope
from references import datasets
from tests.storage.examples import opened

X = datasets.simulated(50)
ALPHA, BETA, *_ = stats.beta.fit(X, floc=0, fscale=1)
TRANSFORMS = {
    "jit": jax.jit,
    "grad": jax.grad,
    "vmap": lambda f: lambda t: jax.vmap(f, axis_name="rows")(t[None])[0],
    "scan": lambda f: lambda t: jax.lax.scan(lambda t, _: (f(t), None), t, length=1)[0],
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("x64", [False, True])
def test_a_fit_of_constants_is_a_constant(name, x64):
    with jax.enable_x64(x64):
        x, bounds, one = jnp.asarray(X), jnp.array([0.0, 1.0]), jnp.ones(())
        found = TRANSFORMS[name](lambda t: t * jb.fit(x, "beta", bounds=bounds).params["alpha"])
        assert_allclose(found(one), ALPHA, rtol=1e-6)


def test_an_empirical_prior_in_a_model_under_a_mesh():
    def model():
        numpyro.sample("rate", jb.fit(X, "beta").distribution)

    with jax.set_mesh(jax.make_mesh((1,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))):
        found = jax.jit(lambda rate: log_density(model, (), {}, {"rate": rate})[0])(0.3)
    assert_allclose(found, stats.beta.logpdf(0.3, ALPHA, BETA), rtol=1e-6)


def test_other_constants_inside_a_trace():
    table, uniform = jnp.stack([X, 1 - X]), dist.Uniform(jnp.asarray(0.2), jnp.asarray(0.9))

    def constants():
        prior = {"gamma": uniform, "delta": dist.Beta(2, 4)}
        ranges = Specification.of("scbeta", None, prior).prior.ranges()
        assert_allclose(list(ranges.values()), [(0.2, 0.9), (0, 1)], atol=2e-6)
        assert_allclose(jb.fit_many(table, "beta", progress=False).params["alpha"], [ALPHA, BETA])

    jax.eval_shape(constants)


@pytest.mark.parametrize(
    "call",
    [
        lambda t: jb.fit([t[0], t[1]]),
        lambda t: jb.fit(X, fixed={"gamma": t[0]}),
        lambda t: jb.fit(X, bounds=(0, t[0])),
        lambda t: jb.fit(X, prior={"delta": dist.Beta(t[0], 2.0)}),
        lambda t: jb.compare(X, weights=t),
        lambda t: jb.fit_many(t[None], progress=False),
        lambda t: jb.fit_counts([1, 2, 3], t[0]),
        lambda t: jb.fit_intervals(X, t),
        lambda t: jb.posterior(t),
        lambda t: jb.regress("y ~ 1", {"y": t}),
        lambda t: jb.regress("y ~ 1", {"y": X}, offset=t[0]),
    ],
)
def test_traced_input_is_pointed_to_the_traceable_functions(call):
    with pytest.raises(TypeError, match="fit_batch, posterior_batch or regress_design"):
        jax.eval_shape(call, X)


def test_host_work_goes_to_the_cpu_unless_the_user_chose(monkeypatch):
    def device_in_scope():
        with host_scope():
            return jax.default_device.value

    assert device_in_scope() == jax.local_devices(backend="cpu")[0]
    with jax.default_device("gpu"):
        assert device_in_scope() == "gpu"

    def no_such_backend(backend):
        raise RuntimeError(f"Unknown backend {backend}")

    monkeypatch.setattr(jax, "local_devices", no_such_backend)
    assert device_in_scope() is None


def of_fit(fit):
    return fit.confint(0.9, method="wald"), fit.aic, fit.bic, fit.converged


def of_posterior(posterior):
    return posterior.interval(0.9), posterior.converged


@pytest.mark.parametrize(
    ("name", "figures", "transform"),
    [
        ("fit_inflated", of_fit, jax.jit),
        ("fit_batch", of_fit, lambda f: jax.jit(jax.vmap(f))),
        ("posterior_inflated", of_posterior, jax.jit),
        ("posterior_batch", of_posterior, jax.jit),
        ("posterior_batch", of_posterior, lambda f: jax.jit(jax.vmap(f))),
        ("design", lambda design: design.converged, jax.jit),
    ],
)
def test_figures_of_a_traced_result(name, figures, transform):
    result = opened(name)
    jax.tree.map(assert_allclose, transform(figures)(result), figures(result))


def test_a_traced_result_gives_draws_and_its_distribution():
    draws = jax.eval_shape(lambda p: p.sample(jax.random.key(0), 3), opened("posterior_inflated"))
    assert draws["alpha"].shape == draws["zero"].shape == (3,)
    assert jax.eval_shape(lambda fit: fit.distribution.mean, opened("fit_inflated")).shape == ()


@pytest.mark.parametrize(
    "figure",
    [
        lambda fit: fit.confint(),
        lambda fit: fit.score([1], trials=3),
        lambda fit: fit.shrunken,
        lambda fit: fit.shrunken_quantile(0.5),
    ],
)
def test_a_traced_fit_refuses_work_on_the_host(figure):
    with pytest.raises(TypeError, match="Close over the fit"):
        jax.eval_shape(figure, opened("fit_counts"))


def test_an_interval_where_only_the_arrays_are_traced():
    posterior = opened("posterior")

    def interval(particles):
        return dataclasses.replace(posterior, _particles=particles).interval()["alpha"]

    assert_allclose(jax.jit(interval)(posterior._particles), posterior.interval()["alpha"])
