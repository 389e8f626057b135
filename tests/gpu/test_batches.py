"""The batch functions on the device, against the CPU and against NumPy and SciPy."""

from functools import partial

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxbeta as jb
from references import datasets, in_numpy
from references.posteriors import brute_force
from tests.gpu.devices import ON_CPU, not_on_cpu, on_both, on_device

ROWS = 20 if ON_CPU else 600
FITS = [("scbeta", None)] if ON_CPU else [("scbeta", None), ("scbeta", "weak"), ("cbeta", None)]


@pytest.mark.parametrize(("family", "prior"), FITS)
def test_fits(family, prior, dtype):
    x = datasets.simulated((ROWS, 250))
    x[::3] = x[::3].round(2).clip(0.01)  # ties
    x[0, 0] = np.nan
    x = x.astype(dtype)
    fits, on_cpu = on_both(partial(jb.fit_batch, family=family, prior=prior), x)
    assert fits.log_likelihood.dtype == dtype and fits.status[0] == jb.Status.INVALID_DATA
    # Rounding can choose between two maxima, and more often in float32.
    least = 0.995 if dtype == "float64" else 0.98
    assert np.mean(fits.status == on_cpu.status) >= least
    assert np.mean(np.abs(fits.log_likelihood - on_cpu.log_likelihood)[1:] < 0.01) >= least

    is_interior = fits.status == jb.Status.CONVERGED
    estimates = np.array(list(fits.params.values()), float).T[is_interior]
    rows, found = x[is_interior].astype(float), fits.log_likelihood[is_interior]
    true = in_numpy.logpdf(family, rows, *estimates.T[..., None]).sum(axis=1)
    assert len(rows) > ROWS / 2
    assert_allclose(found, true, atol=1e-7 if dtype == "float64" else 5e-3, rtol=0)
    for row, estimate, height in list(zip(rows, estimates, true, strict=True))[: 3 * (not prior)]:
        bounds = [(0.1, None)] * 2 + [(0, 1)] * 2
        objective = lambda theta, row=row: in_numpy.logpdf(family, row, *theta).sum()  # noqa: E731
        assert in_numpy.polished(objective, estimate, bounds) < height + 1e-3


def test_beta_fits_and_their_gradients(dtype):
    def total(x):
        fits = jb.fit_batch(x, "beta")
        return fits.params["alpha"].sum(), fits

    x = datasets.simulated((ROWS, 250)).astype(dtype)
    gradient, fits = on_device(jax.jit(jax.grad(total, has_aux=True)), x)

    def by_scipy(row):
        return np.array(stats.beta.fit(row, floc=0, fscale=1)[:2])

    rows, step = x[:10].astype(float), 1e-4 * np.eye(250)[0] * x[:10, :1]
    found = np.array(list(fits[:10].params.values())).T
    assert_allclose(found, list(map(by_scipy, rows)), rtol=1e-7 if dtype == "float64" else 1e-4)
    changes = [
        by_scipy(up)[0] - by_scipy(down)[0]
        for up, down in zip(rows + step, rows - step, strict=True)
    ]
    assert_allclose(gradient[:10, 0], changes / (2 * step[:, 0]), rtol=2e-3, atol=1e-4)


@not_on_cpu
def test_a_batch_larger_than_the_budget_has_the_rows_of_a_small_one():
    x = datasets.simulated((1000, 250)).astype("float32")
    fits = on_device(partial(jb.fit_batch, family="sqbeta"), np.tile(x, (300, 1)))
    heights = fits.log_likelihood.reshape(300, -1)
    assert fits.converged.all()
    assert_array_equal(heights, np.tile(heights[0], (300, 1)))
    singles = [jb.fit(row, "sqbeta").log_likelihood for row in x[:20]]
    assert_allclose(heights[0, :20], singles, atol=5e-3, rtol=0)


@not_on_cpu
@pytest.mark.parametrize(
    "optimizer",
    [optax.adam(0.02), optax.chain(jb.newton(), optax.clip(0.5))],
    ids=["adam", "chain"],
)
def test_other_optimizers(optimizer, dtype):
    x = datasets.simulated((24, 250)).astype(dtype)
    fits = on_device(partial(jb.fit_batch, prior="weak", optimizer=optimizer), x)
    assert fits.converged.all()
    singles = [jb.fit(row, prior="weak").params["delta"] for row in x]
    assert_allclose(fits.params["delta"], singles, atol=0.02)


@pytest.mark.parametrize("family", ["beta"] if ON_CPU else ["beta", "scbeta"])
def test_posteriors(family, dtype):
    x = datasets.simulated((ROWS // 10, 250)).astype(dtype)
    found, on_cpu = on_both(partial(jb.posterior_batch, family=family), x)
    assert found.converged.all() and found.log_evidence.dtype == dtype
    assert_allclose(found.log_evidence, on_cpu.log_evidence, atol=0.01, rtol=0)
    log_evidence, means, _ = brute_force(family, x[0].astype(float), at=np.array([0.2]))
    assert abs(found.log_evidence[0] - log_evidence) < 0.03
    assert_allclose(list(found[0].params.values()), means[: len(found.params)], rtol=0.03)


@pytest.mark.parametrize("family", ["beta"] if ON_CPU else ["beta", "scbeta"])
def test_regressions(family, dtype):
    generator, rows = np.random.default_rng(0), 50 * ROWS
    design = np.c_[np.ones(rows), generator.normal(size=(rows, 3))].astype(dtype)
    mean = special.expit(design @ [-1, 0.3, 0, -0.2])
    y = in_numpy.forward(generator.beta(20 * mean, 20 * (1 - mean)), 0.4, 0.55).astype(dtype)
    fit, on_cpu = on_both(partial(jb.regress_design, family=family), y, design)
    assert fit.converged and on_cpu.converged
    errors = np.sqrt(np.diag(on_cpu.cov))[:4]
    share = 1e-4 if dtype == "float64" else 0.2
    assert_allclose((fit.coefficients - on_cpu.coefficients) / errors, 0, atol=share)
    assert_allclose(np.sqrt(np.diag(fit.cov))[:4], errors, rtol=0.02)

    mean, map_ = special.expit(design @ fit.coefficients.astype(float)), (fit.gamma, fit.delta)
    total, map_ = np.exp(float(fit.concentration_coefficients[0])), np.array(map_, float)
    shapes = in_numpy.shapes_with_mean(family, mean, total, *map_)
    true = in_numpy.logpdf(family, y.astype(float), *shapes, *map_).sum()
    assert_allclose(fit.log_likelihood, true, rtol=1e-9 if dtype == "float64" else 2e-5)


@not_on_cpu
def test_a_single_fit_that_is_moved_to_the_device():
    x = datasets.simulated(200)
    with jax.default_device(jax.devices()[0]):
        moved = jb.fit(x)
    assert_allclose(list(moved.params.values()), list(jb.fit(x).params.values()), rtol=1e-6)
