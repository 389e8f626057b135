"""A user's script, for ``mypy --strict``: the distributions and plain functions give real types.

An ignored error is one that mypy must report, since a needless ignore fails too.
"""

from typing import TypeAlias, assert_type

import jax
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

import jaxbeta as jb
from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.distributions.predictive import Mixture

Parameter: TypeAlias = Array | np.ndarray | float
# mypy checks a call on a union against each class in it.
Family: TypeAlias = jb.Beta | jb.QBeta | jb.SQBeta | jb.CBeta | jb.SCBeta
OnUnitInterval: TypeAlias = Family | jb.CubicUniform | jb.Quadratic
Summarised: TypeAlias = OnUnitInterval | jb.Rescaled | jb.ZeroOneInflated

x, key = np.array([0.2, 0.7]), jax.random.key(0)


def constructors() -> None:
    beta = assert_type(jb.Beta(2, 3.0), jb.Beta)
    assert_type(jb.Beta(concentration1=x, concentration0=3.0, validate_args=False), jb.Beta)
    assert_type(jb.QBeta(2.0, 3.0, x), jb.QBeta)
    assert_type(jb.SQBeta(2.0, 3.0, gamma=0.4), jb.SQBeta)
    assert_type(jb.CBeta(2.0, 3.0, 0.4, 0.6), jb.CBeta)
    assert_type(jb.SCBeta(2.0, 3.0, 0.4, 0.6, validate_args=True), jb.SCBeta)
    assert_type(jb.CubicUniform(0.4, 0.6), jb.CubicUniform)
    assert_type(jb.Quadratic(0.4, 0.6), jb.Quadratic)
    assert_type(jb.Rescaled(beta, 0, 100), jb.Rescaled)
    assert_type(jb.ZeroOneInflated(beta, 0.1, 0.2), jb.ZeroOneInflated)
    assert_type(jb.Truncated(beta, high=0.5), jb.Truncated)
    assert_type(jb.CompoundBinomial(beta, 10), jb.CompoundBinomial)

    assert_type(jb.Beta.from_mean(x, 10.0), jb.Beta)
    assert_type(jb.SCBeta.from_mean(0.3, 10.0, 0.4, delta=0.6, validate_args=False), jb.SCBeta)
    assert_type(jb.QBeta.from_mode(0.3, 10.0, gamma=0.4), jb.QBeta)
    assert_type(jb.CBeta.from_unconstrained(np.zeros(4)), jb.CBeta)
    assert_type(jb.SQBeta.from_quantiles([0.1, 0.9], x), jb.SQBeta)


def mistakes(beta: jb.Beta) -> None:
    jb.Beta("2", 3.0)  # type: ignore[call-overload]
    jb.QBeta(2.0, 3.0)  # type: ignore[call-arg]
    jb.QBeta.from_mean(0.3, 10.0, gama=0.4)  # type: ignore[call-arg]
    beta.log_prob("0.5")  # type: ignore[arg-type]
    jb.special.betainc(2.0, 3.0)  # type: ignore[call-arg]


def parameters(
    family: Family,
    beta: jb.Beta,
    quadratic: jb.QBeta | jb.SQBeta,
    cubic: jb.CBeta | jb.SCBeta | jb.CubicUniform | jb.Quadratic | jb.CubicTransform,
    bounded: jb.Rescaled | jb.Truncated,
    inflated: jb.ZeroOneInflated,
) -> None:
    assert_type(family.alpha, Parameter)
    assert_type(family.beta, Parameter)
    assert_type(beta.concentration1, Parameter)
    assert_type(beta.concentration0, Parameter)
    assert_type(quadratic.gamma, Parameter)
    assert_type(cubic.gamma, Parameter)
    assert_type(cubic.delta, Parameter)
    assert_type(bounded.low, Parameter)
    assert_type(bounded.high, Parameter)
    assert_type(inflated.zero, Parameter)
    assert_type(inflated.one, Parameter)


def shared_by_all(d: Summarised | jb.Truncated | jb.CompoundBinomial) -> None:
    assert_type(d.log_prob(x), Array)
    assert_type(d.cdf(x), Array)
    assert_type(d.sf(x), Array)
    assert_type(d.log_cdf(x), Array)
    assert_type(d.log_sf(x), Array)
    assert_type(d.icdf(0.5), Array)
    assert_type(d.isf(0.5), Array)
    assert_type(d.sample(key, (3,)), Array)
    assert_type(d.mean, Array)
    assert_type(d.variance, Array)
    assert_type(d.batch_shape, tuple[int, ...])


def summaries(d: Summarised) -> None:
    assert_type(d.skewness, Array)
    assert_type(d.kurtosis, Array)
    assert_type(d.mode, Array)
    assert_type(d.moment(-1), Array)
    assert_type(d.entropy(), Array)
    assert_type(d.reflect(), Summarised)


def continuous(
    d: OnUnitInterval | jb.Rescaled, truncated: jb.Truncated, quadratic: jb.Quadratic
) -> None:
    assert_type(d.mean_odds_against, Array)
    assert_type(d.rsample(key, (3,)), Array)
    assert_type(truncated.rsample(key), Array)
    assert_type(quadratic.mgf(1.0), Array)


def counts(d: jb.CompoundBinomial) -> None:
    assert_type(d.total_count, Parameter)
    assert_type(d.prior.mean, Array)
    assert_type(d.enumerate_support(), Array)
    assert_type(d.posterior_mean(3), Array)
    assert_type(d.posterior_quantile(3, x), Array)


def as_fitted(
    d: Family | jb.Rescaled | jb.ZeroOneInflated | Mixture,
) -> ProportionDistribution:
    return d


def fitted(d: ProportionDistribution) -> Distribution:
    assert_type(d.log_prob(x), Array)
    assert_type(d.cdf(x), Array)
    assert_type(d.sf(x), Array)
    assert_type(d.log_cdf(x), Array)
    assert_type(d.log_sf(x), Array)
    assert_type(d.icdf(0.5), Array)
    assert_type(d.isf(0.5), Array)
    assert_type(d.sample(key, (3,)), Array)
    assert_type(d.mean, Array)
    assert_type(d.variance, Array)
    assert_type(d.skewness, Array)
    assert_type(d.kurtosis, Array)
    assert_type(d.mode, Array)
    assert_type(d.moment(-1), Array)
    assert_type(d.entropy(), Array)
    assert_type(d.rsample(key), Array)
    assert_type(d.mean_odds_against, Array)
    assert_type(d.reflect(), ProportionDistribution)
    return d


def transform() -> None:
    bend = assert_type(jb.CubicTransform(0.4, 0.6), jb.CubicTransform)
    y = assert_type(bend(x), Array)
    assert_type(bend.log_abs_det_jacobian(x, y), Array)


def plain_functions() -> None:
    assert_type(jb.cubic.forward(x, 0.4, 0.6), Array)
    assert_type(jb.cubic.slope(x, 0.4, 0.6), Array)
    assert_type(jb.cubic.inverse(x, 0.4, 0.6), Array)
    assert_type(jb.densities.beta_logpdf(x, 2, 3), Array)
    assert_type(jb.densities.qbeta_logpdf(x, 2, 3, 0.4), Array)
    assert_type(jb.densities.sqbeta_logpdf(x, 2, 3, 0.4), Array)
    assert_type(jb.densities.cbeta_logpdf(x, 2, 3, 0.4, 0.6), Array)
    assert_type(jb.densities.scbeta_logpdf(x, 2, 3, 0.4, 0.6), Array)
    assert_type(jb.special.betaln(2, 3), Array)
    assert_type(jb.special.betainc(2, 3, x), Array)
    assert_type(jb.special.betaincc(2, 3, x), Array)
    assert_type(jb.special.log_betainc(2, 3, x), Array)
    assert_type(jb.special.betaincinv(2, 3, x), Array)
    assert_type(jb.special.betainccinv(2, 3, x), Array)
