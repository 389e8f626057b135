"""The maps that a posterior ranges over, in coordinates where its ridges run along the axes.

The quadratics need one coordinate, for γ. The cubics have two, (v, t), in two patches. Where t < 0
the slope has no dip, and they stand for γ and δ. Where t > 0, v places the dip among the data and t
sets its depth, so that whatever the data do at one x stays at one v.

Data that lie very near an end favour maps whose slope there is nearly 0, by as many powers of ten.
So for those, each coordinate's logit is first multiplied by a ``stretch``.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.bayes.quadrature.dominant import Dominant
from jaxbeta.cubic import Cubic, least_slope
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.search.chart import map_with_dip
from jaxbeta.fitting.search.spikes import SPIKE_SLOPE, can_spike
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.cubature import CELLS_PER_ROUND
from jaxbeta.numerics.elementary import log
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.trees import select

_FIXED_CUTS, _CUTS_IN_DATA = (0.25, 0.4, 0.5, 0.6, 0.75), (-2.5, -1.2, -0.4, 0.4, 1.2, 2.5)
_UNSTRETCHED = 12  # the largest mean |logit| of data that need no stretch


def least_allowed(family: Family) -> float:
    """Tied values on a C-beta spike have no finite integral, so the prior leaves spikes out."""
    return SPIKE_SLOPE if can_spike(family) else 0.0


def is_near_limit(family: Family, maps: Floats) -> Flags:
    """Whether each row (γ, δ) has a dip with under twice the least slope allowed."""
    gamma, delta = maps[:, 0], maps[:, 1]
    return (delta > 0.5) & (least_slope(gamma, delta) < 2 * least_allowed(family))


class Maps(NamedTuple):
    values: Array  # rows of (γ, δ)
    cubics: Cubic  # with digits that those may lack
    log_areas: Array  # that they cover for each unit of the points'


class Region(NamedTuple):
    """If a value is dominant, a dip's v is that value's, plus the cube of the first coordinate."""

    family: Family
    dominant: Dominant
    stretch: Array
    cuts_in_data: Array  # logits

    @classmethod
    def of(cls, family: Family, logits: Array, weights: Floats, dominant: Dominant) -> "Region":
        mean = jnp.average(logits, weights=weights)
        deviation = jnp.sqrt(jnp.average((logits - mean) ** 2, weights=weights))
        stretch = jnp.maximum(jnp.average(jnp.abs(logits), weights=weights) / _UNSTRETCHED, 1)
        cuts = mean + deviation * np.array(_CUTS_IN_DATA, logits.dtype)
        return cls(family, dominant, stretch, cuts)

    def first_cells(self) -> tuple[Array, Array]:
        """The corners and sides of cells that cover the region, finest where the data are."""
        dtype, exists = self.stretch.dtype, self.dominant.exists
        if self.family.degree == 2:
            return _cells(jnp.linspace(0, 1, CELLS_PER_ROUND + 1, dtype=dtype))
        # The shallowest dip that is allowed cannot come closer to an end than this.
        floor = least_allowed(self.family)
        p0 = 0.5 - np.sqrt(0.25 - floor / 3)
        end = self._v_at(-float(np.log(1 / (p0 * (floor + p0**2)) - 1))) if floor else 0.0
        among, centre = self._v_at(self.cuts_in_data), self._v_at(self.dominant.point.logit)
        among = among.at[2].set(jnp.where(exists, centre, among[2]))
        cuts = jnp.sort(jnp.append(among, np.array([0, *_FIXED_CUTS, 1], dtype))).clip(end, 1 - end)
        roots = jnp.where(cuts == centre, 0, jnp.cbrt(jnp.where(cuts == centre, 1, cuts - centre)))
        smooth = _cells(jnp.linspace(0, 1, 5, dtype=dtype), jnp.array([-1, -0.5, 0], dtype))
        dipping = _cells(jnp.where(exists, roots, cuts), jnp.array([0, 0.4, 1], dtype))
        return jnp.vstack([smooth[0], dipping[0]]), jnp.vstack([smooth[1], dipping[1]])

    def maps_at(self, points: Array) -> Maps:
        if self.family.degree == 2:
            third = jnp.full_like(points[:, 0], IDENTITY[1])
            maps = _smooth(self._stretched(points[:, 0]), third, 0.5 - third, 0)
        else:
            first, t = points.T
            is_cubed, centre = self.dominant.exists & (t > 0), self._v_at(self.dominant.point.logit)
            v = self._stretched(jnp.where(is_cubed, centre + first**3, first))
            v = v._replace(log_rate=v.log_rate + log(jnp.where(is_cubed, 3 * first**2, 1)))
            depth = self._stretched(jnp.abs(t))
            smooth = _smooth(v, depth.rest / 2, depth.value / 2, depth.log_rate - math.log(2))
            maps = select(t > 0, _dipping(v, depth, least_allowed(self.family)), smooth)
        return Maps(maps.values.T, jax.tree.map(stored, maps.cubics), maps.log_areas)

    def gaps_at(self, points: Array) -> Array:
        """From the x of each dip up to the dominant value."""
        (x, rest, logit), (first, t) = self.dominant.point, points.T
        centre, cube = self._v_at(logit), jnp.where(t > 0, first**3, 0)
        # The odds of the dip's x are those of the value, times 1 + growth.
        logits = jnp.log1p(cube / centre) - jnp.log1p(-cube / (1 - centre))
        growth = jnp.expm1(jnp.minimum(3 * self.stretch * logits, 30))
        return -x * rest * growth / (1 + x * growth)

    def _v_at(self, logit: Floats | float) -> Array:
        """That of a dip at the x with this logit."""
        return jax.nn.sigmoid(logit / (3 * self.stretch))

    def _stretched(self, coordinate: Array) -> "_Stretched":
        logit = stored(self.stretch * log(coordinate / (1 - coordinate)))
        value, rest = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        rate = self.stretch * value * rest / (coordinate * (1 - coordinate))
        return _Stretched(value, rest, logit, log(rate))


class _Stretched(NamedTuple):
    value: Array
    rest: Array  # 1 − value
    logit: Array
    log_rate: Array  # at which it moves with the coordinate


def _cells(*cuts: Array) -> tuple[Array, Array]:
    def grid(values: list[Array]) -> Array:
        return jnp.stack(jnp.meshgrid(*values), axis=-1).reshape(-1, len(cuts))

    return grid([edges[:-1] for edges in cuts]), grid([jnp.diff(edges) for edges in cuts])


def _smooth(v: _Stretched, delta: Array, below_half: Array, log_rate: Array | int) -> Maps:
    """From δ, ½ − δ, and the rate at which δ moves with its coordinate."""
    gamma, rest = (side * side * (3 - 2 * side) for side in (v.value, v.rest))
    least = 6 * (1 - delta) * gamma * rest
    cubics = Cubic(6 * delta * gamma, 6 * below_half, 6 * delta * rest, least)
    log_areas = log(6 * v.value * v.rest) + v.log_rate + log_rate
    gamma = jnp.where(gamma < 0.5, gamma, 1 - rest)
    return Maps(jnp.stack([gamma, delta]), cubics, log_areas)


def _dipping(v: _Stretched, depth: _Stretched, floor: float) -> Maps:
    """The dip is at the x whose logit is three times v's; at δ = ½ its least slope is 3 p0 q0."""
    t = depth.value

    def dip(logit: Array) -> tuple[Array, tuple[Array, ...]]:
        p, q = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        least = floor + (3 * p * q - floor) * t * t
        c = (1 - least) / (1 - 3 * p * q)
        return logit + log((least + c * p * p) / (least + c * q * q)), (p, q, least, c)

    target = 3 * v.logit
    logit = target / 2.4
    for _ in range(4):
        reached, rate, parts = jax.jvp(dip, (logit,), (jnp.ones_like(t),), has_aux=True)
        logit -= (reached - target) / rate
    p, q, least, c = parts
    middle = (floor - 3 * p * q) * depth.rest * (1 + t) / (1 - 3 * p * q)
    cubics = Cubic(least + 3 * c * p * p, middle, least + 3 * c * q * q, least)
    # The area is the product of dp0 / dv, d least / dt, and the Jacobian of (γ, δ) in those two.
    # In the terms of ``Chart.of_gamma_and_delta``, that is g / 6D.
    of_p0 = p * q * 3 / (rate * v.value * v.rest)
    of_least = 2 * t * (3 * p * q - floor)
    of_map = jnp.sqrt(3 * c / jnp.maximum(4 - c, np.finfo(c.dtype).eps)) / (6 - 18 * p * q)
    log_areas = log(of_p0 * of_map * of_least) + v.log_rate + depth.log_rate
    return Maps(jnp.asarray(map_with_dip(least, p)).T, cubics, log_areas)


def log_prior(family: Family, prior: Prior | None, maps: Array) -> Array | float:
    """Up to the constant ``log_prior_mass``."""
    if prior is None:
        return 0
    lower, upper = jnp.array(list(prior.ranges().values()), maps.dtype).T
    lacking = np.array([False, family.degree < 3])
    is_allowed = (maps >= lower) & (maps <= upper)
    terms = jnp.where(is_allowed, prior.derivatives(maps, lacking).logs, -np.inf)
    return jnp.where(lacking, 0, terms).sum(axis=-1)


def log_prior_mass(family: Family, prior: Prior | None, dtype: np.dtype) -> Array:
    """By a fine product rule. Its nodes gather at the ends, where a density may be unbounded."""
    nodes, weights = np.polynomial.legendre.leggauss(256)
    nodes, weights = (nodes + 1) / 2, weights / 2
    for _ in range(2 if dtype == np.float64 else 0):
        nodes, weights = np.sin(nodes * np.pi / 2) ** 2, weights * np.sin(nodes * np.pi) * np.pi / 2
    nodes, weights = (values[weights > 1e-12].astype(dtype) for values in (nodes, weights))
    (low, high), (first, last) = [(0, 1)] * 2 if prior is None else prior.ranges().values()
    first, last = (first, last) if family.degree == 3 else (0, 1)
    delta = (first + (last - first) * nodes)[:, None]
    # The least slope is 6 (1 − δ) γ (1 − γ).
    margin = 0.5 - jnp.sqrt(jnp.maximum(0.25 - least_allowed(family) / (6 - 6 * delta), 0))
    margin = jnp.where(delta > 0.5, jnp.nan_to_num(margin), 0)
    low, high = jnp.maximum(low, margin), jnp.minimum(high, 1 - margin)
    maps = jnp.stack(jnp.broadcast_arrays(low + (high - low) * nodes, delta), axis=-1).astype(dtype)
    areas = (last - first) * jnp.maximum(high - low, 0) * weights * weights[:, None]
    masses = areas * jnp.exp(log_prior(family, prior, maps))
    return jnp.log(jnp.sum(jnp.where(jnp.isfinite(masses), masses, 0))).astype(dtype)
