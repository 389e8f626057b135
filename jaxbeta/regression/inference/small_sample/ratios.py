"""The p value of a likelihood ratio, allowing for few rows, few groups and a prior."""

import math
from itertools import compress

import numpy as np
from scipy import special

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.likelihoods.prior import WEAK, Prior, PriorTerms
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.regression.groups.nesting import added_effects
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.small_sample.correction import Correction
from jaxbeta.regression.inference.small_sample.references import joint_reference
from jaxbeta.regression.inference.small_sample.refits import at_mode
from jaxbeta.regression.inference.wald import Restrictions
from jaxbeta.runtime.host import host_scope

NO_GAIN = 1e-6  # a statistic that is 0 but for rounding
_LEAST_GAIN = 0.1  # where the data say less of γ or δ, their likelihood is far from quadratic
# The chances that one added effect, or two, spend the fewest degrees of freedom, one more, and so
# on (Self and Liang 1987). Two that may be correlated lie in a cone with a half-angle of 45°.
_TIP = (1 - math.sqrt(0.5)) / 2
_ONE, _TWO, _CORRELATED = (0.5, 0.5), (0.25, 0.5, 0.25), (_TIP, 0.5 - _TIP, 0.5 - _TIP, _TIP)


def ratio_p_value(
    larger: FittedRegression, smaller: FittedRegression, restrictions: Restrictions
) -> float:
    """Both fits have reached their supremum."""
    df, correction = larger.n_parameters - smaller.n_parameters, Correction(larger.centred)
    statistic, weights = _statistic(larger.centred, smaller.centred)
    if statistic < NO_GAIN:
        return 1.0
    added = added_effects(larger.problem, smaller.problem)
    reference = _reference(larger, restrictions, correction, added)
    if added <= 0:  # by Satterthwaite's approximation
        scale = float(np.average(weights, weights=weights))
        return float(reference.p_value(reference.as_wald(statistic / scale), weights.sum() / scale))
    p_value = float(reference.p_value(reference.as_wald(statistic), df))

    # Maximum likelihood understates a variance, which lowers the root of the statistic by nearly a
    # constant. The added variances' share of that is given back.
    bias = special.ndtri(0.95) - correction.between.root(0.95, correction.within)
    root = math.sqrt(statistic if math.isinf(reference.df) else special.chdtri(df, p_value))
    statistic = max(root + bias * added / df, 0) ** 2
    has_cor = not larger.problem.box.fixed[larger.layout["cor"]].all()
    chances = _ONE if added == 1 else _CORRELATED if has_cor else _TWO
    dfs = df - np.arange(len(chances))[::-1]
    return float(np.dot(chances, np.where(dfs > 0, special.chdtrc(dfs, statistic), 0)))


def _reference(
    model: FittedRegression, restrictions: Restrictions, correction: Correction, added: int
) -> Reference:
    """That of the Wald test of the coefficients that are restricted."""
    matrix = restrictions.matrix[restrictions.matrix[:, : len(model.coefficients)].any(axis=1)]
    if not len(matrix):
        is_of_groups = not added and not len(restrictions.values)
        return correction.between.reference if is_of_groups else Reference()
    contrasts, errors = matrix @ model.from_centred, np.sqrt(np.diag(model.centred.model_cov))
    is_used = contrasts.any(axis=0) & ~np.isin(model.names, model.fixed)
    if np.isnan(errors[is_used]).any():  # there is no Wald test, as under separation
        return correction.without_contrast
    basis = np.linalg.qr((contrasts[:, is_used] * errors[is_used]).T).Q
    contrasts[:, is_used], contrasts[:, ~is_used] = basis.T / errors[is_used], 0
    return joint_reference(model.centred, contrasts)


def _statistic(larger: FittedRegression, smaller: FittedRegression) -> tuple[float, np.ndarray]:
    """Twice a difference of the two fits' heights under one prior, which they may not have had.

    It is near a sum of squared normals, whose weights come with it.
    """
    prior, df = larger.problem.prior, larger.n_parameters - smaller.n_parameters
    is_tested = np.asarray(smaller.problem.map_box.fixed & ~larger.problem.map_box.fixed)
    # The maximum gains more from cliffs and edges than χ² allows for. The mode does not.
    prior = WEAK if is_tested.any() and prior is None else prior
    modes = [at_mode(model, prior) or model for model in (larger, smaller)]
    statistic, weights = 2 * (modes[0].log_likelihood - modes[1].log_likelihood), np.ones(df)
    if is_tested.any():
        weights[: is_tested.sum()] = _gains(modes[0], is_tested)
    elif prior is not None:
        first, second = (float(_prior_terms(mode, prior).logs.sum()) for mode in modes)
        statistic += 2 * (first - second)
    return statistic, weights


def _gains(mode: FittedRegression, is_tested: np.ndarray) -> np.ndarray:
    """The shares of the maximum's gain that the mode keeps, along the axes of γ and δ."""
    prior, places = mode.problem.prior, [mode.names.index(n) for n in compress(MAP, is_tested)]
    cov = mode.model_cov[np.ix_(places, places)]
    if prior is None or np.isnan(cov).any():
        return np.ones(len(places))
    shrinkage = np.linalg.eigvals(-cov * _prior_terms(mode, prior).bends[is_tested]).real
    return np.asarray(np.maximum(1 - shrinkage.clip(0, 1) ** 2, _LEAST_GAIN))


@host_scope()
def _prior_terms(model: FittedRegression, prior: Prior) -> PriorTerms:
    return prior.derivatives(model.vector[model.layout.map], model.problem.map_box.fixed)
