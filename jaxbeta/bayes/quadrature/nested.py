"""The integral over α and β at one map, whatever its shape: adaptive in s, and over z at each s.

The likelihood has one peak in z = log(α / β) at each s = log(α + β). But along s the posterior may
have several, or a cliff, where the prior and the data disagree.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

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
from jaxbeta.numerics.peaks import Peaks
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


class Nested(NamedTuple):
    """Here z is measured from the logit of the data's origin, to keep tight data's digits."""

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
        cuts = jnp.sort(jnp.append(np.array(_FIXED_CUTS, dtype), at_peak))[:, None]
        return cuts[:-1], jnp.diff(cuts, axis=0)

    def _over_z(self, deviates: Array, points: Array, rows: Array, _: Array) -> tuple[Array, Array]:
        """Its columns are the means of α and β, the error, and a draw, which is one more node."""
        s, drawn = points[:, 0], deviates[rows]
        places, deviations = map(jnp.asarray, self._peaks(s)[:2])
        nodes = jnp.vstack([np.tile(WIDE_NODES.astype(s.dtype)[:, None], len(s)), drawn])
        alpha, beta, logs = self._at(places + deviations * nodes, s)
        masses = logs[:-1] + WIDE_LOG_WEIGHTS.astype(s.dtype)[:, None]
        total = logsumexp(masses, axis=0)
        shares = jnp.exp(masses - total)
        means = [jnp.sum(jnp.where(shares > 0, shares * v[:-1], 0), axis=0) for v in (alpha, beta)]
        ratios = logs[-1] - total + (drawn**2 + math.log(2 * math.pi)) / 2
        total = jnp.where(jnp.isfinite(total), total + jnp.log(deviations), -np.inf)
        return total, jnp.stack(
            [*means, wide_rule_error(shares), alpha[-1], beta[-1], ratios], axis=1
        )

    def _peaks(self, s: Array) -> Peaks:
        places, deviations = rough_ridge(self.joint.mean_logit, self.joint.n, s)
        places -= self.joint.log_means.origin.logit
        return Peaks.of(lambda z: self._at(z, s)[2], places, deviations)

    def _at(self, z: Floats, s: Array) -> tuple[Array, Array, Array]:
        """α, β and the log-density. Shapes that are past the type's range have no mass."""
        origin, half = self.joint.log_means.origin, jnp.exp(z / 2)
        p, q = origin.p * half, origin.q / half
        alpha, beta = (stored(jnp.exp(s) * (share / (p + q))) for share in (p, q))
        logs = self.joint.log_density(alpha, beta, s)
        return alpha, beta, stored(jnp.where(jnp.isfinite(logs), logs, -np.inf))
