"""The log-likelihood of some rows under each of many laws, and a few rows that stand in for all."""

from operator import itemgetter

import jax
import numpy as np
from jax import Array
from scipy import optimize

from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.chunks import count_of, split
from jaxbeta.runtime.tracing import jit_with_static

LAWS_AT_ONCE, _ROWS_AT_ONCE = 128, 16


@jit_with_static(0)
def _terms(family: Family, observed: Observed, laws: Floats) -> Array:
    return jax.tree.map(lambda column: column[:, None], observed).rough_terms(family.law(*laws))


def terms_under(problem: Problem, laws: np.ndarray) -> np.ndarray:
    """Each row's weighted term, with a column for each row (α, β, γ, δ) of the laws."""

    rows, of_laws = split(problem.observed, _ROWS_AT_ONCE), split(laws, LAWS_AT_ONCE)
    of_rows = (jax.tree.map(itemgetter(index), rows) for index in range(count_of(rows)))
    chunks = [[_terms(problem.family, some, each.T) for each in of_laws] for some in of_rows]
    terms = np.block([[*map(np.asarray, row)] for row in chunks])[
        : len(problem.weights), : len(laws)
    ]
    return np.asarray(problem.weights)[:, None] * terms


def log_likelihoods(problem: Problem, laws: np.ndarray) -> np.ndarray:
    step = max(1, 2**22 // len(problem.weights) // LAWS_AT_ONCE) * LAWS_AT_ONCE
    runs = np.split(laws, range(step, len(laws), step))
    return np.concatenate([terms_under(problem, run).sum(axis=0) for run in runs])


def coreset_under(problem: Problem, terms: np.ndarray) -> Problem:
    """Reweighted rows, no more than there are laws, with the same likelihood at those laws.

    Carathéodory's theorem says that there are such. Non-negative least squares picks them out of a
    few groups of rows at a time, so that each round leaves a quarter of the rows or fewer.
    """
    rows, factors, most = np.arange(len(terms)), np.ones(len(terms)), terms.shape[1]
    while len(rows) > most:
        count = min(len(rows), 4 * most)
        groups = np.arange(len(rows)) * count // len(rows)
        starts = np.searchsorted(groups, np.arange(count))
        sums = np.add.reduceat(factors[:, None] * terms[rows], starts)
        basis = np.linalg.svd(sums, full_matrices=False)[0].T  # the terms are nearly collinear
        factors *= optimize.nnls(basis, basis.sum(axis=1), maxiter=30 * count)[0][groups]
        rows, factors = rows[factors > 0], factors[factors > 0]
    chosen = problem.take(rows)
    return chosen.replace(weights=chosen.weights * factors)
