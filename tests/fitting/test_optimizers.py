"""Newton's method as an optax transformation, and the other optimisers that a search can drive."""

import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxbeta as jb
from jaxbeta.fitting.likelihoods.objective import Objective
from references import datasets, in_numpy
from tests.marks import exhaustive, slow

ROWS = datasets.simulated((24, 250))
OPTIMIZERS = {
    "adam": optax.adam(0.02),
    "lbfgs": optax.lbfgs(),
    "clipped": optax.chain(jb.newton(), optax.clip(0.5)),
    "line search": optax.chain(jb.newton(), optax.scale_by_backtracking_linesearch(5)),
    "warm-up": optax.adam(optax.linear_schedule(0, 0.02, 20)),
    "steps": optax.MultiSteps(optax.adam(0.02), 3),
    "cosine": optax.adam(optax.cosine_decay_schedule(0.02, 100)),
    "uphill": optax.scale(1.0),
    "stalled": optax.sgd(1e-12),
}


@pytest.mark.parametrize("optimizer", [jb.newton(), OPTIMIZERS["clipped"]], ids=["alone", "chain"])
def test_newton_finds_rosenbrocks_minimum_in_a_loop_of_ones_own(optimizer):
    def loss(params):
        return 100 * (params["y"][0] - params["x"] ** 2) ** 2 + (1 - params["x"]) ** 2

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(grads, state, params, value=value, value_fn=loss)
        return (optax.apply_updates(params, updates), state), None

    start = {"x": jnp.array(-1.2), "y": jnp.ones(1)}
    (end, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=60)
    assert_allclose([end["x"], end["y"][0]], 1, rtol=1e-9)


def test_newton_takes_no_step_to_where_the_loss_is_nan():
    def loss(p):
        return jnp.sum(100 * p - jnp.log(p))

    params, state = jnp.ones(1), jb.newton().init(jnp.ones(1))
    update = jax.jit(partial(jb.newton().update, value_fn=loss))
    for _ in range(40):
        updates, state = update(jax.grad(loss)(params), state, params, value=loss(params))
        params += updates
    assert_allclose(params, 0.01)


def test_newton_is_the_default(bodyfat):
    fit = jb.fit(bodyfat, optimizer=jb.newton())
    assert fit.params == jb.fit(bodyfat).params and fit.newton_took_over is False


def test_a_chain_acts_on_newtons_steps(bodyfat):
    with pytest.warns(UserWarning, match="MAX_STEPS"):
        fit = jb.fit(bodyfat, "beta", optimizer=optax.chain(jb.newton(), optax.clip(1e-9)))
    assert not fit.converged and not fit.newton_took_over


@pytest.mark.parametrize("name", [*slow("clipped"), *exhaustive("adam", "lbfgs")])
def test_other_optimizers_reach_the_same_maxima(bodyfat, name):
    # These maxima are on an edge, at the end of a narrow ridge.
    on_edges = [datasets.simulated(60, seed, parameters=(3, 6, 0.0, 0.7)) for seed in (0, 2)]
    for x in (bodyfat, *on_edges):
        fit = jb.fit(x, "scbeta", prior=None, optimizer=OPTIMIZERS[name])
        assert fit.converged and not (x is bodyfat and fit.newton_took_over)
        assert abs(fit.log_likelihood - jb.fit(x, "scbeta", prior=None).log_likelihood) < 1e-4


@pytest.mark.parametrize(
    "name", ["adam", "lbfgs", *slow("line search", "warm-up", "steps", "cosine")]
)
def test_the_plain_beta_is_climbed_by_the_optimizer(bodyfat, name):
    fit = jb.fit(bodyfat, "beta", optimizer=OPTIMIZERS[name])
    assert fit.converged and not fit.newton_took_over
    assert_allclose(list(fit.params.values()), stats.beta.fit(bodyfat, floc=0, fscale=1)[:2], 2e-4)
    assert_allclose(fit.cov, jb.fit(bodyfat, "beta").cov, rtol=1e-3)


@pytest.mark.parametrize("name", exhaustive("warm-up", "steps"))
def test_an_optimizer_may_begin_at_rest(bodyfat, name):
    fit = jb.fit(bodyfat, "scbeta", optimizer=OPTIMIZERS[name])
    assert fit.converged and round(fit.log_likelihood, 3) == 293.876


@pytest.mark.exhaustive
def test_a_schedule_that_dies_out_starts_again():
    fits = jb.fit_batch(ROWS, optimizer=OPTIMIZERS["cosine"])
    assert fits.converged.all() and not fits.newton_took_over[fits.status == 0].all()
    assert_allclose(fits.log_likelihood, [jb.fit(x).log_likelihood for x in ROWS], 0, 1e-4)


@pytest.mark.parametrize("family", [*slow("beta"), *exhaustive("sqbeta")])
def test_an_optimizer_that_stalls_is_not_passed_off_as_converged(bodyfat, family):
    with pytest.warns(UserWarning, match="MAX_STEPS"):
        fit = jb.compare(bodyfat, family, optimizer=OPTIMIZERS["stalled"]).fits[family]
    assert not fit.converged and np.isnan(fit.stderr["alpha"])


@pytest.mark.parametrize("family", [*slow("beta"), *exhaustive("scbeta")])
def test_a_batch_says_when_newton_took_over(family):
    x = np.r_[ROWS, np.full((1, 250), np.nan)]
    fits = jb.fit_batch(x, family, optimizer=OPTIMIZERS["uphill"])
    for batch in (fits, pickle.loads(pickle.dumps(fits))):
        assert_array_equal(batch.newton_took_over, batch.converged)
        assert "In 24 the optimiser stalled, and Newton's method took over" in batch.summary()
        assert batch[3].newton_took_over is True and "Newton's method" in batch[3].summary()


@pytest.mark.exhaustive
def test_a_takeover_is_remembered_when_later_stages_have_nothing_to_climb():
    for x in ROWS[:6]:
        fit = jb.fit(x, fixed={"delta": 0.6}, optimizer=OPTIMIZERS["uphill"])
        assert fit.converged and (fit.newton_took_over or fit.params["gamma"] in (0, 1))


@pytest.mark.exhaustive
def test_every_other_result_says_so_too(bodyfat):
    options = {"optimizer": OPTIMIZERS["uphill"]}
    regression = jb.regress("fat ~ age", datasets.bodyfat(), "beta", **options)
    table = jb.fit_many([bodyfat], "beta", progress=False, **options)
    for result in (regression, pickle.loads(pickle.dumps(regression)), table):
        assert np.all(result.newton_took_over) and "Newton's method" in " ".join(
            repr(result).split()
        )
    assert "Newton's method" in " ".join(jb.compare(bodyfat, "beta", **options).summary().split())


@pytest.mark.parametrize("family", [*slow("beta"), *exhaustive("scbeta")])
def test_a_regression_by_gradients(family):
    frame = datasets.bodyfat()
    y, design = frame.fat.to_numpy(), np.c_[np.ones(len(frame)), frame.age]
    fit = jb.regress_design(y, design, family=family, prior="weak", optimizer=OPTIMIZERS["adam"])
    assert fit.converged and not fit.newton_took_over
    mean = jax.nn.sigmoid(design @ fit.coefficients)
    map_ = float(fit.gamma), float(fit.delta)
    shapes = in_numpy.shapes_with_mean(family, mean, np.exp(fit.concentration_coefficients), *map_)
    assert_allclose(fit.log_likelihood, in_numpy.logpdf(family, y, *shapes, *map_).sum())
    by_newton = jb.regress("fat ~ age", frame, family, prior="weak")
    assert_allclose(fit.coefficients, list(by_newton.params.values())[:2], rtol=1e-3)


@pytest.mark.slow
def test_gradient_steps_take_no_hessian(bodyfat, monkeypatch):
    calls = []

    def counted(function, name):
        def wrapped(*arguments, **options):
            jax.debug.callback(lambda: calls.append(name))
            return function(*arguments, **options)

        return wrapped

    adam = optax.adam(0.02)
    monkeypatch.setattr(Objective, "expand", counted(Objective.expand, "hessian"))
    optimizer = optax.GradientTransformation(adam.init, counted(adam.update, "step"))
    assert jb.fit(bodyfat, "beta", optimizer=optimizer).converged
    assert calls.count("step") > 10 * calls.count("hessian") > 0


@pytest.mark.parametrize("entry", [jb.fit, jb.fit_batch, jb.compare])
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lookahead(optax.adam(0.02), 5, 0.5),
        optax.multi_transform({"a": optax.adam(0.02)}, {"weights": "a"}),
    ],
    ids=["lookahead", "labelled"],
)
def test_an_optimizer_that_cannot_work_is_refused(bodyfat, entry, optimizer):
    with pytest.raises(TypeError, match=r"one plain vector.*optax\.adam"):
        entry(bodyfat, optimizer=optimizer)
