"""Bounds on the parameters."""

from typing import Any, NamedTuple

from jaxbeta.numerics.arrays import xp


class Box(NamedTuple):
    """Bounds on a vector. A parameter is fixed by giving it equal bounds."""

    lower: Any
    upper: Any

    @property
    def fixed(self) -> Any:
        return self.lower == self.upper

    def clip(self, vector: Any) -> Any:
        return xp.minimum(xp.maximum(vector, self.lower), self.upper)

    def is_inside(self, vector: Any) -> Any:
        return (vector > self.lower) & (vector < self.upper)

    def holding(self, held: Any, values: Any) -> "Box":
        return Box(xp.where(held, values, self.lower), xp.where(held, values, self.upper))

    def last(self, size: int) -> "Box":
        return Box(self.lower[..., -size:], self.upper[..., -size:])
