"""The two steps that ``posterior_batch`` adds for a learned prior."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxbeta.bayes.gradients import with_derivatives
from jaxbeta.bayes.learned.coordinates import locate
from jaxbeta.bayes.learned.learning import learn
from jaxbeta.bayes.learned.prior import LearnedPrior, log_density
from jaxbeta.bayes.learned.updating import updated
from jaxbeta.bayes.prior import Priors
from jaxbeta.bayes.quadrature.integral import Integral
from jaxbeta.bayes.results import BatchPosterior, batch_posterior, integral_of
from jaxbeta.fitting.batches import flat_problems
from jaxbeta.fitting.inputs.rows import Rows
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import FAMILIES, Family
from jaxbeta.runtime.arrays import Integers, is_traced
from jaxbeta.runtime.budget import Budget, budget_of, with_budget
from jaxbeta.runtime.chunks import vmap_in_chunks
from jaxbeta.runtime.devices import Job
from jaxbeta.runtime.loops import cond
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import flattened, unflattened

_MOST_ROWS = 1024  # that the prior is learned from
_WIDTH = 2**18  # numbers in flight for a row
_SECONDS_PER_ROW, _SECONDS_PER_TERM = 1e-3, 2e-5


def learned_from(
    default: BatchPosterior, sample_anew: Callable[[Array], BatchPosterior] | None
) -> LearnedPrior:
    """If the rows were sampled, those that it takes are sampled anew, each on its own run of seeds.

    Rows that are alike, as of all zeros, would otherwise have the same particles, and EM would fit
    those. Within a trace it runs at once if it can, so that rows may still be updated in float64.
    """
    with nullcontext() if is_traced(default) else jax.core.eval_context():
        places, runs = _chosen(default)
        return _learned_from(sample_anew(runs) if sample_anew else default, places)


@jit
def _chosen(default: BatchPosterior) -> tuple[Array, Array]:
    """The places of rows at even steps in the order of their means; and each row's rank, or −1."""
    shape, size = np.shape(default.status), np.size(default.status)
    params = lax.stop_gradient(_at(default, np.arange(size)).params)
    places = jnp.argsort(odds := params["alpha"] / params["beta"])  # with NaN last
    if size > _MOST_ROWS:
        step = jnp.maximum(jnp.sum(~jnp.isnan(odds), dtype=odds.dtype) / _MOST_ROWS, 1)
        places = places[(step * (jnp.arange(_MOST_ROWS, dtype=odds.dtype) + 0.5)).astype(np.int32)]
    ranks = jnp.full(size, -1, np.int32).at[places].set(np.arange(len(places), dtype=np.int32))
    return places, ranks.reshape(shape)


@jit
def _learned_from(default: BatchPosterior, places: Array) -> LearnedPrior:
    some = integral_of(_at(default, places))
    return learn(FAMILIES[default.family], some.particles, some.log_weights)


def _at(batch: BatchPosterior, places: Integers) -> BatchPosterior:
    """Indexing gathers rows from all their devices."""
    batch = jax.tree.map(lambda leaf: leaf[None], batch)  # one data set has no axis to index
    return batch[jnp.unravel_index(places, np.shape(batch.status))]


def updating(prior: LearnedPrior, work: int) -> Job[BatchPosterior]:
    """For rows, and beside them their posteriors under the default prior."""
    seconds = _SECONDS_PER_ROW + _SECONDS_PER_TERM * work
    return Job(_of_rows, (FAMILIES[prior.family],), prior, seconds, "Applying the prior")


def _of_rows(
    family: Family, platform: str | None, given: LearnedPrior, rows: Rows, default: BatchPosterior
) -> BatchPosterior:
    problems, tally = flat_problems(family, None, rows.to_integrate(0))
    prior = jax.tree.map(lambda leaf: jnp.asarray(leaf, rows.weights.dtype), given)
    before, valid = flattened(integral_of(default), tally.n.shape), tally.is_valid.ravel()
    held, constants = lax.stop_gradient((prior, (valid, problems, before)))

    def of_row(is_valid: Array, problem: Problem, start: Integral) -> Integral:
        blank = Integral.blank((), len(start.particles), rows.weights.dtype)
        return cond(is_valid, partial(updated, held, problem, start), lambda: blank)

    def within(budget: Budget) -> Integral:
        return vmap_in_chunks(of_row, constants, budget.chunk(_WIDTH))

    after = with_budget(within, len(valid) * _WIDTH, budget_of(platform))
    after = with_derivatives(after, problems, Partial(partial(_log_prior, family), prior))
    after = unflattened(after.where(valid), tally.n.shape)
    return batch_posterior(family, Priors({}, learned=prior), after, rows._replace(tally=tally))


def _log_prior(family: Family, prior: LearnedPrior, laws: Array) -> Array:
    return log_density(prior, locate(family, laws))
