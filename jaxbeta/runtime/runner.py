"""How a search's work is carried out: for one data set, or for each of many."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar, TypeVarTuple

import jax

from jaxbeta.runtime.arrays import Flag, State, while_loop, with_entries, xp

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


class Alone:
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
