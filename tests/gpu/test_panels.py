"""Batches of counts, and rows that borrow from one another, against the CPU and against SciPy."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxbeta as jb
from references import datasets
from references.posteriors import brute_force, of_plain_counts
from tests.gpu.devices import ON_CPU, not_on_cpu, on_both, on_device

ROWS = 20 if ON_CPU else 600
SAMPLES, SUCCESSES, TRIALS = datasets.simulated_counts(ROWS)
DESIGN = np.c_[np.ones(16), SAMPLES["case"], SAMPLES["cell"]]


def rates(dtype):
    return (
        (SUCCESSES + np.random.default_rng(0).uniform(size=TRIALS.shape)) / (TRIALS + 1)
    ).astype(dtype)


@not_on_cpu
@pytest.mark.parametrize("family", ["beta", "scbeta"])
def test_fits_of_counts(family, dtype):
    def work(k, n):
        fits = jb.fit_batch(k, family, trials=n)
        return fits, fits.shrunken

    (fits, shrunken), (on_cpu, expected) = on_both(work, SUCCESSES[:100], TRIALS[:100])
    assert np.mean(fits.status == on_cpu.status) >= 0.98
    is_fitted = (fits.status == jb.Status.CONVERGED) & (on_cpu.status == fits.status)
    assert is_fitted.mean() > 0.5 and fits.log_likelihood.dtype == dtype
    assert_allclose(fits.log_likelihood[is_fitted], on_cpu.log_likelihood[is_fitted], atol=1e-3)
    assert_allclose(shrunken[is_fitted], expected[is_fitted], atol=1e-3)
    if family == "beta":
        shapes = (fits.params[name].astype(float)[:, None] for name in ("alpha", "beta"))
        true = stats.betabinom.logpmf(SUCCESSES[:100], TRIALS[:100], *shapes).sum(axis=1)
        assert_allclose(fits.log_likelihood[is_fitted], true[is_fitted], atol=1e-4)


@not_on_cpu
@pytest.mark.parametrize("resolution", [None, 0.5])
def test_fits_with_gaps_and_ends(resolution, dtype):
    x = np.round(200 * datasets.simulated((40, 60))).clip(1) / 2
    x[::2, 0], x[::3, 1] = np.nan, 0
    options = {"bounds": (0, 100), "boundary": "inflate", "nan_policy": "omit"}
    work = partial(jb.fit_batch, family="beta", resolution=resolution, **options)
    fits = on_device(work, x.astype(dtype))
    singles = [jb.fit(row, "beta", resolution=resolution, **options) for row in x[:6]]
    assert fits.converged.all()
    assert_allclose(fits.log_likelihood[:6], [fit.log_likelihood for fit in singles], atol=1e-3)


@not_on_cpu
@pytest.mark.parametrize("family", ["beta", "scbeta"])
def test_posteriors_of_counts(family, dtype):
    def work(k, n):
        return jb.posterior_batch(k, family, trials=n)

    found, on_cpu = on_both(work, SUCCESSES[:40], TRIALS[:40])
    assert found.converged.mean() > 0.9 and found.log_evidence.dtype == dtype
    assert_allclose(found.log_evidence, on_cpu.log_evidence, atol=0.03, rtol=0)
    if family == "beta":
        true, *_ = brute_force(family, np.c_[SUCCESSES[0], TRIALS[0]], kind=of_plain_counts)
        assert abs(found.log_evidence[0] - true) < 0.03


@not_on_cpu
def test_the_gradient_of_the_evidence(dtype):
    x = datasets.simulated((8, 30)).astype(dtype)
    gradient = on_device(jax.grad(lambda x: jb.posterior_batch(x, "beta").log_evidence.sum()), x)
    step = 1e-4 * np.eye(30)[x[0].argmax()]
    up, down = (brute_force("beta", x[0] + each)[0] for each in (step, -step))
    assert_allclose(gradient[0, x[0].argmax()], (up - down) / 2e-4, rtol=0.02)


@not_on_cpu
@pytest.mark.parametrize(("family", "has_trials"), [("beta", True), ("scbeta", False)])
def test_a_learned_prior(family, has_trials, dtype):
    def work(x, trials=None):
        post = jb.posterior_batch(x, family, trials=trials, prior="learned")
        return post.log_evidence, post.converged, post.interval(of=lambda law: law.mean)

    data = (SUCCESSES[:100], TRIALS[:100]) if has_trials else (rates(dtype)[:100],)
    (evidence, converged, ends), on_cpu = on_both(work, *data)
    assert converged.mean() > 0.95
    assert_allclose(evidence, on_cpu[0], atol=0.1, rtol=0)
    assert_allclose(ends, on_cpu[2], atol=0.02)


@pytest.mark.parametrize("kind", ["counts", pytest.param("values", marks=not_on_cpu)])
def test_one_design_for_every_row(kind, dtype):
    @jax.jit  # which keeps counts in this type
    def work(y, trials=None):
        fits = jb.regress_batch("~ case + cell", SAMPLES, y, trials=trials)
        return fits, fits.test("cell")

    successes = SUCCESSES.copy()
    successes[0, ::2] = 0
    data = (successes, TRIALS) if kind == "counts" else (rates(dtype),)
    (fits, test), (on_cpu, expected) = on_both(work, *data)
    assert fits.converged.all() and fits.log_likelihood.dtype == dtype
    assert_array_equal(fits.status, on_cpu.status)
    tolerance = 1e-6 if dtype == "float64" else 0.01
    assert_allclose(test.statistic, expected.statistic, atol=tolerance, rtol=tolerance)
    assert_allclose(test.q_value, stats.false_discovery_control(test.p_value), rtol=1e-5)

    mean = special.expit(np.array(list(fits.params.values()), float).T @ DESIGN.T)
    shapes = np.array([mean, 1 - mean]) * fits.concentration[:, None]
    logs = stats.betabinom.logpmf if kind == "counts" else stats.beta.logpdf
    is_interior = fits.status == jb.Status.CONVERGED
    true = logs(*(each.astype(float) for each in data), *shapes).sum(axis=1)
    assert_allclose(fits.log_likelihood[is_interior], true[is_interior], atol=tolerance / 10)


@not_on_cpu
def test_the_gradient_of_a_regression(dtype):
    def slope(y):
        return jb.regress_design(y, DESIGN, family="beta").coefficients[2]

    y, step = rates(float)[0], 1e-5 * np.eye(16)[0]
    up, down = (
        jb.regress("y ~ case + cell", SAMPLES | {"y": y + each}, "beta").params["cell"]
        for each in (step, -step)
    )
    assert_allclose(on_device(jax.grad(slope), y.astype(dtype))[0], (up - down) / 2e-5, rtol=2e-3)
