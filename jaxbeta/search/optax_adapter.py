"""Any optax optimiser, made to respect the bounds and to settle on a sharp maximum."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxbeta.numerics.arrays import matmul
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.newton import Paraboloid, is_free, steering_gradient

MAX_STEPS = 3000
_PATIENCE, _RECOVERY = 15, 1.02


class _State(NamedTuple):
    inner: Any
    scale: Array
    misses: Array


def adapted(optimizer: optax.GradientTransformation) -> optax.GradientTransformationExtraArgs:
    """The optimiser on the coordinates that are free to move, called as Newton's method is.

    A fixed learning rate circles a sharp maximum for ever. So after a run of steps that gain
    nothing, the climb goes back to its best point, with steps half as long. Steady gains lengthen
    them again.
    """

    def init(params: Any) -> _State:
        return _State(optimizer.init(params), jnp.ones((), params.dtype), jnp.zeros((), jnp.int32))

    def update(_: Any, state: Any, params: Any = None, **context: Any) -> tuple[Array, _State]:
        here: Expansion = context["here"]
        model: Paraboloid = context["model"]
        ascent = jnp.where(here.value > -jnp.inf, steering_gradient(here), 0)
        free, loss = is_free(ascent, params, model.box), _loss(context["expand"])
        gradient = jnp.where(free, -ascent, 0)
        change, inner = optax.with_extra_args_support(optimizer).update(
            gradient,
            state.inner,
            params,
            value=-here.value,
            grad=gradient,
            value_fn=lambda position: loss(jnp.where(free, model.box.clip(position), params)),
        )
        misses = jnp.where(context["accepted"], 0, state.misses + jnp.any(change != 0))
        retreats = (misses == _PATIENCE) & (state.misses < _PATIENCE)
        change = jnp.where(
            retreats, model.at.position - params, jnp.where(free, state.scale * change, 0)
        )
        recovery = jnp.where((misses == 0) & (state.misses == 0), _RECOVERY, 1)
        scale = jnp.where(retreats, state.scale / 2, jnp.minimum(state.scale * recovery, 1))
        return change, _State(inner, scale, misses)

    return optax.GradientTransformationExtraArgs(init, update)


def _loss(expand: Callable[[Array], Expansion]) -> Callable[[Array], Array]:
    """What a line search sees, with the gradient that the likelihood works out for itself."""
    loss = jax.custom_jvp(lambda position: -expand(position).value)

    @loss.defjvp
    def loss_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        there = expand(*primals)
        return -there.value, -matmul(there.gradient, tangents[0])

    return loss
