"""A user's script, for ``mypy --strict``: the entry points and their results give real types.

An ignored error is one that mypy must report, since a needless ignore fails too.
"""

from collections.abc import Callable, Hashable
from typing import Literal, TypeAlias, assert_type

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import polars as pl
from jax import Array
from matplotlib.figure import Figure

import jaxbeta as jb
from jaxbeta.distributions.base import ProportionDistribution

Intervals: TypeAlias = dict[str, tuple[float, float]]
Prior: TypeAlias = Literal["weak", "auto"] | dict[str, dist.Distribution] | None
OneFit: TypeAlias = jb.Fit[float, jb.Status, bool]

x, key = np.array([0.2, 0.7, 0.4]), jax.random.key(0)
frame = pd.DataFrame({"y": x, "x": x})


def what_may_be_passed() -> None:
    for column in (x, [0.2, None], (0.2, 0.3), jax.numpy.asarray(x)):
        jb.fit(column, weights=column)
    jb.fit(frame["y"], jb.SCBeta, weights=pl.Series(x), bounds=[0, 100], boundary="inflate")
    jb.fit(x, "SC-beta", prior="weak", fixed={"gamma": 0.5}, optimizer=optax.adam(0.1))
    jb.fit(x, prior={"delta": dist.Beta(2, 4)}, nan_policy="omit", resolution=0.01)
    jb.fit(x, optimizer=optax.chain(jb.newton(), optax.clip(0.5)))
    jb.compare(x, ["beta", jb.SCBeta], prior=None, resolution="auto")
    jb.posterior(x, prior={"mean": dist.Beta(1, 1), "concentration": dist.LogNormal(3, 3)})
    jb.fit_counts([1, 2], 10)
    jb.fit_many({"north": x, "south": [0.1, 0.2]})
    jb.fit_many(frame.groupby("x")[["y", "w"]], weights="w")
    jb.regress("y ~ x", pl.DataFrame({"y": x}), "beta", "mode", "probit", weights="w", trials=10)
    jb.regress("y ~ x", {"y": x, "x": [1, 2, 3]}, boundary="ordered", offset=x)


def mistakes(fit: jb.Fit, regression: jb.Regression) -> None:
    jb.fit(0.3)  # type: ignore[arg-type]
    jb.fit(x, 3)  # type: ignore[arg-type]
    jb.fit(x, boundary="ordered")  # type: ignore[arg-type]
    jb.fit(x, nan_policy="drop")  # type: ignore[arg-type]
    jb.fit(x, prior="strong")  # type: ignore[arg-type]
    jb.fit(x, weights="w")  # type: ignore[arg-type]
    jb.regress("y ~ x", x)  # type: ignore[arg-type]
    jb.regress("y ~ x", frame, link="log")  # type: ignore[arg-type]
    jb.regress("y ~ x", frame, target="median")  # type: ignore[arg-type]
    fit.confint(method="exact")  # type: ignore[arg-type]
    fit.parameters  # type: ignore[attr-defined]  # noqa: B018
    regression.predict(frame, "median")  # type: ignore[call-overload]
    regression.residuals("deviance")  # type: ignore[arg-type]


def one_fit() -> jb.Fit:
    assert_type(jb.fit_intervals(x, x), OneFit)
    fit = assert_type(jb.fit(x), OneFit)
    assert_type((fit.params, fit.stderr), tuple[dict[str, float], dict[str, float]])
    assert_type(fit.cov, Array | np.ndarray)
    assert_type((fit.log_likelihood, fit.aic, fit.bic, fit.n), tuple[float, float, float, float])
    assert_type((fit.n_parameters, fit.n_omitted), tuple[int, int])
    assert_type((fit.status, fit.status.message, fit.converged), tuple[jb.Status, str, bool])
    assert_type((fit.newton_took_over, fit.prior), tuple[bool, Prior])
    assert_type((fit.family, fit.fixed, fit.summary()), tuple[str, tuple[str, ...], str])
    assert_type(fit.distribution, ProportionDistribution)
    assert_type(fit.confint(0.9, method="bootstrap"), Intervals)
    assert_type(fit.score(x, weights=x), float)
    assert_type(fit.init_strategy(alpha="a"), Callable[..., object])
    assert_type(fit.to_pandas(), pd.DataFrame)
    assert_type(fit.plot(plt.subplots(1, 2)[1]), Figure)
    return fit


def counts() -> jb.Fit:
    fit = jb.fit_counts([1, 2], [5, 6])
    assert_type((fit.shrunken, fit.shrunken_quantile(0.9)), tuple[np.ndarray, np.ndarray])
    assert_type(fit.score([1], trials=5), float)
    assert_type(fit.params, dict[str, float])
    return fit


def batch() -> jb.Fit:
    fits = jb.fit_batch(x, weights=x, fixed={"gamma": x})
    assert_type((fits.params["alpha"], fits.aic, fits.status), tuple[Array, Array, Array])
    assert_type(fits.confint(), dict[str, tuple[Array, Array]])
    assert_type(fits[fits.converged], jb.Fit)
    assert_type([row.log_likelihood for row in fits], list[float | Array])
    return fits


def batch_of_counts() -> None:
    fits = jb.fit_batch(pd.DataFrame([[3, 9]]), "beta", trials=20, nan_policy="omit")
    assert_type(fits.score([[4, 7]], trials=[20, 30]), Array)
    assert_type([fits.shrunken, fits[0].shrunken], list[Array | np.ndarray])
    assert_type(fits.to_pandas(0.9), pd.DataFrame)
    _ = jb.fit_batch(x, bounds=(0, 100), boundary="inflate", resolution="auto").shrunken  # type: ignore[attr-defined]
    jb.fit_many(frame.groupby("x")[["y", "w"]], trials="w")


def table() -> None:
    fits = assert_type(jb.fit_many([x, x]), jb.FitTable)
    assert_type(fits[0], OneFit)
    assert_type((fits.params["alpha"], fits.stderr["alpha"]), tuple[np.ndarray, np.ndarray])
    assert_type([fits.log_likelihood, fits.aic, fits.bic, fits.n], list[np.ndarray])
    assert_type([fits.n_omitted, fits.status, fits.converged], list[np.ndarray])
    assert_type(fits.errors, dict[Hashable, str])
    assert_type(fits.to_pandas(), pd.DataFrame)


def comparison() -> None:
    fits = assert_type(jb.compare(x), jb.Comparison)
    assert_type((fits.fits["beta"], fits.best), tuple[OneFit, OneFit])
    for test in (fits.tests["scbeta", "beta"], fits.tests_by_bootstrap()["scbeta", "beta"]):
        assert_type((test.statistic, test.df, test.p_value), tuple[float, int, float])
    held_out = fits.cross_validate()["beta"]
    assert_type((held_out.score, held_out.difference_stderr), tuple[float, float])
    assert_type((fits.summary(), fits.plot()), tuple[str, Figure])


def posterior() -> tuple[jb.Posterior, jb.Posterior]:
    one, many = jb.posterior(x, prior="weak"), jb.posterior_batch(x)
    assert_type((one.params, one.interval()), tuple[dict[str, float], Intervals])
    assert_type((one.log_evidence, one.error, one.n), tuple[float, float, float])
    assert_type((one.status, one.converged, one.n_omitted), tuple[jb.Status, bool, int])
    assert_type((one.family, one.summary(), one.plot()), tuple[str, str, Figure])
    assert_type(one.sample(key, 10), dict[str, Array])
    assert_type(one.distribution.icdf(0.5), Array)
    assert_type((many.log_evidence, many.converged), tuple[Array, Array])
    assert_type(many.interval(), dict[str, tuple[Array, Array]])
    assert_type(many[0], jb.Posterior)
    assert_type(jb.posterior(x, resolution=0.01).simplified().log_prob(0.5), Array)
    of_counts = jb.posterior_counts([3, 9], 20, "beta", weights=[1, 2])
    assert_type(
        (of_counts.shrunken, of_counts.shrunken_quantile(0.5)), tuple[np.ndarray, np.ndarray]
    )
    assert_type(
        (one.interval(of=lambda law: law.mean), one.score(x)), tuple[tuple[float, float], float]
    )
    assert_type(many.interval(0.9, of=lambda law: law.icdf(0.99)), tuple[Array, Array])
    rows = jb.posterior_batch(np.array([[3, 9]]), "beta", trials=20, nan_policy="omit")
    assert_type(rows.score(np.array([4]), trials=20), Array)
    print(rows.shrunken, rows[0].shrunken_quantile(0.5), rows.to_pandas().index)
    learned = jb.posterior_batch(np.array([x, x, x]), prior="learned").prior
    assert isinstance(learned, jb.LearnedPrior)
    assert_type((learned.n_rows, learned.default_share), tuple[Array, Array])
    assert_type((learned.family, learned.summary()), tuple[str, str])
    print(jb.posterior_batch(x, prior=learned), jb.posterior(x, prior=learned))
    rate = jb.Updated(of_counts.distribution, 3, 10)
    assert_type((rate.icdf(0.5), rate.mean, rate.moment(2)), tuple[Array, Array, Array])
    assert_type(jb.probability_greater(rate, rate.reflect(), margin=0.1), Array)
    return one, many


def regression() -> None:
    fit = assert_type(jb.regress("y ~ x", frame), jb.Regression)
    for by_name in (fit.params, fit.stderr, fit.z_values, fit.p_values):
        assert_type(by_name, dict[str, float])
    assert_type((fit.log_likelihood, fit.aic, fit.bic), tuple[float, float, float])
    assert_type((fit.pseudo_r2, fit.n, fit.score(frame)), tuple[float, float, float])
    assert_type((fit.n_parameters, fit.n_omitted), tuple[int, int])
    assert_type((fit.status, fit.converged, fit.fixed), tuple[jb.Status, bool, tuple[str, ...]])
    assert_type((fit.formula, fit.family, fit.summary()), tuple[str, str, str])
    assert_type((fit.cov, fit.kept), tuple[np.ndarray, np.ndarray])
    assert_type((fit.leverage, fit.cooks_distance), tuple[np.ndarray, np.ndarray])
    assert_type((fit.residuals(), fit.residuals("pearson")), tuple[np.ndarray, np.ndarray])
    assert_type(fit.sandwich(["school", "year"]), jb.Regression)
    assert_type(fit.confint(), Intervals)
    assert_type(fit.predict(), np.ndarray)
    assert_type(fit.predict(frame, "quantile", q=[0.1, 0.9]), np.ndarray)
    assert_type(fit.predict(frame, "distribution"), ProportionDistribution)
    assert_type(fit.predict(kind="distribution"), ProportionDistribution)
    assert_type(fit.predict_interval(frame), tuple[np.ndarray, np.ndarray])
    for test in (fit.wald_test("x"), fit.lr_test(fit, "bootstrap")):
        assert_type((test.statistic, test.df, test.p_value), tuple[float, int, float])
    assert_type((fit.marginal_effects(), fit.to_pandas()), tuple[pd.DataFrame, pd.DataFrame])
    assert_type((fit.plot(), fit.plot_effect("x", by="g")), tuple[Figure, Figure])
    assert_type(fit.group_effects(0.9), pd.DataFrame)


def design() -> None:
    fit = assert_type(jb.regress_design(x, x[:, None], link="cloglog"), jb.DesignFit)
    assert_type((fit.coefficients, fit.concentration_coefficients), tuple[Array, Array])
    assert_type((fit.gamma, fit.delta, fit.cov, fit.prior_code), tuple[Array, Array, Array, Array])
    assert_type((fit.log_likelihood, fit.status, fit.converged), tuple[Array, Array, Array])
    assert_type(fit.prior, Literal["weak", "given", "auto"] | None)
    assert_type(fit.prior_code, Array)


def batch_of_regressions() -> None:
    samples, y = pd.DataFrame({"x": x}), np.ones((3, len(x)))
    fits = assert_type(jb.regress_batch("~ x", samples, y, trials=5), jb.BatchRegression)
    jb.regress_batch("~ x", samples, pd.DataFrame(y), trials="n", weights=y, prior=fits.prior)
    assert_type((fits.params["x"], fits.stderr["x"], fits.status), tuple[Array, Array, Array])
    assert_type((fits.concentration, fits.mean, fits.n_omitted), tuple[Array, Array, Array])
    assert_type((fits.confint(0.9)["x"], fits[:2]), tuple[tuple[Array, Array], jb.BatchRegression])
    assert_type((fits.formula, fits.family, fits.summary()), tuple[str, str, str])
    jb.regress_batch(fits.formula, samples, [[0.2, 0.3]], link=fits.link)
    assert_type((fits.to_pandas(), fits.plot()), tuple[pd.DataFrame, Figure])
    test = assert_type(fits.test("x", ["Intercept"]), jb.BatchTest)
    assert_type((test.statistic, test.df, test.p_value), tuple[Array, Array, Array])
    assert_type((test.status, test[:2]), tuple[Array, jb.BatchTest])
    assert_type((test.q_value, test.to_pandas()), tuple[Array, pd.DataFrame])
    assert_type(test.coefficients, tuple[str, ...])


def stored() -> None:
    assert_type(jb.restore({}), object)
