"""Rows of a batch that lie on a coarse grid, read on the host as the single call reads them."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxbeta.fitting.batches import for_each_row, with_enough_digits
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.rounding import may_be_coarse
from jaxbeta.fitting.inputs.rows import Fault, Rows, Tally
from jaxbeta.fitting.likelihoods.observed.intervals import Intervals
from jaxbeta.runtime.arrays import Floats, is_traced
from jaxbeta.runtime.devices import Job, where_the_rows_are
from jaxbeta.runtime.threads import Result
from jaxbeta.runtime.trees import Tree, with_floats_in


class Grids(NamedTuple):
    batch: Batch
    steps: np.ndarray  # on the data's own scale; 0 for a row that has no grid
    rows: Rows  # in which such a row is invalid

    @classmethod
    def found_in(cls, batch: Batch) -> "Grids | None":
        """None if no row has one, or if the values cannot be seen."""
        if (data := _on_host(batch)) is None:
            return None
        like = batch.scale

        def read(row: tuple[int, ...]) -> Observations:
            options = like.bounds, like.boundary, like.nan_policy
            return Observations.of_values(data[0][row], data[1][row], *options, "auto")

        return cls._of(batch, may_be_coarse(*data), read)

    @classmethod
    def given(cls, new: Batch, steps: Floats | float) -> "Grids | None":
        """For scoring new values on the grids that were found."""
        if (data := _on_host(new, steps)) is None:
            return None
        steps = np.asarray(steps, float)

        def read(row: tuple[int, ...]) -> Observations:
            like = new.scale.on_grid(float(steps[row]))
            return Observations.of_new(like, data[0][row], None, None, data[1][row])

        return cls._of(new, steps > 0, read)

    @classmethod
    def _of(
        cls, batch: Batch, is_due: np.ndarray, read: Callable[[tuple[int, ...]], Observations]
    ) -> "Grids | None":
        found = {}
        for row in map(tuple, np.argwhere(is_due)):
            with contextlib.suppress(ValueError):  # the batch's own reading says what is wrong
                if (data := read(row)).scale.resolution:
                    found[row] = data
        if not found:
            return None
        cells, numbers = np.zeros((3, *batch.shape)), np.zeros((6, *batch.shape[:-1]))
        cells[1] = 0.5  # the lower ends, the upper ends and the weights
        for row, (observed, weights, _, scale) in found.items():
            between = np.asarray(observed.outcome().between)
            cells[:, *row, : between.sum()] = np.array([*observed.columns, weights])[:, between]
            tallied = weights.sum(), *(scale.masses or (0, 0)), scale.omitted, scale.constant
            numbers[:, *row] = scale.resolution, *tallied
        steps, *counts = numbers
        fault = np.where(steps > 0, 0, int(Fault.TOO_LITTLE))
        rows = Rows(Intervals(*cells[:2]), cells[2], {}, Tally._make([*counts, fault, 0]), None)
        return cls(batch, steps, rows)

    def run(self, job: Job[Result], *beside: object) -> Result:
        """As ``for_each_row`` would, if the batch had been given these cells."""

        def work(like: Rows) -> Result:
            # Adding to arrays of the batch puts the cells on its devices.
            rows = jax.tree.map(
                lambda new, old: jnp.zeros_like(old) + np.asarray(new, old.dtype),
                self.rows,
                like._replace(held={}),
            )
            rows = rows._replace(held=like.held, tally=rows.tally._replace(place=like.tally.place))
            others = with_floats_in(like.weights.dtype, beside)
            return where_the_rows_are(job, (rows, *others), self.steps.shape)

        rounded = self.batch._replace(scale=self.batch.scale._replace(resolution=self.steps.max()))
        return with_enough_digits(work, rounded, (job.shared, beside))

    def merged(self, on_grids: Tree, exact: Tree) -> Tree:
        def of_leaf(first: Floats, second: Floats) -> Floats:
            has_grid = (self.steps > 0).reshape(
                self.steps.shape + (1,) * (first.ndim - self.steps.ndim)
            )
            return jnp.where(has_grid, first.astype(second.dtype), second)

        return jax.tree.map(of_leaf, on_grids, exact)


def for_each_new_row(
    job: Job[Result], new: Batch, steps: Floats | float | None, *beside: object
) -> Result:
    """``for_each_row``, but a row whose own data had a grid is read on that grid."""
    exact = for_each_row(job, new, *beside)
    grids = None if steps is None else Grids.given(new, steps)
    return grids.merged(grids.run(job, *beside), exact) if grids else exact


def _on_host(batch: Batch, *others: object) -> list[np.ndarray] | None:
    """The values and their weights."""
    arrays = batch.x, batch.weights, *others
    if is_traced(arrays) or not all(getattr(a, "is_fully_addressable", True) for a in arrays):
        return None
    return [np.broadcast_to(np.asarray(each), batch.shape) for each in arrays[:2]]
