"""The arrays of a batch: matched by label, and subtracted before they are narrowed."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np
from jax import Array

from jaxbeta.fitting.inputs.columns import aligned, column, first_labels
from jaxbeta.fitting.inputs.frames import has_columns, in_narwhals, is_pandas, names_in
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.runtime.arrays import Floats, is_traced
from jaxbeta.runtime.float64 import has_float64
from jaxbeta.runtime.trees import common_float

# Past these, float32 loses a value to underflow, or the best maximum to rounding.
_NEAREST_TO_0, _LEAST_RANGE, _MOST_WEIGHT = 1e-30, 0.03, 1e4


class Batch(NamedTuple):
    """Each array is JAX's if it was given so, and is otherwise NumPy's, with all its digits."""

    x: Floats
    weights: Floats
    fixed: dict[str, Floats]

    @classmethod
    def of(cls, x: object, weights: object, fixed: Mapping[str, object]) -> "Batch":
        rows = x.index if nw.dependencies.is_pandas_dataframe(x) else None
        batch = cls(
            numbers(x, "x"),
            numbers(1 if weights is None else _matched(weights, x), "weights"),
            {name: numbers(aligned(value, rows, name), name) for name, value in fixed.items()},
        )
        if batch.x.ndim == 0 or batch.x.size == 0:
            raise ValueError(
                f"x has shape {batch.x.shape}, but needs observations along a last axis."
            )
        return batch

    @property
    def shape(self) -> tuple[int, ...]:
        fixed = {name: value.shape for name, value in self.fixed.items()}
        try:
            return np.broadcast_shapes(
                self.x.shape, self.weights.shape, *((*shape, 1) for shape in fixed.values())
            )
        except ValueError:
            shapes = {"weights": self.weights.shape} | fixed
            raise ValueError(
                f"The shapes {shapes} do not suit x, of shape {self.x.shape}. Weights must "
                "broadcast with x, and fixed values with all of its axes but the last."
            ) from None

    def in_jax(self) -> tuple[Exact, Array, dict[str, Array]]:
        """The three in one type, that of x, and broadcast to one batch."""
        shape, dtype = self.shape, common_float(self.x)

        def broadcast(values: Floats, shape: tuple[int, ...] = shape) -> Array:
            with np.errstate(over="ignore"):
                return jnp.broadcast_to(jnp.asarray(values, dtype), shape)

        fixed = {name: broadcast(value, shape[:-1]) for name, value in self.fixed.items()}
        return jax.tree.map(broadcast, exact(self.x)), broadcast(self.weights), fixed

    def needs_float64(self) -> bool:
        """Whether x has it, JAX does not, and some row would suffer from that."""
        if self.x.dtype != np.float64 or common_float(self.x) == np.float64 or is_traced(self):
            return False
        if not has_float64():
            return False
        x, weights = (np.broadcast_to(each, self.shape) for each in (self.x, self.weights))
        is_used = True if np.all(np.asarray(self.weights) > 0) else weights > 0
        low, high = x.min(-1, where=is_used, initial=1), x.max(-1, where=is_used, initial=0)
        is_valid = (low > 0) & (low < high) & (high < 1)
        is_heavy = weights.sum(-1, where=is_used) > _MOST_WEIGHT
        with np.errstate(invalid="ignore"):
            is_narrow = high - low < _LEAST_RANGE
        return bool(np.any(is_valid & ((low < _NEAREST_TO_0) | is_narrow | is_heavy)))


def numbers(values: object, name: str) -> Floats:
    """An array of any shape, with NaN for every kind of missing value."""
    if isinstance(values, Array) or (isinstance(values, list | tuple) and is_traced(values)):
        return jnp.asarray(values)
    frame = in_narwhals(values)
    try:
        array = frame.to_numpy() if isinstance(frame, nw.DataFrame) else np.asanyarray(values)
    except ValueError:
        raise ValueError(
            f"{name} holds rows of different lengths. Pad them, and give the padding zero weight; "
            "or use fit_many."
        ) from None
    if type(array) is np.ndarray and jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return column(array.reshape(-1, 1), name).reshape(array.shape)


def exact(x: Floats) -> Exact:
    """1 − x is taken in the type that x came in, or float32 if that is wider."""
    x = x.astype(jnp.promote_types(x.dtype, np.float32), copy=False)
    return Exact(x, 1 - x)


def _matched(weights: object, x: object) -> object:
    """The weights in the order of the labels of x, on each axis where they have the same."""
    if _lists_columns(x) or _lists_columns(weights):
        rows, own_rows = _rows_of(x), _rows_of(weights)
        if len(rows) == len(own_rows):
            return [_matched(*pair) for pair in zip(own_rows, rows, strict=True)]
    if has_columns(x) and has_columns(weights):
        weights = aligned(weights, first_labels([x]), "weights")
    names, own = _last_labels(x), _last_labels(weights)
    if own == names or set(own) != set(names):
        return weights
    places = {name: place for place, name in enumerate(own)}
    if len(places) < len(own):
        raise ValueError(
            "The labels on the last axis of weights are in another order than those of x, and "
            "repeat, so they cannot be matched. Pass .to_numpy() to pair them by position."
        )
    return numbers(weights, "weights")[..., np.array([places[name] for name in names])]


def _last_labels(values: object) -> list[Hashable]:
    return list(values.index) if nw.dependencies.is_pandas_series(values) else names_in(values)


def _lists_columns(values: object) -> bool:
    return isinstance(values, list | tuple) and any(map(is_pandas, values))


def _rows_of(values: object) -> list[object]:
    if nw.dependencies.is_pandas_dataframe(values):
        return [row for _, row in values.iterrows()]
    return list(values) if isinstance(values, list | tuple) else []
