"""One particle past the limits of float32 makes a predictive's moments NaN in that type."""

import numpy as np

from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.runtime.arrays import Floats
from jaxbeta.special import limits

_MOST_MOVED = 0.01  # of the weight


def brought_within(laws: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Such laws take the nearest concentration within the limits, if they are few.

    Counts seldom rule them out. They keep their means, and stay all but a spike or a coin's toss.
    """
    factors = _factors(laws, margin=2)
    if np.exp(log_weights[factors != 1]).sum() > _MOST_MOVED:
        return laws, log_weights
    shapes = factors[:, None] * laws[:, ONE_LAW["shapes"]]
    return np.column_stack([shapes, laws[:, ONE_LAW.map]]), log_weights


def are_within(laws: Floats) -> bool:
    return bool(np.all(_factors(np.asarray(laws), margin=1) == 1))


def _factors(laws: np.ndarray, margin: float) -> np.ndarray:
    """For each law's shapes."""
    (least, greatest), shapes = limits.INTEGRALS.float32, laws[:, ONE_LAW["shapes"]]
    gamma, delta = laws[:, ONE_LAW.map].T
    end_slope = 6 * np.minimum(delta, 1 - delta) * gamma * (1 - gamma)  # or more, at both ends
    least_total = margin * limits.FLATTEST_END["float32"] - end_slope
    needed = np.maximum(margin * least / shapes.min(axis=1), least_total / shapes.sum(axis=1))
    return np.clip(1, needed, greatest / margin / shapes.max(axis=1))
