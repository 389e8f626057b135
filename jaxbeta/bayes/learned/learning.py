"""The EM algorithm for the prior, on each row's particles under the default prior.

The ratio of a prior to the default, averaged over those, is the ratio of the row's evidence under
the two. So no step needs the data, whatever their kind. That average is rough for a narrow prior,
so its errors must be independent from row to row.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.bayes.learned.coordinates import locate
from jaxbeta.bayes.learned.normals import Normal, moments
from jaxbeta.bayes.learned.prior import LearnedPrior, NormalMixture
from jaxbeta.law import IDENTITY, Family
from jaxbeta.runtime.arrays import matmul
from jaxbeta.runtime.trees import flattened

# Each normal starts from the rows between two quantiles of their place (0) or their tightness (1).
_GROUPS = [
    (axis, part / parts, (part + 1) / parts)
    for axis, parts in [(0, 1), (0, 2), (1, 2), (0, 4)]
    for part in range(parts)
]
_FEWEST_ROWS, _FEWEST_IN_PART = 3, 8
_FARTHEST = 4  # robust deviations from a group's median, past which a row is left out of the start
# It keeps so many rows' worth of that start: its covariance is (scatter + kept × start's) over
# (rows + kept). A normal for a part of the rows pays so many rows for its parameters, and dies out
# unless it is needed, as in Figueiredo and Jain's method.
_KEPT, _PRICE = 2, 2
# The default prior is credited with one row, and with this share of them.
_FOR_OUTLIERS = 0.01
_STEPS, _NONE = 40, 1e-10
# The likelihood of the map often has several peaks, and EM takes the broadest for the highest. So
# it starts once from each orthant of the probits, by this tilt of the log weights, and the results
# are averaged with the weights that so many rows would give them.
_TILT, _DECIDING_ROWS = 12, 5


class _Particles(NamedTuple):
    """All the rows' together."""

    points: Array
    log_default: Array
    log_weights: Array  # with an axis for the rows
    is_used: Array  # which rows

    @classmethod
    def of(cls, family: Family, laws: Array, log_weights: Array) -> "_Particles":
        is_used = ~jnp.isnan(log_weights).any(axis=1)
        laws = jnp.where(is_used[:, None, None], laws, np.array((1, 1, *IDENTITY), laws.dtype))
        points, log_default = locate(family, lax.stop_gradient(laws).reshape(log_weights.size, -1))
        is_sound = log_default > -np.inf
        logs = jnp.where(is_used[:, None], log_weights, 0)
        logs = jnp.where(is_sound.reshape(logs.shape), logs, -np.inf).clip(-1e4)
        return cls(points, jnp.where(is_sound, log_default, 0), logs, is_used)

    @property
    def n_rows(self) -> Array:
        return jnp.sum(self.is_used, dtype=self.points.dtype)


class _Fit(NamedTuple):
    counts: Array  # of rows: the default prior's, and then each normal's
    means: Array
    covariances: Array

    def log_joints(self, particles: _Particles) -> Array:
        """Of each component, row and particle. A row's sum is the ratio of its two evidences."""
        logs = Normal.of(self.means, self.covariances).log_density(particles.points)
        logs = jnp.pad(logs - particles.log_default, [(1, 0), (0, 0)])
        logs += jnp.log(self.counts / self.counts.sum())[:, None]
        return logs.reshape(-1, *particles.log_weights.shape) + particles.log_weights


def learn(family: Family, laws: Array, log_weights: Array) -> LearnedPrior:
    """Rows whose weights are NaN take no part. It is differentiable in the weights."""
    particles = _Particles.of(family, laws, log_weights)
    orthants = np.array([*product((-1, 1), repeat=family.degree - 1)], log_weights.dtype)
    fits, gains = lax.map(partial(_fitted, particles), orthants)
    counts = jax.nn.softmax(_DECIDING_ROWS * gains).clip(_NONE)[:, None] * fits.counts
    of_normals, *normals = flattened((counts[:, 1:], *fits[1:]), fits.means.shape[:2])
    mixture = NormalMixture(jnp.log(of_normals / of_normals.sum()), *Normal.of(*normals))
    share = jnp.where(particles.n_rows < _FEWEST_ROWS, 1, counts[:, 0].sum() / counts.sum())
    return LearnedPrior(
        particles.n_rows, share, mixture, mixture.allowed_share(family), family.name
    )


def _fitted(particles: _Particles, orthant: Array) -> tuple[_Fit, Array]:
    """Its counts sum to 1. Beside it is the log evidence that an average row gains."""
    (points, _, log_weights, is_used), n = particles, particles.n_rows
    by_row = points.reshape(-1, *log_weights.shape)
    tilts = _TILT * jnp.all(by_row[2:] * orthant[:, None, None] > 0, axis=0)
    of_rows = moments(by_row.swapaxes(0, 1), jax.nn.softmax(log_weights + tilts.astype(n.dtype)))
    start, within = _start(*of_rows, is_used)
    has_price = np.arange(len(start.counts)) > 1
    credits = jnp.full_like(start.counts, _NONE).at[0].set(1 + _FOR_OUTLIERS * n)

    @jax.checkpoint
    def step(fit: _Fit, _: None) -> tuple[_Fit, Array]:
        logs = fit.log_joints(particles)
        log_ratios = jax.nn.logsumexp(logs, axis=(0, 2))
        masses = (jnp.exp(logs - log_ratios[:, None]) * is_used[:, None]).reshape(len(logs), -1)
        counts, centred = masses.sum(axis=1), points - start.means[..., None]
        weighted, totals = masses[1:, None] * centred, counts[1:, None] + _KEPT
        shifts = weighted.sum(axis=-1) / totals
        squares = (matmul(weighted, centred.mT) + _KEPT * start.covariances) / totals[..., None]
        counts = jnp.where(has_price, jnp.maximum(counts - _PRICE, 0), counts) + credits
        covariances = squares - shifts[:, None] * shifts[..., None]
        gain = jnp.sum(log_ratios, where=is_used) / jnp.maximum(n, 1)
        return _Fit(counts, start.means + shifts, covariances), gain

    fit, gains = lax.scan(step, start._replace(counts=start.counts + credits), length=_STEPS)
    # Each mean is in doubt, as that of so many noisy rows. Less three, as in Morris's shrinkage,
    # for the doubt about the spread. Five rows need both to cover.
    doubts = (fit.covariances + within) / jnp.maximum(fit.counts[1:] - 3, 1)[:, None, None]
    return _Fit(fit.counts / fit.counts.sum(), fit.means, fit.covariances + doubts), gains[-1]


def _start(centres: Array, spreads: Array, is_used: Array) -> tuple[_Fit, Array]:
    """Each group's posteriors pooled into one normal, and the mean of their own covariances.

    Where the data say nothing, as of the map, that normal is about the default prior.
    """
    dtype, (axes, lows, highs) = centres.dtype, map(np.array, zip(*_GROUPS, strict=True))
    n, keys = jnp.sum(is_used, dtype=dtype), jnp.where(is_used, centres.T[:2], np.inf)
    levels = ((jnp.argsort(jnp.argsort(keys)).astype(dtype) + 0.5) / jnp.maximum(n, 1))[axes]
    is_member = (levels >= lows[:, None]) & (levels < highs[:, None])
    is_whole = highs - lows == 1
    is_active = is_whole | (is_member.sum(axis=1) >= _FEWEST_IN_PART)
    is_member = jnp.where(is_active[:, None], is_member, is_used)
    members = _without_outliers(is_member, *lax.stop_gradient((centres, spreads))).astype(dtype)
    sizes = jnp.maximum(members.sum(axis=1), 1)
    shares = members / sizes[:, None]
    means, between = moments(centres.T, shares)
    within = matmul(shares, spreads.reshape(len(spreads), -1)).reshape(between.shape)
    within = jnp.where(n < _FEWEST_ROWS, np.eye(centres.shape[1], dtype=dtype), within)
    between *= (sizes / jnp.maximum(sizes - 1, 1))[:, None, None]
    counts = jnp.pad(is_active * n / jnp.sum(is_active, dtype=dtype), (1, 0))
    return _Fit(counts, means, within + between), within


def _without_outliers(is_member: Array, centres: Array, spreads: Array) -> Array:
    """One far row would so widen a start that the ordinary rows would prefer the default prior."""

    def median(values: Array) -> Array:
        return jnp.nanmedian(jnp.where(is_member[:, None], values, np.nan), axis=-1, keepdims=True)

    places, variances = centres.T[:2], jnp.diagonal(spreads, axis1=1, axis2=2).T[:2]
    squares = (places - median(places)) ** 2
    # A squared normal has the median 0.455.
    limits = _FARTHEST**2 * (median(squares) / 0.455 + median(variances))
    return is_member & jnp.all(squares <= limits, axis=1)
