"""Newton's method in a trust region, for many small problems side by side on the last axis."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.regression.batch.cells import Terms
from jaxbeta.regression.batch.orthogonal import Basis
from jaxbeta.regression.batch.rows import Chunk
from jaxbeta.runtime.arrays import matmul
from jaxbeta.runtime.loops import while_loop
from jaxbeta.runtime.trees import select

_FIRST_RADIUS, _MOST_STEPS = 2.0, 100
_NEARLY_THERE = 0.05  # a gain so small that rounding may hide it, but not that it shrinks
_DAMPING = 1e-4  # which gives a step where the log-likelihood is a straight line


class Step(NamedTuple):
    """Newton's step from a position."""

    value: Array  # at that position
    change: Array
    gain: Array  # that a quadratic predicts
    length: Array  # on a scale where 1 is a fair stride


class _Climb(NamedTuple):
    position: Array
    step: Step
    radius: Array

    @property
    def next_position(self) -> Array:
        return self.position + self.step.change / jnp.maximum(self.step.length / self.radius, 1)


def climb(step_at: Callable[[Array], Step], start: Array, tolerance: float) -> tuple[Array, Array]:
    """The position one step after the gain falls below the tolerance; and that last gain."""
    least = 8 * jnp.finfo(start.dtype).eps

    def goes_on(state: _Climb) -> Array:
        return (state.step.gain > tolerance) & (
            jnp.minimum(state.step.length, state.radius) > least
        )

    def advance(now: tuple[Array, _Climb]) -> tuple[Array, _Climb]:
        count, state = now
        old, new = state.step, step_at(state.next_position)
        is_better = (new.value > old.value) | ((old.gain < _NEARLY_THERE) & (new.gain < old.gain))
        taken = jnp.minimum(old.length, state.radius)
        moved = _Climb(state.next_position, new, jnp.maximum(state.radius, 2 * taken))
        after = select(is_better, moved, state._replace(radius=taken / 4))
        return count + 1, select(goes_on(state), after, state)

    one = jnp.ones_like(start[0])
    first = _Climb(start, Step(-jnp.inf * one, 0 * start, jnp.inf * one, one), _FIRST_RADIUS * one)
    _, last = while_loop(
        lambda now: (now[0] < _MOST_STEPS) & goes_on(now[1]).any(), advance, (jnp.int32(0), first)
    )
    return last.next_position, last.step.gain


def maximum(
    terms_at: Callable[[Chunk, Array, Array], Terms],
    chunk: Chunk,
    given: Array,
    start: Array,
    tolerance: float,
) -> tuple[Array, Array]:
    """Each row's best coefficients under ``terms_at(chunk, given, ...)``, and the last gain."""
    held, held_given, start = lax.stop_gradient((chunk, given, start))

    def step_at(coefficients: Array) -> Step:
        terms = terms_at(held, held_given, coefficients)
        weights = terms.curvature + _DAMPING * jnp.abs(terms.slope * terms.logit.rate)
        change = Basis.of(held.design, weights, held.is_free).solve(terms.slope)
        moves = jnp.where(held.weights > 0, matmul(held.design, change), 0)
        gain = jnp.sum(terms.slope * moves, axis=0) / 2
        length = jnp.max(jnp.abs(moves * terms.logit.rate), axis=0)
        return Step(terms.value.sum(axis=0), change, gain, length)

    best, gain = climb(step_at, start, tolerance)
    terms = terms_at(chunk, given, best)
    inverse = Basis.of(held.design, lax.stop_gradient(terms.curvature), held.is_free).inverse
    gradient = matmul(chunk.design.T, terms.slope)
    return best + implicit_change(jnp.sum(inverse * gradient, axis=1)), gain


@jax.custom_jvp
def implicit_change(newton_step: Array) -> Array:
    """Zero, with the derivative of a Newton step from the maximum.

    That is the implicit function theorem's. XLA drops the step unless a derivative is asked for.
    """
    return jnp.zeros_like(newton_step)


implicit_change.defjvps(lambda change, _, newton_step: change)
