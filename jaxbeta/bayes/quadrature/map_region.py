"""The maps that a posterior ranges over, in coordinates where its ridges run along the axes.

The quadratics need one coordinate, for γ. The cubics have two, (v, t), in two patches. Where t < 0
the slope has no dip, and they stand for γ and δ. Where t > 0, v places the dip among the data and t
sets its depth, so that whatever the data do at one x stays at one v.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import least_slope
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.search.chart import map_with_dip
from jaxbeta.fitting.search.spikes import SPIKE_SLOPE, can_spike
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.cubature import CELLS_PER_ROUND
from jaxbeta.runtime.arrays import Flags, Floats

_FIXED_CUTS, _CUTS_IN_DATA = (0.25, 0.4, 0.5, 0.6, 0.75), (-2.5, -1.2, -0.4, 0.4, 1.2, 2.5)


def least_allowed(family: Family) -> float:
    """Tied values on a C-beta spike have no finite integral, so the prior leaves spikes out."""
    return SPIKE_SLOPE if can_spike(family) else 0.0


def is_near_limit(family: Family, maps: Floats) -> Flags:
    """Whether each row (γ, δ) has a dip with under twice the least slope allowed."""
    gamma, delta = maps[:, 0], maps[:, 1]
    return (delta > 0.5) & (least_slope(gamma, delta) < 2 * least_allowed(family))


def first_cells(family: Family, logits: Array, weights: Floats) -> tuple[Array, Array]:
    """The corners and sides of cells that cover the region, finest where the data are."""
    dtype = logits.dtype
    if family.degree == 2:
        return _cells(jnp.linspace(0, 1, CELLS_PER_ROUND + 1, dtype=dtype))
    mean = jnp.average(logits, weights=weights)
    deviation = jnp.sqrt(jnp.average((logits - mean) ** 2, weights=weights))
    among = jax.nn.sigmoid((mean + deviation * np.array(_CUTS_IN_DATA, dtype)) / 3)
    # The shallowest dip that is allowed cannot come closer to an end than this.
    floor = least_allowed(family)
    p0 = 0.5 - np.sqrt(0.25 - floor / 3)
    end = float(1 / (1 + np.cbrt(1 / (p0 * (floor + p0**2)) - 1))) if floor else 0.0
    cuts = jnp.sort(jnp.append(among, np.array([0, *_FIXED_CUTS, 1], dtype))).clip(end, 1 - end)
    smooth = _cells(jnp.linspace(0, 1, 5, dtype=dtype), jnp.array([-1, -0.5, 0], dtype))
    dipping = _cells(cuts, jnp.array([0, 0.4, 1], dtype))
    return jnp.vstack([smooth[0], dipping[0]]), jnp.vstack([smooth[1], dipping[1]])


def _cells(*cuts: Array) -> tuple[Array, Array]:
    def grid(values: list[Array]) -> Array:
        return jnp.stack(jnp.meshgrid(*values), axis=-1).reshape(-1, len(cuts))

    return grid([edges[:-1] for edges in cuts]), grid([jnp.diff(edges) for edges in cuts])


def maps_at(family: Family, points: Array) -> tuple[Array, Array]:
    """Rows of (γ, δ), and the log of the area that they cover for each unit of the points'."""
    v = points[:, 0]
    gamma, stretch = v * v * (3 - 2 * v), 6 * v * (1 - v)
    if family.degree == 2:
        return jnp.stack([gamma, jnp.full_like(v, IDENTITY[1])], axis=1), jnp.log(stretch)
    t = points[:, 1]
    smooth = jnp.stack([gamma, (1 + t) / 2], axis=1)
    dipping, area = _dipping(v, t, least_allowed(family))
    return jnp.where(t[:, None] > 0, dipping, smooth), jnp.log(jnp.where(t > 0, area, stretch / 2))


def _dipping(v: Array, t: Array, floor: float) -> tuple[Floats, Array]:
    """The dip is at the x whose logit is three times v's; at δ = ½ its least slope is 3 p0 q0."""

    def dip(logit: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        p, q = jax.nn.sigmoid(logit), jax.nn.sigmoid(-logit)
        least = floor + (3 * p * q - floor) * t * t
        c = (1 - least) / (1 - 3 * p * q)
        return logit + jnp.log((least + c * p * p) / (least + c * q * q)), (p, least, c)

    target = 3 * jnp.log(v / (1 - v))
    logit = target / 2.4
    for _ in range(4):
        reached, rate, (p, least, c) = jax.jvp(dip, (logit,), (jnp.ones_like(v),), has_aux=True)
        logit -= (reached - target) / rate
    # The area is the product of dp0 / dv, d least / dt, and the Jacobian of (γ, δ) in those two.
    # In the terms of ``Chart.of_gamma_and_delta``, that is g / 6D.
    of_p0 = p * (1 - p) * 3 / (rate * v * (1 - v))
    of_least = 2 * t * (3 * p * (1 - p) - floor)
    of_map = jnp.sqrt(3 * c / jnp.maximum(4 - c, np.finfo(c.dtype).eps)) / (6 - 18 * p * (1 - p))
    return map_with_dip(least, p), of_p0 * of_least * of_map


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
