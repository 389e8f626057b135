"""The sandwich: the covariance of the sum of the rows' influences."""

import dataclasses

import numpy as np

from jaxbeta.fitting.inference.fitted import standard_errors
from jaxbeta.messages import warn
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.influence import influences
from jaxbeta.regression.sandwich.sampling import Sampling, Sandwich


def with_sandwich(model: FittedRegression, sampling: Sampling) -> FittedRegression:
    """Its covariance is that of the sum of the rows' influences, but NaN where the model's is."""
    if model.problem.grouping:
        sampling = sampling.over_groups(model.problem.grouping.codes)
    centred, rates = model.centred, model.from_centred
    of_centred = sampling.covariance(influences(centred), model.problem.weights)
    cov = of_centred if centred is model else rates @ of_centred @ rates.T
    is_negative = (np.diag(cov) < 0) & ~np.isnan(np.diag(model.model_cov))
    if is_negative.any():
        names = ", ".join(np.array(model.names)[is_negative])
        warn(
            "Two-way clusters give a negative variance, and so no standard error, for "
            f"{names}. Cluster by one of the two."
        )
    cov, kept = _where_known(cov, model), model.as_centred
    return dataclasses.replace(
        model,
        cov=cov,
        stderr=standard_errors(model.names, cov),
        sandwich=Sandwich(model.model_cov, sampling),
        as_centred=kept and kept._replace(cov=_where_known(of_centred, centred)),
    )


def _where_known(cov: np.ndarray, model: FittedRegression) -> np.ndarray:
    is_negative = np.diag(cov) < 0
    return np.where(np.isnan(model.model_cov) | is_negative | is_negative[:, None], np.nan, cov)
