"""The search for the best maximum, which runs through the stages in ``plans.py``."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxbeta.fitting.search import grid, starts
from jaxbeta.fitting.search.climb import (
    CLIMBING,
    ENDS,
    MAXIMUM,
    UNFINISHED,
    WAITING,
    WALLED,
    Climb,
    Climber,
    Optimizer,
    Task,
    goes_on,
)
from jaxbeta.fitting.search.expansion import Packed
from jaxbeta.fitting.search.first_order import newton_took_over
from jaxbeta.fitting.search.layout import Box, Layout
from jaxbeta.fitting.search.plans import Role, Stage, plans_for
from jaxbeta.fitting.search.protocol import Likelihood, Screened
from jaxbeta.law import IDENTITY
from jaxbeta.runtime.arrays import Flag, Flags, Floats, Integers, xp
from jaxbeta.runtime.loops import cond, fori_loop
from jaxbeta.runtime.queue import Runner
from jaxbeta.runtime.trees import select

# How many of a stage's starts have set off by each wave: the best, and then all. The first one's
# end is the height that the others must hope to reach.
_WAVES = np.array([1, 99], np.int32)
_SLACK = 1e-3  # an unfinished climb must beat a maximum by this much to displace it
_RUGGED = 2.0  # a spike this far above the best maximum may hide others on its slopes


class Winner(NamedTuple):
    best: Packed
    kind: Integers  # how its climb ended: one of ``ENDS``
    newton_took_over: Flags  # in any climb that gave the best end so far


class _State(NamedTuple):
    records: Packed  # the best end of each kind
    nested: Packed  # the best fit of the degree below
    ends: Screened | None  # of the last stage's climbs, for long data
    explores: Flag
    newton_took_over: Flags


class _Field(NamedTuple):
    """A stage's climbs, for one data set."""

    task: Task
    ceilings: Floats  # a start is passed over unless this is above the best maximum so far
    floor: Floats  # ends below this value are not recorded
    climbers: Climber
    state: _State


def search(
    likelihood: Likelihood, optimizer: Optimizer, start: Floats, explores: Flag, runner: Runner
) -> Winner:
    """The best end found for each data set.

    Each degree starts from the best fit of the one below and discards anything worse, so no family
    scores below one nested in it. A data set that does not explore only climbs from ``start``. The
    stages share one loop body, to keep compilation short.
    """
    plans = plans_for(likelihood)
    most_starts = max(plan.starts for plan in plans)
    maps, first = runner.each(partial(_begin, most_starts), likelihood, start, explores)

    def run(index: Integers, state: _State) -> _State:
        stage = Stage.of(plans, index, start.dtype)
        climb, screen = Climb(optimizer, stage), partial(starts.screened, stage)
        wanted, parameters, screens = runner.each(partial(_survey, stage), likelihood, maps, state)
        if screens is not None:
            screens = runner.repeat(starts.is_due, screen, (likelihood, parameters), screens)

        def wave(number: Integers, field: _Field) -> _Field:
            task, climbers = runner.each(partial(_admit, xp.take(_WAVES, number)), field)
            climbers = runner.repeat(goes_on, climb, (likelihood, task), climbers)
            return runner.each(_record, field._replace(climbers=climbers))

        set_out = partial(_set_out, climb, most_starts)
        field = runner.each(set_out, likelihood, screens, wanted, state)
        field = fori_loop(0, len(_WAVES) if most_starts else 1, wave, field)
        return runner.each(partial(_close, stage), field, state)

    return runner.each(_winner, fori_loop(0, len(plans), run, first))


def _begin(
    most_starts: int, likelihood: Likelihood, start: Floats, explores: Flag
) -> tuple[Screened | None, _State]:
    """The lattice with its log prior, and the state before any stage."""
    layout, blank = likelihood.layout, Packed.blank(likelihood.layout, start)
    records = jax.tree.map(lambda leaf: xp.stack([leaf] * len(ENDS)), blank)
    ends = Screened.nowhere(most_starts + 1, start[layout.position]) if likelihood.is_long else None
    state = _State(records, blank, ends, explores, xp.zeros_like(explores))
    if not most_starts:
        return None, state
    maps = grid.lattice(likelihood.family, likelihood.landmarks())
    maps = likelihood.box.part(layout.map).clip(maps)
    return Screened(likelihood.log_prior(maps), maps), state


def _survey(
    stage: Stage, likelihood: Likelihood, maps: Screened | None, state: _State
) -> tuple[Flags, Floats, starts.Screen | None]:
    """Whether the data set needs this stage, its best parameters yet, and what to screen."""
    best = _winner(state).best
    wanted = _is_wanted(likelihood, state, best, stage)
    screens = None if maps is None else starts.screens_of(likelihood, maps, stage, wanted)
    return wanted, best.parameters, screens


def _set_out(
    climb: Climb,
    most_starts: int,
    likelihood: Likelihood,
    screens: starts.Screen | None,
    wanted: Flags,
    state: _State,
) -> _Field:
    stage, layout, margins = climb.stage, likelihood.layout, likelihood.margins
    best, kind, _ = _winner(state)
    parameters = best.parameters
    scouts, follows = stage.has_role(Role.SCOUTS), stage.has_role(Role.FOLLOWS)
    grows, hops = stage.has_role(Role.GROWS, Role.FOLLOWS), stage.has_role(Role.HOPS)
    resumes = stage.has_role(Role.ADDS, Role.POLISHES)
    nested = state.nested.unless(wanted & grows, best.voided(kind == WALLED))
    records = state.records.voided(wanted & (grows | scouts | (resumes & (kind == ENDS))))

    # The best end so far is one more start. It comes last where the others may make it needless.
    may_be_spared = follows | ((grows | scouts) & (margins.rise < np.inf))
    comes_last = may_be_spared & (stage.degree > 1)
    is_covered = follows | (stage.degree == 2)  # by the leads, or by a screen through it
    ceiling = xp.where(comes_last, best.value + xp.where(is_covered, 0, margins.rise), np.inf)
    queue = Screened(ceiling[None], parameters[layout.position][None])
    queue = queue.only_if(grows | scouts | resumes)
    if screens is not None:
        peaks = _peaks(likelihood, screens, parameters, state.ends, stage, most_starts)
        queue = select(comes_last, peaks.followed_by(queue), queue.followed_by(peaks))

    box = _held_above(likelihood.box.part(layout.position), layout.climbed, stage.degree)
    like_value = partial(xp.full_like, best.value)
    task = Task(
        box=box,
        rivals=records.value,
        rise=xp.where(hops, margins.gap, like_value(np.inf)),
        lag=like_value(margins.lag),
        slack=xp.where(scouts, margins.summary, like_value(0)),
    )
    return _Field(
        task,
        ceilings=queue.only_if(wanted).values,
        floor=xp.where(scouts, -np.inf, nested.value - 16 * nested.noise),
        climbers=climb.waiting_at(box.clip(queue.positions), best),
        state=state._replace(records=records, nested=nested),
    )


def _peaks(
    likelihood: Likelihood,
    screens: starts.Screen,
    parameters: Floats,
    ends: Screened | None,
    stage: Stage,
    count: int,
) -> Screened:
    """The stage's own starts."""
    peaks = cond(
        stage.end_screen > 0,
        partial(starts.from_screens, likelihood, screens, stage, count),
        partial(Screened.nowhere, count, parameters[likelihood.layout.position]),
    )
    if likelihood.has_cusps:
        in_gaps = partial(starts.from_gaps, likelihood, parameters, count)
        peaks = cond(stage.has_role(Role.HOPS), in_gaps, lambda: peaks)
    if ends is None:
        return peaks
    return select(stage.has_role(Role.FOLLOWS), starts.from_ends(likelihood, ends, count), peaks)


def _admit(end: Integers, field: _Field) -> tuple[Task, Climber]:
    """Set off the climbers before this place that may still win."""
    rivals, phases = field.state.records.value, field.climbers.phase
    is_due = (phases == WAITING) & (np.arange(len(field.ceilings)) < end)
    phases = xp.where(is_due & (field.ceilings > rivals[MAXIMUM]), CLIMBING, phases)
    return field.task._replace(rivals=rivals), field.climbers._replace(phase=phases)


def _record(field: _Field) -> _Field:
    """Keep the best end of each kind."""
    climbers, state, heights = field.climbers, field.state, field.climbers.best.value
    counts = (climbers.phase == ENDS[:, None]) & (heights >= field.floor)
    by_kind = xp.where(counts, heights, -np.inf)
    tops = climbers.best[by_kind.argmax(axis=1)]
    state = state._replace(
        records=state.records.unless(by_kind.max(axis=1) > state.records.value, tops)
    )
    if (took_over := newton_took_over(climbers.optimizer_state)) is not False:
        leads = counts.any(axis=0) & (heights == _winner(state).best.value)
        state = state._replace(newton_took_over=state.newton_took_over | (took_over & leads).any())
    return field._replace(state=state)


def _close(stage: Stage, field: _Field, before: _State) -> _State:
    """Long data keep the end of each climb. Scouts leave nothing else."""
    if before.ends is None:
        return field.state
    best, layout = field.climbers.best, field.climbers.best.layout
    ends = Screened(best.value, best.parameters[:, layout.position])
    scouted = field.state._replace(records=before.records, nested=before.nested)
    state = select(stage.has_role(Role.SCOUTS), scouted, field.state)
    return state._replace(ends=ends.only_if(field.climbers.phase != WAITING))


def _is_wanted(likelihood: Likelihood, state: _State, best: Packed, stage: Stage) -> Flags:
    """Whether this data set needs this stage."""
    layout, values = likelihood.layout, state.records.value
    # If the beta could not be fitted, nothing shows whether a later maximum is any good.
    wanted = state.explores & ((stage.degree == 1) | (best.value > -np.inf))
    wanted &= stage.degree <= _degree(likelihood.box.part(layout.map))
    wanted &= ~stage.has_role(Role.SWEEPS) | (values[WALLED] > values[MAXIMUM] + _RUGGED)
    wanted &= ~stage.has_role(Role.HOPS) | grid.is_sharp(best.parameters[layout.map])
    if state.ends is not None:
        is_close = state.ends.values > best.value - likelihood.margins.sharp
        is_sharp = is_close & grid.is_sharp(state.ends.positions[:, layout.climbed.map])
        is_unsettled = values[MAXIMUM] <= xp.maximum(values[UNFINISHED], values[WALLED])
        wanted &= ~stage.has_role(Role.ADDS) | is_sharp.any() | is_unsettled
    return wanted | stage.has_role(Role.POLISHES)


def _winner(state: _State) -> Winner:
    """A true maximum if there is one, unless an unfinished climb is clearly higher."""
    records, values = state.records, state.records.value
    has_maximum = values[MAXIMUM] > -np.inf
    rival = xp.where(has_maximum, values[MAXIMUM], values[WALLED])
    higher = values[UNFINISHED] > rival + _SLACK + 4 * records.noise[UNFINISHED]
    kind = xp.where(higher, UNFINISHED, xp.where(has_maximum, MAXIMUM, WALLED))
    best = state.nested.unless(records[kind].value > -np.inf, records[kind])
    return Winner(best, kind, state.newton_took_over)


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
    return box.holding(lacks, box.clip(identity))
