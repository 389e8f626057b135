"""The log-likelihood of rows under a fitted model, whether or not it was fitted to them."""

import numpy as np
from jax import Array

from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.row_terms import row_terms
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.float64 import at_least_in_float64
from jaxbeta.runtime.host import host_scope


@host_scope()
def log_terms(model: FittedModel, observed: Observed) -> np.ndarray:
    """Each row's, on the unit scale and with any point masses."""
    terms = row_terms(model.family, tuple(model.vector), observed, 0.0).log_likelihood
    return with_masses(model, observed, terms)


def with_masses(model: FittedModel, observed: Observed, terms: Floats) -> np.ndarray:
    """From the terms of the values between any constant masses."""
    if model.masses is None:
        return np.asarray(terms)
    (zero, one), outcome = model.masses, observed.outcome()
    between = np.log(1 - zero - one) + terms
    return np.select([outcome.zero, outcome.one], [np.log(zero), np.log(one)], between)


def batch_scores(
    family: Family, platform: str | None, shared: None, rows: Rows, params: dict[str, Array]
) -> Array:
    """A ``Job``'s function: the mean for each row of a batch."""

    def terms(parameters: list[Array], observed: Observed) -> Array:
        return observed.terms(family.law(*parameters))[0]

    columns = [params[name][..., None] for name in family.parameters]
    masses = (params["zero"], params["one"]) if "zero" in params else None
    if rows.observed.has_noise:  # the binomial limit is beyond float32
        return rows.mean_score(at_least_in_float64(terms, columns, rows.observed), masses)
    return rows.mean_score(terms(columns, rows.observed), masses)


def mean_score(new: Observations, terms: np.ndarray) -> float:
    """On the data's own scale."""
    with np.errstate(all="ignore"):
        return float((new.weights @ terms + new.scale.constant) / new.weights.sum())
