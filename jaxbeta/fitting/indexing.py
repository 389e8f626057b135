"""The rows of a batch of results, chosen as NumPy would choose them."""

import dataclasses
import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jaxbeta.fitting.inputs.labels import is_mask, mask_in_order_of
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.runtime.arrays import Integers, is_traced, on_host
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import Tree, flattened

if TYPE_CHECKING:
    from collections.abc import Iterator

    from pandas import Index


Row = TypeVar("Row", covariant=True)
_BY_POSITION = "A batch takes positions or a mask. For labels, use batch[frame.index.isin(labels)]."


class Indexed(Generic[Row]):
    """A pytree whose leaves all lead with the batch axes, which are those of ``status``."""

    if TYPE_CHECKING:

        @property
        def status(self) -> Status | Array: ...

        @property
        def _row_labels(self) -> Index | None: ...

    def __len__(self) -> int:
        return self._batch_shape[0]

    def __getitem__(self, index: object) -> Row:
        """Rows of a batch. An index acts on the batch axes alone, and one row is a single result.

        A pandas mask is matched to the rows' labels, if they have any.
        A traced index cannot raise when it is out of range, so it gives an ``INVALID_DATA`` row.
        """
        shape = self._batch_shape
        if is_mask(index) and len(shape) == 1 and (labels := self._row_labels) is not None:
            index = mask_in_order_of(labels, index)
        positions = _positions(shape, index)
        if on_host([positions, *jax.tree.leaves(self)]):
            chosen = jax.tree.map(lambda leaf: flattened(leaf, shape)[positions], self)
        else:
            chosen = _gathered(self, positions, len(shape))
        return chosen if positions.ndim or is_traced(chosen) else _as_single(chosen)

    if TYPE_CHECKING:
        # Python iterates by the method above. With this one, pandas would take a result for a list.
        def __iter__(self) -> Iterator[Row]: ...

    def __bool__(self) -> bool:
        return True

    def __array__(self, dtype: object = None, copy: bool | None = None) -> np.ndarray:
        """To NumPy a result is one object, even if it has rows."""
        cell = np.empty((), object)
        cell[()] = self
        return cell

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        if not np.ndim(self.status):
            raise TypeError(
                f"This {type(self).__name__} is not a batch, so it has no rows. For an estimate, "
                "index its .params by name."
            )
        return np.shape(self.status)


def _positions(shape: tuple[int, ...], index: object) -> np.ndarray | Array:
    """The places in the flattened batch that an index picks, or one past the end for a miss."""
    if isinstance(index, str):
        raise TypeError(f"{_BY_POSITION} For an estimate, use .params[{index!r}].")
    if getattr(getattr(index, "dtype", None), "kind", None) in ("O", "U"):
        raise TypeError(_BY_POSITION)
    size, parts = math.prod(shape), index if isinstance(index, tuple) else (index,)
    parts = tuple(jnp.asarray(part) if is_traced(part) else part for part in parts)
    # NumPy checks whatever is known, where JAX would take the nearest row.
    known = tuple(np.zeros(p.shape, p.dtype) if is_traced(p) else jax.device_get(p) for p in parts)
    positions = np.asarray(_numbered(shape)[known])
    if not is_traced(parts):
        return positions
    return jnp.arange(size).reshape(shape).at[parts].get(mode="fill", fill_value=size)


@lru_cache(1)  # iteration asks again for every row
def _numbered(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


@jit_with_static(2)
def _gathered(batch: Tree, positions: Integers, axes: int) -> Tree:
    def gather(leaf: Array) -> Array:
        # The status is the only leaf of integers that is read in such a row.
        blank = {"f": np.nan, "i": int(Status.INVALID_DATA), "u": 0, "b": False}[leaf.dtype.kind]
        rows = jnp.asarray(flattened(_whole(leaf), leaf.shape[:axes]))
        return rows.at[_whole(jnp.asarray(positions))].get(mode="fill", fill_value=blank)

    return jax.tree.map(gather, batch)


def _whole(array: Array) -> Array:
    """On every device of its mesh, since a choice of rows need not divide among them."""
    mesh = jax.typeof(array).sharding.mesh
    if mesh.explicit_axes:
        array = jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))
    if mesh.auto_axes:
        array = jax.lax.with_sharding_constraint(array, NamedSharding(mesh, PartitionSpec()))
    return array


def _as_single(row: Any) -> Any:  # noqa: ANN401
    """With Python's numbers and a ``Status``, as from a call on one data set."""
    row = jax.tree.map(lambda leaf: leaf if leaf.ndim else leaf.item(), jax.device_get(row))
    return dataclasses.replace(row, status=Status(row.status))
