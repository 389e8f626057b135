"""The distribution to which an interval or a test refers a regression's standard errors.

A contrast is a gradient in the parameters of a centred model, in its ``reported_layout``.
"""

import numpy as np
from scipy import linalg

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.small_sample.correction import correction_of
from jaxbeta.regression.inference.small_sample.linear import quadratic_form
from jaxbeta.regression.sandwich.covariance import sandwich_df, sandwich_joint_df


def reference_of(
    model: FittedRegression, contrasts: np.ndarray, added: np.ndarray | float = 0.0
) -> Reference:
    """For each of the contrasts, which lie along the last axis.

    Any further entries there are as ``standard_error`` takes them, and ``added`` is a variance
    that ``Correction.in_groups`` found.
    """
    correction = correction_of(model)
    if correction is None:
        return Reference() if model.is_corrected else model.reference
    if not model.sandwich:
        return correction.reference(contrasts, added)
    listed, of_groups = np.split(contrasts, [len(model.names)], axis=-1)
    df = sandwich_df(model, listed.reshape(-1, listed.shape[-1])).reshape(listed.shape[:-1])
    # A sandwich knows nothing of the bias and the skewness of an estimated spread, or of what one
    # group's rows leave open. Where those matter it can only widen the model's own interval.
    is_spread = ~listed[..., model.reported_layout["location"]].any(axis=-1)
    is_spread = is_spread & listed[..., model.reported_layout["concentration"]].any(axis=-1)
    is_modelled = is_spread | (np.asarray(added) > 0)
    if not is_modelled.any():
        return Reference(df)
    own = correction.reference(contrasts, added)
    modelled, robust = (
        quadratic_form(listed, np.nan_to_num(cov)) + np.sum(of_groups**2, axis=-1)
        for cov in (correction.model.model_cov, model.cov)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        inflation = np.fmax(own.inflation * modelled / robust, 1)
    return Reference(
        np.where(is_modelled, np.minimum(df, own.df), df),
        np.where(is_modelled, inflation, 1),
        np.where(is_modelled, own.shift, 0),
    )


def joint_reference(model: FittedRegression, contrasts: np.ndarray) -> Reference:
    """For the Wald statistic of all these rows at once. It has a shift for each."""
    correction = correction_of(model)
    if correction is None:
        return Reference() if model.is_corrected else model.reference
    if len(contrasts) == 1:
        df, inflation, shift = reference_of(model, contrasts)
        return Reference(float(np.squeeze(df)), float(np.squeeze(inflation)), shift)
    if model.sandwich:  # Hotelling's T²
        df, spent = sandwich_joint_df(model, contrasts), len(contrasts) - 1
        return Reference(df - spent, 1 + spent / (df - spent)) if df > spent else Reference(np.nan)
    # The statistic is a sum over uncorrelated contrasts, each with its own reference.
    covs = correction.excess, np.nan_to_num(model.model_cov)
    _, axes = linalg.eigh(*(contrasts @ cov @ contrasts.T for cov in covs))
    df, inflation, _ = correction.reference(axes.T @ contrasts)
    with np.errstate(divide="ignore"):
        df = 1 / np.average(1 / df, weights=inflation)
    return Reference(float(df), float(np.mean(inflation)), correction.reference(contrasts).shift)


def of_parameters(model: FittedRegression) -> dict[str, Reference]:
    """For each of the user's own parameters."""
    reference = reference_of(model.centred, model.from_centred)
    fields = (np.broadcast_to(each, len(model.names)).tolist() for each in reference)
    return dict(zip(model.names, map(Reference, *fields), strict=True))
