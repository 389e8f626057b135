"""The search for the best maximum: beta, then quadratic, then cubic, each from many starts."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar, TypeVarTuple

import jax
import numpy as np

from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.arrays import (
    Flag,
    Flags,
    Floats,
    Integer,
    Integers,
    fori_loop,
    largest,
    with_entries,
    xp,
)
from jaxbeta.search import lattice
from jaxbeta.search.box import Box
from jaxbeta.search.climb import ENDS, MAXIMUM, UNFINISHED, WALLED, Optimizer, Task, climb
from jaxbeta.search.expansion import Packed
from jaxbeta.search.layout import Layout
from jaxbeta.search.protocol import Likelihood, Screened
from jaxbeta.search.wall import SOFT, STIFF, can_spike

_SLACK = 1e-3  # an unfinished climb must beat a maximum by this much to displace it
_RUGGED = 2.0  # a spike this far above the best maximum may hide others on its slopes
_POLISH = 0  # in place of a degree

Arguments = TypeVarTuple("Arguments")
Result = TypeVar("Result")


class ForEach(Protocol):
    def __call__(
        self,
        function: Callable[[*Arguments], Result],
        *rows: *Arguments,
        effort: Integers | None = None,
    ) -> Result:
        """Apply the function to each data set. Those of like ``effort`` should run together."""


def alone(
    function: Callable[[*Arguments], Result], *rows: *Arguments, effort: Integers | None = None
) -> Result:
    """The ``ForEach`` of a single data set, which has no batch axes."""
    return function(*rows)


class Winner(NamedTuple):
    best: Packed
    kind: Integers  # how its climb ended: one of ``ENDS``


class _Plan(NamedTuple):
    """A stage: climb again from the best end so far, and from the best maps in some screens."""

    degree: int
    first_screen: int = 0
    end_screen: int = 0
    starts: int = 0
    grows: bool = False  # whether the degree is new
    sweeps: bool = False  # whether it is for rugged likelihoods only, and takes more than peaks
    stiffness: float = SOFT
    tolerance: float = 1e-4
    min_steps: int = 1
    max_steps: int = 20


class _Stage(NamedTuple):
    """A ``_Plan`` in arrays, as the loop over the stages sees it."""

    degree: Integers
    first_screen: Integers
    end_screen: Integers
    starts: Integers
    grows: Flags
    sweeps: Flags
    stiffness: Floats
    tolerance: Floats
    min_steps: Integers
    max_steps: Integers


def _plans(family: Family) -> list[_Plan]:
    polish = _Plan(_POLISH, stiffness=STIFF, tolerance=1e-6, min_steps=3, max_steps=100)
    plans = []
    if family.degree >= 2:
        plans += [_Plan(1, max_steps=100), _Plan(2, *lattice.QUADRATIC, starts=2, grows=True)]
    if family.degree == 3:
        plans += [_Plan(3, *lattice.SMOOTH, starts=2, grows=True)]
        plans += [_Plan(3, *lattice.DIPPING, starts=6)]
    if can_spike(family):
        plans += [_Plan(3, *lattice.SWEEP, starts=64, sweeps=True)]
        plans += [polish._replace(stiffness=k, min_steps=1, max_steps=50) for k in (SOFT, 3e3)]
    return [*plans, polish]


class _State(NamedTuple):
    records: Packed  # the best end of each kind
    nested: Packed  # the best fit of the degree below
    maps: Floats  # the lattice
    explores: Flag


def search(
    likelihood: Likelihood, optimizer: Optimizer, start: Floats, explores: Flag, each: ForEach
) -> Winner:
    """The best end found for each data set.

    Each degree starts from the best fit of the one below and discards anything worse, so no family
    scores below one nested in it. A data set that does not explore only climbs from ``start``. The
    stages share one loop body, to keep compilation short.
    """
    plans = _plans(likelihood.family)
    most_starts = max(plan.starts for plan in plans)
    columns = [np.array(column) for column in zip(*plans, strict=True)]
    columns = [c.astype(start.dtype) if c.dtype == float else c for c in columns]

    def run(index: Integers, state: _State) -> _State:
        stage = _Stage(*(xp.take(column, index) for column in columns))

        def advance(likelihood: Likelihood, state: _State) -> _State:
            return _advance(likelihood, optimizer, state, stage, most_starts)

        return each(advance, likelihood, state, effort=_effort(state, stage))

    first = each(_begin, likelihood, start, explores)
    return each(_winner, fori_loop(0, len(plans), run, first))


def _begin(likelihood: Likelihood, start: Floats, explores: Flag) -> _State:
    blank = Packed.blank(likelihood.layout, start)
    maps = lattice.lattice(likelihood.family, likelihood.span().middle, likelihood.inner_weights)
    records = jax.tree.map(lambda leaf: xp.stack([leaf] * len(ENDS)), blank)
    return _State(records, blank, likelihood.box.part(likelihood.layout.map).clip(maps), explores)


def _is_rugged(records: Packed) -> Flags:
    return records.value[..., WALLED] > records.value[..., MAXIMUM] + _RUGGED


def _effort(state: _State, stage: _Stage) -> Integers:
    """A rough rank of how long each data set will take in this stage."""
    maximum = state.records.value[..., MAXIMUM]
    unsettled = xp.max(state.records.value, axis=-1) > maximum
    troubled = xp.where(stage.sweeps, _is_rugged(state.records), unsettled)
    return state.explores * (1 + troubled + (maximum == -np.inf))


def _advance(
    likelihood: Likelihood, optimizer: Optimizer, state: _State, stage: _Stage, most_starts: int
) -> _State:
    best, kind = _winner(state)
    layout, parameters = likelihood.layout, best.unpacked().parameters
    box = likelihood.box.part(layout.position)
    # If the beta could not be fitted, nothing shows whether a later maximum is any good.
    wanted = state.explores & ((stage.degree == 1) | (best.value > -np.inf))
    wanted &= stage.degree <= _degree(likelihood.box.part(layout.map))
    wanted &= ~stage.sweeps | _is_rugged(state.records)
    wanted |= stage.degree == _POLISH
    grows = stage.grows & wanted
    nested = state.nested.unless(grows, best.voided(kind == WALLED))
    records = state.records.voided(grows | (wanted & (kind == ENDS)))

    starts = parameters[layout.position][None]
    count: Integer = np.int32(1)
    if most_starts:
        screened = _screen(likelihood, state.maps, parameters, stage, wanted)
        priorities, order = largest(lattice.priorities(screened.values), most_starts)
        worthy = priorities > xp.where(stage.sweeps, -np.inf, 0)
        starts = xp.concatenate([starts, screened.positions[order]])
        count = count + xp.minimum(stage.starts, worthy.sum()).astype(count.dtype)

    box = _held_above(box, layout.climbed, stage.degree)
    task = Task(
        starts=box.clip(starts),
        used=count * wanted,
        box=box,
        floor=nested.value - 16 * nested.noise,
        stiffness=stage.stiffness,
        tolerance=stage.tolerance,
        min_steps=stage.min_steps,
        max_steps=stage.max_steps,
    )
    return state._replace(records=climb(likelihood, optimizer, task, records), nested=nested)


def _winner(state: _State) -> Winner:
    """A true maximum if there is one, unless an unfinished climb is clearly higher."""
    records, values = state.records, state.records.value
    has_maximum = values[MAXIMUM] > -np.inf
    rival = xp.where(has_maximum, values[MAXIMUM], values[WALLED])
    higher = values[UNFINISHED] > rival + _SLACK + 4 * records.noise[UNFINISHED]
    kind = xp.where(higher, UNFINISHED, xp.where(has_maximum, MAXIMUM, WALLED))
    return Winner(state.nested.unless(records[kind].value > -np.inf, records[kind]), kind)


def _degree(of_map: Box) -> Integers:
    """The degree of the smallest family that holds every map within these bounds."""
    lacks_gamma, lacks_delta = of_map.fixed & (
        of_map.lower == np.array(IDENTITY, of_map.lower.dtype)
    )
    return 3 - lacks_delta * (1 + lacks_gamma)


def _held_above(box: Box, layout: Layout, degree: Integers) -> Box:
    """Hold at the identity, as far as the box allows, what this degree lacks."""
    lacks = ((degree < 2) & layout.mask("gamma")) | ((degree < 3) & layout.mask("delta"))
    identity = np.zeros(layout.size, box.lower.dtype)
    identity[layout.map] = IDENTITY
    return box.holding(lacks & (degree != _POLISH), box.clip(identity))


def _screen(
    likelihood: Likelihood, maps: Floats, parameters: Floats, stage: _Stage, wanted: Flags
) -> Screened:
    """For the whole lattice, with values of −inf outside this stage's screens."""
    maps, size = maps.reshape(-1, lattice.MAPS_PER_SCREEN, 2), likelihood.layout.climbed.size

    def fill(index: Integers, table: Screened) -> Screened:
        values, positions = likelihood.screen(maps[index], parameters, stage.stiffness)
        return Screened(
            with_entries(table.values, index, xp.where(xp.isfinite(values), values, -np.inf)),
            with_entries(table.positions, index, positions),
        )

    lowest = xp.full_like(maps[..., 0], -np.inf)
    empty = Screened(lowest, xp.zeros_like(lowest, shape=(*lowest.shape, size)))
    table = fori_loop(stage.first_screen, stage.end_screen * wanted, fill, empty)
    return Screened(table.values.ravel(), table.positions.reshape(-1, size))
