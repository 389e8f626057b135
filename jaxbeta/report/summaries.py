"""What fits and regressions report in the same way."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxbeta.inputs.scale import DataScale
from jaxbeta.messages import Text, counted
from jaxbeta.numerics.arrays import is_traced
from jaxbeta.search.status import Status

if TYPE_CHECKING:
    pass


def headline(opening: str, n: Any, scale: DataScale) -> str:
    text = f"{opening} {counted(float(n), 'observation')}"
    if scale.bounds != (0, 1):
        text += " on [{:g}, {:g}]".format(*scale.bounds)
    return text + (f" ({counted(scale.omitted, 'value')} left out)" if scale.omitted else "")


def batch_summary(label: str, status: np.ndarray | Array) -> str:
    codes = _in_this_process(status)
    if codes.dtype.kind not in "iuf":
        raise TypeError(f"A summary needs status codes, not {status!r}.")
    title = counted(np.size(status), label)
    if codes.size < np.size(status):
        title += f", {codes.size} in this process"
    counts = [f"{count} {member}" for member in Status if (count := np.sum(codes == member))]
    return Text(f"{title}: {', '.join(counts)}" if counts else title)


def _in_this_process(values: np.ndarray | Array) -> np.ndarray:
    """To fetch the rest would hang a program in which only one process prints."""
    if not isinstance(values, Array) or is_traced(values) or values.is_fully_addressable:
        return np.asarray(values)
    distinct = {str(shard.index): shard.data for shard in values.addressable_shards}
    return np.concatenate([np.asarray(part).ravel() for part in distinct.values()])
