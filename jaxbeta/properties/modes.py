"""The point at which the density is highest."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.densities import log_density, logpdf
from jaxbeta.law import Law
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.numerics.roots import bisect, solve_for_logit, with_slope
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.tracing import jit


@jit
def mode(law: Law) -> Array:
    """The mode: an end if the density is highest there, and NaN if no one point is highest."""
    law = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, law.shape), law)
    if law.family.divides_by_slope:
        return _highest_peak(law)
    # The density is the beta's, moved along the x axis.
    a, b = law.alpha - 1, law.beta - 1
    inside = (a > 0) & (b > 0)
    total = jnp.where(inside, a + b, 1)
    of_parent = Point.of(jnp.where(inside, a / total, 0.5), jnp.where(inside, b / total, 0.5))
    peak = law.push(of_parent).p
    end = jnp.where((a == b) | ((a < 0) & (b < 0)), jnp.nan, jnp.where(a < b, 0, 1))
    return jnp.where(inside | jnp.isnan(a + b + peak), peak + 0 * (a + b), end)


def _descent(logit: Array, law: Law) -> Array:
    """A cubic in p that is positive where the density falls."""
    (p, q, _), cubic = Point.from_logit(logit), law.cubic
    return p * q * cubic.bend(p, q) - ((law.alpha - 1) * q - (law.beta - 1) * p) * cubic.slope(p, q)


def _turning_points(law: Law) -> tuple[Array, Array]:
    """Two logits that separate the roots of ``_descent``, which is q³ times a cubic in p / q."""
    a, b, (left, middle, right, _) = law.alpha - 1, law.beta - 1, law.cubic
    linear = 2 * (a - 1) * middle - (b - 2) * left
    square = (a - 2) * right - 2 * (b - 1) * middle
    cube = -b * right
    pivot = -(square + jnp.copysign(jnp.sqrt(square**2 - 3 * cube * linear), square))
    limit = logit_limit(a) / 4
    roots = [
        jnp.fmin(jnp.fmax(jnp.log(s), -limit), limit) for s in (pivot / (3 * cube), linear / pivot)
    ]
    return jnp.minimum(*roots), jnp.maximum(*roots)


def _interior_peaks(law: Law) -> tuple[Array, Array]:
    """Logits of the peaks inside, and the log-densities there; −inf marks an empty place."""
    limit = jnp.full_like(law.alpha, logit_limit(law.alpha) / 4)
    edges = jnp.stack([-limit, *_turning_points(law), limit])
    signs = _descent(edges, law)

    def descends(logit: Floats) -> Array:
        return _descent(jnp.asarray(logit), law) > 0

    middles, reaches = (edges[1:] + edges[:-1]) / 2, (edges[1:] - edges[:-1]) / 2
    logits = jnp.asarray(bisect(descends, middles, reaches, jnp.finfo(limit.dtype).nmant + 8))
    point, cubic = Point.from_logit(logits), law.cubic
    heights = log_density(law, point, cubic.slope(point.p, point.q))
    # Where the slope touches zero the density is unbounded, and no other peak inside can compete.
    touches = cubic.dips & (cubic.least == 0)
    heights = jnp.where((signs[:-1] <= 0) & (signs[1:] > 0) & ~touches, heights, -jnp.inf)
    dip = jnp.where(touches, jnp.log(cubic.dip[0] / cubic.dip[1]), 0)
    logits = jnp.append(logits, dip[None], 0)
    dip_height = jnp.where(touches, jnp.inf, -jnp.inf)
    return logits, jnp.append(heights, dip_height[None], 0)


def _highest_peak(law: Law) -> Array:
    frozen = lax.stop_gradient(law)
    logits, heights = _interior_peaks(frozen)
    ends = jnp.stack([jnp.zeros_like(law.alpha), jnp.ones_like(law.alpha)])
    places = jnp.concatenate([ends, frozen.push(Point.from_logit(logits)).p])
    heights = jnp.concatenate([logpdf(frozen, ends), heights])
    # An argmax in float64 cannot be compiled once a local float64 scope has closed.
    shortfalls = (jnp.nanmax(heights, axis=0) - heights).astype(np.float32)
    best = lax.argmin(shortfalls, 0, np.int32)[None]
    place, height = (jnp.take_along_axis(array, best, 0)[0] for array in (places, heights))

    eps = jnp.finfo(place.dtype).eps
    level = (heights >= height - 64 * eps * (1 + jnp.abs(height))) | (heights == jnp.inf)
    rivals = jnp.any(level & (jnp.abs(places - place) > eps**0.5), axis=0)
    rivals |= jnp.sum(heights == jnp.inf, 0) > 1

    # Solving again from the root itself attaches its derivatives.
    inside = best[0] >= 2
    start = jnp.take_along_axis(logits, jnp.maximum(best - 2, 0), 0)[0]
    logit = solve_for_logit(
        with_slope(_offset_descent),
        (law, inside, start, _descent(start, frozen)),
        start,
        jnp.full_like(start, eps),
    )
    place = jnp.where(inside, law.push(Point.from_logit(logit)).p, place)
    return jnp.where(rivals | jnp.isnan(height), jnp.nan, place)


def _offset_descent(logit: Array, args: tuple[Law, Array, Array, Array]) -> Array:
    """``_descent``, less its rounding error at the root; any equation will do at an end."""
    law, inside, root, rounding = args
    return jnp.where(inside, _descent(logit, law) - rounding, logit - root)
