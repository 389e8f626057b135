"""Where a law lies, how tight it is and how it is bent, as numbers that range over all the reals.

For a plain beta they are z = log(α / β) and log κ, with κ = αβ / (α + β). A map moves and stretches
the parent, so that under a cubic those two say little about the data. So the logits z ± w, where
sinh w = 1 / √κ, are first carried through the map. Then come the probits of γ and δ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special, stats

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.map_region import least_allowed, log_prior_mass
from jaxbeta.cubic import Cubic, least_slope
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.point import Point, logit_limit


class Located(NamedTuple):
    points: Array  # a row for each coordinate, and a column for each law
    log_default: Array  # the default prior's density there; -inf for a law that it does not allow


def locate(family: Family, laws: Array) -> Located:
    """From rows (α, β, γ, δ)."""
    alpha, beta, gamma, delta = laws.T
    total, kind = alpha + beta, np.finfo(laws.dtype)
    p, q = alpha / total, beta / total
    place, width = jnp.log(p / q), jnp.arcsinh((alpha * q) ** -0.5)
    logs = ShapePrior().log_density(p, q, jnp.log(total))
    probits = special.ndtri(laws.T[2 : family.degree + 1].clip(kind.tiny, 1 - kind.epsneg))
    if family.degree > 1:
        cubic = Cubic.of(gamma, delta)
        ends, beyond = _ends(place, width)
        low, high = cubic.push(ends).logit + beyond
        stretches = cubic.slope(ends.p, ends.q) / cubic.chords(ends.p, ends.q)
        logs -= jnp.log(stretches).sum(axis=0) + jnp.log(jnp.tanh(width))
        place, width = (low + high) / 2, (high - low) / 2
        logs += jnp.log(jnp.tanh(width)) + stats.norm.logpdf(probits).sum(axis=0)
        logs -= log_prior_mass(family, None, laws.dtype) if least_allowed(family) else 0
    points = jnp.vstack([place, -2 * jnp.log(jnp.sinh(width)), probits])
    is_sound = jnp.isfinite(logs + points.sum(axis=0)) & is_allowed(family, laws)
    return Located(jnp.where(is_sound, points, 0), jnp.where(is_sound, logs, -np.inf))


def laws_at(family: Family, points: Array) -> Array:
    """The inverse of ``locate``."""
    place, log_kappa = points[:2]
    held = [jnp.full_like(place, value) for value in IDENTITY[family.degree - 1 :]]
    gamma, delta = list(special.ndtr(points[2:])) + held
    kappa = jnp.exp(log_kappa)
    if family.degree > 1:
        ends, beyond = _ends(place, jnp.arcsinh(kappa**-0.5))
        low, high = Cubic.of(gamma, delta).pull(ends)[0].logit + beyond
        place, kappa = (low + high) / 2, jnp.sinh((high - low) / 2) ** -2
    alpha, beta = kappa * (1 + jnp.exp(place)), kappa * (1 + jnp.exp(-place))
    return jnp.column_stack([alpha, beta, gamma, delta])


def is_allowed(family: Family, laws: Array) -> Array:
    """As under the default prior, C-beta has no spikes."""
    _, _, gamma, delta = laws.T
    return (delta <= 0.5) | (least_slope(gamma, delta) >= least_allowed(family))


def _ends(place: Array, width: Array) -> tuple[Point, Array]:
    """Those that the type can hold, and how far beyond them the true logits lie."""
    logits, limit = jnp.stack([place - width, place + width]), logit_limit(place) - 20
    held = logits.clip(-limit, limit)
    return Point.from_logit(held), logits - held
