"""Bounds on the parameters."""

from typing import NamedTuple

from jaxbeta.fitting.search.layout import Index
from jaxbeta.runtime.arrays import Flags, Floats, xp


class Box(NamedTuple):
    """Bounds on a vector. A parameter is fixed by giving it equal bounds."""

    lower: Floats
    upper: Floats

    @property
    def fixed(self) -> Flags:
        return self.lower == self.upper

    def clip(self, vector: Floats) -> Floats:
        return xp.minimum(xp.maximum(vector, self.lower), self.upper)

    def is_inside(self, vector: Floats) -> Flags:
        return (vector > self.lower) & (vector < self.upper)

    def holding(self, held: Flags, values: Floats | float) -> "Box":
        return Box(xp.where(held, values, self.lower), xp.where(held, values, self.upper))

    def part(self, index: Index) -> "Box":
        return Box(self.lower[..., index], self.upper[..., index])
