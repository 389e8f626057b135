"""The posterior of one data set, from Python: in float64, with NumPy arrays out, and soon."""

from functools import partial

import jax
import numpy as np

from jaxbeta.bayes.quadrature.integral import Effort, Integral, Quadrature
from jaxbeta.bayes.quadrature.map_region import log_prior_mass
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import padded
from jaxbeta.law import Family
from jaxbeta.numerics.cubature import Cells
from jaxbeta.runtime.compiling import heavy_jit, quick_jit
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.threads import side_by_side
from jaxbeta.runtime.tracing import jit

_SHORTEST, _LONGEST_SHORT = 2**8, 2**12
# A tight tolerance finds narrow side peaks. Long data have none, and are costly to refine on.
_FOR_SHORT, _FOR_LONG = Effort(0.0005, 2048), Effort(0.02, 2048)

_begun: set[Family] = set()  # compilations


def _quadrature(problem: Problem) -> Quadrature:
    return Quadrature.of(problem, _FOR_SHORT if problem.work <= _LONGEST_SHORT else _FOR_LONG)


@jit
def _cells(problem: Problem) -> Cells | None:
    return _quadrature(problem).cells()


@jit
def _finish(problem: Problem, cells: Cells | None) -> Integral:
    mass = log_prior_mass(problem.family, problem.prior, problem.weights.dtype)
    return _quadrature(problem).finish(cells, mass)


_quick_cells, _quick_finish = quick_jit(_cells), quick_jit(_finish)


@heavy_jit
def _both(problem: Problem) -> Integral:
    return _finish(problem, _cells(problem))


@host_scope()
def of_exact_values(problem: Problem) -> Integral:
    problem = padded(problem, _SHORTEST)
    if problem.work > _LONGEST_SHORT:
        return jax.device_get(_both(problem))
    cells = _quick_cells(problem) if problem.family in _begun else _first_cells(problem)
    return jax.device_get(_quick_finish(problem, jax.device_get(cells)))


def _first_cells(problem: Problem) -> Cells | None:
    """While XLA compiles the first stage, Python traces the second, and tries it on blank cells."""
    shapes = jax.eval_shape(_cells, problem)
    blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    _begun.add(problem.family)
    _quick_cells.lower(problem)  # first, since threads that trace at once all finish late
    return side_by_side(partial(_quick_cells, problem), partial(_quick_finish, problem, blank))
