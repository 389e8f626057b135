"""The default optimiser: Newton's method in a trust region, as an optax transformation."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from jaxbeta.fitting.search.expansion import FIRST_RADIUS, QuadraticModel
from jaxbeta.runtime.arrays import Flag, Floats, xp
from jaxbeta.runtime.trees import select

_LARGEST_RADIUS, _SHRINKAGE = 2.0, 0.25


class NewtonState(NamedTuple):
    radius: Floats  # of the trust region
    length: Floats  # of the last step


@dataclasses.dataclass(frozen=True, eq=False)
class ModelledLoss:
    """A search's ``value_fn``. It carries all else, since a line search refuses other arguments."""

    function: Callable[[Floats], Floats]
    model: QuadraticModel  # at the params
    accepted: Flag  # whether the last step was kept

    def __call__(self, params: Floats) -> Floats:
        return self.function(params)


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's method in a trust region: the default ``optimizer`` of every fit.

    It is an optax transformation whose updates are whole steps, so it needs no learning rate, and
    ``optax.chain(jb.newton(), optax.clip(0.5))`` limits them. Steps start at 0.1, grow to at most
    2 along each principal axis while the loss falls, and shrink when it does not.

    A fit hands it the Hessian and the bounds. In a loop of your own, call
    ``update(grads, state, params, value=loss(params), value_fn=loss)``, and it differentiates the
    loss twice itself. There a step that would raise the loss, or make it NaN, is zero.
    """
    return NEWTON


@lru_cache
def includes_newton(optimizer: optax.GradientTransformation) -> bool:
    """Whether it is Newton's method, or a chain with that in it."""

    def is_newtons(state: object) -> bool:
        return isinstance(state, NewtonState)

    if optimizer is NEWTON:
        return True
    state = jax.eval_shape(optimizer.init, np.zeros(2, np.float32))
    return any(map(is_newtons, jax.tree.leaves(state, is_leaf=is_newtons)))


def _init(params: optax.Params) -> NewtonState:
    dtype = np.result_type(*(xp.asarray(leaf).dtype for leaf in jax.tree.leaves(params)))
    return NewtonState(*np.array([FIRST_RADIUS, 0], dtype))


def _update(
    grads: optax.Updates,
    state: NewtonState,
    params: optax.Params,
    *,
    value: Floats,
    value_fn: Callable[[optax.Params], Floats],
    **_: object,
) -> tuple[optax.Updates, NewtonState]:
    if isinstance(value_fn, ModelledLoss):
        model = value_fn.model._replace(gradient=-cast(Floats, grads))
        return _step(model, state, value_fn.accepted)
    (origin, unravel), (gradient, _unravel) = ravel_pytree(params), ravel_pytree(grads)
    hessian = jax.hessian(lambda flat: value_fn(unravel(flat)))(origin)
    step, state = _step(QuadraticModel.unbounded(origin, -gradient, -hessian), state, np.True_)
    falls = value_fn(unravel(jnp.asarray(origin + step))) <= value
    shrunk = NewtonState(state.length * _SHRINKAGE, 0 * state.length)
    return unravel(jnp.where(falls, step, 0)), select(falls, state, shrunk)


def _step(model: QuadraticModel, state: NewtonState, accepted: Flag) -> tuple[Floats, NewtonState]:
    wider = xp.clip(2 * state.length, state.radius, _LARGEST_RADIUS)
    radius = xp.where(accepted, wider, state.length * _SHRINKAGE)
    step = model.step(radius)
    # Stop at the first bound ahead, and just past it, so that clipping lands on it exactly.
    room = xp.where(step > 0, model.box.upper, model.box.lower) - model.origin
    share = xp.where(room * step > 0, 1.0001 * room / step, 1).min(initial=1)
    length = share * xp.abs(model.strides(radius)).max()
    return share * step, NewtonState(radius, length)


def transformation(
    init: Callable[..., object], update: Callable[..., tuple[optax.Updates, object]]
) -> optax.GradientTransformationExtraArgs:
    """optax's own types do not admit an update with named extra arguments."""
    return optax.GradientTransformationExtraArgs(
        cast(optax.TransformInitFn, init), cast(optax.TransformUpdateExtraArgsFn, update)
    )


NEWTON = transformation(_init, _update)
