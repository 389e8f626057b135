"""One column of numbers, from whatever holds it, in the order of the rows that it belongs to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, SupportsFloat, TypeVar

import jax
import jax.numpy as jnp
import narwhals.stable.v2 as nw
import numpy as np

from jaxbeta.fitting.inputs.frames import decoded, in_narwhals, is_pandas
from jaxbeta.runtime.arrays import Floats, is_traced

if TYPE_CHECKING:
    from pandas import Index

Values = TypeVar("Values")


def refuse_traced(values: object, name: str) -> None:
    """For an array or a number, or a list of them."""
    kinds = set(map(type, values)) if isinstance(values, list | tuple) else {type(values)}
    if any(issubclass(kind, jax.core.Tracer) for kind in kinds):
        raise TypeError(
            f"{name} is traced, so it cannot be checked. Under jit, grad or vmap, use fit_batch, "
            "posterior_batch or regress_design. If it is a constant, make it outside the trace."
        )


def in_numpy(values: Values) -> Values | np.ndarray:
    """A JAX array as NumPy's. Inside a trace, even a constant one would yield traced entries."""
    return np.asarray(values) if isinstance(values, jax.Array) and not is_traced(values) else values


def column(values: object, name: str) -> np.ndarray:
    """Numbers in one dimension, with NaN for every kind of missing value."""
    refuse_traced(values, name)
    if isinstance(frame := in_narwhals(values), nw.DataFrame):
        values = frame[:, 0].to_native() if frame.shape[1] == 1 else frame.to_numpy()
    try:
        array = np.asarray(decoded(values))
    except ValueError:
        raise ValueError(
            f"{name} holds rows of different lengths. Use fit_many for several data sets."
        ) from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim == 0:
        raise ValueError(
            f"{name} must be a list, array or column of numbers, not a single "
            f"{type(values).__name__}."
        )
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be one-dimensional, but has shape {array.shape}. Choose one column, or "
            "use fit_batch or fit_many for several data sets. Both take trials= for counts."
        )
    if isinstance(values, np.ma.MaskedArray):
        filled = np.full(len(array), np.nan)
        present = ~np.ma.getmaskarray(values).ravel()
        filled[present] = column(array[present], name)
        return filled
    if array.dtype.kind in "OSUT":
        array = np.array([_number(value, name) for value in array.tolist()], float)
    elif array.dtype.kind in "cmM":
        raise ValueError(f"{name} must hold real numbers, but has type {array.dtype}.")
    return array.astype(float, copy=False)


def numbers(values: object, name: str) -> Floats:
    """An array of any shape, with NaN for every kind of missing value."""
    if isinstance(values, jax.Array) or (isinstance(values, list | tuple) and is_traced(values)):
        return jnp.asarray(values)
    frame = in_narwhals(values)
    try:
        array = frame.to_numpy() if isinstance(frame, nw.DataFrame) else np.asanyarray(values)
    except ValueError:
        raise ValueError(
            f"{name} holds rows of different lengths. Pad them with NaN, and pass "
            'nan_policy="omit"; or use fit_many.'
        ) from None
    if type(array) is np.ndarray and jnp.issubdtype(array.dtype, jnp.floating):
        return array
    return column(array.reshape(-1, 1), name).reshape(array.shape)


def _number(value: SupportsFloat | str | bytes | None, name: str) -> float:
    if (
        value is None
        or value is np.ma.masked
        or value is getattr(nw.dependencies.get_pandas(), "NA", None)
    ):
        return np.nan
    if isinstance(value, str | bytes):
        raise ValueError(f"{name} holds text, such as {value!r}. Convert it to numbers first.")
    try:
        return float(value)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers, but holds {value!r}.") from None


def is_one_value(values: object) -> bool:
    return np.ndim(decoded(values)) == 0


def first_labels(columns: Iterable[object]) -> Index | None:
    """The index of the first pandas object among these, if there is one."""
    return next((values.index for values in columns if is_pandas(values)), None)


def aligned(values: object, labels: Index | None, name: str) -> object:
    """The values in the order of these labels, if they carry the same ones in another order.

    Anything else is paired by position.
    """
    if not is_pandas(values) or labels is None:
        return values
    own = values.index
    if len(own) != len(labels) or own.equals(labels):
        return values
    if own.nlevels != labels.nlevels or not (own.isin(labels).all() and labels.isin(own).all()):
        return values
    if not own.is_unique:
        raise ValueError(
            f"The rows of {name} are in another order than the data's, and their labels repeat, so "
            "they cannot be matched. Put both in one frame, or pass .to_numpy() to pair them by "
            "position."
        )
    return values.iloc[own.get_indexer(labels)]


def as_columns(given: Mapping[str, object]) -> dict[str, np.ndarray]:
    """Each as a ``column``, in the order of the first that has labels. Weights may be None."""
    labels = first_labels(given.values())
    return {
        name: column(aligned(values, labels, name), name)
        for name, values in given.items()
        if values is not None or name != "weights"
    }


def label_of(values: object) -> str:
    """The name of a column, if it has one."""
    name = getattr(values, "name", None)
    return "" if name is None or callable(name) else str(name)
