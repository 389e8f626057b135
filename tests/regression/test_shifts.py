"""A covariate's origin and units change nothing but the coefficients that they must."""

import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxbeta as jb

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def panel(groups=12, steps=6):
    generator, rows = np.random.default_rng(3), groups * steps
    g, t = np.repeat(np.arange(groups), steps), np.tile(np.arange(steps) - 2.0, groups)
    x, effects = generator.normal(size=rows), generator.normal(size=(groups, 2)) * [0.5, 0.25]
    mean = special.expit(0.2 * t + 0.3 * x + effects[g, 0] + effects[g, 1] * t)
    y = generator.beta(40 * mean, 40 * (1 - mean))
    ends = np.where(generator.random(rows) < special.expit(0.4 * t - 2), 0, y)
    counts = {
        "k": generator.binomial(30, y),
        "n": 30,
        "f": np.where(x > generator.normal(), "a", "b"),
    }
    return pd.DataFrame({"g": g, "t": t, "x": x, "y": y, "ends": ends, **counts})


FRAME = panel()
MODELS = {
    "interaction": ("y ~ t * f + x | t", {}),
    "no intercept": ("y ~ 0 + t + f + x", {}),
    "zeros": ("ends ~ t + x", {"boundary": "inflate", "zero": "t"}),
    "counts": ("k ~ t + x", {"trials": "n", "fixed": {"x": 0.3}}),
    "slopes": ("y ~ t + x + (1 + t | g)", {}),
}
CHANGES = [(1e9, 1), (1.7e9, 600), (1.7e18, 6e11), (0, 1e-9)]


def fitted(model, frame):
    formula, options = MODELS[model]
    return jb.regress(formula, frame, "beta", **options)


def figures(fit, frame, unit):
    """What is per unit of t is multiplied by that."""
    new, robust = frame[::7].assign(t=frame.t[::7] + unit), fit.sandwich(frame.g)
    effects = fit.marginal_effects(new.drop(columns="g"))[["estimate", "stderr"]]
    effects.loc["t"] *= unit
    together = [name for name in fit.p_values if "[" not in name or name.startswith(("f", "t"))]
    found = {
        "fit": [fit.status, fit.log_likelihood, fit.score(new), fit.pseudo_r2],
        "slope": unit * np.array([fit.params["t"], fit.stderr["t"], robust.stderr["t"]]),
        "test": fit.wald_test(set(together) - set(fit.fixed)).statistic,
        "predictions": [fit.predict(new), fit.predict(new, "quantile", q=0.9)],
        "bands": [*fit.predict_interval(new), *robust.predict_interval(new.drop(columns="g"))],
        "effects": effects,
        "rows": [fit.residuals(), fit.leverage, fit.cooks_distance],
    }
    if "sd[t | g]" in fit.params:
        found["groups"] = unit * fit.group_effects().xs("t", level=1)
        found["sd"] = unit * np.array([fit.params["sd[t | g]"], fit.stderr["sd[t | g]"]])
    return found


@cache
def plain_figures(model):
    return figures(fitted(model, FRAME), FRAME, 1)


@pytest.mark.parametrize(
    ("model", "origin", "unit"),
    [
        pytest.param(model, *change, marks=[pytest.mark.slow] * (model in ("zeros", "counts")))
        for model in MODELS
        for change in (CHANGES[:2] if model == "slopes" else CHANGES)
    ],
)
def test_an_origin_and_a_unit_change_no_figure(model, origin, unit):
    frame = FRAME.assign(t=origin + unit * FRAME.t)
    found = figures(pickle.loads(pickle.dumps(fitted(model, frame))), frame, unit)
    for name, true in plain_figures(model).items():
        assert_allclose(found[name], true, rtol=1e-5, atol=1e-7, err_msg=name)


def test_what_is_reported_is_at_the_users_own_origin():
    origin = 100
    near, far = fitted("slopes", FRAME), fitted("slopes", FRAME.assign(t=FRAME.t + origin))

    def at_origin(values):
        intercept, slope, x, concentration, first, second, cor = values
        variance = first**2 - 2 * origin * cor * first * second + (origin * second) ** 2
        moved = variance**0.5, second, (cor * first - origin * second) / variance**0.5
        return np.array([intercept - origin * slope, slope, x, concentration, *moved])

    values = np.array([*near.params.values()])
    rates = np.array([at_origin(values + step).imag for step in 1e-20j * np.eye(7)]).T / 1e-20
    assert_allclose([*far.params.values()], at_origin(values), rtol=1e-5)
    for found, true in ((far, near), (far.sandwich(), near.sandwich())):
        cov = rates @ true.cov @ rates.T
        sizes = np.sqrt(np.outer(np.diag(cov), np.diag(cov)))
        assert_allclose(found.cov / sizes, cov / sizes, atol=1e-4)
    effects = near.group_effects().estimate.to_numpy().reshape(-1, 2)
    assert_allclose(far.group_effects().estimate[::2], effects @ [1, -origin], rtol=1e-4)


def test_profiles_and_tests_do_not_depend_on_the_origin():
    frame = FRAME.assign(t=FRAME.t + 1e9, x=FRAME.x + 1e9)
    near, far = (jb.regress("y ~ t + x", rows, "beta") for rows in (FRAME, frame))
    ends = [fit.confint(method="profile")["t"] for fit in (near, far)]
    assert_allclose(*ends, rtol=1e-5)
    tests = [
        fit.lr_test(jb.regress("y ~ scale(t)", rows, "beta"))
        for fit, rows in ((near, FRAME), (far, frame))
    ]
    assert_allclose(*tests, rtol=1e-5)
    with pytest.raises(ValueError, match="not nested"):
        far.lr_test(jb.regress("y ~ u", frame.assign(u=FRAME.g + 1e9), "beta"))


@pytest.mark.slow
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_design_matrices_keep_their_digits_while_jax_is_in_float32(is_mirrored):
    frame = FRAME.assign(t=1.7e9 + 600 * FRAME.t, y=FRAME.y.mask(FRAME.index == 0, 1e-9))
    frame = frame.assign(y=1 - frame.y) if is_mirrored else frame
    true, design = jb.regress("y ~ t + x | t", frame, "beta"), np.c_[np.ones(72), frame.t, frame.x]
    with jax.enable_x64(False):
        fit = jb.regress_design(frame.y.to_numpy(), design, design[:, :2], family="beta")
    assert fit.converged and fit.cov.dtype == np.float32
    found = [*fit.coefficients, *fit.concentration_coefficients]
    assert_allclose(found, [*true.params.values()], rtol=1e-3)
    assert_allclose(np.diag(fit.cov)[:5], np.diag(true.cov), rtol=1e-3)
    assert_allclose(fit.log_likelihood, true.log_likelihood, atol=1e-3)
