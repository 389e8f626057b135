"""The supports of the wrappers, marked with what NumPyro must know of them."""

from typing import NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import ComposeTransform, ParameterFreeTransform, Transform

from jaxbeta.distributions.pytree import Shape


# ``MixtureSameFamily`` takes only a support that is marked as free of parameters. What it needs is
# that its components share one.
class _SharedInterval(constraints.interval, constraints.ParameterFreeConstraint):
    pass


class _SharedIntegers(constraints.integer_interval, constraints.ParameterFreeConstraint):
    pass


class _WithMasses(constraints.interval):
    """An interval with point masses at its ends."""


class _SharedWithMasses(_WithMasses, constraints.ParameterFreeConstraint):
    pass


def interval(low: ArrayLike, high: ArrayLike, batch: Shape) -> constraints.Constraint:
    return _between(low, high, batch, constraints.interval, _SharedInterval)


def integers(low: ArrayLike, high: ArrayLike, batch: Shape) -> constraints.Constraint:
    return _between(low, high, batch, constraints.integer_interval, _SharedIntegers)


def with_masses(low: ArrayLike, high: ArrayLike, batch: Shape) -> constraints.Constraint:
    return _between(low, high, batch, _WithMasses, _SharedWithMasses)


def has_masses(support: constraints.Constraint) -> bool:
    return isinstance(support, _WithMasses)


def _between(
    low: ArrayLike, high: ArrayLike, batch: Shape, plain: type, shared: type
) -> constraints.Constraint:
    """Only a batch gets the mark, since ``MixtureGeneral`` wants supports of exactly one type."""
    if not batch or jnp.size(low) != 1 or jnp.size(high) != 1:
        return plain(low, high)
    return shared(*(end.reshape(()) if hasattr(end, "reshape") else end for end in (low, high)))


@biject_to.register(_SharedInterval)
def _from_real_line(support: constraints.interval) -> Transform:
    return biject_to(constraints.interval(support.lower_bound, support.upper_bound))


@biject_to.register(_WithMasses)
@biject_to.register(_SharedWithMasses)
def _refusing_to_move(support: constraints.interval) -> Transform:
    """Samplers and autoguides ask for this at a latent site. So does drawing a model's graph."""
    return ComposeTransform([_Immovable(), _from_real_line(support)])


class _Immovable(ParameterFreeTransform):
    """The identity, which gives a latent site a value but refuses what inference would need."""

    def __call__(self, x: Array) -> Array:
        return _held(x)

    def _inverse(self, y: Array) -> Array:
        return y

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: object = None) -> NoReturn:
        _refuse()


def _refuse(*_: object) -> NoReturn:
    raise ValueError(
        "A ZeroOneInflated of a continuous base cannot be a latent site: NUTS and SVI would move "
        "it only between the ends, so its point masses are lost. Sample `inside` from the base, "
        "and `part` from Categorical(jnp.array([zero, one, 1 - zero - one])), which NUTS sums "
        "out if funsor is installed. With low and high the base's ends, the value is "
        "jnp.where(part == 0, low, jnp.where(part == 1, high, inside))."
    )


_held = jax.custom_jvp(lambda x: x)
_held.defjvp(_refuse)
