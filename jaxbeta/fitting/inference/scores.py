"""The log-likelihood of rows under a fitted model, whether or not it was fitted to them."""

import numpy as np

from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.problem import Covariates
from jaxbeta.fitting.likelihoods.row_terms import row_terms
from jaxbeta.regression.groups.new_rows import integrated_terms
from jaxbeta.regression.model.ends import Shares
from jaxbeta.regression.model.rows import Rows
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope


@host_scope()
def log_terms(
    model: FittedModel, observed: Observed, covariates: Covariates | None = None
) -> np.ndarray:
    """Each row's, on the unit scale and with any point masses. A regression needs covariates."""
    if covariates:
        terms = _of_regression(model, observed, covariates)
    else:
        terms = row_terms(model.family, tuple(model.vector), observed, 0.0).log_likelihood
    if model.masses is None:
        return np.asarray(terms)
    zero, one = model.masses
    by_outcome = Shares(zero=np.log(zero), one=np.log(one), between=np.log(1 - zero - one) + terms)
    return np.asarray(by_outcome.of(observed.outcome()))


def _of_regression(model: FittedModel, observed: Observed, covariates: Covariates) -> Floats:
    linking, (predictors, grouping) = model.problem.linking, covariates
    if grouping is None or not model.groups_vary:
        rows = Rows(sharing_code(model.problem).family, linking, observed, predictors)
        return rows.terms(model.vector, 0.0).log_likelihood
    terms = np.full(len(grouping.codes), np.nan)
    index = np.flatnonzero(observed.outcome().between | (model.masses is None))
    if effects := model.row_effects(covariates.take(index).grouping):
        rows = Rows(model.evaluated.family, linking, observed, predictors).take(index)
        terms[index] = integrated_terms(rows, model.vector, effects)
    return terms


def score(model: FittedModel, new: Observations, covariates: Covariates | None = None) -> float:
    """The mean, on the data's own scale."""
    with np.errstate(all="ignore"):
        total = new.weights @ log_terms(model, new.observed, covariates) + new.scale.constant
    return float(total / new.weights.sum())
