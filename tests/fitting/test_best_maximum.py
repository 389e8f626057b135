import csv
import json
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxbeta as jb
from jaxbeta.numerics.quantiles import Ranked
from references import datasets, in_numpy

NESTED = [("qbeta", "beta"), ("sqbeta", "beta"), ("cbeta", "qbeta"), ("scbeta", "sqbeta")]


def log_likelihood(fit, x):
    return in_numpy.logpdf(fit.family, x, *fit.params.values()).sum()


def quietly(function, *arguments, **options):
    """By plain maximum likelihood."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The C-beta fit did not converge .SPIKE")
        return function(*arguments, prior=None, **options)


@pytest.fixture(scope="module")
def columns(data_folder):
    with open(data_folder / "real_proportions.jsonl") as file:
        return [json.loads(line) for line in file]


@pytest.mark.parametrize("x64", [True, False])
def test_the_papers_body_fat_rows(bodyfat, x64):
    with jax.enable_x64(x64):
        comparison = jb.compare(bodyfat)
    # The log-likelihoods are as published. The parameters were recomputed to four decimals.
    table = {
        "beta": (288.26, 4.3699, 18.6700),
        "qbeta": (288.70, 4.2714, 25.5045, 0.6943),
        "sqbeta": (288.68, 4.2773, 25.1850, 0.6985),
        "cbeta": (293.59, *datasets.PAPER_FITS["cbeta"]["bodyfat"]),
        "scbeta": (293.88, *datasets.PAPER_FITS["scbeta"]["bodyfat"]),
    }
    for name, (log_likelihood, *parameters) in table.items():
        for fit in (comparison.fits[name], jb.fit(bodyfat, name)):
            assert round(fit.log_likelihood, 2) == log_likelihood
            assert_allclose(list(fit.params.values()), parameters, rtol=2e-3)
    assert round(comparison.tests["cbeta", "beta"].statistic, 2) == 10.66
    assert round(comparison.tests["cbeta", "beta"].p_value, 4) == 0.0048
    assert ("cbeta", "sqbeta") not in comparison.tests
    assert comparison.best is comparison.fits["scbeta"]
    assert "C-beta against Beta      10.66" in str(comparison)


@pytest.mark.parametrize("x64", [True, False])
def test_all_ten_recomputed_rows(data_folder, bodyfat, hba1c, x64):
    with open(data_folder / "paper_table.csv") as file, jax.enable_x64(x64):
        for row in csv.DictReader(file):
            fit = jb.fit({"bodyfat": bodyfat, "hba1c": hba1c}[row["dataset"]], row["family"])
            assert abs(fit.log_likelihood - float(row["log_likelihood"])) < 0.002
            assert_allclose(
                list(fit.params.values()), [float(row[name]) for name in fit.params], rtol=2e-3
            )
        assert round(jb.compare(hba1c).tests["cbeta", "beta"].statistic, 1) == 33.3


@pytest.mark.slow
def test_real_columns_reach_the_stored_maxima(columns):
    for column in columns:
        for name, fit in quietly(jb.compare, column["x"]).fits.items():
            assert fit.log_likelihood > column["best"][name]["log_likelihood"] - (
                0.5 if "c" in name else 1e-5
            )
            assert abs(fit.log_likelihood - log_likelihood(fit, np.array(column["x"]))) < 1e-3
            assert fit.converged or fit.status == jb.Status.SPIKE
    shortfalls = [
        c["best"][name]["log_likelihood"] - quietly(jb.fit, c["x"], name).log_likelihood
        for c in columns
        for name in ("cbeta", "scbeta")
    ]
    assert np.mean(np.array(shortfalls) < 0.05) >= 0.95


def awkward_samples():
    generator = np.random.default_rng(5)
    yield from (datasets.simulated(n, seed=n) for n in (8, 30, 300))
    yield from (
        generator.beta(a, b, 200) for a, b in [(0.5, 0.6), (0.5, 400), (3000, 5000), (1, 1)]
    )
    yield np.round(generator.beta(5, 5, 400), 1).clip(0.05, 0.95)
    yield np.r_[generator.beta(30, 90, 100), generator.beta(90, 30, 60)]


@pytest.mark.parametrize("x", list(awkward_samples()))
def test_nesting_mirroring_and_repeatability(x):
    fits, mirrored = (quietly(jb.compare, values).fits for values in (x, 1 - x))
    for larger, smaller in NESTED:
        assert fits[larger].log_likelihood >= fits[smaller].log_likelihood - 1e-7
    for name, fit in fits.items():
        assert fit.status == mirrored[name].status <= jb.Status.SPIKE
        assert abs(fit.log_likelihood - mirrored[name].log_likelihood) < (
            1e-5 if fit.converged else 0.05
        )
        if fit.converged:
            assert_allclose(fit.params["alpha"], mirrored[name].params["beta"], rtol=1e-3)
    assert quietly(jb.compare, x[::-1], "scbeta").best.params == fits["scbeta"].params


def test_the_scale_of_the_weights_does_not_move_the_estimate(bodyfat):
    plain, light = jb.fit(bodyfat), jb.fit(bodyfat, weights=np.full(251, 1e-9))
    assert_allclose(list(light.params.values()), list(plain.params.values()), rtol=1e-7)
    assert_allclose(1e9 * light.log_likelihood, plain.log_likelihood)
    assert_allclose(1e-9 * light.cov, plain.cov, rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1e-40])
def test_minute_values_are_fitted_as_their_gamma_limit(bodyfat, scale):
    shape, _, spread = stats.gamma.fit(bodyfat, floc=0)
    fit = jb.fit(scale * bodyfat, "beta")
    assert fit.converged
    assert_allclose(list(fit.params.values()), [shape, 1 / (spread * scale)], rtol=1e-8)


@pytest.mark.parametrize(("spread", "seed"), [(1e-6, 0), (1e-7, 2), (1e-10, 0)])
def test_tight_data_are_fitted_as_their_normal_limit(spread, seed):
    x = 0.3 + spread * np.random.default_rng(seed).normal(size=104)
    with warnings.catch_warnings(action="ignore"):
        fits = jb.compare(x, prior=None).fits
    true = stats.norm.logpdf(x, x.mean(), x.std()).sum()
    assert abs(fits["beta"].log_likelihood - true) < 1e-3
    assert fits["beta"].converged == (spread >= 1e-7)
    assert min(fit.log_likelihood for fit in fits.values()) > true - 1e-3


def test_values_too_minute_for_the_beta_are_not_passed_off_as_fitted(bodyfat):
    with pytest.warns(UserWarning, match="MAX_STEPS"):
        assert not jb.fit(1e-200 * bodyfat).converged


def test_beta_fit_matches_scipy(bodyfat):
    assert_allclose(
        list(jb.fit(bodyfat, "beta").params.values()),
        stats.beta.fit(bodyfat, floc=0, fscale=1)[:2],
        rtol=1e-8,
    )


@pytest.mark.parametrize("name", ["qbeta", "cbeta", "scbeta"])
def test_covariance_is_the_inverse_information(bodyfat, name):
    fit = jb.fit(bodyfat, name)
    at = np.array(list(fit.params.values()))
    hessian = in_numpy.hessian(lambda v: in_numpy.logpdf(name, bodyfat, *v).sum(), at)
    assert_allclose(fit.cov, np.linalg.inv(-hessian), rtol=5e-3)
    assert_allclose(
        [fit.aic, fit.bic], np.array([2, np.log(251)]) * len(at) - 2 * log_likelihood(fit, bodyfat)
    )


def test_a_maximum_on_an_edge_is_reached_exactly():
    x = datasets.simulated(60, seed=2, parameters=(3, 6, 0.0, 0.7))
    fit = jb.fit(x, "scbeta", prior=None)
    assert (fit.status, fit.converged, fit.params["gamma"]) == (jb.Status.BOUNDARY, True, 0)
    assert np.isnan(list(fit.stderr.values())).all()
    assert "gamma has no standard error: it is on the boundary" in fit.summary()


def test_a_spike_is_reported_and_kept_within_the_limit():
    x = datasets.simulated(100, seed=4, parameters=(3, 6, 0.0, 0.2))
    with pytest.warns(UserWarning, match="SPIKE"):
        fit = jb.fit(x, "cbeta", prior=None)
    shape = fit.params["gamma"], fit.params["delta"]
    assert not fit.converged and np.isnan(fit.cov).all()
    assert 0.01 <= in_numpy.slope(in_numpy.inverse(x, *shape), *shape).min() < 0.0101
    assert quietly(jb.compare, x).best.family != "cbeta"


@pytest.mark.parametrize(
    "fixed",
    [
        {"delta": 0.9},
        {"gamma": 0.2},
        {"alpha": 5.0},
        {"alpha": 2.0, "beta": 30.0},
        {"gamma": 0.4, "delta": 0.6},
    ],
)
def test_fixed_parameters(bodyfat, fixed):
    fit = jb.fit(bodyfat, "scbeta", fixed=fixed)
    free = [name for name in fit.params if name not in fixed]
    assert fit.converged and fit.params | fixed == fit.params and fit.n_parameters == len(free)

    def objective(values):
        return in_numpy.logpdf(
            "scbeta", bodyfat, **fixed, **dict(zip(free, values, strict=True))
        ).sum()

    bounds = [(0, 1) if name in ("gamma", "delta") else (0.1, None) for name in free]
    assert_allclose(
        in_numpy.polished(objective, [fit.params[name] for name in free], bounds),
        fit.log_likelihood,
        atol=1e-6,
    )


@pytest.mark.parametrize("length", [5, 1024])
def test_traced_values_are_ranked_as_numpy_ranks_them(length):
    generator = np.random.default_rng(length)
    values = generator.normal(size=length) * 10.0 ** generator.integers(-30, 30, length)
    values[:2], weights = (0, -1), generator.uniform(1, 2, length)
    ranked, order = jax.jit(Ranked.of, static_argnums=2)(values, weights, True), np.argsort(values)
    assert_allclose(ranked.values, values[order], rtol=3e-13)
    assert_allclose(ranked.shares, weights[order] / weights.sum())


@pytest.mark.parametrize("fixed", [1e-3, 0.5, 300.0, 1e7])
@pytest.mark.parametrize("name", ["alpha", "beta"])
def test_one_shape_is_found_however_far_off_the_other_is_fixed(bodyfat, name, fixed):
    logs = np.log(1 - bodyfat if name == "alpha" else bodyfat).mean()

    def score(shape):
        return logs - special.digamma(shape) + special.digamma(shape + fixed)

    fit = jb.fit(bodyfat, "beta", fixed={name: fixed})
    found = fit.params["beta" if name == "alpha" else "alpha"]
    assert fit.converged and found == pytest.approx(optimize.brentq(score, 1e-6, 1e10), rel=1e-6)
