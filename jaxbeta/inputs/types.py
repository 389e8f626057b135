"""What users may pass. The checks beside this file take anything, and say what is wrong with it."""

from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Literal, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from numpyro.distributions import Distribution


class _HasColumns(Protocol):
    @property
    def columns(self) -> object: ...


class _HasItems(Protocol):
    def items(self) -> Iterable[tuple[object, object]]: ...


# A list, an array, or a pandas, polars or Arrow column. None stands for a missing value.
Column: TypeAlias = ArrayLike | Sequence[float | Decimal | None]
# For a regression's weights, offset and trials: also a column's name, or one number for all rows.
ColumnOrName: TypeAlias = Column | str
# A pandas, polars or Arrow frame, a mapping of columns, or one row of a pandas frame.
FrameLike: TypeAlias = _HasColumns | _HasItems
# A container of columns, a frame, or a pandas or polars group-by.
DataSets: TypeAlias = Iterable[object] | FrameLike
# A column's name or a label for each row; or two of either, as a list or a frame.
Clusters: TypeAlias = str | ArrayLike | Sequence[object] | FrameLike

# A name in any spelling, such as "scbeta" or "SC-beta", or a class such as ``jb.SCBeta``.
FamilyLike: TypeAlias = str | type[Distribution]
# On γ and δ, by name.
PriorLike: TypeAlias = Literal["weak"] | Mapping[str, Distribution] | None
Bounds: TypeAlias = Sequence[float] | np.ndarray
Fixed: TypeAlias = Mapping[str, float] | None

Boundary: TypeAlias = Literal["raise", "drop", "squeeze", "inflate"]
RegressionBoundary: TypeAlias = Literal[Boundary, "ordered"]
NanPolicy: TypeAlias = Literal["raise", "omit"]
