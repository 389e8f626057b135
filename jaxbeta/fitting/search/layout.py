"""Where each parameter is in a vector, and its bounds."""

# ruff: noqa: B019  (layouts are few and small, and are never freed in any case)

import dataclasses
from collections.abc import Mapping
from functools import cache, cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxbeta.runtime.arrays import Flags, Floats, xp

# A named run of parameters, such as "shapes" (α and β), "gamma" or "delta".
Block: TypeAlias = str
Index: TypeAlias = slice | np.ndarray

MAP: dict[Block, int] = {"gamma": 1, "delta": 1}


@dataclasses.dataclass(frozen=True)
class Layout:
    """Named blocks of parameters, one after another. δ must follow γ: together they are the map.

    A *position* is the part of a vector that a search climbs: all but the ``profiled`` blocks.
    A search in NumPy asks the same questions at every step, so the answers are kept.
    """

    sizes: tuple[tuple[Block, int], ...]
    profiled: tuple[Block, ...] = ()

    @staticmethod
    def of(sizes: Mapping[Block, int], profiled: tuple[Block, ...] = ()) -> "Layout":
        return _shared(tuple(sizes.items()), profiled)

    @cached_property
    def slices(self) -> dict[Block, slice]:
        slices, start = {}, 0
        for block, size in self.sizes:
            slices[block] = slice(start, start + size)
            start += size
        return slices

    def __getitem__(self, block: Block) -> slice:
        return self.slices[block]

    @cached_property
    def size(self) -> int:
        return sum(size for _, size in self.sizes)

    @cache
    def places(self, *blocks: Block) -> np.ndarray:
        """The indices of these blocks' entries."""
        every = np.arange(self.size)
        return _read_only(np.concatenate([every[:0], *(every[self[block]] for block in blocks)]))

    @cache
    def index(self, *blocks: Block) -> Index:
        """The same, as a slice if they are side by side: that neither copies nor gathers."""
        places = self.places(*blocks)
        start = int(places[0]) if len(places) else 0
        is_a_run = np.array_equal(places, start + np.arange(len(places)))
        return slice(start, start + len(places)) if is_a_run else places

    @cache
    def mask(self, *blocks: Block) -> np.ndarray:
        """Which entries belong to these blocks."""
        return _read_only(np.isin(np.arange(self.size), self.places(*blocks)))

    # The map, and the rest.

    @cached_property
    def gamma(self) -> int:
        return self["gamma"].start

    @cached_property
    def delta(self) -> int:
        return self["delta"].start

    @cached_property
    def map(self) -> slice:
        return slice(self.gamma, self.delta + 1)

    @cached_property
    def others(self) -> Index:
        """Every entry but γ and δ."""
        return self.index(*self.without(*MAP).slices)

    def with_map(self, others: Floats, map_: Floats, axis: int = -1) -> Floats:
        """The whole, from its ``others`` and its ``map`` along this axis."""
        if self.gamma == others.shape[axis]:
            return xp.concatenate([others, map_], axis=axis)
        before, after = xp.split(others, [self.gamma], axis=axis)
        return xp.concatenate([before, map_, after], axis=axis)

    # Related layouts, and moving values between them.

    @cache
    def without(self, *blocks: Block) -> "Layout":
        return Layout.of({block: size for block, size in self.sizes if block not in blocks})

    @cache
    def only(self, *blocks: Block) -> "Layout":
        return Layout.of({block: size for block, size in self.sizes if block in blocks})

    @cached_property
    def climbed(self) -> "Layout":
        """The layout of a position."""
        return self.without(*self.profiled)

    @cached_property
    def position(self) -> Index:
        """The entries that make a position."""
        return self.index(*self.climbed.slices)

    def joined(self, parts: Mapping[Block, Floats]) -> Floats:
        """One vector, from the values of every block."""
        return xp.concatenate([parts[block] for block in self.slices], axis=-1)

    def embedded(self, part: "Layout", values: Floats, axes: int = 1) -> Floats:
        """Values whose leading axes have the part's layout, in this one, with 0 everywhere else."""
        if part.sizes == self.sizes:
            return values
        places = self.index(*part.slices)
        untouched = [(0, 0)] * (values.ndim - axes)
        if isinstance(places, slice):
            return xp.pad(values, [(places.start, self.size - places.stop)] * axes + untouched)
        sources = np.full(self.size, part.size)  # one past the end, where a 0 is added
        sources[places] = np.arange(part.size)
        return xp.pad(values, [(0, 1)] * axes + untouched)[np.ix_(*[sources] * axes)]


@cache
def _shared(sizes: tuple[tuple[Block, int], ...], profiled: tuple[Block, ...]) -> Layout:
    """Equal layouts are one object, so that each works out its indices once."""
    return Layout(sizes, profiled)


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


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
