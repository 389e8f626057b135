"""The posterior of exact values, by adaptive cubature over γ and δ.

``Quadrature.integrate`` does the work, for ``of_exact_values`` and for a batch.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.bayes.quadrature import map_region
from jaxbeta.bayes.quadrature.shapes import NEARLY_NORMAL, Conditional
from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.statistics import Sample, Statistics, statistics_of
from jaxbeta.fitting.padding import padded
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics import cubature
from jaxbeta.numerics.cubature import Cells
from jaxbeta.runtime.arrays import Flag, Floats, Integers, xp
from jaxbeta.runtime.budget import CPU, Budget
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit

MOST_ERROR, _MOST_CELLS = 0.05, 2048
_LEANING = 0.25  # the posterior leans on C-beta's limit if this share of it is near that
_AVERAGED = ONE_LAW.size + 1  # the parameters, and whether a map is near that limit
_WIDTH = 16  # numbers in flight for each value at each map

StatisticsAtMaps: TypeAlias = Callable[[Cubic], Statistics]  # at each of many maps


class Effort(NamedTuple):
    tolerance: float  # for the cubature's own estimate of its error
    particles: int
    is_hasty: bool = False  # whether it takes the short cuts whose errors are below a batch's


_SHORTEST, _LONGEST_SHORT = 2**8, 2**12
# A tight tolerance finds narrow side peaks. Long data have none, and are costly to refine on.
_FOR_SHORT, _FOR_LONG = Effort(0.0005, 2048), Effort(0.02, 2048)


class Integral(NamedTuple):
    means: Array  # laid out as ``ONE_LAW``
    particles: Array  # rows of the same
    log_weights: Array
    log_evidence: Array
    error: Array  # an estimate of that in the log evidence
    status: Array


def status_of(is_sound: Flag, leaning: Floats | float) -> Integers:
    """From the share of the posterior that is near C-beta's limit."""
    status = xp.where(leaning > _LEANING, int(Status.SPIKE), int(Status.CONVERGED))
    return xp.where(is_sound, status, int(Status.MAX_STEPS)).astype(np.int32)


def values_of(problem: Problem) -> Exact:
    exact = problem.observed.as_exact()
    assert exact is not None
    return exact


def statistics_at_maps(family: Family, budget: Budget, sample: Sample, cubics: Cubic) -> Statistics:
    size = 2 ** int(np.log2(budget.chunk(_WIDTH * len(sample.x))))
    return jax.lax.map(partial(statistics_of, family, sample), cubics, batch_size=size)


class Quadrature(NamedTuple):
    """It has two stages: the cells over the maps, and then particles that are spread on them."""

    problem: Problem
    effort: Effort
    statistics_at: StatisticsAtMaps

    @classmethod
    def of(cls, problem: Problem, effort: Effort, budget: Budget = CPU) -> "Quadrature":
        """On all the data."""
        whole = Sample.of(values_of(problem), problem.weights)
        return cls(problem, effort, partial(statistics_at_maps, problem.family, budget, whole))

    def integrate(self, log_prior_mass: Array) -> Integral:
        return self.finish(self.cells(), log_prior_mass)

    def cells(self) -> Cells | None:
        """None for the plain beta, which has only one map."""
        family, weights = self.problem.family, self.problem.weights
        if family.degree == 1:
            return None
        first = map_region.first_cells(family, values_of(self.problem).point.logit, weights)
        tolerance = self.effort.tolerance
        return cubature.integrate(self._integrand, *first, _AVERAGED, tolerance, _MOST_CELLS)

    def finish(self, cells: Cells | None, log_prior_mass: Array) -> Integral:
        """The posterior, with weighted particles that are placed by a Sobol sequence."""
        weights, count = self.problem.weights, self.effort.particles
        dtype, degree = weights.dtype, self.problem.family.degree
        uniform, deviates, log_factors = (array.astype(dtype) for array in _seeds(count))
        if cells is None:
            maps = jnp.tile(np.array(IDENTITY, dtype), (count, 1))
            conditional = jax.tree.map(lambda leaf: leaf[..., 0], self._conditional_at(maps[:1]))
            log_evidence, shapes = conditional.integral()
            means, error, leaning = jnp.append(shapes, maps[0]), jnp.zeros((), dtype), 0
            alpha, beta, ratios = conditional.weigh(deviates.T)
        else:
            log_evidence, error = cells.log_integral - log_prior_mass, cells.error
            means, (leaning,) = jnp.split(cells.mean(), [ONE_LAW.size])
            points, log_densities = cells.scatter(uniform[:, 0], uniform[:, 1:degree])
            maps, log_masses = self._place(points)
            alpha, beta, ratios = self._conditional_at(maps).weigh(deviates.T)
            ratios += log_masses - log_densities

        ratios += log_factors
        particles, usable = jnp.column_stack([alpha, beta, maps]), jnp.isfinite(ratios)
        log_weights = jax.nn.log_softmax(jnp.where(usable, ratios, -np.inf))
        # Rounding blurs each term, and for tight data the curvature that the inner rule relies on.
        n, smaller_shape = jnp.sum(weights), jnp.min(means[ONE_LAW["shapes"]])
        error += np.finfo(dtype).eps * (n * (2 + jnp.sqrt(smaller_shape) / 8) + smaller_shape)
        sound = (error < MOST_ERROR) & (jnp.sum(jnp.exp(2 * log_weights)) < 16 / count)
        status = jnp.asarray(status_of(sound, leaning))
        particles = jnp.where(usable[:, None], particles, means)
        return Integral(means, particles, log_weights, log_evidence, error, status)

    def _integrand(self, points: Array) -> tuple[Array, Array]:
        maps, log_masses = self._place(points)
        briefly = self.effort.is_hasty and jnp.sum(self.problem.weights) >= NEARLY_NORMAL
        logs, shapes = self._conditional_at(maps).integral(briefly)
        near_limit = map_region.is_near_limit(self.problem.family, maps)
        return logs + log_masses, jnp.column_stack([*shapes, maps, near_limit])

    def _place(self, points: Array) -> tuple[Array, Array]:
        family, prior = self.problem.family, self.problem.prior
        maps, log_areas = map_region.maps_at(family, points)
        return maps, log_areas + map_region.log_prior(family, prior, maps)

    def _conditional_at(self, maps: Array) -> Conditional:
        problem, cubics = self.problem, Cubic.of(*maps.T)
        n, box = jnp.sum(problem.weights), problem.box.part(ONE_LAW["shapes"])
        at_map = partial(Conditional.of, problem.family, n, box)
        return jax.vmap(at_map, out_axes=-1)(cubics, self.statistics_at(cubics))


@host_scope()
def of_exact_values(problem: Problem) -> Integral:
    """For one data set, from Python: in float64, and with NumPy arrays out."""
    return jax.device_get(_compiled(padded(problem, _SHORTEST)))


@jit
def _compiled(problem: Problem) -> Integral:
    effort = _FOR_SHORT if problem.work <= _LONGEST_SHORT else _FOR_LONG
    mass = map_region.log_prior_mass(problem.family, problem.prior, problem.weights.dtype)
    return Quadrature.of(problem, effort).integrate(mass)


@cache
def _seeds(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each particle's three uniforms, two deviates, and log of a normal's density over theirs.

    The deviates are Student's, since the posterior from a few values has exponential tails.
    """
    from scipy import stats  # slow to import

    points = stats.qmc.Sobol(5, seed=0).random(count)
    deviates = stats.t.ppf(points[:, :2], 5)
    log_factors = np.sum(stats.norm.logpdf(deviates) - stats.t.logpdf(deviates, 5), axis=1)
    return points[:, 2:], deviates, log_factors
