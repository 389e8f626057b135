"""The integrals of ``marginal`` on a tenth of the nodes, for a posterior's thousands of laws.

The mass must lie where neither prior nor likelihood is far below its own peak, so it seldom has to
be scanned for. It has no derivatives, and in float32 it loses eps for each trial.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import xlogy

from jaxbeta.cubic import Cubic
from jaxbeta.law import mean_slope
from jaxbeta.numerics.elementary import log, log1p
from jaxbeta.numerics.point import Point
from jaxbeta.properties.counts.marginal import CountsUnder, conjugate
from jaxbeta.properties.quadrature import along_first_axis, gauss_legendre
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.trees import select
from jaxbeta.special.beta import betaln, centre, log_kernel, logs_over_centre

_DEPTH, _FARTHEST = 15, {"float64": 100, "float32": 35}
_NODES, _HALF_ORDER = 32, 20
# A window from bounds this deep is narrow enough. Each scan makes up for so many times the depth.
_DEEPEST, _GAIN, _MOST_SCANS = 50, 50, 3


class Window(NamedTuple):
    """The logits of the parent between which the joint density has all its features."""

    counts: CountsUnder
    low: Array
    high: Array
    height: Array  # near that of the peak

    @classmethod
    def of(cls, counts: CountsUnder) -> "Window":
        """A factor pq hides the long, featureless tails of small shapes, as in ``marginal``."""
        law, k, m = counts
        a, b = law.alpha + 1, law.beta + 1
        tried = _likely_points(counts)
        of_law, of_rate = _log_kernels(counts, tried)
        with_pq = of_law + log(tried.p * tried.q)
        # No point has a share of the mass unless each factor is within this of its own peak.
        depth = stored(with_pq[0] + _peak(k, m) - jnp.max(with_pq + of_rate, axis=0) + _DEPTH)
        # The prior's bound below and above, and then the likelihood's. Those above are mirrored.
        nearer, further = (
            jnp.stack(jnp.broadcast_arrays(*v)) for v in ((a, b, k, m), (b, a, m, k))
        )
        of_prior, of_counts = jnp.split(_lowest_logit(nearer, further, depth), 2)
        sides = along_first_axis(np.array([1, -1]), depth)
        pulled = law.pull(Point.from_logit(sides * of_counts))[0].logit
        low, high = sides * jnp.maximum(of_prior, sides * pulled)
        window = cls(counts, stored(low), stored(high), jnp.max(of_law + of_rate, axis=0))
        scans = jnp.ceil(jnp.log(jnp.nanmax(depth) / _DEEPEST) / np.log(_GAIN)).clip(0, _MOST_SCANS)
        return lax.fori_loop(0, scans.astype(int), lambda _, old: old.narrowed(depth), window)

    def narrowed(self, depth: Array) -> "Window":
        """Where the counts contradict the law, the bounds are loose, and a scan closes in."""
        step = (self.high - self.low) / (_NODES - 1)
        logit = self.low + step * along_first_axis(np.arange(_NODES), step)
        point = Point.from_logit(logit)
        logs = jnp.add(*_log_kernels(self.counts, point))
        with_pq = logs + log(point.p * point.q)
        kept = jnp.where(with_pq > jnp.max(with_pq, axis=0) - _DEPTH, logit, jnp.nan)
        low, high = jnp.nanmin(kept, axis=0) - step, jnp.nanmax(kept, axis=0) + step
        height = jnp.maximum(self.height, jnp.max(logs, axis=0))
        return Window(self.counts, *select(depth > _DEEPEST, (low, high, height), self[1:]))

    def masses(self) -> tuple[Array, Array]:
        """The trapezoid rule's terms, and x at each. Past each end they form a geometric series."""
        step = (self.high - self.low) / (_NODES - 1)
        index = along_first_axis(np.arange(_NODES), step)
        tilt, (a, b) = self.counts.law.tilt, conjugate(self.counts)
        first = _with_series(step, a, tilt, self.low)
        last = _with_series(step, b, tilt and tilt.mirrored(), -self.high)
        weights = jnp.where(index == 0, first, jnp.where(index == _NODES - 1, last, step))
        density, x = self._density(self.low + step * index)
        return weights * density, x

    def log_marginal(self) -> Array:
        law, k, m = self.counts
        total = jnp.sum(self.masses()[0], axis=0)
        if law.tilt is not None:
            total /= mean_slope(law.alpha, law.beta, law.cubic)
        log_choices = -betaln(k + 1, m + 1) - jnp.log1p(k + m)
        at_centre = log_kernel(law.alpha, law.beta, centre(law.alpha, law.beta))
        return self.height + log(total) + at_centre + log_choices

    def tails(self, x: Point, total: Array) -> tuple[Array, Array, Array]:
        """The posterior's two tails and its density of logit X, given the sum of ``masses``."""
        law = self.counts.law
        point, slope = law.pull(x)
        cut = stored(jnp.broadcast_to(point.logit, total.shape))
        is_upper = cut > (self.low + self.high) / 2
        end = jnp.where(is_upper, jnp.maximum(self.high, cut), jnp.minimum(self.low, cut))
        logit, weights = gauss_legendre(jnp.stack([cut, end]), _HALF_ORDER)
        density, _ = self._density(jnp.concatenate([logit, end[None], cut[None]]))
        beyond = density[-2] / jnp.where(is_upper, *conjugate(self.counts)[::-1])
        mass = jnp.minimum((jnp.sum(jnp.abs(weights) * density[:-2], axis=0) + beyond) / total, 1)
        stretch = law.cubic.chords(point.p, point.q) / slope
        below, above = (jnp.where(side, mass, 1 - mass) for side in (~is_upper, is_upper))
        return below, above, density[-1] * stretch / total

    def _density(self, logit: Array) -> tuple[Array, Array]:
        """The joint density, up to a constant; and x."""
        law, odds = self.counts.law, jnp.exp(logit)
        q = 1 / (1 + odds)
        p = odds * q
        of_law, of_rate = _log_kernels(self.counts, Point(p, q, logit))
        tilt = 1 if law.tilt is None else law.cubic.slope(p, q)
        return jnp.exp(of_law + of_rate - self.height) * tilt, p * law.cubic.chord(p, q)


def _with_series(step: Array, rate: Array, tilt: Cubic | None, logit: Array) -> Array:
    """The weight of the first node, with those of all before it, where the density falls as pʳᵃᵗᵉ.

    What a tilt has beyond its value at the end falls by one more power.
    """
    slow, quick = (-step / jnp.expm1(-step * power) for power in (rate, rate + 1))
    if tilt is None:
        return slow
    p, q, _ = Point.from_logit(logit)
    return quick + (slow - quick) * jnp.minimum(tilt.left / tilt.slope(p, q), 1)


def _log_kernels(counts: CountsUnder, point: Point) -> tuple[Array, Array]:
    """log(pᵅ qᵝ), less its value at the centre; and log(xᵏ (1 − x)ᵐ)."""
    (law, k, m), (p, q, _) = counts, point
    log_p, log_q = logs_over_centre(law.alpha, law.beta, point)
    x, rest = p * law.cubic.chord(p, q), q * law.cubic.mirrored().chord(q, p)
    return law.alpha * log_p + law.beta * log_q, k * log(x) + m * log(rest)


def _likely_points(counts: CountsUnder) -> Point:
    """The prior's peak, the likelihood's, and where they would meet if the map were straight."""
    law, k, m = counts
    a, b, trials = law.alpha + 1, law.beta + 1, k + m
    (p, q, _), slope = law.pull(Point.of((k + 0.5) / (trials + 1), (m + 0.5) / (trials + 1)))
    worth = trials * slope**2 / law.cubic.chords(p, q)
    odds = jnp.stack(jnp.broadcast_arrays(a / b, p / q, (a + worth * p) / (b + worth * q)))
    return Point.of(odds / (1 + odds), 1 / (1 + odds))


def _peak(a: Array, b: Array) -> Array:
    """The greatest value of log(pᵃ qᵇ)."""
    total = jnp.where(a + b > 0, a + b, 1)
    return xlogy(a, a / total) + xlogy(b, b / total)


def _lowest_logit(a: Array, b: Array, depth: Array) -> Array:
    """One just below all those at which log(pᵃ qᵇ) is within this depth of its peak.

    The function is concave, so each of Newton's steps ends on the safe side.
    """
    level, share = _peak(a, b) - depth, (a + 1) / (a + b + 2)
    reach = jnp.sqrt(2 * depth / (share * (b + 1)))
    logit = stored(log((a + 1) / (b + 1) / (1 + reach * share)) - reach * (1 - share))
    for _ in range(2):
        odds = jnp.exp(logit)
        rise = (a - b * odds) / (1 + odds)
        logit = stored(logit - (a * logit - (a + b) * log1p(odds) - level) / rise)
    lowest = -_FARTHEST[logit.dtype.name]
    return jnp.where(a > 0, jnp.maximum(logit, lowest), lowest)
