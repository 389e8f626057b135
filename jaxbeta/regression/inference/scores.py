"""The log-likelihood of rows under a fitted regression."""

import numpy as np

from jaxbeta.fitting.inference.scores import with_masses
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.regression.groups.new_rows import integrated_terms
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.model.rows import Rows
from jaxbeta.regression.problem import Covariates
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope


@host_scope()
def log_terms(model: FittedRegression, observed: Observed, covariates: Covariates) -> np.ndarray:
    """Each row's, on the unit scale and with any point masses."""
    return with_masses(model, observed, _between_masses(model, observed, covariates))


def _between_masses(model: FittedRegression, observed: Observed, covariates: Covariates) -> Floats:
    linking, (predictors, grouping) = model.problem.linking, covariates
    if grouping is None or not model.groups_vary:
        rows = Rows(model.evaluated.family, linking, observed, predictors)
        return rows.terms(model.vector, 0.0).log_likelihood
    terms = np.full(len(grouping.codes), np.nan)
    index = np.flatnonzero(observed.outcome().between | (model.masses is None))
    if effects := model.row_effects(covariates.take(index).grouping):
        rows = Rows(model.evaluated.family, linking, observed, predictors).take(index)
        terms[index] = integrated_terms(rows, model.vector, effects)
    return terms
