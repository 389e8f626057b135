"""The log-likelihood of rows under a fitted model, whether or not it was fitted to them."""

import numpy as np

from jaxbeta.execution.eager import sharing_code
from jaxbeta.inference.fitted import FittedModel
from jaxbeta.inputs.reading import Observations
from jaxbeta.likelihoods.ends import Shares
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.likelihoods.predictors import Predictors
from jaxbeta.likelihoods.row_kernel import row_terms
from jaxbeta.likelihoods.rows import Rows
from jaxbeta.numerics.host import host_scope


@host_scope()
def log_terms(
    model: FittedModel, observed: Observed, predictors: Predictors | None = None
) -> np.ndarray:
    """Each row's, on the unit scale and with any point masses. A regression needs predictors."""
    if predictors:
        rows = Rows(sharing_code(model.problem).family, model.problem.linking, observed, predictors)
        terms = rows.terms(model.vector, 0.0).log_likelihood
    else:
        terms = row_terms(model.family, tuple(model.vector), observed, 0.0).log_likelihood
    if model.masses is None:
        return np.asarray(terms)
    zero, one = model.masses
    by_outcome = Shares(zero=np.log(zero), one=np.log(one), between=np.log(1 - zero - one) + terms)
    return np.asarray(by_outcome.of(observed.outcome()))


def score(model: FittedModel, new: Observations, predictors: Predictors | None = None) -> float:
    """The mean, on the data's own scale."""
    with np.errstate(all="ignore"):
        total = new.weights @ log_terms(model, new.observed, predictors) + new.scale.constant
    return float(total / new.weights.sum())
