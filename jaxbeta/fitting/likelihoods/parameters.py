"""A model's parameters under the names that users see, and the bounds on each."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike

from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.search.layout import MAP, Block, Box, Layout
from jaxbeta.law import IDENTITY, Family
from jaxbeta.runtime.arrays import Floats, xp

# α, β, γ and δ, as ``Family.law`` takes them.
ONE_LAW = Layout.of({"shapes": 2, **MAP})
SMALLEST_SHAPE = 1e-6
POSITIVE, UNIT, REAL = (0, math.inf), (0, 1), (-math.inf, math.inf)

# A block that is left out is unbounded. The map has its own bounds.
Ranges: TypeAlias = Mapping[Block, tuple[float, float]]
Values = TypeVar("Values", bound=Floats)


class Parameters(NamedTuple):
    """A γ or δ that the family lacks has a place in the layout, but no name."""

    family: Family
    layout: Layout  # of the vector that is searched
    names: dict[Block, list[str]]  # in the order in which a result lists them
    places: dict[str, int]  # in the layout, and in that same order
    ranges: Ranges

    @classmethod
    def of(
        cls, family: Family, layout: Layout, names: Mapping[Block, Sequence[str]], ranges: Ranges
    ) -> "Parameters":
        """From the names in each block but the map."""
        listed = {block: list(members) for block, members in names.items()}
        listed |= {block: [block] for block in MAP if block in family.parameters}
        places: dict[str, int] = {}
        for block, members in listed.items():
            places |= zip(members, layout.places(block).tolist(), strict=True)
        return cls(family, layout, listed, places, ranges)

    @staticmethod
    @cache
    def of_one_law(family: Family) -> "Parameters":
        return Parameters.of(family, ONE_LAW, {"shapes": ("alpha", "beta")}, {"shapes": POSITIVE})

    @property
    def order(self) -> np.ndarray:
        """The indices that take a vector from the layout to the order of the names."""
        return self.layout.places(*self.names)

    def names_in(self, *blocks: Block) -> list[str]:
        return [name for block in blocks for name in self.names.get(block, ())]

    def range(self, name: str) -> tuple[float, float]:
        """The values that a parameter can take. One that has no place is a point mass."""
        for block, names in self.names.items():
            if name in names and block not in MAP:
                return self.ranges.get(block, REAL)
        return UNIT

    def named(self, vector: Floats) -> dict[str, float]:
        values = vector.tolist()
        return {name: values[place] for name, place in self.places.items()}

    def vector(self, values: Mapping[str, float]) -> np.ndarray:
        """These values in the layout, with the identity for what the family lacks."""
        vector = np.zeros(self.layout.size)
        vector[self.layout.map] = IDENTITY
        for name, place in self.places.items():
            vector[place] = values[name]
        return vector

    def box(
        self,
        fixed: Mapping[str, Floats | float],
        prior: Prior | None,
        dtype: DTypeLike = np.float64,
    ) -> Box:
        """Bounds that hold the fixed parameters, whose values may have batch axes."""
        held = {self.places[name]: value for name, value in fixed.items()}
        return box_of(self.family, self.layout, held, prior, dtype, self.ranges)


def box_of(
    family: Family,
    layout: Layout,
    held: Mapping[int, Floats | float],
    prior: Prior | None,
    dtype: DTypeLike,
    limits: Ranges,
) -> Box:
    """Bounds that hold these places at these values, and at the identity what the family lacks."""
    ranges: list[tuple[Floats | float, Floats | float]] = [REAL] * layout.size
    for block in layout.slices.keys() & limits.keys():
        limit = (SMALLEST_SHAPE, np.inf) if block == "shapes" else limits[block]
        ranges[layout[block]] = [limit] * len(layout.places(block))
    allowed = dict.fromkeys(MAP, UNIT) if prior is None else prior.ranges()
    for block, identity in zip(MAP, IDENTITY, strict=True):
        is_free = block in family.parameters
        ranges[layout[block].start] = allowed[block] if is_free else (identity, identity)
    for place, value in held.items():
        ranges[place] = value, value

    def stacked(ends: Sequence[Floats | float]) -> Floats:
        return xp.stack(xp.broadcast_arrays(*(xp.asarray(end, dtype) for end in ends)), -1)

    lower, upper = zip(*ranges, strict=True)
    return Box(stacked(lower), stacked(upper))


def by_name(family: Family, vectors: Values) -> dict[str, Values]:
    """From vectors of one law's parameters, on a last axis."""
    places = Parameters.of_one_law(family).places
    return {name: cast(Values, vectors[..., place]) for name, place in places.items()}
