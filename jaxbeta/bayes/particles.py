"""A posterior as weighted points, and what follows from them. It is traceable."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.distributions.predictive import choose
from jaxbeta.fitting.inference.significance import deviate
from jaxbeta.fitting.inputs.observations import MASSES, DataScale
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW, by_name
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import Family
from jaxbeta.numerics.proposal import systematic
from jaxbeta.runtime.arrays import Floats, sorted_pairs, xp
from jaxbeta.special import limits

_MOST_MOVED = 1e-4  # of the weight; a fifth of what one particle has on average


def dirichlet_of(problem: Problem | None, scale: DataScale) -> np.ndarray | None:
    """The posterior of any two masses and the rest, whose prior is uniform."""
    if problem is None or scale.masses is None:
        return None
    return np.array([*scale.masses, problem.weights.sum()]) + 1


class Particles(NamedTuple):
    family: Family
    points: Array  # batch axes, particle, parameter
    log_weights: Array
    dirichlet: np.ndarray | None

    def intervals(self, level: float) -> dict[str, tuple[Floats, Floats]]:
        """With equal tails."""
        tail = float(special.ndtr(-deviate(level)))
        intervals = {
            name: (self._quantile(values, tail), self._quantile(values, 1 - tail))
            for name, values in by_name(self.family, self.points).items()
        }
        if (counts := self.dirichlet) is not None:
            for name, count in zip(MASSES, counts, strict=False):
                ends = special.betaincinv(count, counts.sum() - count, [tail, 1 - tail])
                intervals[name] = tuple(ends.tolist())
        return intervals

    def _quantile(self, values: Floats, q: float) -> Floats:
        values, log_weights = sorted_pairs(values, self.log_weights)
        passed = xp.cumsum(xp.exp(log_weights), axis=-1)
        quantile = xp.where(passed < q, values[..., -1:], values).min(axis=-1)
        # XLA's minimum may pass over the NaN of an invalid row.
        return xp.where(xp.isnan(passed[..., -1]), np.nan, quantile)[()]

    def thinned(self, most: int) -> "Particles":
        """On the host: so many of equal weight, at even steps through them."""
        if len(self.points) <= most:
            return self
        kept = systematic(np.exp(np.asarray(self.log_weights, float)), most)
        points, log_weights = np.asarray(self.points)[kept], np.full(most, -np.log(most))
        return Particles._make([self.family, points, log_weights, self.dirichlet])

    def sample(self, key: Array, shape: tuple[int, ...]) -> dict[str, Array]:
        first, second = jax.random.split(key)
        points = choose(first, self.points, self.log_weights, shape)
        drawn = by_name(self.family, points)
        if self.dirichlet is not None:
            shares = jax.random.dirichlet(second, self.dirichlet, shape)
            drawn |= {name: shares[..., i] for i, name in enumerate(MASSES)}
        return drawn


def brought_within(laws: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Laws past float32's limits take the nearest concentration within them, if they are light.

    Counts seldom rule them out, and one would make NaN of the moments of a predictive that has
    been passed through ``jit`` in that type. They keep their means.
    """
    (least, greatest), shapes = limits.INTEGRALS.float32, laws[:, ONE_LAW["shapes"]]
    gamma, delta = laws[:, ONE_LAW.map].T
    end_slope = 6 * np.minimum(delta, 1 - delta) * gamma * (1 - gamma)  # or more, at both ends
    least_total = 2 * limits.FLATTEST_END["float32"] - end_slope
    needed = np.maximum(2 * least / shapes.min(axis=1), least_total / shapes.sum(axis=1))
    factors = np.clip(1, needed, greatest / 2 / shapes.max(axis=1))
    if np.exp(log_weights[factors != 1]).sum() > _MOST_MOVED:
        return laws, log_weights
    return np.column_stack([factors[:, None] * shapes, laws[:, ONE_LAW.map]]), log_weights
