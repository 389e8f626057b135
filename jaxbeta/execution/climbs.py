"""Runners for one sample of exact values, whose search is in NumPy but for its climbs."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from jaxbeta.numerics.arrays import Flag, State
from jaxbeta.numerics.compiling import heavy_jit, quick_jit
from jaxbeta.search.runner import Alone, Given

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
        state: State,
    ) -> State:
        if not goes_on(state):
            return state
        compiled = _repeat_quickly if self.length <= LONGEST_QUICK else _repeat
        return jax.tree.map(np.asarray, compiled(goes_on, step, given, state))


class Rehearsal(Alone):
    """It takes no step, and only lowers the climb that up to ``LONGEST_QUICK`` values use."""

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        state: State,
    ) -> State:
        if goes_on(state):
            _repeat_quickly.lower(goes_on, step, given, state)
        return state
