"""Where a law's mass and its singularities lie, along the logit of its parent."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.cubic import Cubic
from jaxbeta.law import Law
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.panels import Domain, Singularity
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.runtime.fusion import stored


def over_mass(law: Law, *others: Singularity) -> Domain:
    """The domain over all but a rounding error of the mass, past the law's own flat points."""
    law = lax.stop_gradient(law)
    a, b = law.alpha, law.beta
    bulk, variance = jnp.log((a + 1) / (b + 1)), 1 / (a + 1) + 1 / (b + 1)
    # The density falls like a normal's at first, and in the end at the rates α and β.
    depth = 1 - jnp.log(jnp.finfo(a.dtype).eps)
    before, after = (
        jnp.sqrt(2 * depth * variance + (depth / rate + 2 * variance) ** 2) for rate in (a, b)
    )
    # Panels are narrowest on the steeper flank, which is that of the larger shape. The two factors
    # were tuned with the peak's clearance, for the fewest panels.
    peak = Singularity(bulk + 1.4 * (1 / (a + 1) - 1 / (b + 1)), 2 * jnp.sqrt(variance))
    own = [] if law.is_plain else [_at_odds(odds) for odds in _flat_odds(law.cubic)]
    return Domain(bulk - before, bulk + after, peak, (*own, *others))


def branch_points(
    law: Law, seen_from: Law, gaps: tuple[Array, Array] | None = None
) -> list[Singularity]:
    """Where the inverse of the law's map is singular, on the logit of another law's parent.

    If the other's interval is shorter, by these gaps, the law's own ends are singular points too.
    One that lies outside is treated as its mirror image within.
    """
    cubic, seen_from, gaps = lax.stop_gradient((law.cubic, seen_from, gaps))

    def pulled(logit: Array) -> Array:
        limit = logit_limit(logit)
        if gaps is not None:
            p, q, _ = Point.from_logit(logit)
            logit = log(jnp.abs(p - gaps[0])) - log(jnp.abs(q - gaps[1]))
        return seen_from.pull(Point.from_logit(jnp.clip(logit, -limit, limit)))[0].logit

    def at(odds: Array) -> Singularity:
        one = jnp.ones_like(odds)  # the chords are homogeneous in p and q
        odds_of_x = odds * cubic.chord(odds, one) / cubic.mirrored().chord(one, odds)
        place, distance = _at_odds(odds_of_x)
        # With no dip the least is 0.93, at γ = δ = ½. A nearer point is on another branch.
        distance = jnp.where(cubic.dips, distance, jnp.maximum(distance, 0.9))
        before, place, after = pulled(jnp.stack([place - distance, place, place + distance]))
        distance = jnp.minimum(jnp.abs(place - before), jnp.abs(after - place))
        return Singularity(place, _off_the_axis(distance))

    ends = zip(gaps or (), (-jnp.inf, jnp.inf), strict=False)
    of_ends = [
        Singularity(pulled(jnp.full_like(gap, end)), jnp.ones_like(gap)) for gap, end in ends
    ]
    return of_ends if law.is_plain else [*of_ends, *map(at, _flat_odds(cubic))]


def _flat_odds(cubic: Cubic) -> tuple[Array, Array]:
    """The complex p / q at which J is 0: the roots of left + 2 middle z + right z²."""
    left, middle, right, least = cubic
    discriminant = jnp.where(cubic.dips, -3 * cubic.c * least, middle**2 - left * right)
    scaled = -(middle + jnp.sqrt(discriminant + 0j))
    return scaled / right, left / scaled


def _at_odds(odds: Array) -> Singularity:
    place, distance = log(jnp.abs(odds)), jnp.abs(jnp.angle(odds))
    return Singularity(stored(place), stored(_off_the_axis(distance)))


def _off_the_axis(distance: Array) -> Array:
    """Panels would never get past a singularity on the axis, which has next to no mass."""
    return jnp.maximum(distance, 8 * jnp.finfo(distance.dtype).eps)
