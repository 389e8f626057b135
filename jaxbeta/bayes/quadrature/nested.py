"""The integral over α and β at one map, whatever its shape: adaptive in s, and over z at each s.

The likelihood has one peak in z = log(α / β) at each s = log(α + β). But along s the posterior may
have several, or a cliff, where the prior and the data disagree. A prior of any form on the mean
gets a finer rule in z.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.shapes import (
    WIDE_LOG_WEIGHTS,
    WIDE_NODES,
    Check,
    Draws,
    Inner,
    Joint,
    rough_ridge,
    wide_rule_error,
)
from jaxbeta.numerics import cubature
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.tracing import jit

_TASK = cubature.Task(columns=6, averaged=3, unbounded=2, tolerance=0.002, capacity=128)
_ROUND = cubature.points_per_round(1)
# The first cells' edges in s: some are fixed, and some are measured from the likelihood's peak.
_FIXED_CUTS, _CUTS_AT_PEAK = (
    (-20, -8, -3, 0, 3, 6, 10, 15),
    (-12, -6, -3, -1.5, -0.5, 0.5, 1.5, 4, 12),
)
# For a given prior, as many again: on each side of its centre, in units of its spread.
_CUTS_IN_PRIOR = np.outer([-1, 1], [1, 2.3, 4, 8, 40, 300, 2500, 20_000]).ravel()
# Like the wide rule, but four times as fine, and it reaches 26 deviations.
_FINE_STEPS = 0.095 * np.arange(-32, 33)
_FINE_NODES, _FINE_LOG_WEIGHTS = 2.5 * np.sinh(_FINE_STEPS), np.log(0.2375 * np.cosh(_FINE_STEPS))


class Nested(NamedTuple):
    """Here z is measured from the logit of the data's origin, to keep tight data's digits."""

    prior: ShapePrior
    joint: Joint

    @jit  # so that it is traced once, however often its callers are
    def integrate(self, uniform: Floats, deviates: Floats, count: Array | int) -> Inner:
        """With so many draws. Each takes two uniforms for its s, and a normal deviate for its z."""
        wanted = len(deviates)
        rows = np.arange(max(wanted, _ROUND)) % wanted
        over_z = partial(self._over_z, jnp.asarray(deviates)[rows])
        cells, sample = cubature.integrate(over_z, _TASK, self._first_cells(), uniform[rows], count)
        alpha, beta, ratios = sample.columns[:wanted, _TASK.averaged :].T
        ratios += sample.log_weights[:wanted] - cells.log_integral
        total, means = cells.log_integral, cells.mean()
        one = jnp.ones_like(total)
        check = Check(0 * one, one, one, cells.error + means[2], total)
        return Inner(total, means[:2], Draws(alpha, beta, ratios), check)

    def _first_cells(self) -> tuple[Array, Array]:
        dtype = self.joint.n.dtype
        at_peak = jnp.log(self.joint.rough_total()) + np.array(_CUTS_AT_PEAK, dtype)
        cuts = jnp.append(np.array(_FIXED_CUTS, dtype), at_peak)
        if given := self.prior.concentration:
            reach = jnp.minimum(8 * given.spread, 50)
            ends = jnp.append(cuts, given.centre + reach * np.array([-1, 1], dtype))
            in_prior = given.centre + given.spread * _CUTS_IN_PRIOR.astype(dtype)
            cuts = jnp.append(cuts, in_prior.clip(ends.min(), ends.max()))
            cuts = cuts.clip(*given.other.support) if given.other else cuts
        cuts = jnp.sort(cuts)[:, None]
        return cuts[:-1], jnp.diff(cuts, axis=0)

    def _over_z(self, deviates: Array, points: Array, rows: Array, _: Array) -> tuple[Array, Array]:
        """Its columns are the means of α and β, the error, and a draw, which is one more node."""
        s, drawn = points[:, 0], deviates[rows]
        support = self.prior.support_of_z(self.joint.log_means.origin.logit)
        rule = (_FINE_NODES, _FINE_LOG_WEIGHTS) if support else (WIDE_NODES, WIDE_LOG_WEIGHTS)
        nodes, log_weights = np.array(rule, s.dtype)[..., None]
        places, deviations, unseen = self._peak(s)
        free = places + deviations * jnp.vstack([np.tile(nodes, len(s)), drawn])
        z, log_rates = support.at(free) if support else (free, 0)
        alpha, beta, logs = self._at(z, s)
        logs += log_rates
        masses = logs[:-1] + log_weights
        total = logsumexp(masses, axis=0)
        shares = jnp.exp(masses - total)
        means = [jnp.sum(jnp.where(shares > 0, shares * v[:-1], 0), axis=0) for v in (alpha, beta)]
        ratios = logs[-1] - total + (drawn**2 + math.log(2 * math.pi)) / 2
        total = jnp.where(jnp.isfinite(total), total + jnp.log(deviations), -np.inf)
        error = _fine_rule_error(shares) + unseen if support else wide_rule_error(shares)
        return total, jnp.stack([*means, error, alpha[-1], beta[-1], ratios], axis=1)

    def _peak(self, s: Array) -> tuple[Array, Array, Array]:
        """The place and deviation of the greatest; and the relative mass of one far from it."""
        places, deviations = rough_ridge(self.joint.mean_logit, self.joint.n, s)
        origin = self.joint.log_means.origin.logit
        places, deviations, heights = self.prior.peaks_in_z(
            lambda z: self._at(z, s)[2], places - origin, deviations, origin
        )
        gain = heights[-1] - heights[0] + jnp.log(deviations[-1] / deviations[0])
        place, deviation = (jnp.where(gain > 0, both[-1], both[0]) for both in (places, deviations))
        is_far = (jnp.abs(places[-1] - places[0]) > 20 * deviation) & jnp.isfinite(gain)
        return place, deviation, jnp.where(is_far, jnp.exp(-jnp.abs(gain)), 0)

    def _at(self, z: Floats, s: Array) -> tuple[Array, Array, Array]:
        """α, β and the log-density. Shapes that are past the type's range have no mass."""
        origin, half = self.joint.log_means.origin, jnp.exp(z / 2)
        p, q = origin.p * half, origin.q / half
        alpha, beta = (stored(jnp.exp(s) * (share / (p + q))) for share in (p, q))
        logs = self.joint.log_density(self.prior, alpha, beta, s)
        return alpha, beta, stored(jnp.where(jnp.isfinite(logs), logs, -np.inf))


def _fine_rule_error(shares: Array) -> Array:
    """Half the nodes against the rest, which assumes no smoothness; and what lies at the ends."""
    return jnp.abs(jnp.sum(shares[::2], 0) - jnp.sum(shares[1::2], 0)) + 4 * (
        shares[0] + shares[-1]
    )
