"""Whether one model is a special case of another, and by which restrictions."""

import numpy as np
from scipy import linalg

from jaxbeta.fitting.inputs.observations import MASSES
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.regression.groups.nesting import why_not_nested
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.wald import Restrictions
from jaxbeta.regression.model.ends import offset_of_absent
from jaxbeta.regression.model.predictors import SD_COR, Linear, Predictors, linear_values
from jaxbeta.regression.model.spans import spans


def restrictions(larger: FittedRegression, smaller: FittedRegression) -> Restrictions:
    """What the smaller model says of the larger one's coefficients and map. It must be nested."""
    _check_alike(larger, smaller)
    wholes, parts = _free_predictors(larger), _free_predictors(smaller)
    if larger.problem.is_bernoulli:  # wherever it is held, it has no effect
        parts["concentration"] = wholes["concentration"]
    if larger.problem.linking.ends and smaller.scale.masses:
        parts |= _as_intercepts(smaller.scale.masses, len(smaller.problem.weights))
    listed = sorted(wholes, key=lambda name: larger.reported_layout[name].start)
    blocks = [_restricted(wholes[name], parts[name]) for name in listed]
    big, small = larger.problem.map_box, smaller.problem.map_box
    newly_fixed = small.fixed & ~big.fixed
    of_map = np.eye(len(MAP))[np.ix_(newly_fixed, ~big.fixed)]
    blocks.append(Restrictions(of_map, np.asarray(small.lower[newly_fixed])))

    # The blocks' columns are the free parameters, in the order of the names.
    is_spread = np.isin(list(larger.parameters.places), larger.parameters.names_in(*SD_COR))
    free = np.flatnonzero(~larger.problem.box.fixed[larger.parameters.order] & ~is_spread)
    values = np.concatenate([block.values for block in blocks])
    matrix = np.zeros((len(values), larger.reported_layout.size))
    matrix[:, free] = linalg.block_diag(*(block.matrix for block in blocks))
    return Restrictions(matrix, values)


def _not_nested(reason: str) -> ValueError:
    return ValueError(f"The two fits are not nested: {reason}.")


def _check_alike(larger: FittedRegression, smaller: FittedRegression) -> None:
    big, small = larger.problem, smaller.problem
    data = (
        (*model.problem.observed.columns, model.problem.weights, model.scale.bounds)
        for model in (larger, smaller)
    )
    if big.observed.kind != small.observed.kind or not all(map(np.array_equal, *data)):
        raise _not_nested("they were fitted to different responses, rows or weights")
    if larger.n_parameters == smaller.n_parameters:
        raise _not_nested("they have the same number of parameters, so compare their AIC")
    if reason := why_not_nested(big, small):
        raise _not_nested(reason)
    if big.family != small.family and not big.family.contains(small.family):
        raise _not_nested(f"{big.family.label} does not contain {small.family.label}")
    differences = abs(np.subtract(big.map_box, small.map_box)).max(axis=0)
    if np.any(big.map_box.fixed & (differences > 1e-5)):
        raise _not_nested("the larger one fixes gamma or delta where the smaller does not")
    has_constants = smaller.scale.masses and big.linking.ends == "inflate"
    if big.linking.ends != small.linking.ends and not has_constants:
        raise _not_nested("they model the ends in different ways, so compare their AIC")
    if (big.linking.target, big.linking.link) != (small.linking.target, small.linking.link):
        raise _not_nested("their targets or links differ, so compare their AIC")


def _free_predictors(model: FittedRegression) -> Predictors:
    """With the fixed coefficients moved into the offsets."""
    predictors, fixed = model.problem.predictors, model.problem.box.fixed
    offsets = linear_values(predictors, np.where(fixed, model.vector, 0))
    return {
        name: Linear(design[:, ~fixed[model.layout[name]]], offsets[name])
        for name, (design, _) in predictors.items()
    }


def _as_intercepts(masses: tuple[float, float], rows: int) -> Predictors:
    """Constant masses as predictors. An end that never occurs has no coefficient."""
    predictors: Predictors = {}
    for end, mass in zip(MASSES, masses, strict=True):
        offset = 0.0 if mass else offset_of_absent("inflate", end)
        predictors[end] = Linear(np.ones((rows, 1 if mass else 0)), np.full(rows, offset))
    return predictors


def _restricted(whole: Linear, part: Linear) -> Restrictions:
    """With the whole design as QR, the values Rb must stay in the span of the part's own."""
    shift = part.offset - whole.offset
    if not spans(whole.design, np.c_[part.design, shift], np.hypot(part.offset, whole.offset)):
        raise _not_nested("the smaller one has a term that the larger lacks, or fixes otherwise")
    basis, factor = np.linalg.qr(whole.design)
    inside = basis.T @ np.c_[part.design, shift]
    of_design, of_offset = inside[:, :-1], inside[:, -1]
    across = np.linalg.qr(of_design, mode="complete").Q[:, of_design.shape[1] :].T
    matrix = across @ factor
    is_rounding = abs(matrix) < 1e-14 * np.linalg.norm(factor, axis=0)  # of a column in both
    return Restrictions(np.where(is_rounding, 0, matrix), across @ of_offset)
