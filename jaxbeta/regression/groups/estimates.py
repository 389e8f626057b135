"""Each fitted group's effects, with their errors."""

from typing import NamedTuple

import numpy as np

from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.inference.bands import in_listing, standard_error


class GroupEffects(NamedTuple):
    """Each is by group and effect."""

    estimate: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray


def group_effects(model: FittedModel, count: int, level: float) -> GroupEffects:
    """Posterior means. A group whose rows are all on constant masses keeps the prior."""
    reach, factor, posteriors = model.rule.reach(level), factor_of(model.spread), model.posteriors
    estimate = np.tile(0 * factor[:, 0] + 0, (count, 1))
    gradient = np.zeros((count, len(factor), model.listing.size + len(factor)))
    gradient[..., model.listing.size :] = factor
    if posteriors is not None:
        codes, (means, roots, moves, _) = posteriors.groups.codes, posteriors.moments
        estimate[codes] = means
        gradient[codes] = np.concatenate([in_listing(model, moves), roots], axis=-1)
    stderr = standard_error(model, gradient)
    return GroupEffects(estimate, stderr, estimate - reach * stderr, estimate + reach * stderr)
