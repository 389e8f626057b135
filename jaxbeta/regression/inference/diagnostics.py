"""What each row of a regression contributes: its residual and its leverage."""

from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.inference.laws import Masses
from jaxbeta.fitting.inputs.options import check_choice
from jaxbeta.fitting.likelihoods.derivatives import Derivatives
from jaxbeta.fitting.likelihoods.observed import Observed, Outcome
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.row_terms import row_derivatives
from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.left_out import log_means_given_others
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.prediction import Predicted, PredictedRows, prediction
from jaxbeta.regression.inference.scores import log_terms
from jaxbeta.regression.model.links import LINKS
from jaxbeta.regression.model.predictors import Predictors, shifted
from jaxbeta.regression.model.rows import CERTAIN, location_layout
from jaxbeta.regression.model.shapes import in_location_and_concentration
from jaxbeta.regression.problem import Covariates
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.host import host_scope

ResidualKind: TypeAlias = Literal["quantile", "pearson", "response"]
_AS_CERTAIN = -1e-3  # the log of a count's chance


def residuals(model: FittedRegression, kind: ResidualKind, seed: int) -> np.ndarray:
    check_choice("kind", kind, get_args(ResidualKind))
    if kind == "quantile":
        return _quantile_residuals(model, seed)
    misses = responses(model) - prediction(model.averaged(), "mean")
    return misses if kind == "response" else misses / np.sqrt(_variances(model, model.averaged()))


@host_scope()
def _quantile_residuals(model: FittedRegression, seed: int) -> np.ndarray:
    problem = model.problem
    observed, chances = problem.observed, _log_chances(model, problem.observed, problem.predictors)
    if model.posteriors is not None:

        def chances_at(rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
            some = model.searched.take(rows)
            return _log_chances(model, some.observed, shifted(some.predictors, shifts))

        chances[model.is_searched] = log_means_given_others(model.posteriors, chances_at)
    # Whatever probability the outcome has itself is shared at random between the two sides.
    below, above, own = chances.T
    has_masses = bool(problem.linking.ends or model.masses)
    share = 1 - np.random.default_rng(seed).random(len(below))
    share = np.where(has_masses and observed.outcome().one, 1 - share, share)
    below = np.logaddexp(below, own + np.log(share))
    above = np.logaddexp(above, own + np.log1p(-share))
    return np.where(below < above, special.ndtri_exp(below), -special.ndtri_exp(above))


def _log_chances(model: FittedRegression, observed: Observed, predictors: Predictors) -> np.ndarray:
    """In columns: of an outcome below each row's, of one above, and of that outcome itself."""
    terms = log_terms(model, observed, Covariates(predictors))
    farthest = np.where(observed.has_noise & (terms > _AS_CERTAIN), CERTAIN, np.inf)
    laws = model.predicted(predictors)._replace(farthest=farthest).laws
    below, above = laws.log_tails(observed)
    if laws.masses:
        below, above = _with_masses(below, above, observed.outcome(), laws.masses)
    return np.column_stack([below, above, np.where(observed.is_density(), -np.inf, terms)])


def _with_masses(
    below: np.ndarray, above: np.ndarray, outcome: Outcome, masses: Masses
) -> tuple[np.ndarray, np.ndarray]:
    """The two log tails, once the ends have these chances."""
    zero, one = masses
    log_between = np.log(1 - (zero + one))

    def tail(
        own: np.ndarray, near: Floats | float, far: Floats | float, is_far: Flags
    ) -> np.ndarray:
        between = np.logaddexp(np.log(near), log_between + own)
        return np.select([outcome.between, is_far], [between, np.log1p(-far)], -np.inf)

    return tail(below, zero, one, outcome.one), tail(above, one, zero, outcome.zero)


def responses(model: FittedRegression) -> np.ndarray:
    """On the data's scale: a count's rate, and an interval's median under the fit."""
    observed = model.problem.observed
    lower, upper = observed.shown()
    if np.any(lower < upper):
        laws = model.laws.on_scale((0, 1), None)
        below, above = np.exp(laws.log_tails(observed))
        lower = laws.evaluate("icdf", (1 + below - above) / 2).clip(lower, upper)
    return model.scale.outward(lower)


def _variances(model: FittedRegression, predicted: Predicted) -> np.ndarray:
    """Of ``responses``, but for the loss from grouping."""
    observed, variance = model.problem.observed, prediction(predicted, "variance")
    if not observed.has_noise:
        return variance
    mean = prediction(predicted, "mean")
    with np.errstate(divide="ignore"):
        return variance + (mean * (1 - mean) - variance) / observed.trials()


@host_scope()
def working_weights(model: FittedRegression, predicted: PredictedRows | None = None) -> np.ndarray:
    """Each row's weight, times its expected information on the first linear predictor."""
    problem, predicted = model.problem, predicted or model.predicted()
    logit, rate, _ = LINKS[problem.linking.link].logit(predicted.linear["location"])
    if problem.observed.has_noise:
        information = (special.expit(logit) * special.expit(-logit)) ** 2 / _variances(
            model, predicted
        )
    else:
        information = _information_on_logit(model, predicted)
    information = information * rate**2
    if problem.observed.has_noise:
        is_certain = np.abs(logit) > CERTAIN + np.log(problem.observed.trials())
        information = np.where(is_certain, 0, information)
    if problem.linking.ends == "ordered" and (masses := predicted.masses):
        # Which outcome a row has also tells of its predictor, whose score is then P(0) − P(1) for a
        # value between, P(0) − 1 for a 0, and 1 − P(1) for a 1.
        zero, one = masses
        of_outcome = zero * (1 - zero) ** 2 + one * (1 - one) ** 2
        information = of_outcome + (1 - zero - one) * (information + (one - zero) ** 2)
    else:
        information = np.where(problem.observed.outcome().between, information, 0)
    return np.asarray(problem.weights * information)


def leverage(model: FittedRegression) -> np.ndarray:
    """The hat matrix's diagonal, under the working weights."""
    problem, weights = model.problem, working_weights(model)
    if not np.isfinite(weights).all():  # some row of a failed fit has no law
        return np.full(len(weights), np.nan)
    is_free = ~problem.box.fixed[model.layout["location"]]
    design = problem.predictors["location"].design[:, is_free]
    basis = np.linalg.qr(design * np.sqrt(weights)[:, None]).Q
    if problem.grouping is None or not model.groups_vary:
        return np.sum(basis**2, axis=1)
    codes, of_effects = problem.grouping
    loadings = of_effects @ factor_of(model.sd_cor) * np.sqrt(weights)[:, None]
    left = basis - _taken_by_groups(basis, loadings, codes)
    return np.sum(basis @ np.linalg.inv(basis.T @ left) * left, axis=1)


def _taken_by_groups(columns: np.ndarray, loadings: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """A group's rows have the covariance V = I + AA', and I − V⁻¹ is A (I + A'A)⁻¹ A'."""
    effects = loadings.shape[1]
    products = np.zeros((codes.max() + 1, effects, effects + columns.shape[1]))
    np.add.at(products, codes, loadings[:, :, None] * np.c_[loadings, columns][:, None])
    fitted = np.linalg.solve(np.eye(effects) + products[..., :effects], products[..., effects:])
    return np.einsum("nd,ndp->np", loadings, fitted[codes])


def _information_on_logit(model: FittedRegression, predicted: PredictedRows) -> Floats:
    """For exact values. Given the map they are an exponential family, so any value gives it."""
    family, anywhere = sharing_code(model.problem).family, Exact(np.array(0.37), np.array(0.63))
    (alpha, beta), (gamma, delta) = predicted.laws.shapes, model.vector[model.layout.map, None]
    laws = np.asarray(alpha), np.asarray(beta), gamma, delta
    gradient, hessian = row_derivatives(family, laws, anywhere, 0.0)
    expected = Derivatives(0 * gradient, hessian)
    place = location_layout(family)["location"].start
    return -in_location_and_concentration(
        family, model.problem.linking.target, laws, expected
    ).hessian[place, place]


def pseudo_r2(model: FittedRegression) -> float:
    problem, inside = model.problem, model.problem.observed.outcome().between
    linked = LINKS[problem.linking.link].forward(problem.observed.span().middle[inside])
    linear = model.predicted().linear["location"][inside]
    if np.ptp(linear) == 0:
        return np.nan
    cov = np.cov(linked, linear, aweights=problem.weights[inside])
    return float(cov[0, 1] ** 2 / (cov[0, 0] * cov[1, 1]))
