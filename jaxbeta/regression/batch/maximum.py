"""Newton's method in a trust region, for many small problems side by side on the last axis.

A step is judged by the slopes at its two ends. Unlike the heights, they are cheap, and rounding
does not hide a small gain in them. The search of ``fitting/search`` takes an eigendecomposition of
each Hessian, which alone would cost more than these steps: a row needs some fifty of them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.regression.batch.cells import Terms
from jaxbeta.regression.batch.orthogonal import Basis
from jaxbeta.regression.batch.rows import Chunk
from jaxbeta.runtime.arrays import matmul
from jaxbeta.runtime.loops import while_loop
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import select

Given = TypeVar("Given")
TOLERANCE = 1e-6  # of a log-likelihood that is reported
_ROUGH_TOLERANCE = 3e-3
_FIRST_RADIUS, _MOST_STEPS = 2.0, 100
_DAMPING = 1e-4  # which gives a step where the log-likelihood is a straight line


class Step(NamedTuple):
    """Newton's step from a position."""

    change: Array
    slopes: Array  # at the position, in any coordinates that are linear in it
    moves: Array  # the change, in those
    length: Array  # on a scale over which the curvature changes by about its own size

    @property
    def gain(self) -> Array:
        return jnp.sum(self.slopes * self.moves, axis=0) / 2


class _Climb(NamedTuple):
    position: Array
    step: Step
    radius: Array

    @property
    def next_position(self) -> Array:
        return self.position + self.step.change / jnp.maximum(self.step.length / self.radius, 1)


def climb(step_at: Callable[[Array], Step], start: Array, is_rough: bool) -> tuple[Array, Array]:
    """The maximum, and the gain of the last step to it, which is taken on trust."""
    least = 8 * jnp.finfo(start.dtype).eps

    def goes_on(state: _Climb) -> Array:
        _, step, radius = state
        left_after = step.gain * step.length**2
        is_short = left_after > _ROUGH_TOLERANCE if is_rough else step.gain > TOLERANCE
        return is_short & (jnp.minimum(step.length, radius) > least)

    def advance(now: tuple[Array, _Climb]) -> tuple[Array, _Climb]:
        count, state = now
        old, new, is_first = state.step, step_at(state.next_position), count == 0
        rises = jnp.sum((old.slopes + new.slopes) * old.moves, axis=0) > 0
        taken = jnp.minimum(old.length, state.radius)
        moved = _Climb(state.next_position, new, jnp.maximum(state.radius, 2 * taken))
        after = select(rises | is_first, moved, state._replace(radius=taken / 4))
        return count + 1, select(goes_on(state) | is_first, after, state)

    def any_goes_on(now: tuple[Array, _Climb]) -> Array:
        return (now[0] == 0) | ((now[0] < _MOST_STEPS) & goes_on(now[1]).any())

    # The first step is of no length, so that the loop holds the only copy of ``step_at``.
    step_at = jax.jit(step_at)
    still = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), step_at.eval_shape(start))
    first = _Climb(start, still, still.length + _FIRST_RADIUS)
    _, last = while_loop(any_goes_on, advance, (jnp.int32(0), first))
    return last.next_position, last.step.gain


def maximum(
    terms_at: Callable[[Chunk, Given, Array], Terms],
    chunk: Chunk,
    given: Given,
    start: Array,
    is_rough: bool = False,
) -> tuple[Array, Array]:
    """Each row's best coefficients under ``terms_at(chunk, given, ...)``, and the last gain."""
    held, held_given, start = lax.stop_gradient((chunk, given, start))

    def step_at(coefficients: Array) -> Step:
        terms = terms_at(held, held_given, coefficients)
        weights = terms.curvature + _DAMPING * jnp.abs(terms.slope * terms.logit.rate)
        change = Basis.of(held.design, weights, held.is_free).solve(terms.slope)
        moves = jnp.where(held.weights > 0, matmul(held.design, change), 0)
        return Step(change, terms.slope, moves, jnp.abs(moves * terms.logit.rate).max(axis=0))

    best, gain = climb(step_at, start, is_rough)
    return implicit(partial(_newton_step, terms_at), (chunk, given), best), gain


def _newton_step(
    terms_at: Callable[[Chunk, Given, Array], Terms],
    best: Array,
    of_hessian: tuple[Chunk, Given],
    of_gradient: tuple[Chunk, Given],
) -> Array:
    chunk = of_hessian[0]
    inverse = Basis.of(chunk.design, terms_at(*of_hessian, best).curvature, chunk.is_free).inverse
    gradient = matmul(of_gradient[0].design.T, terms_at(*of_gradient, best).slope)
    return jnp.sum(inverse * gradient, axis=1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def implicit(
    newton_step: Callable[[Array, Given, Given], Array], data: Given, best: Array
) -> Array:
    """A maximum, with its derivative in the data by the implicit function theorem.

    That is the derivative of ``newton_step(best, data, data)`` in the last argument, from which it
    takes the gradient. It takes the Hessian from the one before.
    """
    return best


@implicit.defjvp
@broadcasting
def _implicit_jvp(
    newton_step: Callable[[Array, Given, Given], Array],
    primals: tuple[Given, Array],
    tangents: tuple[Given, Array],
) -> tuple[Array, Array]:
    data, best = primals[0], implicit(newton_step, *primals)
    return best, jax.jvp(partial(newton_step, best, data), (data,), tangents[:1])[1]
