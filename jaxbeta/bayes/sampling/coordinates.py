"""Coordinates for a posterior, in which the data pin the first two whatever the map.

Those are the coordinates of a ``PlainRidge``, carried to each map as some exact values that
resemble the data would carry them. The others are the probits of γ and δ in their prior's ranges.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.map_region import least_allowed
from jaxbeta.bayes.quadrature.shapes import Conditional, Joint, travel
from jaxbeta.bayes.sampling.plain_ridge import PlainRidge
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
    ridge: PlainRidge
    plain: _Origin  # at the identity

    @classmethod
    def of(cls, problem: Problem, logits: np.ndarray, ridge: PlainRidge) -> "ImputedCoordinates":
        coreset = Sample.of(*coreset_of(Ranked.of(logits, np.ones(len(logits))), _BINS))
        plain = _origins(problem, ridge.chart.prior, coreset, np.array([IDENTITY]))
        return cls(problem, coreset, ridge, plain)

    def laws_at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows (α, β, γ, δ), and the prior's log-density, up to ``log_prior_mass``."""
        (family, prior), (low, high) = (self.problem.family, self.problem.prior), self._ranges
        u, v, probits = points[:, 0], points[:, 1], points[:, 2:]
        maps = np.tile(IDENTITY, (len(points), 1))
        maps[:, : len(low)] = low + (high - low) * special.ndtr(probits)
        origin = self._origins_at(maps)
        z, deviation = self._ridge_at(origin, v)
        laws, logs = self.ridge.chart.laws_at(z + deviation * u, origin.s + v)
        laws[:, ONE_LAW.map] = maps
        logs += np.log(deviation) + np.sum(np.log(high - low) + _log_normal(probits), axis=1)
        if prior is not None:
            logs += prior.derivatives(maps, np.arange(2) >= len(low)).logs.sum(axis=1)
        is_spike = (maps[:, 1] > 0.5) & (least_slope(*maps.T) < least_allowed(family))
        return laws, np.where(is_spike, -np.inf, logs)

    def points_of(self, laws: np.ndarray) -> np.ndarray:
        """The inverse of ``laws_at``, but that a map out of range is brought into it."""
        (alpha, beta), maps = laws[:, ONE_LAW["shapes"]].T, laws[:, ONE_LAW.map]
        origin, (low, high) = self._origins_at(maps), self._ranges
        levels = np.clip((maps[:, : len(low)] - low) / (high - low), 1e-300, 1 - 1e-16)
        v = np.log(alpha + beta) - origin.s
        z, deviation = self._ridge_at(origin, v)
        return np.column_stack([(np.log(alpha / beta) - z) / deviation, v, special.ndtri(levels)])

    def _origins_at(self, maps: np.ndarray) -> _Origin:
        return _origins(self.problem, self.ridge.chart.prior, self.coreset, maps)

    def _ridge_at(self, origin: _Origin, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best z and its deviation, at some maps and this far along s from their origins."""
        (z, deviation), step = self.ridge.at(self.plain.s + v), np.clip(v, -100, 100)
        scale = origin.unit / self.plain.unit
        return origin.best_z(step) + scale * (z - self.plain.best_z(step)), scale * deviation

    @property
    def _ranges(self) -> np.ndarray:
        """The lows and the highs of those of γ and δ that the family has."""
        prior = self.problem.prior
        ranges = [(0, 1)] * 2 if prior is None else list(prior.ranges().values())
        return np.array(ranges[: self.problem.family.degree - 1], float).T


def _origins(problem: Problem, prior: ShapePrior, coreset: Sample, maps: np.ndarray) -> _Origin:
    """Any origin gives the same integral, so one that is not found is simply that of Beta(1, 1)."""
    weight, box = max(problem.weights.sum(), _LEAST_WEIGHT), problem.box.part(ONE_LAW["shapes"])
    kernel = partial(_peaks, problem.family, prior.smoothed, coreset, float(weight), box)
    fields = np.asarray(at_fixed_size(kernel, tuple(maps.T), KERNEL_SIZE))
    uniform = np.array([[0], [np.log(2)], [weight**-0.5], [0], [0.5]])
    return _Origin(*np.where(np.isfinite(fields).all(axis=0), fields, uniform))


@jit_with_static(0)
def _peaks(
    family: Family, prior: ShapePrior, sample: Sample, n: float, box: Box, maps: tuple[Array, Array]
) -> Array:
    """The fields of an ``_Origin``, at each map."""

    def at(cubic: Cubic) -> Array:
        joint = Joint.of(family, jnp.asarray(n), cubic, statistics_of(family, sample, cubic))
        given = Conditional.of(prior, box, joint)
        alpha, beta = given.peak
        z, s = jnp.log(alpha / beta), jnp.log(alpha + beta)
        return jnp.stack([z, s, given.deviations[1], given.drift, alpha * beta / (alpha + beta)])

    return jax.vmap(at, out_axes=-1)(Cubic.of(*maps))


def _log_normal(deviate: np.ndarray) -> np.ndarray:
    return -(deviate**2 + np.log(2 * np.pi)) / 2
