"""Which cluster each fitted row belongs to, in one grouping or two."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbeta.fitting.inputs.columns import aligned
from jaxbeta.fitting.inputs.frames import is_pandas, names_in, one_thread_at_a_time
from jaxbeta.fitting.inputs.types import Clusters
from jaxbeta.messages import warn
from jaxbeta.regression.formula.frames import Frame

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series


@one_thread_at_a_time()
def cluster_codes(
    cluster: Clusters, frame: Frame | None, labels: Index | None, kept: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each grouping, a number from 0 for each row fitted.

    Args:
        frame: the fit's own, unless it was stored.
        labels: that frame's pandas index, if it had one.
        kept: which of its rows were fitted.
    """
    groupings = _groupings(cluster, len(kept))
    if len(groupings) not in (1, 2):
        raise ValueError(
            f"cluster has {len(groupings)} columns. Give one, or two for two-way clusters."
        )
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
    elif isinstance(values, tuple):
        values = list(values)
    grouping = Frame({"cluster": values})["cluster"]
    if len(grouping) not in (len(kept), kept.sum()):
        raise ValueError(f"cluster has length {len(grouping)}, but the data have {len(kept)} rows.")
    return grouping[kept] if len(grouping) == len(kept) else grouping


def _in_order_of(values: Series | DataFrame, labels: Index | None, kept: np.ndarray) -> object:
    """In the order of the frame's rows, or of those fitted, as far as the labels tell it."""
    own = values.index
    if labels is None:
        if not own.is_monotonic_increasing:
            warn(
                "The fit has no record of its rows' labels, so the clusters are paired with them "
                "by position. Check their order, and pass .to_numpy() to confirm it."
            )
        return values
    if own.equals(labels):
        return values
    wanted = labels[kept]
    is_among = own.nlevels == wanted.nlevels and wanted.isin(own).all()
    # A longer column is another frame's, and may share only the numbering of its rows.
    if is_among and own.is_unique and len(own) <= len(labels):
        return values.iloc[own.get_indexer(wanted)]
    return aligned(values, labels if len(own) == len(labels) else wanted, "cluster")
