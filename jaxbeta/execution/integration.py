"""From a problem of exact values to its posterior, by quadrature. All of it is traceable."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import IDENTITY, Family
from jaxbeta.likelihoods import map_region
from jaxbeta.likelihoods.evidence import NEARLY_NORMAL, Conditional
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.parameters import ONE_LAW
from jaxbeta.likelihoods.passes import Pass, Sample, pass_over
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.numerics import cubature
from jaxbeta.search.status import Status

MOST_ERROR, _MOST_CELLS = 0.05, 2048
# The posterior leans on C-beta's limit if this share of it has under twice the least slope allowed.
_LEANING = 0.25
_AVERAGED = ONE_LAW.size + 1  # the parameters, and whether a map is near that limit
_TERMS_AT_ONCE = 2**14

Passes: TypeAlias = Callable[[Cubic], Pass]  # at each of many maps


class Effort(NamedTuple):
    tolerance: float  # for the cubature's own estimate of its error
    particles: int
    is_hasty: bool = False  # whether it takes the short cuts whose errors are below a batch's


class Integral(NamedTuple):
    means: Array  # laid out as ``ONE_LAW``
    particles: Array  # rows of the same
    log_weights: Array
    log_evidence: Array
    error: Array  # an estimate of that in the log evidence
    status: Array


def integrate(problem: Problem, log_prior_mass: Array, effort: Effort) -> Integral:
    """The posterior, with weighted particles that are placed by a Sobol sequence."""
    whole = Sample.of(values_of(problem), problem.weights)
    return from_passes(problem, log_prior_mass, effort, partial(passes_over, problem.family, whole))


def values_of(problem: Problem) -> Exact:
    exact = problem.observed.as_exact()
    assert exact is not None
    return exact


def passes_over(family: Family, sample: Sample, cubics: Cubic) -> Pass:
    size = 2 ** int(np.log2(max(_TERMS_AT_ONCE // len(sample.x), 1)))
    return jax.lax.map(partial(pass_over, family, sample), cubics, batch_size=size)


def from_passes(
    problem: Problem, log_prior_mass: Array, effort: Effort, passes: Passes
) -> Integral:
    family, dtype, count = problem.family, problem.weights.dtype, effort.particles
    uniform, deviates, log_factors = (array.astype(dtype) for array in _seeds(count))
    n, box = jnp.sum(problem.weights), problem.box.part(ONE_LAW["shapes"])
    briefly = effort.is_hasty and n >= NEARLY_NORMAL

    def given(maps: Array) -> Conditional:
        cubics = Cubic.of(*maps.T)
        return jax.vmap(partial(Conditional.of, family, n, box))(cubics, passes(cubics))

    def place(points: Array) -> tuple[Array, Array]:
        maps, log_areas = map_region.maps_at(family, points)
        return maps, log_areas + map_region.log_prior(family, problem.prior, maps)

    def integrand(points: Array) -> tuple[Array, Array]:
        maps, log_masses = place(points)
        logs, shapes = jax.vmap(lambda one: one.integral(briefly))(given(maps))
        gamma, delta = maps[:, 0], maps[:, 1]
        least = 6 * (1 - delta) * gamma * (1 - gamma)
        near_limit = (delta > 0.5) & (least < 2 * map_region.least_allowed(family))
        return logs + log_masses, jnp.column_stack([shapes, maps, near_limit])

    if family.degree == 1:
        maps = jnp.tile(np.array(IDENTITY, dtype), (count, 1))
        conditional = jax.tree.map(lambda leaf: leaf[0], given(maps[:1]))
        log_evidence, shapes = conditional.integral()
        means, error, leaning = jnp.append(shapes, maps[0]), jnp.zeros((), dtype), 0
        alpha, beta, ratios = conditional.weigh(deviates.T)
    else:
        first = map_region.first_cells(family, values_of(problem).point.logit, problem.weights)
        cells = cubature.integrate(integrand, *first, _AVERAGED, effort.tolerance, _MOST_CELLS)
        log_evidence, error = cells.log_integral - log_prior_mass, cells.error
        means, (leaning,) = jnp.split(cells.mean(), [ONE_LAW.size])
        points, log_densities = cells.scatter(uniform[:, 0], uniform[:, 1 : family.degree])
        maps, log_masses = place(points)
        alpha, beta, ratios = jax.vmap(Conditional.weigh)(given(maps), deviates)
        ratios += log_masses - log_densities

    ratios += log_factors
    particles, usable = jnp.column_stack([alpha, beta, maps]), jnp.isfinite(ratios)
    log_weights = jax.nn.log_softmax(jnp.where(usable, ratios, -np.inf))
    # Rounding blurs each term, and for tight data the curvature that the inner rule relies on.
    eps = np.finfo(dtype).eps
    smaller_shape = jnp.min(means[ONE_LAW["shapes"]])
    error += eps * (n * (2 + jnp.sqrt(smaller_shape) / 8) + smaller_shape)
    sound = (error < MOST_ERROR) & (jnp.sum(jnp.exp(2 * log_weights)) < 16 / count)
    status = jnp.where(leaning > _LEANING, int(Status.SPIKE), int(Status.CONVERGED))
    status = jnp.where(sound, status, int(Status.MAX_STEPS)).astype(np.int32)
    particles = jnp.where(usable[:, None], particles, means)
    return Integral(means, particles, log_weights, log_evidence, error, status)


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
