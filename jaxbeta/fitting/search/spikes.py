"""Where a dip in the map's slope meets the data: C-beta's spikes, and cliffs.

The barrier is a penalty that keeps C-beta's slope from falling to zero on top of an observation.
"""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.search.chart import dip_of
from jaxbeta.fitting.search.protocol import Span
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Flags, Floats, Integers, xp
from jaxbeta.runtime.loops import cond, fori_loop

SPIKE_SLOPE = 0.01
# The barrier starts a hair early, so that a fit which leans on it still has J ≥ SPIKE_SLOPE.
BARRIER = math.log(SPIKE_SLOPE) + 5e-4
# Its stiffness multiplies it: softly while there is far to go, and stiffly for the last polish.
SOFT, STIFF = 30.0, 1e6
_CLIFF_SLOPE, _FEWEST_WITHIN, _MARGIN = 0.1, 5, 0.02


def barrier_depth(log_slope: Array, cubic: Cubic) -> Array:
    """How far an observation has gone into spike territory. The barrier is half its square."""
    return jnp.where(cubic.dips & (log_slope < BARRIER), BARRIER - log_slope, 0)


def can_spike(family: Family) -> bool:
    return family.jacobian and family.degree == 3


class Cliff(NamedTuple):
    """A dip so sharp that few observations lie within it, though it stands among the data.

    SC-beta's density is almost vertical there, and C-beta's has a needle. The likelihood's
    curvature then shows how close the nearest observation is, and says nothing of sampling error.
    """

    exists: Flags
    place: Floats  # in x

    @classmethod
    def of(cls, map_: Floats, span: Span, weights: Floats) -> "Cliff":
        """At this (γ, δ), for rows with this span."""
        (_, delta), (least, place) = map_, dip_of(map_)
        is_sharp = (delta > 0.5) & (least < _CLIFF_SLOPE)
        is_lonely = partial(_is_lonely, delta, least, place, span, weights)
        return cls(cond(is_sharp, is_lonely, lambda: is_sharp), place)


def reach_of_dip(delta: Floats, least: Floats) -> Floats:
    """The distance in x within which the slope is under four times its least."""
    c = xp.maximum(6 * delta - 2, 1)  # the coefficient of p³
    return 2 * least * xp.sqrt(least / c)


def _is_lonely(delta: Floats, least: Floats, place: Floats, span: Span, weights: Floats) -> Flags:
    """Whether the dip stands among the data, with few of them within it."""
    lower, upper = span
    reach = reach_of_dip(delta, least)
    near = xp.where((lower < place + reach) & (upper > place - reach), weights, 0)
    is_exact = lower == upper
    within = (near * ~is_exact).sum() + _in_heaps(lower, near * is_exact)

    first, last = xp.where(weights > 0, lower, 1).min(), xp.where(weights > 0, upper, 0).max()
    is_among_data = xp.abs(place - (first + last) / 2) < (0.5 + _MARGIN) * (last - first)
    return is_among_data & (within < _FEWEST_WITHIN)


def _in_heaps(values: Floats, weights: Floats) -> Floats:
    """The total weight, if a heap of tied values is no better than two, in whatever rows it lies.

    Heaps are peeled off from both ends, to spare a sort, until there would be enough for no cliff.
    """

    def peel(turn: Integers, state: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
        total, left = state
        signed = xp.where(turn % 2 == 0, values, -values)
        is_heap = signed == xp.where(left > 0, signed, np.inf).min()
        return total + xp.minimum((left * is_heap).sum(), 2), left * ~is_heap

    total, left = fori_loop(0, _FEWEST_WITHIN + 1, peel, (0 * weights.sum(), weights))
    return total + xp.minimum(left, 2).sum()
