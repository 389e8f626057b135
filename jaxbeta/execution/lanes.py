"""Running a function over many data sets, a few at a time.

The lanes run side by side under ``vmap`` and take the rows in turns, so a slow row holds up only
the few beside it, and memory does not grow with the batch. This is the work of one device.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbeta.numerics.arrays import Integers
from jaxbeta.numerics.blocks import Result
from jaxbeta.numerics.trees import Tree
from jaxbeta.search.stages import Arguments

# Terms in flight. A CPU is saturated by a few thousand; more lanes only wait for each other, unless
# all rows take about as long.
_ON_CPU, _ON_CPU_IN_STEP, _ON_ACCELERATOR = 2**11, 2**16, 2**22


class Lanes(NamedTuple):
    """The ``ForEach`` for arrays with a data set in each entry of their leading axis."""

    platform: str | None  # a trace has none until it is lowered
    terms_per_row: int
    iterative: bool

    def __call__(
        self,
        function: Callable[[*Arguments], Result],
        *rows: *Arguments,
        effort: Integers | None = None,
    ) -> Result:
        few, many = (
            max(1, min(_count(rows), terms // self.terms_per_row))
            for terms in (_ON_CPU if self.iterative else _ON_CPU_IN_STEP, _ON_ACCELERATOR)
        )
        if self.platform is not None or few == many:
            return _in_turns(function, few if self.platform == "cpu" else many, rows, effort)
        # Both layouts share one trace of the function, and only one of them is lowered.
        shared = jax.jit(function)
        cpu, accelerator = (partial(_in_turns, shared, lanes) for lanes in (few, many))
        return lax.platform_dependent(rows, effort, cpu=cpu, default=accelerator)


def _in_turns(
    function: Callable[..., Result], lanes: int, rows: tuple[object, ...], effort: Integers | None
) -> Result:
    count, together = _count(rows), jax.vmap(function)
    if lanes == count:
        return together(*rows)
    order = jnp.arange(count) if effort is None else jnp.argsort(effort)
    turns = jnp.pad(order, (0, -count % lanes), mode="edge").reshape(-1, lanes)
    results = lax.map(lambda turn: together(*_take(rows, turn)), turns)
    results = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
    return results if effort is None else _take(results, jnp.argsort(order))


def _count(rows: object) -> int:
    return len(jax.tree.leaves(rows)[0])


def _take(rows: Tree, index: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf[index], rows)
