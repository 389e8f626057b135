"""Adaptive importance sampling in a few dimensions, on Sobol points, so that nothing is random.

Each round's proposal is fitted to the points of all earlier rounds, weighted as draws from all
their proposals together. Only the last round counts, since the others have shaped its proposal and
would bias it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbeta.numerics.proposal import MOST_POINTS, Proposal

ROUND = 1024  # the least number of points in one
_MOST_ROUNDS, _MOST_IN_ALL, _LEAST_WORTH = 30, 2**17, 128
# Shares of a proposal: for where the weights have been largest, and for the last proposal.
_FOR_OUTLIERS, _FOR_LAST = 0.15, 0.1


class Aim(NamedTuple):
    tolerance: float
    fewest: int  # points


class Weighted(NamedTuple):
    points: np.ndarray  # in rows
    log_weights: np.ndarray  # the integral is their mean

    @property
    def shares(self) -> np.ndarray:
        return special.softmax(self.log_weights)

    @property
    def log_integral(self) -> float:
        return float(special.logsumexp(self.log_weights) - np.log(len(self.points)))

    @property
    def error(self) -> float:
        """The relative standard error of the integral, if the points were independent."""
        return float(np.sqrt(np.sum((self.shares - 1 / len(self.points)) ** 2)))


class _Pool(NamedTuple):
    """The points of all rounds."""

    points: np.ndarray
    log_target: np.ndarray
    intensity: np.ndarray  # the sum over the rounds of their size times their proposal's density
    rounds: list[tuple[int, Proposal]]

    def with_round(self, proposal: Proposal, points: np.ndarray, logs: np.ndarray) -> "_Pool":
        joined = np.concatenate([self.points, points])
        earlier = sum((size * p.density(points) for size, p in self.rounds), np.zeros(len(points)))
        intensity = np.append(self.intensity, earlier) + len(points) * proposal.density(joined)
        rounds = [*self.rounds, (len(points), proposal)]
        return _Pool(joined, np.append(self.log_target, logs), intensity, rounds)


def sample(
    log_target: Callable[[np.ndarray], np.ndarray],
    proposal: Proposal,
    emphasis: Callable[[Weighted], np.ndarray],
    aim: Aim,
) -> Weighted:
    """The last round, whose ``error`` is within the tolerance if that can be had.

    ``emphasis`` gives the logarithm of how much more densely the points should lie than the mass.
    """
    (tolerance, fewest), count = aim, ROUND
    pool = _Pool(proposal.means[:0], np.empty(0), np.empty(0), [])
    for _ in range(_MOST_ROUNDS):
        proposal = proposal.in_whole_points(count)
        points = proposal.draw(count)
        logs = np.nan_to_num(log_target(points), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
        drawn = Weighted(points, logs - np.log(proposal.density(points)))
        is_enough = count >= fewest and drawn.error < tolerance
        if is_enough or np.isnan(drawn.error) or len(pool.points) + count >= _MOST_IN_ALL:
            break
        pool = pool.with_round(proposal, points, logs)
        log_weights = pool.log_target - np.log(pool.intensity)
        log_weights += emphasis(Weighted(pool.points, log_weights))
        shares, power = _tempered(log_weights)
        fitted = Proposal.fitted(pool.points, shares)
        if power == 1:  # the peak is in sight, and more points will show its shape
            excess = pool.log_target - np.log(fitted.density(pool.points))
            outlying, _ = _tempered(log_weights + excess)
            fitted = fitted.mixed_with(Proposal.fitted(pool.points, outlying), _FOR_OUTLIERS)
            wanted = max(count * min(1.1 * (drawn.error / tolerance) ** 2, 2), fewest)
            count = min(int(np.ceil(wanted / ROUND)) * ROUND, MOST_POINTS)
        proposal = fitted.mixed_with(proposal, _FOR_LAST)
    return drawn


def _tempered(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Shares from the weights, raised to a power that leaves them worth enough points."""
    power = 1.0
    while np.sum((shares := special.softmax(power * log_weights)) ** 2) > 1 / _LEAST_WORTH:
        if power < 1e-30:
            break
        power *= 0.7
    return shares, power
