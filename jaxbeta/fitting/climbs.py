"""Runners for one sample of exact values, whose search is in NumPy but for its climbs."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxbeta.fitting.search.climb import Climb
from jaxbeta.runtime.arrays import Flag, State
from jaxbeta.runtime.compiling import heavy_jit, quick_jit
from jaxbeta.runtime.runner import Alone, Given

LONGEST_QUICK = 2**12
_repeat = heavy_jit(Alone().repeat, static_argnums=0)
_repeat_quickly = quick_jit(Alone().repeat, static_argnums=0)


@dataclasses.dataclass
class CompiledClimbs(Alone):
    """The stages run in NumPy, and only their steps, which are many and small, are compiled."""

    length: int  # the more data there are, the more it pays to compile with care

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        states: State,
    ) -> State:
        if not _has_climbs(goes_on, step, states):
            return super().repeat(goes_on, step, given, states)
        compiled = _repeat_quickly if self.length <= LONGEST_QUICK else _repeat
        return jax.tree.map(np.asarray, compiled(goes_on, step, given, states))


class Rehearsal(Alone):
    """It takes no step, and only lowers the climb that up to ``LONGEST_QUICK`` values use."""

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        states: State,
    ) -> State:
        if _has_climbs(goes_on, step, states):
            _repeat_quickly.lower(goes_on, step, given, states)
        return states


def _has_climbs(goes_on: Callable[[State], Flag], step: object, states: State) -> bool:
    """Screens are few, and have a kernel of their own."""
    return isinstance(step, Climb) and bool(goes_on(states).any())
