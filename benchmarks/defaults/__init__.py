"""How the calls with no options do. Each module is a study, whose ``figures`` yields its results.

``tests/defaults`` runs smaller versions of the same simulations.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

COVERS, MAP_COVERS = (0.92, 1), (0.88, 1)  # of 95% intervals; the second for γ and δ
REJECTS, REJECTS_IF_LARGE = (0, 0.07), (0.03, 0.07)  # of 5% tests; the second from 250 rows


class Figure(NamedTuple):
    measure: str
    setting: str
    value: float
    target: tuple[float, float] = (-math.inf, math.inf)
    count: int | None = None  # of the simulations, if the value is a share of them

    @classmethod
    def share(cls, measure, setting, events, target):
        return cls(measure, setting, float(np.mean(events)), target, len(events))

    @property
    def meets_target(self):
        return self.target[0] <= self.value <= self.target[1]

    @property
    def may_meet_target(self):
        """Whether chance could explain any miss, by a one-sided binomial test at 1%."""
        if self.count is None:
            return self.meets_target
        (low, high), events = self.target, round(self.value * self.count)
        too_few = stats.binom.cdf(events, self.count, low)
        return min(too_few, stats.binom.sf(events - 1, self.count, high)) > 0.01

    def __str__(self):
        count = f" of {self.count}" if self.count else ""
        miss = "" if self.meets_target else "   MISSES {:g} to {:g}".format(*self.target)
        return f"{self.measure:44}{self.setting:44}{self.value:7.3f}{count}{miss}"
