"""The logits between which a prior times a likelihood has all its features.

Each factor has one peak, and their product's lie between those. Where the two conflict across a dip
in the map's slope, it may have two, both narrow and far apart.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.properties.quadrature import along_first_axis
from jaxbeta.runtime.loops import fori_loop, while_loop
from jaxbeta.runtime.trees import select

BULK_PANELS = 22
_SCAN_POINTS, _MOST_SCANS, _DEPTH, _COARSE = 24, 12, 18, 0.4
# With two peaks, each has nine panels and one more into the valley, which the last two span.
_EACH = (BULK_PANELS - 4) // 2
_EDGES_OF_EACH = np.append(np.arange(_EACH + 1), _EACH + 3) / _EACH  # the last panel is wide
_WHOLE, _BEFORE, _AFTER = range(3)

# From logits on a first axis to the logarithms of the prior and of the likelihood.
Factors: TypeAlias = Callable[[Array], tuple[Array, Array]]


class _Span(NamedTuple):
    low: Array
    high: Array
    valley: Array  # a point within that is far below the peaks on both sides; or NaN
    shrinking: Array
    scans: Array | int = 0


def bulk_edges(factors: Factors, prior_peak: Array, likelihood_peak: Array) -> Array:
    """Those of equal panels over the bulk, or over each of two."""
    scan = partial(_scan, factors, likelihood_peak)

    def goes_on(span: _Span) -> Array:
        return jnp.any(span.shrinking) & (span.scans < _MOST_SCANS)

    def close_in(turn: Array, spans: tuple[_Span, _Span, _Span]) -> tuple[_Span, _Span, _Span]:
        """First on the whole, and then on each side of any valley. One loop compiles once."""
        whole, before, _ = spans
        is_wanted = (turn == _WHOLE) | ~jnp.isnan(whole.valley)
        low = jnp.where(turn == _AFTER, whole.valley, whole.low)
        high = jnp.where(turn == _BEFORE, whole.valley, whole.high)
        span = while_loop(goes_on, scan, _Span(low, high, whole.valley, is_wanted))
        return select(turn == _WHOLE, span, whole), select(turn == _BEFORE, span, before), span

    low = jnp.minimum(prior_peak, likelihood_peak) - 14
    high = jnp.maximum(prior_peak, likelihood_peak) + 14
    first = _Span(low, high, jnp.full_like(low, jnp.nan), jnp.ones(low.shape, bool))
    whole, before, after = fori_loop(_WHOLE, _AFTER + 1, close_in, (first, first, first))

    def steps(span: _Span, shares: np.ndarray) -> Array:
        return span.low + (span.high - span.low) * along_first_axis(shares, low)

    shares, valley = _EDGES_OF_EACH, whole.valley[None]
    two = jnp.minimum(steps(before, shares), valley), jnp.maximum(steps(after, 1 - shares), valley)
    one = steps(whole, np.linspace(0, 1, BULK_PANELS + 1))
    return jnp.where(jnp.isnan(valley), one, jnp.concatenate([two[0], valley, two[1][::-1]]))


def _scan(factors: Factors, likelihood_peak: Array, span: _Span) -> _Span:
    low, high = span.low, span.high
    cell = (high - low) / (_SCAN_POINTS - 1)
    grid = low + cell * along_first_axis(np.arange(_SCAN_POINTS), low)
    # A peak too narrow for the grid to see is the likelihood's, so that point is added last.
    logit = jnp.concatenate([grid, jnp.clip(likelihood_peak, low, high)[None]])
    prior, likelihood = factors(logit)
    height = prior + likelihood
    floor = jnp.max(height, axis=0) - _DEPTH
    # Any peak is kept, since it may stand far above its highest point, or else rule a far tail.
    before, here, after = height[:-3], height[1:-2], height[2:-1]
    is_peak = jnp.pad(here > jnp.maximum(before, after), [(1, 2), *[(0, 0)] * low.ndim])
    kept = (height > floor) | is_peak
    first = jnp.min(jnp.where(kept, logit, jnp.inf), axis=0) - cell
    last = jnp.max(jnp.where(kept, logit, -jnp.inf), axis=0) + cell
    shrinking = jnp.minimum(last, high) - jnp.maximum(first, low) < 0.7 * (high - low)
    # A coarse grid may show two peaks as one. But in no cell can either factor exceed its ends.
    bound = sum(jnp.maximum(logs[:-2], logs[1:-1]) for logs in (prior, likelihood))
    is_open = (bound > floor) & (cell > _COARSE) & (span.scans < 2)
    first = jnp.minimum(first, jnp.min(jnp.where(is_open, grid[:-1], jnp.inf), axis=0)).clip(low)
    last = jnp.maximum(last, jnp.max(jnp.where(is_open, grid[1:], -jnp.inf), axis=0)).clip(max=high)

    is_valley = (here < jnp.minimum(before, after)) & (here < floor)
    is_valley &= (grid[1:-1] > first + cell) & (grid[1:-1] < last - cell)
    valley = jnp.nanmax(jnp.where(is_valley, grid[1:-1], jnp.nan), axis=0)
    # A settled row stays as it is, so that no result depends on its neighbours.
    first, last, valley = select(span.shrinking, (first, last, valley), span[:3])
    return _Span(first, last, valley, span.shrinking & shrinking, span.scans + 1)
