"""Exact values."""

from typing import Any, NamedTuple

import numpy as np

from jaxbeta.densities import log_density
from jaxbeta.distributions.tails import parent_tail
from jaxbeta.law import Law
from jaxbeta.likelihoods.derivatives import Derivatives, map_entries, of_exact
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.point import Point
from jaxbeta.search.wall import wall_depth


class Exact(NamedTuple):
    x: Any
    rest: Any  # 1 − x, with its own digits

    @property
    def cost(self) -> int:
        return 1

    def terms(self, law: Law) -> tuple[Any, Any]:
        point, slope = law.pull(Point.of(self.x, self.rest))
        return log_density(law, point, slope), log(slope)

    def derivatives(self, law: Law, stiffness: Any) -> Derivatives:
        return at_point(law, *law.pull(Point.of(self.x, self.rest)), stiffness)

    def span(self) -> tuple[Any, Any]:
        return self.x, self.x

    def log_tails(self, law: Law) -> tuple[Any, Any]:
        found = parent_tail(law, law.pull(Point.of(self.x, self.rest))[0], both_sides=False)
        return found.log_lower(), found.mirrored().log_lower()

    def redrawn(self, x: np.ndarray, generator: np.random.Generator) -> "Exact":
        return Exact(x, 1 - x)


def at_point(law: Law, point: Point, slope: Any, stiffness: Any) -> Derivatives:
    of_map: Any = [0] * 9
    if law.family.degree > 1:
        slope = stored(slope)
        of_map = map_entries(law, point, slope, wall_depth(log(slope), law.cubic), stiffness)
    return of_exact(law, point, (0, 0), of_map)
