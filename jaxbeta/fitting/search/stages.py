"""The search for the best maximum, which runs through the stages in ``plans.py``."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxbeta.fitting.search import grid, starts
from jaxbeta.fitting.search.climb import (
    AT_BARRIER,
    CLIMBING,
    MAXIMUM,
    STOPS,
    UNFINISHED,
    WAITING,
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
# result is the height that the others must hope to reach.
_WAVES = np.array([1, 99], np.int32)
_CLEARLY = 1e-3  # an unfinished climb must beat a maximum by this much to displace it
_RUGGED = 2.0  # a spike this far above the best maximum may hide others on its slopes


class Best(NamedTuple):
    best: Packed
    kind: Integers  # how its climb ended: one of ``STOPS``
    newton_took_over: Flags  # in any climb that gave the best result so far


class _State(NamedTuple):
    records: Packed  # the best result of each kind
    nested: Packed  # the best fit of the degree below
    candidates: Screened | None  # of the last stage's climbs, for long data
    explores: Flag
    newton_took_over: Flags


class _Climbs(NamedTuple):
    """A stage's climbs, for one data set."""

    task: Task
    upper_bounds: Floats  # a start is passed over unless this is above the best maximum so far
    floor: Floats  # results below this value are not recorded
    climbers: Climber
    state: _State


def search(
    likelihood: Likelihood, optimizer: Optimizer, start: Floats, explores: Flag, runner: Runner
) -> Best:
    """The best result found for each data set.

    Each degree starts from the best fit of the one below and discards anything worse, so no family
    scores below one nested in it. A data set that does not explore only climbs from ``start``. The
    stages share one loop body, to keep compilation short:

        _survey    does this data set need the stage, and which maps should be screened?
        screen     rank those maps, for all data sets
        _set_out   line up a climber at each start
        wave       twice: _admit climbers, step them until they stop, and _record the best
        _close     keep what the next stage needs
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

        def wave(number: Integers, climbs: _Climbs) -> _Climbs:
            task, climbers = runner.each(partial(_admit, xp.take(_WAVES, number)), climbs)
            climbers = runner.repeat(goes_on, climb, (likelihood, task), climbers)
            return runner.each(_record, climbs._replace(climbers=climbers))

        set_out = partial(_set_out, climb, most_starts)
        climbs = runner.each(set_out, likelihood, screens, wanted, state)
        climbs = fori_loop(0, len(_WAVES) if most_starts else 1, wave, climbs)
        return runner.each(partial(_close, stage), climbs, state)

    return runner.each(_best, fori_loop(0, len(plans), run, first))


def _begin(
    most_starts: int, likelihood: Likelihood, start: Floats, explores: Flag
) -> tuple[Screened | None, _State]:
    """The grid with its log prior, and the state before any stage."""
    layout, blank = likelihood.layout, Packed.blank(likelihood.layout, start)
    records = jax.tree.map(lambda leaf: xp.stack([leaf] * len(STOPS)), blank)
    candidates = (
        Screened.nowhere(most_starts + 1, start[layout.position]) if likelihood.is_long else None
    )
    state = _State(records, blank, candidates, explores, xp.zeros_like(explores))
    if not most_starts:
        return None, state
    maps = grid.maps_for(likelihood.family, likelihood.bin_means())
    maps = likelihood.box.part(layout.map).clip(maps)
    return Screened(likelihood.log_prior(maps), maps), state


def _survey(
    stage: Stage, likelihood: Likelihood, maps: Screened | None, state: _State
) -> tuple[Flags, Floats, starts.Screen | None]:
    """Whether the data set needs this stage, its best parameters yet, and what to screen."""
    best = _best(state).best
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
) -> _Climbs:
    """Line up the stage's own starts and the best result so far, and say what they must beat."""
    stage, layout, margins = climb.stage, likelihood.layout, likelihood.margins
    best, kind, _ = _best(state)
    parameters = best.parameters
    is_coarse, refines = stage.has_role(Role.COARSE), stage.has_role(Role.REFINE)
    is_new_degree, tries_gaps = (
        stage.has_role(Role.NEW_DEGREE, Role.REFINE),
        stage.has_role(Role.GAPS),
    )
    resumes = stage.has_role(Role.MORE_PEAKS, Role.POLISH)
    # A new degree must beat the one below, and starts its records afresh. A climb that is resumed
    # gives up its record, which it will set again.
    nested = state.nested.unless(wanted & is_new_degree, best.voided(kind == AT_BARRIER))
    records = state.records.voided(
        wanted & (is_new_degree | is_coarse | (resumes & (kind == STOPS)))
    )

    # The best result so far is one more start. It comes last where the others may make it needless.
    may_be_spared = refines | ((is_new_degree | is_coarse) & (margins.rise < np.inf))
    comes_last = may_be_spared & (stage.degree > 1)
    # A candidate, or one of the quadratics' screened maps, already leads to wherever it would.
    is_covered = refines | (stage.degree == 2)
    upper_bound = xp.where(comes_last, best.value + xp.where(is_covered, 0, margins.rise), np.inf)
    queue = Screened(upper_bound[None], parameters[layout.position][None])
    queue = queue.only_if(is_new_degree | is_coarse | resumes)
    if screens is not None:
        peaks = _peaks(likelihood, screens, parameters, state.candidates, stage, most_starts)
        queue = select(comes_last, peaks.followed_by(queue), queue.followed_by(peaks))

    box = _held_above(likelihood.box.part(layout.position), layout.climbed, stage.degree)
    like_value = partial(xp.full_like, best.value)
    task = Task(
        box=box,
        rivals=records.value,
        summit=records.parameters[MAXIMUM, layout.position],
        rise=xp.where(tries_gaps, margins.gap, like_value(np.inf)),
        lag=like_value(margins.lag),
        slack=xp.where(is_coarse, margins.coreset, like_value(0)),
    )
    return _Climbs(
        task,
        upper_bounds=queue.only_if(wanted).values,
        floor=xp.where(is_coarse, -np.inf, nested.value - 16 * nested.noise),
        climbers=climb.waiting_at(box.clip(queue.positions), best),
        state=state._replace(records=records, nested=nested),
    )


def _peaks(
    likelihood: Likelihood,
    screens: starts.Screen,
    parameters: Floats,
    candidates: Screened | None,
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
        from_gaps = partial(starts.from_gaps, likelihood, parameters, count)
        peaks = cond(stage.has_role(Role.GAPS), from_gaps, lambda: peaks)
    if candidates is None:
        return peaks
    return select(
        stage.has_role(Role.REFINE), starts.from_candidates(likelihood, candidates, count), peaks
    )


def _admit(count: Integers, climbs: _Climbs) -> tuple[Task, Climber]:
    """Set off the climbers before this place that may still win."""
    records, phases = climbs.state.records, climbs.climbers.phase
    rivals, summit = records.value, records.parameters[MAXIMUM, records.layout.position]
    is_due = (phases == WAITING) & (np.arange(len(climbs.upper_bounds)) < count)
    phases = xp.where(is_due & (climbs.upper_bounds > rivals[MAXIMUM]), CLIMBING, phases)
    return climbs.task._replace(rivals=rivals, summit=summit), climbs.climbers._replace(
        phase=phases
    )


def _record(climbs: _Climbs) -> _Climbs:
    """Keep the best result of each kind."""
    climbers, state, heights = climbs.climbers, climbs.state, climbs.climbers.best.value
    counts = (climbers.phase == STOPS[:, None]) & (heights >= climbs.floor)
    by_kind = xp.where(counts, heights, -np.inf)
    tops = climbers.best[by_kind.argmax(axis=1)]
    state = state._replace(
        records=state.records.unless(by_kind.max(axis=1) > state.records.value, tops)
    )
    if (took_over := newton_took_over(climbers.optimizer_state)) is not False:
        is_best = counts.any(axis=0) & (heights == _best(state).best.value)
        state = state._replace(
            newton_took_over=state.newton_took_over | (took_over & is_best).any()
        )
    return climbs._replace(state=state)


def _close(stage: Stage, climbs: _Climbs, before: _State) -> _State:
    """Long data keep each climb's result as a candidate. A coarse search leaves nothing else."""
    if before.candidates is None:
        return climbs.state
    best, layout = climbs.climbers.best, climbs.climbers.best.layout
    candidates = Screened(best.value, best.parameters[:, layout.position])
    as_before = climbs.state._replace(records=before.records, nested=before.nested)
    state = select(stage.has_role(Role.COARSE), as_before, climbs.state)
    return state._replace(candidates=candidates.only_if(climbs.climbers.phase != WAITING))


def _is_wanted(likelihood: Likelihood, state: _State, best: Packed, stage: Stage) -> Flags:
    """Whether this data set needs this stage."""
    layout, values = likelihood.layout, state.records.value
    # If the beta could not be fitted, nothing shows whether a later maximum is any good.
    wanted = state.explores & ((stage.degree == 1) | (best.value > -np.inf))
    wanted &= stage.degree <= _degree(likelihood.box.part(layout.map))
    wanted &= ~stage.has_role(Role.BESIDE_SPIKE) | (values[AT_BARRIER] > values[MAXIMUM] + _RUGGED)
    wanted &= ~stage.has_role(Role.GAPS) | grid.is_sharp(best.parameters[layout.map])
    if state.candidates is not None:
        is_close = state.candidates.values > best.value - likelihood.margins.sharp
        is_sharp = is_close & grid.is_sharp(state.candidates.positions[:, layout.climbed.map])
        is_unsettled = values[MAXIMUM] <= xp.maximum(values[UNFINISHED], values[AT_BARRIER])
        wanted &= ~stage.has_role(Role.MORE_PEAKS) | is_sharp.any() | is_unsettled
    return wanted | stage.has_role(Role.POLISH)


def _best(state: _State) -> Best:
    """A true maximum if there is one, unless an unfinished climb is clearly higher."""
    records, values = state.records, state.records.value
    has_maximum = values[MAXIMUM] > -np.inf
    rival = xp.where(has_maximum, values[MAXIMUM], values[AT_BARRIER])
    higher = values[UNFINISHED] > rival + _CLEARLY + 4 * records.noise[UNFINISHED]
    kind = xp.where(higher, UNFINISHED, xp.where(has_maximum, MAXIMUM, AT_BARRIER))
    best = state.nested.unless(records[kind].value > -np.inf, records[kind])
    return Best(best, kind, state.newton_took_over)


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
