"""The distribution to which an interval or a test refers a regression's standard errors.

A contrast is a gradient in the parameters of a centred model, in its ``reported_layout``.
"""

import numpy as np

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.regression.inference.fitted import FittedRegression


def reference_of(model: FittedRegression, contrasts: np.ndarray) -> Reference:
    """For each of the contrasts, which lie along the last axis."""
    if not model.is_corrected:
        return Reference()
    return model.reference


def joint_reference(model: FittedRegression, contrasts: np.ndarray) -> Reference:
    """For the Wald statistic of all these rows at once."""
    if not model.is_corrected:
        return Reference()
    return model.reference


def of_parameters(model: FittedRegression) -> dict[str, Reference]:
    """For each of the user's own parameters."""
    reference = reference_of(model.centred, model.from_centred)
    df, inflation = (np.broadcast_to(each, len(model.names)).tolist() for each in reference)
    return dict(zip(model.names, map(Reference, df, inflation), strict=True))
