"""Coordinates for a posterior, in which the data pin the first two whatever the map.

Those are the coordinates of a ``PlainRidge``, carried to each map as some exact values that
resemble the data would carry them. The others are the probits of γ and δ in their prior's ranges.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.map_region import least_allowed
from jaxbeta.bayes.quadrature.shapes import Conditional, Joint, travel
from jaxbeta.cubic import Cubic, least_slope
from jaxbeta.fitting.likelihoods.coreset import coreset_of
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.statistics import Sample, statistics_of
from jaxbeta.fitting.search.layout import Box
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.proposal import Alike
from jaxbeta.numerics.quantiles import Ranked
from jaxbeta.runtime.arrays import Floats, xp, xp_special
from jaxbeta.runtime.chunks import KERNEL_SIZE, at_fixed_size
from jaxbeta.runtime.tracing import jit_with_static

_BINS, _LEAST_WEIGHT = 32, 30.0


class _Chart(Protocol):
    @property
    def prior(self) -> ShapePrior: ...

    @property
    def laws_at(self) -> Callable[..., tuple[Floats, Floats]]: ...


class _Ridge(Protocol):
    """A ``PlainRidge``, or the traced one of a batch."""

    @property
    def chart(self) -> _Chart: ...

    @property
    def at(self) -> Callable[..., tuple[Floats, Floats]]: ...


class _Origin(NamedTuple):
    """The exact values' best z = log(α / β) and s = log(α + β), in the terms of ``Conditional``."""

    z: Floats
    s: Floats
    unit: Floats  # the standard deviation of z given s
    drift: Floats
    information: Floats

    def best_z(self, step_in_s: Floats) -> Floats:
        return self.z + self.drift * travel(xp.exp(step_in_s), self.information)


class ImputedCoordinates(NamedTuple):
    problem: Problem
    coreset: Sample
    ridge: _Ridge
    plain: _Origin  # at the identity

    @classmethod
    def of(cls, problem: Problem, logits: Floats, ridge: _Ridge) -> "ImputedCoordinates":
        coreset = Sample.of(*coreset_of(Ranked.of(logits, xp.ones_like(logits)), _BINS))
        identity = xp.zeros_like(logits[:1, None]) + np.array(IDENTITY, logits.dtype)
        plain = _origins(problem, ridge.chart.prior, coreset, identity)
        return cls(problem, coreset, ridge, plain)

    def laws_at(self, points: Alike) -> tuple[Alike, Alike]:
        """Rows (α, β, γ, δ), and the prior's log-density, up to ``log_prior_mass``."""
        (family, prior), (low, high) = (self.problem.family, self.problem.prior), self._ranges
        u, v, probits = points[:, 0], points[:, 1], points[:, 2:]
        maps = self.maps_at(probits)
        origin = self._origins_at(maps)
        z, deviation = self._ridge_at(origin, v)
        laws, logs = self.ridge.chart.laws_at(z + deviation * u, origin.s + v)
        laws = xp.hstack([laws[:, ONE_LAW["shapes"]], maps])
        logs += xp.log(deviation) + xp.sum(xp.log(high - low) + _log_normal(probits), axis=1)
        if prior is not None:
            logs += prior.derivatives(maps, np.arange(2) >= len(low)).logs.sum(axis=1)
        is_spike = (maps[:, 1] > 0.5) & (least_slope(*maps.T) < least_allowed(family))
        return cast(tuple[Alike, Alike], (laws, xp.where(is_spike, -np.inf, logs)))

    def maps_at(self, probits: Floats) -> Floats:
        low, high = self._ranges
        lacking = np.tile(np.array(IDENTITY[len(low) :], probits.dtype), (len(probits), 1))
        return xp.hstack([low + (high - low) * xp_special.ndtr(probits), lacking])

    def points_of(self, laws: np.ndarray) -> np.ndarray:
        """The inverse of ``laws_at``, but that a map out of range is brought into it."""
        (alpha, beta), maps = laws[:, ONE_LAW["shapes"]].T, laws[:, ONE_LAW.map]
        origin, (low, high) = self._origins_at(maps), self._ranges
        levels = np.clip((maps[:, : len(low)] - low) / (high - low), 1e-300, 1 - 1e-16)
        v = np.log(alpha + beta) - origin.s
        z, deviation = self._ridge_at(origin, v)
        return np.column_stack([(np.log(alpha / beta) - z) / deviation, v, special.ndtri(levels)])

    def _origins_at(self, maps: Floats) -> _Origin:
        return _origins(self.problem, self.ridge.chart.prior, self.coreset, maps)

    def _ridge_at(self, origin: _Origin, v: Floats) -> tuple[Floats, Floats]:
        """The best z and its deviation, at some maps and this far along s from their origins."""
        farthest = min(100, np.finfo(v.dtype).maxexp // 4)
        (z, deviation), step = self.ridge.at(self.plain.s + v), xp.clip(v, -farthest, farthest)
        scale = origin.unit / self.plain.unit
        return origin.best_z(step) + scale * (z - self.plain.best_z(step)), scale * deviation

    @property
    def _ranges(self) -> Floats:
        """The lows and the highs of those of γ and δ that the family has."""
        prior = self.problem.prior
        ranges = [(0, 1)] * 2 if prior is None else list(prior.ranges().values())
        return xp.array(ranges[: self.problem.family.degree - 1], self.coreset.shares.dtype).T


def _origins(problem: Problem, prior: ShapePrior, coreset: Sample, maps: Floats) -> _Origin:
    """Any origin gives the same integral, so one that is not found is simply that of Beta(1, 1)."""
    weight, box = (
        xp.maximum(problem.weights.sum(), _LEAST_WEIGHT),
        problem.box.part(ONE_LAW["shapes"]),
    )
    kernel = partial(_peaks, problem.family, prior.smoothed, coreset, weight, box)
    fields = at_fixed_size(kernel, tuple(maps.T), KERNEL_SIZE)
    uniform = xp.array([[0], [np.log(2)], [weight**-0.5], [0], [0.5]], fields.dtype)
    return _Origin(*xp.where(xp.isfinite(fields).all(axis=0), fields, uniform))


@jit_with_static(0)
def _peaks(
    family: Family,
    prior: ShapePrior,
    sample: Sample,
    n: Floats,
    box: Box,
    maps: tuple[Array, Array],
) -> Array:
    """The fields of an ``_Origin``, at each map."""

    def at(cubic: Cubic) -> Array:
        joint = Joint.of(family, jnp.asarray(n), cubic, statistics_of(family, sample, cubic))
        given = Conditional.of(prior, box, joint)
        alpha, beta = given.peak
        z, s = jnp.log(alpha / beta), jnp.log(alpha + beta)
        return jnp.stack([z, s, given.deviations[1], given.drift, alpha * beta / (alpha + beta)])

    return jax.vmap(at, out_axes=-1)(Cubic.of(*maps))


def _log_normal(deviate: Floats) -> Floats:
    return -(deviate**2 + math.log(2 * math.pi)) / 2
