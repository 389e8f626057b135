"""Stepping many loops until each stops: in turn for one data set, or from a queue for a batch.

In a batch, the climbs of all the rows wait in one queue. A fixed number of slots take steps
together under ``vmap``, and a slot whose climb has stopped takes the next. So a slow climb holds up
no other, and only the slots have temporaries.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, Protocol, TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.runtime.arrays import Flag, with_entries, xp
from jaxbeta.runtime.budget import Budget, with_budget
from jaxbeta.runtime.chunks import count_of, vmap_in_chunks
from jaxbeta.runtime.loops import State, fori_loop, while_loop
from jaxbeta.runtime.trees import Tree

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")
Given = TypeVar("Given")


class Runner(Protocol):
    """Every array in ``rows``, ``given`` and ``states`` has an entry for each data set."""

    def each(self, function: Callable[[*Arguments], Result], *rows: *Arguments) -> Result:
        """Apply the function to each data set."""

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        states: State,
    ) -> State:
        """Step each state, as long as it goes on. Each data set has a stack of them.

        ``goes_on`` is elementwise, and ``step`` is a pytree.
        """


class Serial:
    """For a single data set, which has no batch axes."""

    def each(self, function: Callable[[*Arguments], Result], *rows: *Arguments) -> Result:
        return function(*rows)

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        states: State,
    ) -> State:
        def finish_one(states: State) -> State:
            index = xp.argmax(goes_on(states))
            state = jax.tree.map(lambda leaf: leaf[index], states)
            state = while_loop(goes_on, partial(step, given), state)
            return jax.tree.map(lambda old, new: with_entries(old, index, new), states, state)

        return while_loop(lambda states: goes_on(states).any(), finish_one, states)


class WorkQueue(NamedTuple):
    """The ``Runner`` for arrays with a data set in each entry of their leading axis."""

    budget: Budget | None  # a trace may leave it to the platform that it is lowered for
    width: int  # the numbers that a slot has in flight

    def each(self, function: Callable[[*Arguments], Result], *rows: *Arguments) -> Result:
        return jax.vmap(function)(*rows)

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        states: State,
    ) -> State:
        # Two platforms, and the checks under ``shard_map``, all share one trace of the step.
        rows, step = count_of(given), jax.jit(lambda *arguments, step=step: step(*arguments))

        def run(budget: Budget) -> State:
            slots = min(rows, budget.chunk(self.width))
            return _from_queue(goes_on, step, slots, budget.steps_per_test, given, states)

        return with_budget(run, rows * self.width, self.budget)


class _Progress(NamedTuple, Generic[State]):
    states: State
    places: Array  # each slot's, in the queue; past its end a slot is idle
    taken: Array  # how many places have been given out


def _from_queue(
    goes_on: Callable[[State], Flag],
    step: Callable[[Given, State], State],
    slots: int,
    steps_per_test: int,
    given: Given,
    states: State,
) -> State:
    is_queued = jnp.asarray(goes_on(states))
    (rows, each), count = is_queued.shape, is_queued.size
    lengths = jnp.cumsum(is_queued.ravel(), dtype=jnp.int32)
    # An index past the end is dropped when it is written to, and clipped when it is read.
    places, indices = jnp.where(is_queued.ravel(), lengths - 1, count + 1), jnp.arange(count)
    queue = jnp.full(count + 1, count).at[places].set(indices, mode="drop")

    def one_step(_: Array, now: _Progress[State]) -> _Progress[State]:
        chosen = _take(queue, now.places)
        stepped = vmap_in_chunks(
            step, (_take(given, chosen // each), _take(now.states, chosen)), slots
        )
        states = jax.tree.map(
            lambda old, new: old.at[chosen].set(new, mode="drop"), now.states, stepped
        )
        has_ended = ~goes_on(stepped)
        taken = now.taken + jnp.cumsum(has_ended, dtype=jnp.int32)
        return _Progress(states, jnp.where(has_ended, taken - 1, now.places), taken[-1])

    flat = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), states)
    end = while_loop(
        lambda now: now.places.min() < lengths[-1],
        partial(fori_loop, 0, steps_per_test, one_step),
        _Progress(flat, jnp.arange(slots, dtype=jnp.int32), jnp.int32(slots)),
    )
    return jax.tree.map(lambda leaf: leaf.reshape(rows, each, *leaf.shape[1:]), end.states)


def _take(rows: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: jnp.take(leaf, index, axis=0, mode="clip"), rows)
