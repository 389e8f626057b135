"""Merging equal rows, and adding idle ones so that data sets share compiled code."""

import numpy as np

from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.runtime.arrays import Floats


def padded_length(length: int, smallest: int, growth: int = 4) -> int:
    """One of a few lengths. Long data gain least from sharing, and are padded least."""
    size = smallest
    while size < min(length, 2**14):
        size *= growth
    step = max(size, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def padded(problem: Problem, smallest: int, growth: int = 4) -> Problem:
    """The problem with copies of its last row that have no weight."""
    count = len(problem.weights)
    index = np.arange(padded_length(count, smallest, growth))
    longer = problem.take(np.minimum(index, count - 1))
    return longer.replace(weights=np.where(index < count, longer.weights, 0))


def tallied(observed: Observed, weights: Floats) -> tuple[Observed, Floats]:
    """The distinct rows in order, and their summed weights."""
    order = np.argsort(observed.columns[0])
    ordered = observed.take(order)
    first, *others = _changes(ordered)
    if first.all():
        return ordered, weights[order]
    if any(np.any(changes & ~first) for changes in others):  # one key is far quicker, if it serves
        order = np.lexsort(observed.columns[::-1])
        ordered = observed.take(order)
    starts = np.flatnonzero(np.any(_changes(ordered), axis=0))
    return ordered.take(starts), np.add.reduceat(weights[order], starts)


def _changes(observed: Observed) -> list[np.ndarray]:
    """For each column, whether a row differs from the one before."""
    return [np.append(True, values[1:] != values[:-1]) for values in observed.columns]
