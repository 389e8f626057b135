"""Loops and conditionals that run in Python on NumPy arrays, and are traced on JAX arrays."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax import lax

from jaxbeta.runtime.arrays import Entry, Flag, Integer, on_host

State = TypeVar("State")

Counter = TypeVar("Counter", bound=Integer)


def while_loop(
    goes_on: Callable[[State], Flag | bool], step: Callable[[State], State], state: State
) -> State:
    if not on_host(jax.tree.leaves(state)):
        state = varying(state, lambda: (goes_on(state), step(state)))
        return lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def short_loop(
    goes_on: Callable[[State], Flag], step: Callable[[State], State], state: State, most: int
) -> State:
    """A ``while_loop`` on JAX arrays, of at most so many light steps.

    An accelerator takes them all, needed or not, since its host would have to wait for each test.
    """
    step = jax.jit(step)  # traced once, for both platforms
    state = varying(state, lambda: (goes_on(state), step(state)))

    def tested() -> State:
        return lax.while_loop(
            lambda now: goes_on(now[1]) & (now[0] < most),
            lambda now: (now[0] + 1, step(now[1])),
            varying((0, state), lambda: state),
        )[1]

    def step_if_needed(state: State, _: None) -> tuple[State, None]:
        return jax.tree.map(partial(jnp.where, goes_on(state)), step(state), state), None

    return lax.platform_dependent(
        cpu=tested, default=lambda: lax.scan(step_if_needed, state, length=most)[0]
    )


def fori_loop(
    first: Integer | int, end: Integer | int, step: Callable[[Counter, State], State], state: State
) -> State:
    if not on_host(jax.tree.leaves((first, end, state))):
        first, state = varying(
            (first, state), lambda: (end + 0, step(cast(Counter, jnp.asarray(first)), state))
        )
        return lax.fori_loop(first, end, step, state)
    for index in np.arange(int(first), int(end)):
        state = step(cast(Counter, index), state)
    return state


def cond(
    condition: Flag | bool, if_true: Callable[[], Entry], if_false: Callable[[], Entry]
) -> Entry:
    """Only one side runs, unless the condition differs along an axis of ``vmap``."""
    if on_host([condition]):
        return if_true() if condition else if_false()
    mark = _marker(lambda: (if_true(), if_false()))
    return lax.cond(condition, lambda: mark(if_true()), lambda: mark(if_false()))


def fold(step: Callable[[State, Entry], State], state: State, entries: Entry) -> State:
    """The state after a step with each entry on the leading axis. It is for JAX arrays only."""
    state = varying(state, lambda: step(state, jax.tree.map(lambda leaf: leaf[0], entries)))
    return lax.scan(lambda state, entry: (step(state, entry), None), state, entries)[0]


def varying(state: State, body: Callable[[], object]) -> State:
    """Under ``shard_map``, a loop's state must from the start vary over all that its body reads."""
    return _marker(lambda: (body(), state))(state)


def _marker(body: Callable[[], object]) -> Callable[[State], State]:
    """What makes a pytree vary, under ``shard_map``, over all that the body reads."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    read = jax.make_jaxpr(body)().consts
    mark = jnp.any(jnp.array([jnp.any(value != value) for value in read]))
    return lambda tree: jax.tree.map(lambda leaf: jnp.where(mark, leaf, leaf), tree)
