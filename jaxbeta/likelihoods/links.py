"""Link functions. Each inverse gives the location and its complement without cancellation."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from jaxbeta.numerics.point import Point


class Link(NamedTuple):
    forward: Callable[[Array], Array]
    inverse: Callable[[Array], Point]


def _cloglog_inverse(predictor: Array) -> Point:
    return Point.of(-jnp.expm1(-jnp.exp(predictor)), jnp.exp(-jnp.exp(predictor)))


def _symmetric(cdf: Callable[[Array], Array]) -> Callable[[Array], Point]:
    return lambda predictor: Point.of(cdf(predictor), cdf(-predictor))


LINKS = {
    "logit": Link(special.logit, Point.from_logit),
    "probit": Link(special.ndtri, _symmetric(special.ndtr)),
    "cloglog": Link(lambda p: jnp.log(-jnp.log1p(-p)), _cloglog_inverse),
    "loglog": Link(
        lambda p: -jnp.log(-jnp.log(p)), lambda predictor: _cloglog_inverse(-predictor).mirrored()
    ),
    "cauchit": Link(
        lambda p: jnp.tan(jnp.pi * (p - 0.5)),
        _symmetric(lambda predictor: jnp.arctan2(jnp.ones_like(predictor), -predictor) / jnp.pi),
    ),
}
