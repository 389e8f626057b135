"""What each stage of a search does. By default, for SC-beta and exact values:

    NEW_DEGREE 1    the plain beta
    NEW_DEGREE 2    the quadratics, from the 2 best maps of one screen
    NEW_DEGREE 3    the cubics, from the 9 best maps of the other screens
    GAPS            only if the best dip is sharp: the 16 gaps between values that are nearest to it
    POLISH          the best result, to all its digits

Long data climb each new degree on their coreset first (COARSE), and then on all values (REFINE).
C-beta has BESIDE_SPIKE in place of GAPS, and polishes three times as its barrier stiffens.
"""

import enum
from typing import NamedTuple

import numpy as np

from jaxbeta.fitting.search import grid
from jaxbeta.fitting.search.protocol import Detail, Likelihood
from jaxbeta.fitting.search.spikes import SOFT, STIFF, can_spike
from jaxbeta.runtime.arrays import Flags, Floats, Integers, xp


class Role(enum.IntEnum):
    """Where a stage's climbs start, and which data sets need it."""

    NEW_DEGREE = 0  # from the peaks of its screens
    COARSE = 1  # the same, but it climbs on the coreset, and leaves only candidates
    REFINE = 2  # a new degree, from those candidates
    MORE_PEAKS = 3  # of the same degree; long data need it after a sharp dip or a failed climb
    GAPS = 4  # between the rows, beside a sharp dip
    BESIDE_SPIKE = 5  # from many maps, peaks or not, if a spike is well above the best maximum
    POLISH = 6  # only the best result so far


class Plan(NamedTuple):
    role: Role
    degree: int = 3  # of the maps that it may climb to, as far as the box allows
    first_screen: int = 0
    end_screen: int = 0
    starts: int = 0
    min_steps: int = 1  # how many steps in a row must be level
    max_steps: int = 20
    stiffness: float = SOFT
    tolerance: float = 1e-4  # a climb is level once it has less than this left to gain


class Stage(NamedTuple):
    """A ``Plan`` in arrays, as the loop over the stages sees it."""

    role: Integers
    degree: Integers
    first_screen: Integers
    end_screen: Integers
    starts: Integers
    min_steps: Integers
    max_steps: Integers
    stiffness: Floats
    tolerance: Floats

    @classmethod
    def of(cls, plans: list[Plan], index: Integers, dtype: np.dtype) -> "Stage":
        row = xp.take(np.array(plans, dtype), index, axis=0)
        return cls(*row[:-2].astype(np.int32), *row[-2:])

    def has_role(self, *roles: Role) -> Flags:
        return (1 << self.role) & sum(1 << role for role in roles) > 0

    @property
    def detail(self) -> Integers:
        on_all = xp.where(self.has_role(Role.POLISH), int(Detail.EXACT), int(Detail.ROUGH))
        return xp.where(self.has_role(Role.COARSE), int(Detail.CORESET), on_all)


def plans_for(likelihood: Likelihood) -> list[Plan]:
    family, plans = likelihood.family, []
    if family.degree >= 2:
        quadratic = Plan(Role.NEW_DEGREE, 2, *grid.QUADRATIC, starts=2)
        plans += [Plan(Role.NEW_DEGREE, 1, max_steps=100)]
        plans += _coarse_to_fine(quadratic) if likelihood.is_long else [quadratic]
    if family.degree == 3:
        plans += _cubic(likelihood)
    polish = Plan(Role.POLISH, max_steps=50, tolerance=1e-6)
    last = polish._replace(stiffness=STIFF, min_steps=3, max_steps=100)
    if not can_spike(family):
        return [*plans, last]
    sweep = Plan(Role.BESIDE_SPIKE, 3, *grid.BESIDE_SPIKE, starts=64)
    if likelihood.layout.profiled:
        sweep = sweep._replace(starts=32)
        # Only a fit that ends as a SPIKE would use more steps, and a whole batch would wait for it.
        polish, last = polish._replace(max_steps=36), last._replace(max_steps=44)
    return [*plans, sweep, polish, polish._replace(stiffness=3e3), last]


def _cubic(likelihood: Likelihood) -> list[Plan]:
    whole = Plan(Role.NEW_DEGREE, 3, *grid.CUBIC, starts=9)
    if likelihood.is_long:
        plans = [*_coarse_to_fine(whole), whole._replace(role=Role.MORE_PEAKS)]
    elif likelihood.layout.profiled:
        plans = [whole]
    else:  # Its screens start from the best parameters yet, which the smooth maps improve.
        smooth = Plan(Role.NEW_DEGREE, 3, *grid.SMOOTH, starts=2)
        plans = [smooth, Plan(Role.MORE_PEAKS, 3, *grid.DIPPING, starts=6)]
    return [*plans, Plan(Role.GAPS, starts=16)] if likelihood.has_cusps else plans


def _coarse_to_fine(plan: Plan) -> list[Plan]:
    return [plan._replace(role=Role.COARSE), Plan(Role.REFINE, plan.degree)]
