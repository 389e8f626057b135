"""The mean as a rational function of the beta's own mean p = α / (α + β), and its inverse.

It is E[X] = x(p) + a shift, from the map's Taylor series at p and the beta's central moments, so
that nothing cancels when the law is concentrated.
"""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.cubic import Cubic
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.roots import solve_for_logit
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.runtime.loops import while_loop

_QUICK_STEPS = 8

_Newton: TypeAlias = tuple[Array, Array, int]  # the odds, their step less the tolerance, a count


class MeanTerms(NamedTuple):
    """All that the mean depends on."""

    p: Array
    q: Array
    total: Array  # α + β
    x: Array
    rest: Array
    slope: Array
    bend: Array
    c: Array
    ends: Array  # J(0) q + J(1) p

    @classmethod
    def at(cls, cubic: Cubic, p: Array, q: Array, total: Array) -> "MeanTerms":
        x, rest = p * cubic.chord(p, q), q * cubic.mirrored().chord(q, p)
        taylor = cubic.slope(p, q), cubic.bend(p, q), cubic.c
        return cls(p, q, total, x, rest, *taylor, cubic.left * q + cubic.right * p)

    def shift(self, tilted: bool) -> Array:
        """E[X] − x(p)."""
        p, q, total, _, _, slope, bend, c, ends = self
        # The central moments over the variance, which keeps them from underflowing.
        m: dict[int, Array | int] = {1: 0, 2: 1}
        for k in range(2, 5):
            m[k + 1] = (p * q * m[k - 1] + (q - p) * m[k]) * quotient(float(k), total + k)
        if not tilted:
            return (bend / 2 + c * m[3]) * (p * q) * quotient(1.0, total + 1)
        moment = slope * (1.5 * bend + 4 * c * m[3]) + 3 * c * c * m[5]
        moment += bend * (bend / 2 * m[3] + 2.5 * c * m[4])
        # This is E[J] (α + β + 1). Close to underflow, some of its terms have been lost.
        weight = total * slope + ends
        weight = jnp.where(weight > 1e4 * jnp.finfo(weight.dtype).tiny, weight, jnp.nan)
        return quotient(moment, weight) * (p * q)

    def odds(self, tilted: bool, cubic: Cubic) -> tuple[Array, Array]:
        """E[X] / E[1 − X], and the rate at which its logarithm changes with logit p.

        The two sum to 1, so that rate is the rate of E[X] over their product. Each field's own is
        its derivative in p, times dp / d logit = pq. J″ is 6c.
        """
        zero, dp = jnp.zeros_like(self.x + self.total), self.p * self.q
        in_p = MeanTerms(
            p=zero + 1,
            q=zero - 1,
            total=zero,
            x=self.slope,
            rest=-self.slope,
            slope=self.bend,
            bend=6 * self.c,
            c=zero,
            ends=cubic.right - cubic.left,
        )
        at = MeanTerms(*(zero + field for field in self))
        change = MeanTerms(*(zero + dp * slope for slope in in_p))
        shift, rate = jax.jvp(lambda at: at.shift(tilted), (at,), (change,))
        mean, rest = self.x + shift, self.rest - shift
        return quotient(mean, rest), quotient(change.x + rate, mean * rest)


def _miss(tilted: bool, logit: Array, args: tuple[Cubic, Array, Point]) -> tuple[Array, Array]:
    cubic, total, mean = args
    at = MeanTerms.at(cubic, *Point.from_logit(logit)[:2], total)
    odds, rate = at.odds(tilted, cubic)
    return log(odds) - mean.logit, rate


def _quick_odds(
    tilted: bool, cubic: Cubic, total: Array, mean: Point, start: Array
) -> tuple[Array, Array]:
    """p / q by Newton's method with no bracket and no logarithm, and where that has settled."""
    tolerance = jnp.finfo(total.dtype).eps ** 0.6

    def improve(state: _Newton) -> _Newton:
        odds, _, steps = state
        q = quotient(1.0, 1 + odds)
        at = MeanTerms.at(cubic, odds * q, q, total)
        reached, rate = at.odds(tilted, cubic)
        # The step is in the logits, with a Padé form in place of a ratio to the power 1 / rate.
        both, gap = mean.p + reached * mean.q, mean.p - reached * mean.q
        new = stored(odds * quotient(rate * both + gap, rate * both - gap))
        return new, jnp.abs(new - odds) - tolerance * odds, steps + 1

    def goes_on(state: _Newton) -> Array:
        _, excess, steps = state
        return jnp.any(excess >= 0) & (steps < _QUICK_STEPS)

    odds, excess, _ = while_loop(goes_on, improve, (start, jnp.ones_like(start), 0))
    return odds, excess < 0


def beta_mean_logit(tilted: bool, cubic: Cubic, total: Array, mean: Point) -> Array:
    """logit p for this mean and α + β, or ± ``logit_limit`` if there is none."""
    still_cubic, still_total, still_mean = lax.stop_gradient((cubic, total, mean))
    p, q, _ = still_cubic.pull(still_mean)[0]
    start = p / q + 0 * still_total
    odds, settled = _quick_odds(tilted, still_cubic, still_total, still_mean, start)
    # Whatever has not settled starts again, in a bracket. That also gives all their derivatives.
    logit, stride = log(jnp.where(settled, odds, start)), (~settled * 2).astype(start.dtype)
    return solve_for_logit(partial(_miss, tilted), (cubic, total, mean), logit, stride)
