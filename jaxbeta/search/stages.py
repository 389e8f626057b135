"""The search for the best maximum: beta, then quadratic, then cubic, each from many starts."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.arrays import fori_loop, largest, with_entries, xp
from jaxbeta.search import lattice
from jaxbeta.search.box import Box
from jaxbeta.search.climb import ENDS, MAXIMUM, UNFINISHED, WALLED, Optimizer, Task, climb
from jaxbeta.search.expansion import Expansion
from jaxbeta.search.layout import DELTA, GAMMA, MAP, is_entry
from jaxbeta.search.protocol import Likelihood
from jaxbeta.search.wall import SOFT, STIFF, can_spike

_SLACK = 1e-3  # an unfinished climb must beat a maximum by this much to displace it
_RUGGED = 2.0  # a spike this far above the best maximum may hide others on its slopes
_POLISH = 0  # in place of a degree


class RowMap(Protocol):
    def __call__(self, function: Callable, *rows: Any, effort: Any = None) -> Any:
        """Apply the function to each data set. Those of like ``effort`` should run together."""


def alone(function: Callable, *rows: Any, effort: Any = None) -> Any:
    """The ``RowMap`` for a single data set, which has no batch axes."""
    return function(*rows)


class _Stage(NamedTuple):
    """Climb again from the best end so far, and from the best points in some lattice blocks."""

    degree: Any
    first_block: int = 0
    end_block: int = 0
    starts: int = 0
    grows: Any = False  # whether the degree is new
    sweeps: Any = False  # whether it is for rugged likelihoods only, and takes more than peaks
    stiffness: float = SOFT
    tolerance: float = 1e-4
    min_steps: int = 1
    max_steps: int = 20


def _stages(family: Family) -> list[_Stage]:
    polish = _Stage(_POLISH, stiffness=STIFF, tolerance=1e-6, min_steps=3, max_steps=100)
    stages = []
    if family.degree >= 2:
        stages += [_Stage(1, max_steps=100), _Stage(2, *lattice.QUADRATIC, starts=2, grows=True)]
    if family.degree == 3:
        stages += [_Stage(3, *lattice.SMOOTH, starts=2, grows=True)]
        stages += [_Stage(3, *lattice.DIPPING, starts=6)]
    if can_spike(family):
        stages += [_Stage(3, *lattice.SWEEP, starts=64, sweeps=True)]
        stages += [polish._replace(stiffness=k, min_steps=1, max_steps=50) for k in (SOFT, 3e3)]
    return [*stages, polish]


class _State(NamedTuple):
    records: Expansion  # the best end of each kind
    nested: Expansion  # the best fit of the degree below
    maps: Any  # the lattice
    explores: Any


def search(
    likelihood: Likelihood, optimizer: Optimizer, start: Any, explores: Any, each: RowMap
) -> tuple[Expansion, Any]:
    """The best end found for each row, and how its climb ended.

    Each degree starts from the best fit of the one below and discards anything worse, so no family
    scores below one nested in it. A row that does not explore only climbs from ``start``. The
    stages share one loop body, to keep compilation short.
    """
    stages = _stages(likelihood.family)
    most_starts = max(stage.starts for stage in stages)

    table = jax.tree.map(lambda *column: np.array(column), *stages)
    table = jax.tree.map(lambda a: a.astype(start.dtype) if a.dtype == float else a, table)

    def run(index: Any, state: _State) -> _State:
        stage = jax.tree.map(lambda column: xp.take(column, index), table)

        def advance(likelihood: Likelihood, state: _State) -> _State:
            return _advance(likelihood, optimizer, state, stage, most_starts)

        return each(advance, likelihood, state, effort=_effort(state, stage))

    return each(_winner, fori_loop(0, len(stages), run, each(_begin, likelihood, start, explores)))


def _begin(likelihood: Likelihood, start: Any, explores: Any) -> _State:
    blank = Expansion.blank(start, likelihood.position_size)
    lower, upper, weights = likelihood.span()
    maps = lattice.lattice(likelihood.family, (lower + upper) / 2, weights)
    records = jax.tree.map(lambda leaf: xp.stack([leaf] * len(ENDS)), blank)
    return _State(records, blank, likelihood.box.last(2).clip(maps), explores)


def _is_rugged(records: Expansion) -> Any:
    return records.value[..., WALLED] > records.value[..., MAXIMUM] + _RUGGED


def _effort(state: _State, stage: _Stage) -> Any:
    """A rough rank of how long each row will take in this stage."""
    unsettled = xp.max(state.records.value, axis=-1) > state.records.value[..., MAXIMUM]
    troubled = xp.where(stage.sweeps, _is_rugged(state.records), unsettled)
    return state.explores * (1 + troubled + (state.records.value[..., MAXIMUM] == -np.inf))


def _advance(
    likelihood: Likelihood, optimizer: Optimizer, state: _State, stage: _Stage, most_starts: int
) -> _State:
    best, kind = _winner(state)
    box = likelihood.box.last(best.size)
    # If the beta could not be fitted, nothing shows whether a later maximum is any good.
    wanted = state.explores & ((stage.degree == 1) | (best.value > -np.inf))
    wanted &= (stage.degree <= _degree(box)) & (~stage.sweeps | _is_rugged(state.records))
    wanted |= stage.degree == _POLISH
    grows = stage.grows & wanted
    nested = state.nested.unless(grows, best.voided(kind == WALLED))
    records = state.records.voided(grows | (wanted & (kind == ENDS)))

    starts, count = best.position[None], np.int32(1)
    if most_starts:
        values, positions = _screen(likelihood, state.maps, best, stage, wanted)
        priorities, order = largest(lattice.priorities(values), most_starts)
        worthy = priorities > xp.where(stage.sweeps, -np.inf, 0)
        starts = xp.concatenate([starts, positions[order]])
        count = count + xp.minimum(stage.starts, worthy.sum()).astype(count.dtype)

    box = _held_above(box, stage.degree)
    floor = nested.value - 16 * nested.noise
    task = Task(
        box.clip(starts),
        count * wanted,
        box,
        floor,
        stage.stiffness,
        stage.tolerance,
        stage.min_steps,
        stage.max_steps,
    )
    return state._replace(records=climb(likelihood, optimizer, task, records), nested=nested)


def _winner(state: _State) -> tuple[Expansion, Any]:
    """A true maximum if there is one, unless an unfinished climb is clearly higher."""
    records = state.records
    found = records.value[MAXIMUM] > -np.inf
    rival = xp.where(found, records.value[MAXIMUM], records.value[WALLED])
    higher = records.value[UNFINISHED] > rival + _SLACK + 4 * records.noise[UNFINISHED]
    kind = xp.where(higher, UNFINISHED, xp.where(found, MAXIMUM, WALLED))
    return state.nested.unless(records[kind].value > -np.inf, records[kind]), kind


def _degree(box: Box) -> Any:
    """The degree of the smallest family that holds the whole box."""
    at_identity = box.fixed[MAP] & (box.lower[MAP] == np.array(IDENTITY, box.lower.dtype))
    return 3 - at_identity[DELTA] * (1 + at_identity[GAMMA])


def _held_above(box: Box, degree: Any) -> Box:
    """Hold at the identity, as far as the box allows, what this degree lacks."""
    size = box.lower.size
    lacks = ((degree < 2) & is_entry(GAMMA, size)) | ((degree < 3) & is_entry(DELTA, size))
    identity = box.clip(np.array([0] * (size - 2) + list(IDENTITY), box.lower.dtype))
    return box.holding(lacks & (degree != _POLISH), identity)


def _screen(
    likelihood: Likelihood, maps: Any, best: Expansion, stage: _Stage, wanted: Any
) -> tuple[Any, Any]:
    """Values and positions in this stage's blocks of the lattice; the other values are −inf."""

    def fill(block: Any, table: tuple[Any, Any]) -> tuple[Any, Any]:
        found, positions = likelihood.screen(maps[block], best.parameters, stage.stiffness)
        found = xp.where(xp.isfinite(found), found, -np.inf)
        return with_entries(table[0], block, found), with_entries(table[1], block, positions)

    maps = maps.reshape(-1, lattice.MAPS_PER_SCREEN, 2)
    values = xp.full_like(maps[..., 0], -np.inf)
    table = values, xp.zeros_like(values, shape=(*values.shape, best.size))
    values, positions = fori_loop(stage.first_block, stage.end_block * wanted, fill, table)
    return values.ravel(), positions.reshape(-1, best.size)
