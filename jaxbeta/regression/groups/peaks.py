"""Where each group's posterior of z is highest, and how wide it is there."""

from typing import NamedTuple

import numpy as np

from jaxbeta.regression.groups.grouping import Groups
from jaxbeta.regression.model.links import LINKS

_MOST_STEPS = 40
_CLOSE = 0.3  # in standard deviations: the longest step that is taken unseen, as the last
_LONGEST_MOVE = 2.0  # of a predictor, in one step
_LEAST_CURVATURE = 0.5  # the normal density alone has 1


class Peaks(NamedTuple):
    centres: np.ndarray  # group, effect
    axes: np.ndarray  # each group's principal axes in columns, a standard deviation long

    @classmethod
    def of(cls, groups: Groups) -> "Peaks":
        """Newton's method for all groups at once. A step that does not rise is halved."""
        steps = _guess(groups)
        centres, heights = np.zeros_like(steps), np.full(len(groups), -np.inf)
        axes = np.tile(np.eye(groups.effects), (len(groups), 1, 1))
        moving = np.arange(len(groups))
        for _ in range(_MOST_STEPS):
            some, z = groups.take(moving), (centres + steps)[None, moving]
            value, gradient, hessian = (part[0] for part in some.slopes(z, *some.expanded(z)))
            rises = (value > heights[moving]) & np.isfinite(hessian).all(axis=(1, 2))
            risen = moving[rises]
            centres[risen], heights[risen] = z[0, rises], value[rises]
            axes[risen] = _axes(hessian[rises])
            steps[moving] /= 2
            steps[risen] = np.einsum("gia,gja,gj->gi", axes[risen], axes[risen], gradient[rises])
            moves = np.maximum.reduceat(abs(some.shifts(steps[None, moving])[0]), some.starts)
            lengths = np.linalg.norm(np.linalg.solve(axes[moving], steps[moving, :, None]), axis=1)
            steps[moving] /= np.maximum(moves / _LONGEST_MOVE, 1)[:, None]
            moving = moving[lengths[:, 0] > _CLOSE]
            if not len(moving):
                break
        return cls(centres + steps, axes)

    def take(self, groups: np.ndarray) -> "Peaks":
        return Peaks(self.centres[groups], self.axes[groups])

    @property
    def widths(self) -> np.ndarray:
        return np.linalg.norm(self.axes, axis=1)


def _axes(hessian: np.ndarray) -> np.ndarray:
    curvatures, directions = np.linalg.eigh(-hessian)
    return directions / np.sqrt(np.maximum(abs(curvatures), _LEAST_CURVATURE))[:, None]


def _guess(groups: Groups) -> np.ndarray:
    """The peaks of a linear mixed model for the link of the responses."""
    observed, linear, link = groups.rows.observed, groups.linear, LINKS[groups.rows.linking.link]
    size = 1 / (np.exp(-linear["concentration"]) + 1 / observed.trials())
    y = (size * observed.span().middle + 0.5) / (size + 1)
    linked = link.forward(y)
    precision = size * y * (1 - y) * link.logit(linked).rate ** 2
    is_usable = observed.outcome().between & np.isfinite(precision + linked + linear["location"])
    columns = np.where(is_usable, precision, 0) * groups.loadings.T
    pull = groups.totals(columns * np.where(is_usable, linked - linear["location"], 0))
    information = groups.totals(columns * groups.loadings.T[:, None]).T + np.eye(groups.effects)
    return np.einsum("gij,jg->gi", np.linalg.pinv(np.nan_to_num(information), hermitian=True), pull)
