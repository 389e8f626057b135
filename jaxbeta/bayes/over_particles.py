"""Results that take work at every particle: intervals for a function, scores and shrunken rates.

Each is written for one row. A batch runs it where its rows are, a few at a time.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.bayes.batch_sampling.likelihood import law_of
from jaxbeta.bayes.particles import Particles, equal_tails
from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.fitting.inference.laws import FittedLaws, Masses
from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Floats, is_traced
from jaxbeta.runtime.budget import Budget, budget_of, with_budget
from jaxbeta.runtime.chunks import at_fixed_size, vmap_in_chunks
from jaxbeta.runtime.devices import Job, where_the_rows_are
from jaxbeta.runtime.float64 import in_float64
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.precision import narrows_input
from jaxbeta.runtime.threads import Result
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import flattened, unflattened

OfLaw: TypeAlias = Callable[[ProportionDistribution], ArrayLike]

_WIDTH, _SECONDS_PER_TERM = 32, 2e-4  # for each particle; and for all of them
_SCORED_AT_ONCE = 32


def interval_of(
    function: OfLaw, level: float, particles: Particles, bounds: tuple[float, float]
) -> tuple[Floats, Floats]:
    """The ends have the batch axes, and then any that the function's values have."""
    family, points, log_weights, _ = particles
    batch = log_weights.shape[:-1]

    def value_at(point: Floats, masses: Masses | None) -> Array:
        laws = FittedLaws(family, tuple(point)[: len(family.parameters)]).on_scale(bounds, masses)
        if isinstance(value := function(laws.distribution()), dict | None):
            raise TypeError(f"of must return a number or an array, not {type(value).__name__}.")
        return jnp.asarray(value, point.dtype)

    def of_row(points: Array, log_weights: Array, dirichlet: Array | None) -> tuple[Floats, Floats]:
        masses = Particles(family, points, log_weights, dirichlet).masses()
        return equal_tails(jax.vmap(value_at, out_axes=-1)(points, masses), log_weights, level)

    def one_by_one() -> tuple[Floats, Floats]:
        """For a function that JAX cannot trace."""
        masses = particles.masses()
        own = [None] * len(points) if masses is None else zip(*map(np.asarray, masses), strict=True)
        values = np.stack([*map(value_at, np.asarray(points, float), own)], axis=-1)
        return equal_tails(values, np.asarray(log_weights), level)

    # It is compiled afresh, since the function may read variables that have changed.
    work = partial(_each_row, of_row)
    job = Job(work, (), None, _SECONDS_PER_TERM, "Finding intervals", is_reused=False)
    run, rows = partial(where_the_rows_are, job, batch=batch), (log_weights, particles[1:])
    # Some particles lie past float32's limits. Unlike ``for_each_result``, this never leaves a
    # trace, since the function may close over values of it.
    widens = narrows_input() and not is_traced((rows, jax.device_put(0)))
    try:
        return in_float64(run, rows) if widens else run(rows)
    except jax.errors.JAXTypeError as error:
        if batch or is_traced(particles[1:]):
            raise TypeError(
                "For a batch, `of` must be a function that JAX can trace. Use jax.numpy in it, and "
                "no float() or `if`; or ask each row in turn."
            ) from error
        return one_by_one()


def _each_row(
    function: Callable[..., Result],
    platform: str | None,
    _: None,
    log_weights: Array,
    arguments: tuple[object, ...],
) -> Result:
    batch, width = log_weights.shape[:-1], _WIDTH * log_weights.shape[-1]

    def within(budget: Budget) -> Result:
        return vmap_in_chunks(function, flattened(arguments, batch), budget.chunk(width))

    return unflattened(with_budget(within, _WIDTH * log_weights.size, budget_of(platform)), batch)


def each_cell(
    function: Callable[[Array, Array, Observed], Array],
    platform: str | None,
    points: Array,
    log_weights: Array,
    cells: Observed,
) -> Array:
    """The function of a row's particles and their log weights, and of each cell in that row."""
    shape, width = cells.columns[0].shape, _WIDTH * log_weights.shape[-1]
    points, log_weights = flattened((points, log_weights), shape[:-1])
    cells = flattened(cells, shape)
    owners = jnp.arange(len(cells.columns[0]), dtype=np.int32) // shape[-1]

    @jax.jit  # both platforms share one trace
    @jax.checkpoint
    def of_cell(owner: Array, cell: Observed) -> Array:
        return function(points[owner], log_weights[owner], jax.tree.map(jnp.atleast_1d, cell))

    def within(budget: Budget) -> Array:
        return vmap_in_chunks(of_cell, (owners, cells), budget.chunk(width))

    return with_budget(within, len(owners) * width, budget_of(platform)).reshape(shape)


@jit_with_static(0)
def _log_predictive(family: Family, points: Array, log_weights: Array, new: Observed) -> Array:
    law = law_of(family, new, points)
    terms = jax.tree.map(lambda column: column[:, None], new).rough_terms(law)
    return jax.nn.logsumexp(jnp.where(log_weights == -np.inf, -np.inf, terms + log_weights), axis=1)


@host_scope()
def score_of_one(particles: Particles, masses: Masses | None, new: Observations) -> float:
    points, log_weights = (jnp.asarray(np.array(each, float)) for each in particles[1:3])
    kernel = partial(_log_predictive, particles.family, points, log_weights)
    terms = np.asarray(at_fixed_size(kernel, new.observed, _SCORED_AT_ONCE))
    if masses:
        logs = np.log(np.array([*masses, 1 - sum(masses)]))
        terms = np.select(new.observed.outcome(), [logs[0], logs[1], logs[2] + terms])
    return float((new.weights @ terms + new.scale.constant) / new.weights.sum())


def scoring(family: Family, length: int) -> Job[Array]:
    """It takes the ``Rows`` of new data, the particles, their log weights and any masses."""
    return Job(_scores, (family,), None, length * _SECONDS_PER_TERM, "Scoring")


def _scores(
    family: Family,
    platform: str | None,
    _: None,
    new: Rows,
    points: Array,
    log_weights: Array,
    masses: tuple[Array, Array] | None,
) -> Array:
    terms = each_cell(partial(_log_predictive, family), platform, points, log_weights, new.observed)
    return jnp.where(jnp.isnan(log_weights[..., 0]), np.nan, new.mean_score(terms, masses))
