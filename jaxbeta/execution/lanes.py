"""Running many data sets, some at a time, side by side under ``vmap``.

Only the rows in the lanes have temporaries, and a slow row holds up no others. This is the work
of one device.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.numerics.arrays import Flag, State, fori_loop, while_loop
from jaxbeta.numerics.trees import Tree
from jaxbeta.search.runner import Alone, Arguments, Given, Result

# Terms in flight. On a CPU, more lanes in a loop only leave the cache or stand idle, unless all
# rows take about as many steps.
_ON_ACCELERATOR, _ON_CPU, _ON_CPU_IN_STEP, _ON_CPU_IN_LOOP = 2**22, 2**17, 2**16, 2**13
_MOST_LANES_IN_LOOP = 64


class Lanes(NamedTuple):
    """The ``Runner`` for arrays with a data set in each entry of their leading axis."""

    platform: str | None  # a trace has none until it is lowered
    terms_per_row: int
    in_step: bool  # whether all rows take about as many steps

    def each(self, function: Callable[[*Arguments], Result], *rows: *Arguments) -> Result:
        terms = _ON_CPU_IN_STEP if self.in_step else _ON_CPU
        return self._laid_out(_in_turns, function, rows, terms // self.terms_per_row)

    def repeat(
        self,
        goes_on: Callable[[State], Flag],
        step: Callable[[Given, State], State],
        given: Given,
        state: State,
    ) -> State:
        if self.in_step:
            return self.each(partial(Alone().repeat, goes_on, step), given, state)
        lanes = min(_ON_CPU_IN_LOOP // self.terms_per_row, _MOST_LANES_IN_LOOP)
        return self._laid_out(partial(_in_rounds, goes_on), step, (given, state), lanes)

    def _laid_out(
        self,
        run: Callable[..., Result],
        function: Callable[..., object],
        rows: tuple[object, ...],
        on_cpu: int,
    ) -> Result:
        """``run(function, lanes, rows)``, with the number of lanes that suits the platform."""
        wanted = on_cpu, _ON_ACCELERATOR // self.terms_per_row
        few, many = (max(1, min(_count(rows), lanes)) for lanes in wanted)
        if self.platform is not None or few == many:
            return run(function, few if self.platform == "cpu" else many, rows)
        # Both layouts share one trace of the function, and only one of them is lowered.
        shared = jax.jit(lambda *arguments: function(*arguments))
        cpu, accelerator = (partial(run, shared, lanes) for lanes in (few, many))
        return lax.platform_dependent(rows, cpu=cpu, default=accelerator)


def _in_turns(function: Callable[..., Result], lanes: int, rows: tuple[object, ...]) -> Result:
    count, together = _count(rows), jax.vmap(function)
    if lanes == 1:  # Without ``vmap``, a loop need not copy its state at every step.
        return lax.map(lambda row: function(*row), rows)
    if lanes == count:
        return together(*rows)
    turns = jnp.pad(jnp.arange(count), (0, -count % lanes), mode="edge").reshape(-1, lanes)
    results = lax.map(lambda turn: together(*_take(rows, turn)), turns)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)


def _in_rounds(
    goes_on: Callable[[State], Flag],
    step: Callable[[Given, State], State],
    lanes: int,
    rows: tuple[Given, State],
) -> State:
    """In each round, the rows that still go on fill the lanes in turn, and take one step each."""
    (given, state), count = rows, _count(rows)
    if lanes == count > 1:
        return jax.vmap(partial(Alone().repeat, goes_on, step))(given, state)

    def one_round(state: State) -> State:
        is_active = jax.vmap(goes_on)(state)
        queue = jnp.sort(jnp.where(is_active, jnp.arange(count), count))

        def one_turn(turn: Array, state: State) -> State:
            # A lane that is left over repeats the last row, and so writes the same result.
            chosen = queue[jnp.minimum(turn * lanes + jnp.arange(lanes), is_active.sum() - 1)]
            if lanes == 1:
                stepped = step(*_take((given, state), chosen[0]))
            else:
                stepped = jax.vmap(step)(*_take((given, state), chosen))
            return jax.tree.map(lambda old, new: old.at[chosen].set(new), state, stepped)

        return fori_loop(0, -(-is_active.sum() // lanes), one_turn, state)

    return while_loop(lambda state: jnp.any(jax.vmap(goes_on)(state)), one_round, state)


def _count(rows: object) -> int:
    return len(jax.tree.leaves(rows)[0])


def _take(rows: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], rows)
