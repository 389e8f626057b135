"""The data of a batch of regressions, and a chunk of them made ready to fit.

Within a chunk the rows lie along the last axis, so that every sum over samples or coefficients
adds whole vectors.
"""

import dataclasses
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.law import Family
from jaxbeta.regression.batch.orthogonal import independent_columns
from jaxbeta.regression.model.links import LinkName
from jaxbeta.runtime.arrays import Floats, matmul
from jaxbeta.runtime.budget import Budget, budget_of, with_budget
from jaxbeta.runtime.chunks import even_size, in_chunks
from jaxbeta.runtime.devices import Job, where_the_rows_are
from jaxbeta.runtime.threads import Result
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import flattened, unflattened

_SECONDS_PER_CELL = 5e-6
_WIDTH = 32  # numbers in flight for each cell, besides its row of the design


class Model(NamedTuple):
    family: Family
    link: LinkName


class Responses(NamedTuple):
    """Every array has the batch axes, and then one for the samples."""

    observed: Counts | Exact
    weights: Floats
    offset: Floats | None = None

    @staticmethod
    @jit
    def of(read: Rows, offset: Array | None) -> "Responses":
        """A row with a fault has no weight, and so no bearing on the prior.

        A cell of no weight is no part of the data, and is not to be kept with them.
        """
        weights = jnp.where(read.tally.is_valid[..., None], read.weights, 0)
        observed = jax.tree.map(lambda column: jnp.where(weights > 0, column, 0.5), read.observed)
        offset = None if offset is None else jnp.where(weights > 0, offset, 0)
        return Responses(observed, weights, offset)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.weights.shape[:-1]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chunk:
    """A row has no weight here if its values are all equal, or if an offset is infinite."""

    model: Model = dataclasses.field(metadata={"static": True})
    design: Array  # (samples, coefficients)
    observed: Counts | Exact  # (samples, rows), as are the next two
    weights: Array
    offset: Array
    is_free: Array  # (coefficients, rows): false where the row's cells make a column redundant
    is_valid: Array

    @classmethod
    def of(cls, model: Model, design: Array, rows: Responses) -> "Chunk":
        observed, weights, offset = jax.tree.map(jnp.transpose, rows)
        offset, is_used = jnp.zeros_like(weights) if offset is None else offset, weights > 0
        is_used &= jnp.isfinite(offset).all(axis=0)
        if not observed.has_noise:
            up, down = observed.columns
            is_used &= _varies(up, is_used) | _varies(down, is_used)
        return cls(
            model,
            design,
            # This also keeps the NaN of such a row out of the gradient.
            jax.tree.map(lambda column: jnp.where(is_used, column, 0.5), observed),
            jnp.where(is_used, weights, 0),
            jnp.where(is_used, offset, 0),
            independent_columns(design, is_used),
            is_used.any(axis=0),
        )

    def with_design(self, design: Array) -> "Chunk":
        is_free = independent_columns(design, self.weights > 0)
        return dataclasses.replace(self, design=design, is_free=is_free)

    def predictor(self, coefficients: Array) -> Array:
        return self.offset + matmul(self.design, coefficients)

    @property
    def residual_df(self) -> Array:
        return jnp.maximum(self.weights.sum(axis=0) - self.is_free.sum(axis=0), 0)

    @property
    def noise(self) -> Array:
        """One over each cell's trials, which is 0 for a value."""
        up, down = self.observed.columns
        return self.observed.has_noise / jnp.asarray(up + down)

    @property
    def is_at_end(self) -> Array:
        return jnp.minimum(*self.observed.columns) == 0

    def rates(self, added: float = 0.0) -> tuple[Array, Array]:
        """Each cell's rate and its complement, with so many successes and failures added."""
        up, down = (jnp.asarray(c) + added * self.observed.has_noise for c in self.observed.columns)
        return up / (up + down), down / (up + down)

    @property
    def logit_mean(self) -> Array:
        """That of the average rate, which half a count keeps off 0 and 1."""
        up, down = self.observed.columns
        weights = jnp.where(self.is_valid, self.weights, 1)
        half = self.observed.has_noise / 2 / jnp.sum(weights * (up + down), axis=0)
        p, q = (jnp.average(rate, 0, weights) + half for rate in self.rates())
        return jnp.log(p) - jnp.log(q)


def _varies(values: Floats, is_used: Array) -> Array:
    least = jnp.min(values, axis=0, where=is_used, initial=jnp.inf)
    return jnp.any(is_used & (values > least), axis=0)


def on_chunks(
    function: Callable[..., Result], model: Model, design: Floats, rows: Responses, *shared: object
) -> Result:
    """``function(chunk, *shared)`` where the rows are. Its arrays' last axis becomes the batch."""
    settings: tuple[Hashable, ...] = function, model
    job = Job(_of_rows, settings, (design, shared), _SECONDS_PER_CELL * len(design))
    return where_the_rows_are(job, (rows,), rows.batch)


def _of_rows(
    function: Callable[..., Result],
    model: Model,
    platform: str | None,
    whole: tuple[Array, tuple[object, ...]],
    rows: Responses,
) -> Result:
    (design, shared), flat = whole, flattened(rows, rows.batch)
    count, width = len(flat.weights), len(design) * (_WIDTH + design.shape[1])

    @jax.checkpoint
    def of_chunk(some: Responses) -> Result:
        result = function(Chunk.of(model, design, some), *shared)
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), result)

    def within(budget: Budget) -> Result:
        return in_chunks(of_chunk, flat, even_size(count, budget.chunk(width)))

    return unflattened(with_budget(within, count * width, budget_of(platform)), rows.batch)
