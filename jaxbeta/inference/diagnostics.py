"""What each row of a regression contributes: its residual, its leverage and its influence."""

from typing import Any

import numpy as np
from scipy import special

from jaxbeta.execution.eager import sharing_code
from jaxbeta.inputs.reading import with_masses
from jaxbeta.likelihoods.derivatives import Derivatives
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.placement import in_placement
from jaxbeta.likelihoods.row_kernel import row_derivatives
from jaxbeta.numerics.host import host_scope
from jaxbeta.search.layout import MAP


@host_scope()
def quantile_residuals(fit: Any, seed: int) -> np.ndarray:
    rows, laws = fit._rows, fit._outlook().laws
    below, above = laws.log_tails(rows.observed)
    if laws.masses:
        at_zero, at_one, inside = rows.observed.outcome()
        zero, one, between = np.log([*laws.masses, 1 - sum(laws.masses)])
        below = np.select(
            [inside, at_one],
            [np.logaddexp(zero, between + below), np.log1p(-laws.masses[1])],
            -np.inf,
        )
        above = np.select(
            [inside, at_zero],
            [np.logaddexp(one, between + above), np.log1p(-laws.masses[0])],
            -np.inf,
        )
    # Whatever probability the outcome has itself is shared at random between the two sides.
    own = np.where(rows.observed.is_density(), -np.inf, log_terms(fit, rows))
    share = 1 - np.random.default_rng(seed).random(len(below))
    share = np.where(laws.masses is not None and rows.observed.outcome().one, 1 - share, share)
    below = np.logaddexp(below, own + np.log(share))
    above = np.logaddexp(above, own + np.log1p(-share))
    return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))


@host_scope()
def log_terms(fit: Any, rows: Any) -> np.ndarray:
    """Each row's log-likelihood on the unit scale, with any point masses."""
    terms = sharing_code(rows).unwhitened().terms(rows.rows, fit._vector, 0.0, 0).log_likelihood
    return with_masses(terms, rows.observed, *fit._outlook().masses) if fit._scale.masses else terms


def responses(fit: Any) -> np.ndarray:
    """On the data's scale: a count's rate, and an interval's median under the fit."""
    observed = fit._rows.observed
    lower, upper = observed.shown()
    if np.any(lower < upper):
        laws = fit._outlook().laws.on_scale((0, 1), None)
        below, above = np.exp(laws.log_tails(observed))
        lower = laws.evaluate("icdf", (1 + below - above) / 2).clip(lower, upper)
    return fit._scale.outward(lower)


def variances(fit: Any) -> np.ndarray:
    """Of ``responses``, but for the loss from grouping."""
    variance, observed = fit.predict(kind="variance"), fit._rows.observed
    if not observed.has_noise:
        return variance
    mean, trials = fit.predict(), observed.trials()
    with np.errstate(divide="ignore"):
        return variance + (mean * (1 - mean) - variance) / trials


@host_scope()
def leverage(fit: Any) -> np.ndarray:
    """The hat matrix's diagonal, under each row's expected information on its first predictor."""
    rows, outlook = fit._rows, fit._outlook()
    logit, rate, _ = LINKS[rows.location.link].logit(outlook.linear[0])
    if rows.observed.has_noise:
        information = (special.expit(logit) * special.expit(-logit)) ** 2 / variances(fit)
    else:
        # Given the map this is an exponential family, so any value gives the information.
        family, anywhere = sharing_code(rows).family, Exact(np.array(0.37), np.array(0.63))
        members = (*outlook.laws.parameters[:2], *fit._vector[MAP])
        gradient, hessian = row_derivatives(family, members, anywhere, 0.0)
        members = (*members[:2], *np.reshape(members[2:], (2, 1)))
        expected = Derivatives(0 * gradient, hessian)
        information = -in_placement(family, rows.location.target, members, expected).hessian[0, 0]
    design = rows.predictors[0].design
    design = design[:, ~rows.box.fixed[: design.shape[1]]]
    information = information * rate**2
    if rows.location.ends == "ordered":
        # Which outcome a row has also tells of its predictor, whose score is then P(1) − P(0) for a
        # value between, P(0) − 1 for a 0, and 1 − P(1) for a 1.
        zero, one = outlook.masses
        of_outcome = zero * (1 - zero) ** 2 + one * (1 - one) ** 2
        information = of_outcome + (1 - zero - one) * (information + (one - zero) ** 2)
    else:
        information = np.where(rows.observed.outcome().between, information, 0)
    weights = rows.weights * information
    if not np.isfinite(weights).all():  # some row of a failed fit has no law
        return np.full(len(weights), np.nan)
    return np.sum(np.linalg.qr(design * np.sqrt(weights)[:, None])[0] ** 2, axis=1)


def pseudo_r2(fit: Any) -> float:
    rows, inside = fit._rows, fit._rows.observed.outcome().between
    linked = LINKS[rows.location.link].forward(np.mean(rows.observed.span(), axis=0)[inside])
    linear = fit._outlook().linear[0][inside]
    if np.ptp(linear) == 0:
        return np.nan
    cov = np.cov(linked, linear, aweights=rows.weights[inside])
    return float(cov[0, 1] ** 2 / (cov[0, 0] * cov[1, 1]))
