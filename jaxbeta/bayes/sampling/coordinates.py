"""Coordinates for a posterior, in which the data pin the first two whatever the map.

Those are log(α / β) and log(α + β), measured from where some exact values that resemble the data
would put them at that map. The others are the probits of γ and δ within their prior's ranges.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.bayes.quadrature.map_region import least_allowed
from jaxbeta.bayes.quadrature.shapes import PRIOR_DEVIATION, PRIOR_MEAN, Conditional, travel
from jaxbeta.cubic import Cubic, least_slope
from jaxbeta.fitting.likelihoods.coreset import coreset_of
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.statistics import Sample, statistics_of
from jaxbeta.fitting.search.layout import Box
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.quantiles import Ranked
from jaxbeta.runtime.chunks import KERNEL_SIZE, at_fixed_size
from jaxbeta.runtime.tracing import jit_with_static

_BINS, _LEAST_WEIGHT = 32, 30.0
_REACH = 10  # standard deviations of the prior, past which the kernels lose their digits


def plain_laws_at(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows (α, β, γ, δ) at rows (log(α / β), log(α + β)), and the prior's log-density there."""
    z, s = points.T
    deviate = (s - PRIOR_MEAN) / PRIOR_DEVIATION
    logs = special.log_expit(z) + special.log_expit(-z) + _log_normal(deviate)
    laws = np.column_stack([*np.exp(s) * special.expit([z, -z]), np.tile(IDENTITY, (len(z), 1))])
    return laws, np.where(np.abs(deviate) < _REACH, logs - np.log(PRIOR_DEVIATION), -np.inf)


class _Origin(NamedTuple):
    """The exact values' best z = log(α / β) and s = log(α + β), in the terms of ``Conditional``."""

    z: np.ndarray
    s: np.ndarray
    unit: np.ndarray  # the standard deviation of z given s
    drift: np.ndarray
    information: np.ndarray

    def best_z(self, step_in_s: np.ndarray) -> np.ndarray:
        return self.z + self.drift * travel(np.exp(step_in_s), self.information)


class ImputedCoordinates(NamedTuple):
    problem: Problem
    coreset: Sample

    @classmethod
    def of(cls, problem: Problem, logits: np.ndarray) -> "ImputedCoordinates":
        ranked = Ranked.of(logits, np.ones(len(logits)))
        return cls(problem, Sample.of(*coreset_of(ranked, _BINS)))

    def laws_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows (α, β, γ, δ), and the prior's log-density, up to ``log_prior_mass``."""
        (family, prior), (low, high) = (self.problem.family, self.problem.prior), self._ranges
        u, v, probits = points[:, 0], points[:, 1], points[:, 2:]
        maps = np.tile(IDENTITY, (len(points), 1))
        maps[:, : len(low)] = low + (high - low) * special.ndtr(probits)
        origin = self._origins(maps)
        z = origin.best_z(v) + origin.unit * u
        laws, logs = plain_laws_at(np.column_stack([z, origin.s + v]))
        laws[:, ONE_LAW.map] = maps
        logs += np.log(origin.unit) + np.sum(np.log(high - low) + _log_normal(probits), axis=1)
        if prior is not None:
            logs += prior.derivatives(maps, np.arange(2) >= len(low)).logs.sum(axis=1)
        is_spike = (maps[:, 1] > 0.5) & (least_slope(*maps.T) < least_allowed(family))
        return laws, np.where(is_spike, -np.inf, logs)

    def points_of(self, laws: np.ndarray) -> np.ndarray:
        """The inverse of ``laws_at``, but that a map out of range is brought into it."""
        (alpha, beta), maps = laws[:, ONE_LAW["shapes"]].T, laws[:, ONE_LAW.map]
        origin, (low, high) = self._origins(maps), self._ranges
        probits = special.ndtri(np.clip((maps[:, : len(low)] - low) / (high - low), 1e-9, 1 - 1e-9))
        v = np.log(alpha + beta) - origin.s
        u = (np.log(alpha / beta) - origin.best_z(v)) / origin.unit
        return np.column_stack([u, v, probits])

    @property
    def _ranges(self) -> np.ndarray:
        """The lows and the highs of those of γ and δ that the family has."""
        prior = self.problem.prior
        ranges = [(0, 1)] * 2 if prior is None else list(prior.ranges().values())
        return np.array(ranges[: self.problem.family.degree - 1], float).T

    def _origins(self, maps: np.ndarray) -> _Origin:
        problem = self.problem
        weight, box = max(problem.weights.sum(), _LEAST_WEIGHT), problem.box.part(ONE_LAW["shapes"])
        kernel = partial(_peaks, problem.family, self.coreset, float(weight), box)
        return _Origin(*np.asarray(at_fixed_size(kernel, tuple(maps.T), KERNEL_SIZE)))


@jit_with_static(0)
def _peaks(family: Family, sample: Sample, n: float, box: Box, maps: tuple[Array, Array]) -> Array:
    """The fields of an ``_Origin``, at each map."""

    def at(cubic: Cubic) -> Array:
        given = Conditional.of(
            family, jnp.asarray(n), box, cubic, statistics_of(family, sample, cubic)
        )
        alpha, beta = given.peak
        z, s = jnp.log(alpha / beta), jnp.log(alpha + beta)
        return jnp.stack([z, s, given.deviations[1], given.drift, alpha * beta / (alpha + beta)])

    return jax.vmap(at, out_axes=-1)(Cubic.of(*maps))


def _log_normal(deviate: np.ndarray) -> np.ndarray:
    return -(deviate**2 + np.log(2 * np.pi)) / 2
