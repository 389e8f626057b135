"""What the bootstraps and cross-validation share."""

import numpy as np

from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.status import Status
from jaxbeta.runtime.arrays import Floats


def is_usable(estimate: Estimate) -> np.ndarray:
    """A spike is what the estimator returns for such data, so it belongs to its distribution."""
    return np.asarray(estimate.status <= Status.SPIKE)


def check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"{name} must be a whole number, and at least {least} here, not {value!r}."
        )


def units_in(weights: Floats) -> np.ndarray:
    """How many observations each row stands for. They share its weight, which may be any."""
    return np.maximum(np.round(weights), 1)
