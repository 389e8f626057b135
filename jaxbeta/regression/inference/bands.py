"""The delta method: the error of any function of a regression's predictions, and of its groups."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.inputs.observations import MASSES
from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.grouping import NEW
from jaxbeta.regression.groups.mixed_rows import MixedRows
from jaxbeta.regression.groups.row_effects import RowEffects
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.prediction import PLAIN_KINDS, Kind, Predicted
from jaxbeta.regression.inference.small_sample.correction import correction_of
from jaxbeta.regression.inference.small_sample.references import reference_of
from jaxbeta.regression.inference.small_sample.refits import plausible_fits
from jaxbeta.regression.model.ends import Predictor
from jaxbeta.regression.model.links import LINKS
from jaxbeta.regression.model.predictors import SD_COR, Predictors
from jaxbeta.regression.problem import Covariates

Prediction: TypeAlias = Callable[[Predicted], np.ndarray]
_STEP = 1e-5


def along_predictor(function: Prediction, predictor: Predictor, step: float = _STEP) -> Prediction:
    """The function's derivative in one linear predictor, by a central difference."""

    def slope(rows: Predicted) -> np.ndarray:
        up, down = (function(rows.shifted(predictor, change)) for change in (step, -step))
        return (up - down) / (2 * step)

    return slope


def along_effects(
    function: Prediction, field: Literal["design", "sd_cor", "nudge"], place: int, step: float
) -> Prediction:
    """Likewise in one column or entry of a field of ``RowEffects``."""

    def slope(rows: Predicted) -> np.ndarray:
        assert isinstance(rows, MixedRows)
        at = getattr(rows.effects, field)
        change = step * np.eye(at.shape[-1])[place]
        moved = (rows.effects._replace(**{field: at + sign * change}) for sign in (1, -1))
        up, down = (function(rows._replace(effects=effects)) for effects in moved)
        return (up - down) / (2 * step)

    return slope


def _along_shared(function: Prediction, rows: Predicted, name: str, at: float) -> np.ndarray:
    """Likewise in γ, δ or a constant mass, each of which lies in [0, 1]."""
    step = _STEP * min(at, 1 - at)
    up, down = (function(rows.sharing(name, at + change)) for change in (step, -step))
    return (up - down) / (2 * step)


def with_gradient(
    model: FittedRegression,
    predictors: Predictors,
    effects: RowEffects | None,
    function: Prediction,
) -> tuple[np.ndarray, np.ndarray]:
    """A function of the rows, and on a last axis its gradient, in the ``reported_layout``.

    With effects it goes on, in the standard normals that a fitted group's posterior leaves open.
    A row depends on a few numbers whatever the design, so a few central differences serve.
    """
    plain = model.predicted(predictors)
    rows = MixedRows(plain, effects) if effects else plain
    value = function(rows)
    gradient = np.zeros(
        (*value.shape, model.reported_layout.size + (effects.size if effects else 0))
    )
    for predictor, (design, _) in predictors.items():
        if design.shape[1]:
            slope = along_predictor(function, predictor)(rows)
            gradient[..., model.reported_layout[predictor]] = slope[..., None] * design
    for name in model.shared:
        if model.stderr[name] > 0:
            slope = _along_shared(function, rows, name, model.params[name])
            gradient[..., model.names.index(name)] = slope
    if isinstance(rows, MixedRows):
        _add_effects(model, rows, function, gradient)
    return value, gradient


def _add_effects(
    model: FittedRegression, rows: MixedRows, function: Prediction, gradient: np.ndarray
) -> None:
    """New groups move with sd and cor. A fitted one's effects move with every parameter."""
    effects, deviations = rows.effects, model.vector[model.layout["sd"]]
    for place, name in enumerate(model.parameters.names_in(*SD_COR)):
        if model.stderr[name] > 0 and not effects.is_known.all():
            value = model.params[name]
            step = _STEP * (value if place < len(deviations) else 1 - abs(value))
            slope = along_effects(function, "sd_cor", place, step)(rows)
            gradient[..., model.names.index(name)] = slope
    if effects.posteriors is None:
        return
    _, roots, moves, _ = effects.posteriors.moments
    rates = np.concatenate([as_reported(model, moves), roots], axis=-1)[effects.places]
    sizes = np.fmax.reduce(abs(effects.design), initial=0)
    for place in np.flatnonzero(deviations * sizes).tolist():
        slope = along_effects(function, "nudge", place, _STEP / sizes[place])(rows)
        gradient += slope[..., None] * rates[:, place]


def as_reported(model: FittedRegression, by_parameter: np.ndarray) -> np.ndarray:
    """From derivatives in the layout. A parameter with no standard error is taken as known."""
    listed = np.zeros((*by_parameter.shape[:-1], model.reported_layout.size))
    order = model.parameters.order
    listed[..., : len(order)] = by_parameter[..., order]
    return np.where(np.isnan(np.diag(model.cov)), 0, listed)


def standard_error(model: FittedRegression, gradient: np.ndarray) -> np.ndarray:
    """NaN if it needs a coefficient that has none. Any other parameter with none counts as known.

    Entries past the ``reported_layout`` are in independent standard normals.
    """
    gradient, of_groups = np.split(gradient, [model.reported_layout.size], axis=-1)
    coefficients = set(model.coefficients).difference(model.fixed)
    is_free = np.array([name in coefficients for name in model.names])
    is_needed = (gradient[..., is_free & np.isnan(np.diag(model.cov))] != 0).any(axis=-1)
    variance = np.sum(gradient @ np.nan_to_num(model.cov) * gradient, axis=-1)
    variance += np.sum(of_groups**2, axis=-1)
    # Two-way clusters can give a negative variance.
    return np.sqrt(np.where(is_needed | (variance < 0) | (not model.converged), np.nan, variance))


def band(
    model: FittedRegression, covariates: Covariates, kind: Kind, q: ArrayLike | None, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """What depends on a law's shape is far from linear in γ and δ, and flat at the binomial limit.

    So its band is widened to hold those of other plausible shapes, as a profile likelihood's is.
    """
    low, high = _band(model, covariates, kind, q, level, 1)
    if model.is_corrected and kind not in (model.problem.linking.target, "link", *MASSES):
        for other, left in plausible_fits(model, level):
            lower, upper = _band(other, covariates, kind, q, level, np.sqrt(left))
            if kind == "quantile":  # at the binomial limit, it has no band of its own
                low, high = np.fmin(lower, low), np.fmax(upper, high)
            low, high = np.where(lower < low, lower, low), np.where(upper > high, upper, high)
    return low, high


def _band(
    model: FittedRegression,
    covariates: Covariates,
    kind: Kind,
    q: ArrayLike | None,
    level: float,
    scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """It is symmetric on a scale where the prediction is unbounded, and so stays in range."""
    linking = model.problem.linking
    link = LINKS["logit" if kind in MASSES else linking.link]

    def on_unit_scale(rows: Predicted) -> np.ndarray:
        rows = rows.on_unit_scale
        return rows.target if kind == linking.target else rows.predict(kind, q)

    effects = model.row_effects(covariates.grouping)
    value, gradient = with_gradient(model, covariates.predictors, effects, on_unit_scale)
    reference = reference_of(
        model, gradient, _added_in_groups(model, covariates, on_unit_scale, effects)
    )
    reach = reference.ends(0, scale * standard_error(model, gradient), level)
    with np.errstate(all="ignore"):
        if kind == "link":
            ends = value + reach
        elif kind in ("variance", "concentration"):
            ends = value * np.exp(reach / value)
        else:
            linked = link.forward(value)
            rate = value * (1 - value) * link.logit(linked).rate
            ends = special.expit(link.logit(linked + reach / rate).value)
        ends = np.where(reach == 0, value, ends)
    if kind == "variance":
        ends = ends * np.ptp(model.scale.bounds) ** 2
    elif kind not in PLAIN_KINDS:
        ends = model.scale.outward(ends)
    low, high = np.moveaxis(ends, -1, 1)
    return low, high


def _added_in_groups(
    model: FittedRegression,
    covariates: Covariates,
    function: Prediction,
    effects: RowEffects | None,
) -> np.ndarray | float:
    """The variance that the delta method misses in the rows of fitted groups."""
    (predictors, grouping), correction = covariates, correction_of(model)
    if correction is None or grouping is None or np.all(grouping.codes == NEW):
        return 0.0
    plain = model.predicted(predictors)
    slope = along_predictor(function, "location")(MixedRows(plain, effects) if effects else plain)
    design = np.asarray(predictors["location"].design)
    added = correction.in_groups(design, grouping.design, grouping.codes)
    return np.asarray(slope**2 * np.where(grouping.codes == NEW, 0, added))


class GroupEffects(NamedTuple):
    """Each is by group and effect."""

    estimate: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray


def group_effects(model: FittedRegression, count: int, level: float) -> GroupEffects:
    """Posterior means. A group whose rows are all on constant masses keeps the prior."""
    factor, posteriors = factor_of(model.sd_cor), model.posteriors
    estimate = np.tile(0 * factor[:, 0] + 0, (count, 1))
    gradient = np.zeros((count, len(factor), model.reported_layout.size + len(factor)))
    gradient[..., model.reported_layout.size :] = factor
    if posteriors is not None:
        codes, (means, roots, moves, _) = posteriors.groups.codes, posteriors.moments
        estimate[codes] = means
        gradient[codes] = np.concatenate([as_reported(model, moves), roots], axis=-1)
    basis = model.centring.design("effects", np.eye(len(factor)))  # back to the user's columns
    estimate, stderr = estimate @ basis.T, standard_error(model, basis @ gradient)
    reference, error = Reference(), stderr
    if correction := correction_of(model):
        codes = np.repeat(np.arange(count), len(basis))
        nothing = np.zeros((len(codes), len(model.parameters.names["location"])))
        added = correction.in_groups(nothing, np.tile(basis, (count, 1)), codes)
        reference = Reference(correction.within.df)
        error = np.sqrt(stderr**2 + added.reshape(stderr.shape))
    return GroupEffects(estimate, stderr, *reference.ends(estimate, error, level))
