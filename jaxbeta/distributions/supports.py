"""Answers that depend on which part of NumPyro asks, which is found from the call stack.

A kind of support of our own could mark a shared interval, or a latent site. But ``MixtureGeneral``
wants its components' supports to be of exactly one type, and would refuse to mix ours with others.
"""

import inspect
from collections.abc import Iterator
from types import FrameType

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from numpyro.distributions import MixtureSameFamily, constraints

from jaxbeta.messages import warn


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame


class _SharedInterval(constraints.interval, constraints.ParameterFreeConstraint):
    pass


class _SharedIntegers(constraints.integer_interval, constraints.ParameterFreeConstraint):
    pass


def support_between(
    low: ArrayLike, high: ArrayLike, *, discrete: bool = False
) -> constraints.Constraint:
    """The support between two ends.

    ``MixtureSameFamily`` takes only a support that is marked as free of parameters. What it needs
    is that its components share one, so ends that the whole batch shares get that mark.
    """
    plain = constraints.integer_interval if discrete else constraints.interval
    if jnp.size(low) != 1 or jnp.size(high) != 1:
        return plain(low, high)
    ends = (end.reshape(()) if hasattr(end, "reshape") else end for end in (low, high))
    if any(frame.f_code is MixtureSameFamily.__init__.__code__ for frame in _callers()):
        return (_SharedIntegers if discrete else _SharedInterval)(*ends)
    return plain(*ends)


def under_inference() -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame in _callers())
    return any(name.startswith("numpyro.infer") for name in modules)


def warning_if_latent(value: Array) -> Array:
    """A ``log_prob``'s value, which warns if NumPyro's inference moves it along a gradient.

    Only the outermost of our distributions sees the site's own value. An inner one's may also move
    with a parameter, such as the width of a ``Rescaled``.
    """
    depth = sum(
        frame.f_code.co_name == "log_prob" and frame.f_globals["__package__"] == __package__
        for frame in _callers()
    )
    return _watched(value) if depth == 1 and under_inference() else value


@jax.custom_jvp
def _watched(value: Array) -> Array:
    return value


def _warn_of_lost_masses(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """The identity's own derivative. It is there only to see whether the value moves."""
    if not isinstance(tangents[0], SymbolicZero):
        warn(
            "ZeroOneInflated is a latent site here. NUTS and SVI move it only between the ends, so "
            "its point masses are lost and the posterior is wrong. Sample `inside` from the base, "
            "and `part` from Categorical(jnp.array([zero, one, 1 - zero - one])), which NUTS sums "
            "out if funsor is installed. With low and high the base's ends, the value is "
            "jnp.where(part == 0, low, jnp.where(part == 1, high, inside))."
        )
    return primals[0], tangents[0]


_watched.defjvp(_warn_of_lost_masses, symbolic_zeros=True)
