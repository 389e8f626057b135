"""The member of a family with a given mean or mode, or for any real numbers.

NaN shapes say that there is none.
"""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.law import IDENTITY, Family, Law
from jaxbeta.numerics.point import Point, logit_limit
from jaxbeta.properties.mean import beta_mean_logit
from jaxbeta.properties.modes import mode
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.sharding import any_sharding
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import promote
from jaxbeta.special import limits

_LOG_SHAPES = math.log(1e-2), math.log(1e6)
_MAPS = 0.01, 0.99  # on an edge the slope has a zero, where some derivatives are infinite


def _with_shapes(template: Law, alpha: Array, beta: Array) -> Law:
    return dataclasses.replace(template, alpha=alpha, beta=beta)


def with_mean(template: Law, mean: Point, concentration: Array) -> Law:
    """The template's map, with α + β = concentration and this mean. The mean rises with α."""
    beta_mean, exists = mean, (mean.p > 0) & (mean.q > 0)
    if template.family.degree > 1:
        # The mean has reached its limit long before the equation's derivatives overflow.
        total = jnp.maximum(concentration, jnp.finfo(mean.p.dtype).eps ** 2)
        logit = beta_mean_logit(not template.family.jacobian, template.cubic, total, mean)
        exists &= jnp.abs(logit) < logit_limit(logit)
        beta_mean = Point.from_logit(logit)
    if (tilt := template.tilt) is not None:
        exists &= limits.outweighs_flat_end(concentration, tilt.left, tilt.right)
    return _or_nan(
        _with_shapes(template, concentration * beta_mean.p, concentration * beta_mean.q), exists
    )


def with_mode(template: Law, peak: Point, concentration: Array) -> Law:
    """The template's map, with α + β = concentration and its highest point at ``peak``."""
    (p, q, _), slope = template.pull(peak)
    pull = jnp.zeros_like(p)
    if template.family.divides_by_slope:
        pull = p * q * template.cubic.bend(p, q) / slope
    law = _with_shapes(
        template, 1 + (concentration - 2) * p + pull, 1 + (concentration - 2) * q - pull
    )
    # That makes the density level at the point, which may be a trough or a lesser peak.
    eps = jnp.finfo(p.dtype).eps
    miss = jnp.abs(mode(lax.stop_gradient(law)) - peak.p)
    return _or_nan(law, miss <= eps**0.4 * jnp.minimum(peak.p, peak.q) + 8 * eps * peak.p)


def _or_nan(law: Law, exists: Array) -> Law:
    exists &= (law.alpha > 0) & (law.beta > 0)
    return _with_shapes(
        law, *(stored(jnp.where(exists, shape, jnp.nan)) for shape in (law.alpha, law.beta))
    )


LOCATORS = {"mean": with_mean, "mode": with_mode}


@any_sharding
@jit_with_static(3)
def located_shapes(
    template: Law, location: Array, concentration: Array, target: str
) -> tuple[Array, Array]:
    template, location, concentration = promote((template, location, concentration))
    law = LOCATORS[target](template, Point.of(location), concentration)
    # Where there is no member, the derivatives are NaN too, and not 0.
    given = location + concentration + template.cubic.left + template.cubic.middle
    missing = jnp.where(jnp.isnan(law.alpha), jnp.nan, 0) * given
    return law.alpha + missing, law.beta + missing


@jit_with_static(0)
def constrained(family: Family, outputs: Array) -> list[Array]:
    """The family's parameters, from the entries on the last axis."""
    names = family.parameters
    if outputs.shape[-1:] != (len(names),):
        raise ValueError(
            f"{family.label} needs a last axis of {len(names)} outputs, for {', '.join(names)}, "
            f"but the shape is {outputs.shape}. Reshape them to (..., {len(names)})."
        )
    columns = jnp.unstack(promote(outputs), axis=-1)
    shapes = [jnp.exp(_levelled(column, 0, *_LOG_SHAPES)) for column in columns[:2]]
    maps = zip(columns[2:], IDENTITY, strict=False)
    return shapes + [_levelled(column / 4, start, *_MAPS) for column, start in maps]


def _levelled(change: Array, start: float, low: float, high: float) -> Array:
    """start + change, bent so as to stay between low and high. It has two derivatives at 0."""
    room = jnp.where(change < 0, start - low, high - start).astype(change.dtype)
    return start + room * jnp.tanh(change / room)
