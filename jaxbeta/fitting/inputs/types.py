"""What users may pass. The checks beside this file take anything, and say what is wrong with it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Literal, Protocol, SupportsFloat, TypeAlias

import optax
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from jaxbeta.runtime.arrays import Floats


# Other libraries' classes are described, not named. To a type checker, the class of a library that
# is absent or has no stubs would match everything.
class _Array(Protocol):
    """A NumPy or JAX array, or a pandas, polars or Arrow column."""

    def __array__(self) -> object: ...
    def __len__(self) -> int: ...


class _ExtensionArray(Protocol):
    """The ``values`` of a pandas column, whose stubs declare no ``__array__``."""

    def isna(self) -> object: ...
    def __len__(self) -> int: ...


class NamedColumns(Protocol):
    """A pandas, polars or Arrow frame. Each library has its own kinds of key."""

    @property
    def columns(self) -> object: ...
    def __getitem__(self, key: Any, /) -> _Array: ...  # noqa: ANN401
    def __len__(self) -> int: ...


class _HasItems(Protocol):
    """A mapping, or a pandas row."""

    def items(self) -> Iterable[tuple[object, object]]: ...


class _GroupBy(Protocol):
    """A pandas or polars group-by."""

    @property
    def agg(self) -> object: ...
    def __iter__(self) -> Iterator[tuple[object, object]]: ...


# A list, an array, or a pandas, polars or Arrow column. None stands for a missing value.
Column: TypeAlias = _Array | _ExtensionArray | Sequence[SupportsFloat | None]
# For trials: also one number for all rows.
ColumnOrNumber: TypeAlias = Column | SupportsFloat
# For a regression's weights, offset and trials: also a column's name.
ColumnOrName: TypeAlias = ColumnOrNumber | str
# A pandas, polars or Arrow frame, a mapping of columns, or one row of a pandas frame.
FrameLike: TypeAlias = NamedColumns | _HasItems
# For a batch: an array, a frame or nested lists, with the observations on the last axis.
Matrix: TypeAlias = ArrayLike | NamedColumns | Column | Sequence["Matrix"]
# A container of columns, an array with a row for each, a frame, or a pandas or polars group-by.
DataSets: TypeAlias = Iterable[Column] | _Array | FrameLike | _GroupBy
# A column's name or a label for each row; or two of either, as a list or a frame.
Clusters: TypeAlias = str | _Array | _ExtensionArray | Sequence[object] | FrameLike

# A name in any spelling, such as "scbeta" or "SC-beta", or a class such as ``jb.SCBeta``.
FamilyLike: TypeAlias = str | type[Distribution]
# On γ and δ, by name.
PriorLike: TypeAlias = Literal["auto", "weak"] | Mapping[str, Distribution] | None
# None stands for ``jb.newton()``.
OptimizerLike: TypeAlias = optax.GradientTransformation | optax.MultiSteps | None
Bounds: TypeAlias = Sequence[float] | Floats
# The step to which values were rounded. None stands for exact values.
Resolution: TypeAlias = float | Literal["auto"] | None
Fixed: TypeAlias = Mapping[str, float] | None

Boundary: TypeAlias = Literal["raise", "drop", "squeeze", "inflate"]
RegressionBoundary: TypeAlias = Literal[Boundary, "ordered"]
NanPolicy: TypeAlias = Literal["raise", "omit"]
