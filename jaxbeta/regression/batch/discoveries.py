"""A test in every row of a batch, with the false discovery rate across them."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.fitting.indexing import Indexed
from jaxbeta.fitting.inputs.labels import Labels
from jaxbeta.fitting.inputs.rows import Tally
from jaxbeta.fitting.report.data_frames import batch_frame
from jaxbeta.fitting.report.summaries import in_this_process
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.messages import Text, counted, p_value, table, wrapped
from jaxbeta.regression.batch.report import columns
from jaxbeta.runtime.sharding import any_sharding
from jaxbeta.runtime.tracing import jit

if TYPE_CHECKING:
    from pandas import DataFrame, Index

_STATIC = {"static": True}
_LEVELS = 0.001, 0.01, 0.05, 0.1
_SHOWN = 5  # rows


@any_sharding
@jit
def q_values(p_values: Array) -> Array:
    """Benjamini and Hochberg's (1995), among those that are not NaN, which sort last."""
    flat = p_values.ravel()
    order, ranks = jnp.argsort(flat), jnp.arange(1, flat.size + 1, dtype=flat.dtype)
    is_known = ~jnp.isnan(flat)
    rates = jnp.where(is_known, flat, jnp.inf)[order] * (is_known.sum(dtype=flat.dtype) / ranks)
    least = jnp.zeros_like(flat).at[order].set(lax.cummin(rates, reverse=True))
    return jnp.where(is_known, least, jnp.nan).reshape(p_values.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchTest(Indexed["BatchTest"]):
    """That some coefficients are all 0, in each row. It is a pytree, and can be indexed by row.

    Attributes:
        statistic: the likelihood ratio at the row's concentration, penalised in sparse counts.
        df: how many of the coefficients the row's samples bear on.
        p_value: it allows for the doubt in the concentration. NaN if the row was not fitted.
        q_value: the least false discovery rate at which the row is a discovery, by Benjamini and
            Hochberg's rule over the rows that have a p value.
        status: that of the row's fit.
        coefficients: the names of those tested.
    """

    statistic: Array
    df: Array
    p_value: Array
    q_value: Array
    status: Array
    _estimates: dict[str, Array]
    _tally: Tally
    coefficients: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _labels: Labels | None = dataclasses.field(metadata=_STATIC)

    def to_pandas(self) -> "DataFrame":
        """For each row, in their order: the estimates tested, the four figures, and the status."""
        estimates = {name: {"": self._estimates[name]} for name in self.coefficients}
        figures = {name: getattr(self, name) for name in ("statistic", "df", "p_value", "q_value")}
        every = columns(estimates, figures | {"status": self.status})
        rows = {name: np.atleast_1d(values) for name, values in every.items()}
        return batch_frame(rows, self._labels, self._tally)

    def summary(self) -> str:
        """How many rows are discoveries at the usual levels, and those with the least p values."""
        p, q = (in_this_process(each).ravel() for each in (self.p_value, self.q_value))
        rows, untested = counted(np.size(self.p_value), "row"), np.isnan(p).sum()
        title = f"Likelihood-ratio test of {' = '.join(self.coefficients)} = 0, in {rows}"
        title += f", {p.size} in this process" * (p.size < np.size(self.p_value))
        title += f". There is no p value in {counted(untested, 'row')}" * bool(untested)
        counts = [
            (name, *(np.sum(values < level) for level in _LEVELS))
            for name, values in {"p value": p, "q value": q}.items()
        ]
        parts = [wrapped(title)]
        if p.size > 1:
            parts.append(table(("rows under", *map(str, _LEVELS)), counts))
        if untested < p.size == np.size(self.p_value):
            parts.append(
                self._table_of(np.argsort(p, kind="stable")[: min(_SHOWN, p.size - untested)])
            )
        return Text("\n\n".join(parts))

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError):  # traced, or its leaves are not numbers
            return f"BatchTest(coefficients={self.coefficients!r}, p_value={self.p_value!r})"

    @property
    def _row_labels(self) -> "Index | None":
        return self._tally.labels_among(self._labels)

    def _table_of(self, chosen: np.ndarray) -> str:
        def of(values: Array) -> list[Any]:
            return in_this_process(values).ravel()[chosen].tolist()

        shape = np.shape(self.p_value)
        if self._labels and len(shape) < 2:
            labels = list(self._labels.at(np.array(of(self._tally.place))))
        else:
            places = np.transpose(np.unravel_index(chosen, shape or (1,)))
            labels = [", ".join(map(str, place)) for place in places]
        estimates = (of(self._estimates[name]) for name in self.coefficients)
        chances = (map(p_value, of(each)) for each in (self.p_value, self.q_value))
        statistics = (f"{each:.2f}" for each in of(self.statistic))
        figures = *estimates, statistics, of(self.df), *chances, map(Status, of(self.status))
        rows = zip(map(str, labels), *figures, strict=True)
        return table(("row", *self.coefficients, "chi2", "df", "p", "q", "status"), rows)
