"""The search for the best maximum, which runs through the stages in ``plans.py``."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxbeta.law import IDENTITY
from jaxbeta.numerics.arrays import Flag, Flags, Floats, Integers, cond, fori_loop, xp
from jaxbeta.numerics.trees import select
from jaxbeta.search import lattice, starts
from jaxbeta.search.box import Box
from jaxbeta.search.climb import (
    ENDS,
    MAXIMUM,
    UNFINISHED,
    WALLED,
    Climb,
    Optimizer,
    Progress,
    Task,
    goes_on,
)
from jaxbeta.search.expansion import Packed
from jaxbeta.search.layout import Layout
from jaxbeta.search.plans import Role, Stage, plans_for
from jaxbeta.search.protocol import Likelihood, Screened
from jaxbeta.search.runner import Runner

_SLACK = 1e-3  # an unfinished climb must beat a maximum by this much to displace it
_RUGGED = 2.0  # a spike this far above the best maximum may hide others on its slopes


class Winner(NamedTuple):
    best: Packed
    kind: Integers  # how its climb ended: one of ``ENDS``


class _State(NamedTuple):
    records: Packed  # the best end of each kind
    nested: Packed  # the best fit of the degree below
    ends: Screened | None  # of the last stage's climbs, for long data
    explores: Flag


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
        climb = Climb(optimizer, Stage.of(plans, index, start.dtype))
        set_out = partial(_set_out, climb, most_starts)
        task, progress, nested = runner.each(set_out, likelihood, maps, state)
        end = runner.repeat(goes_on, climb, (likelihood, task), progress)
        climbed = state._replace(records=end.records, nested=nested)
        if state.ends is not None:
            climbed = select(climb.stage.has_role(Role.SCOUTS), state, climbed)
        return climbed._replace(ends=end.ends)

    return runner.each(_winner, fori_loop(0, len(plans), run, first))


def _begin(
    most_starts: int, likelihood: Likelihood, start: Floats, explores: Flag
) -> tuple[Screened | None, _State]:
    """The lattice with its log prior, and the state before any stage."""
    layout, blank = likelihood.layout, Packed.blank(likelihood.layout, start)
    records = jax.tree.map(lambda leaf: xp.stack([leaf] * len(ENDS)), blank)
    ends = Screened.nowhere(most_starts + 2, start[layout.position]) if likelihood.is_long else None
    state = _State(records, blank, ends, explores)
    if not most_starts:
        return None, state
    maps = lattice.lattice(likelihood.family, likelihood.landmarks())
    maps = likelihood.box.part(layout.map).clip(maps)
    return Screened(likelihood.log_prior(maps), maps), state


def _set_out(
    climb: Climb, most_starts: int, likelihood: Likelihood, maps: Screened | None, state: _State
) -> tuple[Task, Progress, Packed]:
    """A stage's task, its progress before the first step, and the fit that is nested in it."""
    stage, layout, margins = climb.stage, likelihood.layout, likelihood.margins
    best, kind = _winner(state)
    parameters = best.unpacked().parameters
    leads = None if state.ends is None else starts.from_ends(likelihood, state.ends, most_starts)
    wanted = _is_wanted(likelihood, state, best, stage)
    scouts, follows = stage.has_role(Role.SCOUTS), stage.has_role(Role.FOLLOWS)
    grows = stage.has_role(Role.GROWS, Role.FOLLOWS)
    resumes = stage.has_role(Role.ADDS, Role.SWEEPS, Role.POLISHES)
    nested = state.nested.unless(wanted & grows, best.voided(kind == WALLED))
    records = state.records.voided(wanted & (grows | scouts | (resumes & (kind == ENDS))))

    # The best end so far is one more start. It comes last where the others may make it needless.
    may_be_spared = follows | ((grows | scouts) & (margins.rise < np.inf))
    comes_last = may_be_spared & (stage.degree > 1)
    again = Screened(xp.full_like(parameters[:1], np.inf), parameters[layout.position][None])
    queue = [again.only_if(~comes_last & ~stage.has_role(Role.HOPS))]
    if maps is not None:
        peaks = cond(
            stage.starts > 0,
            lambda: starts.from_screens(likelihood, maps, parameters, stage, wanted, most_starts),
            lambda: Screened.nowhere(most_starts, again.positions[0]),
        )
        ceiling = xp.where(follows, best.value, best.value + margins.rise)[None]
        queue.append(peaks if leads is None else select(follows, leads, peaks))
        queue.append(again._replace(values=ceiling).only_if(comes_last))
    ceilings, positions = map(xp.concatenate, zip(*queue, strict=True))

    box = _held_above(likelihood.box.part(layout.position), layout.climbed, stage.degree)
    task = Task(
        starts=box.clip(positions),
        ceilings=xp.where(wanted, ceilings, -np.inf),
        box=box,
        floor=xp.where(scouts, -np.inf, nested.value - 16 * nested.noise),
        lag=xp.full_like(best.value, margins.lag),
        slack=xp.where(scouts, margins.summary, xp.zeros_like(best.value)),
    )
    ends = None if state.ends is None else state.ends.only_if(np.False_)
    return task, climb.begin(task, records, ends), nested


def _is_wanted(likelihood: Likelihood, state: _State, best: Packed, stage: Stage) -> Flags:
    """Whether this data set needs this stage."""
    layout, values = likelihood.layout, state.records.value
    # If the beta could not be fitted, nothing shows whether a later maximum is any good.
    wanted = state.explores & ((stage.degree == 1) | (best.value > -np.inf))
    wanted &= stage.degree <= _degree(likelihood.box.part(layout.map))
    wanted &= ~stage.has_role(Role.SWEEPS) | (values[WALLED] > values[MAXIMUM] + _RUGGED)
    wanted &= ~stage.has_role(Role.HOPS) | lattice.is_sharp(best.unpacked().parameters[layout.map])
    if state.ends is not None:
        is_close = state.ends.values > best.value - likelihood.margins.sharp
        is_sharp = is_close & lattice.is_sharp(state.ends.positions[:, layout.climbed.map])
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
    return box.holding(lacks, box.clip(identity))
