"""The distribution to which an interval or a test refers a regression's standard errors.

A contrast is a gradient in the parameters of a centred model, in its ``reported_layout``.
"""

import numpy as np

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.sandwich.covariance import sandwich_df, sandwich_joint_df


def reference_of(model: FittedRegression, contrasts: np.ndarray) -> Reference:
    """For each of the contrasts, which lie along the last axis."""
    if not model.is_corrected:
        return Reference()
    if model.sandwich:
        listed = contrasts[..., : model.reported_layout.size]
        df = sandwich_df(model, listed.reshape(-1, listed.shape[-1]))
        return Reference(df.reshape(listed.shape[:-1]))
    return model.reference


def joint_reference(model: FittedRegression, contrasts: np.ndarray) -> Reference:
    """For the Wald statistic of all these rows at once."""
    if not model.is_corrected:
        return Reference()
    if model.sandwich:  # Hotelling's T²
        df, spent = sandwich_joint_df(model, contrasts), len(contrasts) - 1
        return Reference(df - spent, 1 + spent / (df - spent)) if df > spent else Reference(np.nan)
    return model.reference


def of_parameters(model: FittedRegression) -> dict[str, Reference]:
    """For each of the user's own parameters."""
    reference = reference_of(model.centred, model.from_centred)
    df, inflation = (np.broadcast_to(each, len(model.names)).tolist() for each in reference)
    return dict(zip(model.names, map(Reference, df, inflation), strict=True))
