"""Where a stage's climbs start: at the best maps of its screens, beside a dip, or at candidates.

In place of its value, a start has an upper bound on what a climb from it is expected to reach. One
that is not to be used has −inf.
"""

from typing import NamedTuple

import numpy as np

from jaxbeta.fitting.search import grid
from jaxbeta.fitting.search.chart import dip_of
from jaxbeta.fitting.search.plans import Role, Stage
from jaxbeta.fitting.search.protocol import Likelihood, Screened
from jaxbeta.runtime.arrays import Flag, Floats, largest, xp

_SAME = 1e-3  # candidates that differ by less are taken for one


class Screen(NamedTuple):
    """Some of the grid's maps, or a stack of such. Until they are screened, their log prior."""

    is_due: Flag
    maps: Screened


def is_due(screen: Screen) -> Flag:
    return screen.is_due


def screens_of(likelihood: Likelihood, maps: Screened, stage: Stage, wanted: Flag) -> Screen:
    """From the grid with its log prior. The values are −inf outside this stage's screens."""
    layout, priors = likelihood.layout.climbed, maps.values.reshape(-1, grid.MAPS_PER_SCREEN)
    numbers = np.arange(len(priors), dtype=np.int32)
    is_used = wanted & (numbers >= stage.first_screen) & (numbers < stage.end_screen)
    # A prior may rule out whole screens, as "weak" does the edges.
    is_used &= (priors > -np.inf).any(axis=1)
    others = xp.zeros_like(priors, shape=(*priors.shape, layout.size - 2))
    positions = layout.with_map(others, maps.positions.reshape(*priors.shape, 2))
    return Screen(is_used, Screened(priors, positions).only_if(is_used[:, None]))


def screened(stage: Stage, given: tuple[Likelihood, Floats], screen: Screen) -> Screen:
    """``given`` has the best parameters yet."""
    (likelihood, parameters), (priors, positions) = given, screen.maps
    maps = positions[:, likelihood.layout.climbed.map]
    values, positions = likelihood.screen(maps, parameters, stage.stiffness)
    return Screen(np.False_, Screened(values + priors, positions))


def from_screens(likelihood: Likelihood, screens: Screen, stage: Stage, count: int) -> Screened:
    """``count`` starts, the most promising first."""
    values, positions = screens.maps.values.ravel(), screens.maps.positions
    values, is_beside_spike = (
        xp.where(xp.isfinite(values), values, -np.inf),
        stage.has_role(Role.BESIDE_SPIKE),
    )
    priorities, order = largest(grid.priorities(values), count)
    is_used = (np.arange(count) < stage.starts) & (
        priorities > xp.where(is_beside_spike, -np.inf, 0)
    )
    rises = likelihood.margins.rise * grid.rises(likelihood.family, values.dtype)
    upper_bounds = xp.where(is_beside_spike, np.inf, values + rises)
    return Screened(upper_bounds[order], positions.reshape(len(values), -1)[order]).only_if(is_used)


def from_gaps(likelihood: Likelihood, parameters: Floats, count: int) -> Screened:
    """The best map yet, with its dip moved into each of the gaps between rows that are nearest."""
    least, place = dip_of(parameters[likelihood.layout.map])
    maps = grid.with_dip(likelihood.gaps_near(place, count), least)
    return Screened(xp.full_like(maps[:, 0], np.inf), maps)


def from_candidates(likelihood: Likelihood, candidates: Screened, count: int) -> Screened:
    """Each distinct result of the coarse search that may be the best on all the data."""
    values, order = largest(candidates.values, count)
    is_distinct = xp.diff(values, prepend=np.inf) < -_SAME
    is_candidate = is_distinct & (values > values[0] - likelihood.margins.coreset)
    return Screened(xp.full_like(values, np.inf), candidates.positions[order]).only_if(is_candidate)
