"""How a search's work is carried out: for one data set, or for each of many."""

from collections.abc import Callable
from typing import Protocol, TypeVar, TypeVarTuple

from jaxbeta.numerics.arrays import Flag, State, while_loop

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")
Given = TypeVar("Given")


class Runner(Protocol):
    """Every array in ``rows``, ``given`` and ``state`` has an entry for each data set."""

    def each(self, function: Callable[[*Arguments], Result], *rows: *Arguments) -> Result:
        """Apply the function to each data set."""

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        state: State,
    ) -> State:
        """Take steps for each data set, as long as it goes on. ``step`` is a pytree."""


class Alone:
    """For a single data set, which has no batch axes."""

    def each(self, function: Callable[[*Arguments], Result], *rows: *Arguments) -> Result:
        return function(*rows)

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        state: State,
    ) -> State:
        return while_loop(goes_on, lambda state: step(given, state), state)
