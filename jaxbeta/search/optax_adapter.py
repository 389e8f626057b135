"""Any optax optimiser, made to respect the bounds and to settle on a sharp maximum."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxbeta.numerics.arrays import Floats, matmul
from jaxbeta.numerics.trees import select
from jaxbeta.search.expansion import Packed
from jaxbeta.search.newton import NEWTON, Situation, is_free, steering_gradient, transformation

MAX_STEPS = 3000
_PATIENCE, _RECOVERY = 15, 1.02
_LEAST_SCALE = 2.0**-14


class _State(NamedTuple):
    inner: optax.OptState
    scale: Array
    misses: Array
    of_newton: optax.OptState


def adapted(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """The optimiser on the coordinates that are free to move, called as Newton's method is.

    A fixed learning rate circles a sharp maximum for ever. So after a run of steps that gain
    nothing, the climb goes back to its best point, with steps half as long. Steady gains lengthen
    them again. If they still shrink to almost nothing, the climb is on a ridge that gradients alone
    would take millions of steps to follow, and Newton's method finishes it.
    """

    def init(position: Floats) -> _State:
        scale, misses = jnp.ones((), position.dtype), jnp.zeros((), jnp.int32)
        return _State(optimizer.init(position), scale, misses, NEWTON.init(position))

    def update(
        _: None, state: _State, position: Floats, *, situation: Situation
    ) -> tuple[Array, _State]:
        # Newton's first step follows a retreat, which is no failed step of its own.
        afresh = situation._replace(accepted=situation.accepted | (state.misses > 0))
        step, of_newton = NEWTON.update(None, state.of_newton, position, situation=afresh)
        by_newton = step, state._replace(of_newton=of_newton, misses=0 * state.misses)
        return select(
            state.scale < _LEAST_SCALE, by_newton, by_optimizer(state, position, situation)
        )

    def by_optimizer(state: _State, position: Floats, situation: Situation) -> tuple[Array, _State]:
        here, model = situation.here.unpacked(), situation.model
        ascent = jnp.where(here.value > -jnp.inf, steering_gradient(here), 0)
        free, loss = is_free(ascent, position, model.box), _loss(situation.expand)
        gradient = jnp.where(free, -ascent, 0)
        change, inner = optax.with_extra_args_support(optimizer).update(
            gradient,
            state.inner,
            position,
            value=-here.value,
            grad=gradient,
            value_fn=lambda trial: loss(jnp.where(free, model.box.clip(trial), position)),
        )
        misses = jnp.where(situation.accepted, 0, state.misses + jnp.any(change != 0))
        retreats = (misses == _PATIENCE) & (state.misses < _PATIENCE)
        onward = jnp.where(free, state.scale * change, 0)
        recovery = jnp.where((misses == 0) & (state.misses == 0), _RECOVERY, 1)
        scale = jnp.where(retreats, state.scale / 2, jnp.minimum(state.scale * recovery, 1))
        step = jnp.where(retreats, model.at.position - position, onward)
        return step, _State(inner, scale, misses, state.of_newton)

    return transformation(init, update)


def _loss(expand: Callable[[Floats], Packed]) -> Callable[[Array], Floats]:
    """What a line search sees, with the gradient that the likelihood works out for itself."""
    loss = jax.custom_jvp(lambda position: -expand(position).value)

    @loss.defjvp
    def loss_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Floats, Floats]:
        there = expand(*primals).unpacked()
        return -there.value, -matmul(there.gradient, *tangents)

    return loss
