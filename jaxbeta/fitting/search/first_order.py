"""An optax optimiser that uses only gradients, made to respect the bounds and to settle."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxbeta.fitting.search.expansion import is_free
from jaxbeta.fitting.search.newton import NEWTON, ModelledLoss, transformation
from jaxbeta.runtime.arrays import Flag, Floats
from jaxbeta.runtime.loops import cond, fori_loop
from jaxbeta.runtime.trees import select

_STEPS_PER_EPOCH = 15
_RECOVERY, _MOST_SETBACKS = 1.02, 16
_DIED_OUT = 1e-3  # an epoch's steps, relative to the longest epoch's


class _Iterate(NamedTuple):
    point: Floats
    loss: Floats
    gradient: Floats


class _State(NamedTuple):
    inner: optax.OptState
    last: _Iterate  # with a loss of inf if the next epoch is to begin at the best point
    scale: Array  # of the optimiser's steps
    setbacks: Array
    longest: Array  # path of an epoch, since the optimiser was last started
    of_newton: optax.OptState
    by_newton: Array


class _Epoch(NamedTuple):
    inner: optax.OptState
    last: _Iterate
    best: _Iterate
    gains: Array  # how many steps made one
    path: Array  # the steps' total length, before scaling


def in_epochs(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """Each update is the way to the best point of many steps, so one Hessian tests them all.

    A fixed learning rate circles a sharp maximum for ever. So after an epoch that gains nothing,
    the climb goes back to its best point, with steps half as long, and gains lengthen them again.
    A schedule that dies out before the maximum starts again. After many such setbacks, as on a
    ridge that gradients alone would take millions of steps to follow, Newton's method takes over.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    def init(params: Floats) -> _State:
        params = jnp.asarray(params)
        zero = jnp.zeros((), params.dtype)
        last = _Iterate(params, zero + jnp.inf, params)
        inner, of_newton = optimizer.init(params), NEWTON.init(params)
        return _State(inner, last, zero + 1, zero, zero, of_newton, zero > 0)

    def update(
        grads: Floats,
        state: _State,
        params: Floats,
        *,
        value: Floats,
        value_fn: ModelledLoss,
        **_: object,
    ) -> tuple[Floats, _State]:
        def by_newton() -> tuple[Floats, _State]:
            # Its first step follows the optimiser's failure, which is none of its own.
            loss = dataclasses.replace(value_fn, accepted=value_fn.accepted | ~state.by_newton)
            step, of_newton = NEWTON.update(
                grads, state.of_newton, params, value=value, value_fn=loss
            )
            return cast(Floats, step), state._replace(of_newton=of_newton, by_newton=jnp.bool(True))

        def by_optimizer() -> tuple[Floats, _State]:
            best = _Iterate(params, value, grads)
            epoch = _epoch(optimizer, value_fn, state, best)
            has_missed = (epoch.gains == 0) & (epoch.path != 0)
            scale = jnp.minimum(state.scale * _RECOVERY**epoch.gains, 1)
            has_died = epoch.path < _DIED_OUT * state.longest
            return epoch.best.point - params, state._replace(
                inner=select(has_died, optimizer.init(params), epoch.inner),
                last=epoch.last._replace(loss=jnp.where(has_missed, jnp.inf, epoch.last.loss)),
                scale=jnp.where(has_missed, scale / 2, scale),
                setbacks=state.setbacks + (has_missed | has_died),
                longest=jnp.where(has_died, 0, jnp.fmax(state.longest, epoch.path)),
            )

        return cond(state.setbacks >= _MOST_SETBACKS, by_newton, by_optimizer)

    return transformation(init, update)


def newton_took_over(state: optax.OptState) -> Flag | bool:
    return isinstance(state, _State) and state.by_newton


def _epoch(
    optimizer: optax.GradientTransformationExtraArgs,
    loss: ModelledLoss,
    state: _State,
    best: _Iterate,
) -> _Epoch:
    model = loss.model

    def step(_: Array, epoch: _Epoch) -> _Epoch:
        point, value, gradient = epoch.last
        gradient = jnp.where(jnp.isfinite(value + gradient), gradient, 0)
        free = is_free(-gradient, point, model.box)
        gradient = jnp.where(free, gradient, 0)

        def allowed(trial: Floats) -> Array:
            return jnp.where(free, model.box.clip(trial), point)

        change, inner = optimizer.update(
            gradient,
            epoch.inner,
            point,
            value=value,
            grad=gradient,
            value_fn=lambda trial: loss(allowed(trial)),
        )
        change = jnp.where(free, cast(Array, change), 0).astype(point.dtype)
        moved = allowed(point + state.scale * change)
        last = _Iterate(moved, *jax.value_and_grad(loss)(moved))
        gains = jnp.any(change != 0) & (last.loss < epoch.best.loss + model.noise)
        best = select(gains, last, epoch.best)
        return _Epoch(inner, last, best, epoch.gains + gains, epoch.path + jnp.abs(change).max())

    first, zero = select(jnp.isfinite(state.last.loss), state.last, best), 0 * state.scale
    return fori_loop(0, _STEPS_PER_EPOCH, step, _Epoch(state.inner, first, best, zero, zero))
