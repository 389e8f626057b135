"""The objective to second order at one point, which is all that a climb knows of it."""

import dataclasses
import math
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxbeta.numerics.arrays import xp
from jaxbeta.numerics.fusion import stored
from jaxbeta.search.chart import Chart
from jaxbeta.search.layout import OTHERS, is_entry


@cache
def _layout(size: int, count: int) -> dict[str, tuple[slice, tuple[int, ...]]]:
    shapes: dict[str, tuple[int, ...]] = {
        "value": (),
        "log_likelihood": (),
        "noise": (),  # the rounding error in the value
        "least_log_slope": (),  # at an exact observation, for a family that can spike
        "by_dip": (),  # this and the next are the chart
        "chart_coordinates": (2,),
        "parameters": (count,),
        "information": (count, count),  # minus the Hessian, profiled parameters included
        "gradient": (size,),
        "hessian": (size, size),
    }
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
    return {
        name: (slice(end - math.prod(shape), end), shape)
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expansion:
    """The objective to second order at a position, with the fields that ``_layout`` names.

    They share one vector, since every array that a loop carries costs time to compile.
    """

    packed: Any
    size: int = dataclasses.field(metadata={"static": True})  # of a position
    count: int = dataclasses.field(metadata={"static": True})  # of all parameters

    @classmethod
    def of(cls, chart: Chart, **fields: Any) -> "Expansion":
        usable = xp.isfinite(fields["value"] + fields["hessian"].sum())
        fields["value"] = xp.where(usable, fields["value"], -np.inf)
        fields |= {"by_dip": chart.by_dip, "chart_coordinates": chart.coordinates}
        size, count = fields["gradient"].size, fields["parameters"].size
        packed = xp.concatenate([xp.ravel(fields[name]) for name in _layout(size, count)])
        return cls(stored(packed), size, count)

    @classmethod
    def blank(cls, parameters: Any, size: int) -> "Expansion":
        """A placeholder that any real expansion beats."""
        layout = _layout(size, parameters.size)
        fields = {name: np.zeros(shape, parameters.dtype) for name, (_, shape) in layout.items()}
        lowest = parameters.dtype.type(-np.inf)
        fields |= {"value": lowest, "log_likelihood": lowest, "parameters": parameters}
        return cls.of(Chart(fields["by_dip"], fields["chart_coordinates"]), **fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in _layout(self.size, self.count):
            raise AttributeError(name)
        where, shape = _layout(self.size, self.count)[name]
        return self.packed[..., where].reshape(self.packed.shape[:-1] + shape)

    def __getitem__(self, index: Any) -> "Expansion":
        return Expansion(self.packed[index], self.size, self.count)

    def unless(self, condition: Any, other: "Expansion") -> "Expansion":
        """The other one where the condition holds, and this one elsewhere."""
        packed = xp.where(condition[..., None], other.packed, self.packed)
        return Expansion(stored(packed), self.size, self.count)

    def voided(self, condition: Any) -> "Expansion":
        """The same, but with a value of −inf where the condition holds."""
        is_value = is_entry(_layout(self.size, self.count)["value"][0].start, self.packed.shape[-1])
        packed = xp.where(condition[..., None] & is_value, -np.inf, self.packed)
        return Expansion(packed, self.size, self.count)

    @property
    def chart(self) -> Chart:
        """The coordinates that stand in for γ and δ in the gradient, Hessian and information."""
        return Chart(self.by_dip > 0, self.chart_coordinates)

    @property
    def position(self) -> Any:
        return self.parameters[-self.size :]

    @property
    def coordinates(self) -> Any:
        return xp.concatenate([self.position[OTHERS], self.chart_coordinates])
