"""Which cluster each fitted row belongs to, in one grouping or two."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbeta.fitting.inputs.frames import is_pandas, names_in, one_thread_at_a_time
from jaxbeta.fitting.inputs.types import Clusters
from jaxbeta.regression.formula.frames import Frame, check_labels

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series

_UNMATCHED = "The clusters cannot be paired with the rows fitted, since"
_BY_POSITION = "Put them in the order of the data, and pass .to_numpy() to pair them by position."


@one_thread_at_a_time()
def cluster_codes(
    cluster: Clusters, frame: Frame | None, labels: Index | None, kept: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each grouping, a number from 0 for each row fitted.

    Args:
        frame: the fit's own, unless it was stored.
        labels: that frame's pandas index, if it had one; in a stored fit, only the rows fitted.
        kept: which of its rows were fitted.
    """
    groupings = _groupings(cluster, len(kept))
    if len(groupings) not in (1, 2):
        raise ValueError(
            f"cluster has {len(groupings)} columns. Give one, or two for two-way clusters."
        )
    if labels is not None and len(labels) == len(kept):
        labels = labels[kept]
    codes = tuple(_codes(each, frame, labels, kept) for each in groupings)
    if any(each.min() < 0 or each.max() < 1 for each in codes):
        raise ValueError("cluster needs a label for every row fitted, and at least two labels.")
    return codes


def _groupings(cluster: Any, rows: int) -> list[object]:  # noqa: ANN401
    """Each is a column's name, or a label for each row."""
    if is_pandas(cluster) and cluster.ndim == 2:
        return [values for _, values in cluster.items()]
    if names := names_in(cluster):
        return [cluster[name] for name in names]
    if isinstance(cluster, Mapping):
        return list(cluster.values())
    # A short list holds groupings, and a longer one holds labels.
    if isinstance(cluster, list | tuple) and len(cluster) < min(rows, 4):
        return list(cluster)
    if getattr(cluster, "ndim", 1) == 2:
        return list(cluster.T)
    return [cluster]


def _codes(
    grouping: object, frame: Frame | None, labels: Index | None, kept: np.ndarray
) -> np.ndarray:
    """A missing label gets -1."""
    if isinstance(grouping, str):
        clusters = _named(grouping, frame)[kept]
    else:
        clusters = _matched(grouping, labels, kept)
    check_labels(clusters, "cluster")
    return clusters.factorize()[0]


def _named(name: str, frame: Frame | None) -> Series:
    if frame is None or name not in frame:
        raise ValueError(
            f"Unknown column {name!r} for the clusters. A stored fit keeps only the formula's "
            "columns, so give it the labels themselves."
        )
    return frame[name]


def _matched(values: object, labels: Index | None, kept: np.ndarray) -> Series:
    """By label wherever the labels say which rows are meant, and otherwise by position."""
    if is_pandas(values):
        values = _in_order_of(values, labels, kept)
    grouping = Frame({"cluster": values})["cluster"]
    if len(grouping) not in (len(kept), kept.sum()):
        raise ValueError(f"cluster has length {len(grouping)}, but the data have {len(kept)} rows.")
    return grouping[kept] if len(grouping) == len(kept) else grouping


def _in_order_of(values: Series | DataFrame, labels: Index | None, kept: np.ndarray) -> object:
    """In the order of the frame's rows, or of those fitted, whose labels these are."""
    own = values.index
    if labels is not None and own.nlevels == labels.nlevels:
        if (own[kept] if len(own) == len(kept) else own).equals(labels):
            return values
        # A longer column is another frame's, and may share only the numbering of its rows.
        if len(own) <= len(kept) and labels.isin(own).all():
            values = values[own.isin(labels)]
            if not values.index.is_unique:
                raise ValueError(f"{_UNMATCHED} their labels repeat. {_BY_POSITION}")
            return values.iloc[values.index.get_indexer(labels)]
    if len(own) in (len(kept), kept.sum()) and not own.is_monotonic_increasing:
        raise ValueError(
            f"{_UNMATCHED} their labels are out of order, and the fit has no such labels to match "
            f"them by. {_BY_POSITION}"
        )
    return values
