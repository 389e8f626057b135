"""The search for the best maximum: beta, then quadratic, then cubic, each from many starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxbeta.execution.lanes import RowMap
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.trees import select
from jaxbeta.search import lattice
from jaxbeta.search.climb import MAXIMUM, UNFINISHED, WALLED, Task, climb
from jaxbeta.search.protocol import SOFT, STIFF, Box, Expansion, Likelihood, can_spike

_SLACK = 1e-3  # an unfinished climb must beat a maximum by this much to displace it
_RUGGED = 2.0  # a spike this far above the best maximum may hide others on its slopes
_SCREEN_TERMS = 2**20  # the most terms to hold at once while screening


class _Stage(NamedTuple):
    """Climb again from the best end so far, and from the best points in some lattice blocks."""

    degree: int  # 0 for a stage that only polishes
    first_block: int = 0
    end_block: int = 0
    starts: int = 0
    grows: bool = False  # whether the degree is new
    sweeps: bool = False  # whether it is for rugged likelihoods only, and takes more than peaks
    stiffness: float = SOFT
    tolerance: float = 1e-4
    min_steps: int = 1
    max_steps: int = 20


def _stages(family: Family) -> list[_Stage]:
    polish = _Stage(0, stiffness=STIFF, tolerance=1e-6, min_steps=3, max_steps=100)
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
    shapes: Array  # the lattice
    explores: Array


def search(
    likelihood: Likelihood,
    optimizer: optax.GradientTransformation,
    start: Array,
    explores: Array,
    each: RowMap,
) -> tuple[Expansion, Array]:
    """The best end found for each row, and how its climb ended.

    Each degree starts from the best fit of the one below and discards anything worse, so no family
    scores below one nested in it. A row that does not explore only climbs from ``start``. The
    stages share one loop body, to keep compilation short.
    """
    stages = _stages(likelihood.family)
    most_starts = max(stage.starts for stage in stages)

    def run(state: _State, stage: _Stage) -> tuple[_State, None]:
        def advance(likelihood: Likelihood, state: _State) -> _State:
            return _advance(likelihood, optimizer, state, stage, most_starts)

        return each(advance, likelihood, state, effort=_effort(state, stage)), None

    table = jax.tree.map(lambda *column: np.array(column), *stages)
    table = jax.tree.map(lambda a: a.astype(start.dtype) if a.dtype == float else a, table)
    state, _ = lax.scan(run, each(_begin, likelihood, start, explores), table)
    return each(_winner, state)


def _begin(likelihood: Likelihood, start: Array, explores: Array) -> _State:
    blank = Expansion.blank(start, likelihood.climbed)
    shapes = likelihood.box.last(2).clip(
        lattice.lattice(likelihood.family, *likelihood.landmarks())
    )
    return _State(jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), blank), blank, shapes, explores)


def _is_rugged(records: Expansion) -> Array:
    return records.value[..., WALLED] > records.value[..., MAXIMUM] + _RUGGED


def _effort(state: _State, stage: _Stage) -> Array:
    """A rough rank of how long each row will take in this stage."""
    unsettled = jnp.max(state.records.value, axis=-1) > state.records.value[..., MAXIMUM]
    troubled = jnp.where(stage.sweeps, _is_rugged(state.records), unsettled)
    return state.explores * (1 + troubled + (state.records.value[..., MAXIMUM] == -jnp.inf))


def _advance(
    likelihood: Likelihood,
    optimizer: optax.GradientTransformation,
    state: _State,
    stage: _Stage,
    most_starts: int,
) -> _State:
    best, kind = _winner(state)
    box = likelihood.box.last(best.size)
    wanted = (
        state.explores
        & (stage.degree <= _degree(box))
        & (~stage.sweeps | _is_rugged(state.records))
    )
    wanted |= stage.degree == 0
    grows = stage.grows & wanted
    nested = select(grows, best.voided(kind == WALLED), state.nested)
    records = state.records.voided(grows | (wanted & (jnp.arange(3) == kind)))

    starts, count = best.position[None], jnp.ones((), jnp.int32)
    if most_starts:
        values, positions = _screen(likelihood, state.shapes, best, stage, wanted)
        priorities, order = lax.top_k(lattice.priorities(values), most_starts)
        worthy = priorities > jnp.where(stage.sweeps, -jnp.inf, 0)
        starts = jnp.concatenate([starts, positions[order]])
        count += jnp.minimum(stage.starts, jnp.sum(worthy)).astype(count.dtype)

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


def _winner(state: _State) -> tuple[Expansion, Array]:
    """A true maximum if there is one, unless an unfinished climb is clearly higher."""
    records = state.records
    found = records.value[MAXIMUM] > -jnp.inf
    rival = jnp.where(found, records.value[MAXIMUM], records.value[WALLED])
    higher = records.value[UNFINISHED] > rival + _SLACK + 4 * records.noise[UNFINISHED]
    kind = jnp.where(higher, UNFINISHED, jnp.where(found, MAXIMUM, WALLED))
    best = jax.tree.map(lambda leaf: leaf[kind], records)
    return jax.tree.map(stored, select(best.value > -jnp.inf, best, state.nested)), kind


def _degree(box: Box) -> Array:
    """The degree of the smallest family that holds the whole box."""
    lower, upper = box.last(2)
    at_identity = (lower == upper) & (lower == np.array(IDENTITY, lower.dtype))
    return 3 - at_identity[1] * (1 + at_identity[0])


def _held_above(box: Box, degree: int) -> Box:
    """Hold at the identity, as far as the box allows, what this degree lacks; 0 holds nothing."""
    size = box.lower.size
    held = (np.arange(size) >= size - 3 + degree) & (degree > 0)
    identity = box.clip(np.array([0] * (size - 2) + list(IDENTITY), box.lower.dtype))
    return Box(jnp.where(held, identity, box.lower), jnp.where(held, identity, box.upper))


def _screen(
    likelihood: Likelihood, shapes: Array, best: Expansion, stage: _Stage, wanted: Array
) -> tuple[Array, Array]:
    """Values and positions in this stage's blocks of the lattice; the other values are −inf."""

    def screen(shape: Array) -> tuple[Array, Array]:
        value, position = likelihood.screen(shape, best.parameters, stage.stiffness)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf), position

    def fill(index: Array, table: tuple[Array, Array]) -> tuple[Array, Array]:
        block = lax.dynamic_slice_in_dim(shapes, index * lattice.BLOCK, lattice.BLOCK)
        together = lattice.BLOCK * likelihood.width <= _SCREEN_TERMS
        rows = jax.vmap(screen)(block) if together else lax.map(screen, block)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, index * lattice.BLOCK, 0),
            table,
            rows,
        )

    table = jnp.full_like(shapes[:, 0], -jnp.inf), jnp.zeros((len(shapes), best.size), shapes.dtype)
    return lax.fori_loop(stage.first_block, stage.end_block * wanted, fill, table)
