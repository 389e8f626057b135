"""What is asked of a data frame of any library."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeGuard

from jaxbeta.fitting.inputs.types import NamedColumns

if TYPE_CHECKING:
    pass
_TURN = threading.RLock()


@contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    """The scope of all work on frames and formulas, which holds the GIL in any case.

    pandas swaps the global warning filters in and out, so that two threads can leave one behind.
    Python 3.11's parser fails at random when two threads are in it.
    """
    with _TURN:
        yield


def names_in(data: Any) -> list[Hashable]:  # noqa: ANN401
    """The column names of a pandas, polars or Arrow frame; empty for anything else."""
    kind = type(data)
    if hasattr(kind, "column_names"):
        return list(data.column_names)
    return list(data.columns) if hasattr(kind, "columns") else []


def has_columns(data: object) -> TypeGuard[NamedColumns]:
    """Whether it is a pandas, polars or Arrow frame, with at least one column."""
    return bool(names_in(data))
