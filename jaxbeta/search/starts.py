"""Where a stage's climbs start: at the best maps of its screens, or at the ends on a summary.

Each start has a ceiling in place of its value: the most that a climb from it is expected to reach.
One that is not to be used has −inf.
"""

from functools import partial

import numpy as np

from jaxbeta.numerics.arrays import (
    Flags,
    Floats,
    Integers,
    cond,
    fori_loop,
    largest,
    with_entries,
    xp,
)
from jaxbeta.search import lattice
from jaxbeta.search.plans import Role, Stage
from jaxbeta.search.protocol import Detail, Likelihood, Screened

_SAME = 1e-3  # ends that differ by less are taken for one


def from_screens(
    likelihood: Likelihood,
    maps: Screened,
    parameters: Floats,
    stage: Stage,
    wanted: Flags,
    count: int,
) -> Screened:
    """``count`` starts, in the order in which to climb. ``maps`` is the lattice with its prior."""
    hops, sweeps = stage.has_role(Role.HOPS), stage.has_role(Role.SWEEPS)
    if likelihood.has_cusps:
        maps = cond(hops, partial(_with_hops, likelihood, maps, parameters), lambda: maps)
    values, positions = _screened(likelihood, maps, parameters, stage, wanted)
    priorities = xp.where(hops, values.astype(np.float32), lattice.priorities(values))
    priorities, order = largest(priorities, count)
    is_used = (np.arange(count) < stage.starts) & (priorities > xp.where(hops | sweeps, -np.inf, 0))

    margins = likelihood.margins
    rises = margins.rise * lattice.rises(likelihood.family, values.dtype)
    ceilings = xp.where(sweeps, np.inf, values + xp.where(hops, margins.gap, rises))
    return Screened(ceilings[order], positions[order]).only_if(is_used)


def from_ends(likelihood: Likelihood, ends: Screened, count: int) -> Screened:
    """The leads: each distinct end on the summary that may be the best on all the data."""
    values, order = largest(ends.values, count)
    is_distinct = xp.diff(values, prepend=np.inf) < -_SAME
    is_lead = is_distinct & (values > values[0] - likelihood.margins.summary)
    return Screened(xp.full_like(values, np.inf), ends.positions[order]).only_if(is_lead)


def _with_hops(likelihood: Likelihood, maps: Screened, parameters: Floats) -> Screened:
    """The lattice with a new first screen: the best map, with its dip in each gap beside it."""
    of_map, size = likelihood.layout.map, lattice.MAPS_PER_SCREEN
    least, place = lattice.dip_of(parameters[of_map])
    beside = lattice.with_dip(likelihood.gaps_near(place, size), least)
    beside = likelihood.box.part(of_map).clip(beside)
    first = Screened(likelihood.log_prior(beside), beside)
    return Screened(
        *(xp.concatenate([new, old[size:]]) for new, old in zip(first, maps, strict=True))
    )


def _screened(
    likelihood: Likelihood, maps: Screened, parameters: Floats, stage: Stage, wanted: Flags
) -> Screened:
    """The objective on the whole lattice, but −inf outside this stage's screens."""
    screens = maps.positions.reshape(-1, lattice.MAPS_PER_SCREEN, 2)
    numbers, size = np.arange(len(screens)), likelihood.layout.climbed.size
    is_used = wanted & (numbers >= stage.first_screen) & (numbers < stage.end_screen)
    # A prior may rule out whole screens, as "weak" does the edges.
    is_used &= (maps.values > -np.inf).reshape(len(screens), -1).any(axis=1)
    in_order = xp.argsort(~is_used)
    detail = xp.where(stage.has_role(Role.HOPS), int(Detail.ROUGH), int(Detail.SUMMARY))

    def fill(turn: Integers, table: Screened) -> Screened:
        index = in_order[turn]
        values, positions = likelihood.screen(screens[index], parameters, stage.stiffness, detail)
        return Screened(
            with_entries(table.values, index, values),
            with_entries(table.positions, index, positions),
        )

    lowest = xp.full_like(screens[..., 0], -np.inf)
    empty = Screened(lowest, xp.zeros_like(lowest, shape=(*lowest.shape, size)))
    table = fori_loop(0, is_used.sum(), fill, empty)
    values = table.values.ravel() + maps.values
    return Screened(values, table.positions.reshape(-1, size)).only_if(xp.isfinite(values))
