"""A posterior's derivatives in its data and its prior, by Fisher's identity.

Let ℓ be the log of likelihood times prior. The particles stand still, and their weights follow ℓ:

    d log evidence = E[dℓ],    d log weight = dℓ − E[dℓ],    d mean = Cov(θ, dℓ).
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from numpyro.distributions import Distribution

from jaxbeta.bayes.batch_sampling.likelihood import law_of
from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature import map_region
from jaxbeta.bayes.quadrature.integral import Integral
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import IDENTITY, Family
from jaxbeta.runtime.budget import Budget, with_budget
from jaxbeta.runtime.chunks import count_of, even_size, in_chunks, vmap_in_chunks
from jaxbeta.runtime.tracing import broadcasting

_WIDTH = 8  # numbers in flight for each unit of a problem's work, under each law
_HARMLESS = (2, 2, *IDENTITY)


def with_derivatives(integral: Integral, problems: Problem, log_prior: Partial) -> Integral:
    """The integrals of a flat batch, which were found with no derivatives, and now have them.

    ``log_prior`` takes rows (α, β, γ, δ) to their log-density, up to a factor that never changes.
    """
    particles = lax.stop_gradient(integral.particles)
    numbers = integral.log_evidence, integral.log_weights, integral.means
    numbers = _following(lax.stop_gradient(numbers), particles, problems, log_prior)
    return integral._replace(log_evidence=numbers[0], log_weights=numbers[1], means=numbers[2])


def log_prior_of(
    family: Family,
    given: Mapping[str, Distribution],
    of_shapes: ShapePrior,
    of_map: Prior | None,
    log_mass: Array,
) -> Partial:
    """The identity misses the mass that an end of a support sweeps up, so those ends get NaN."""
    for one in given.values():
        for side in ("lower_bound", "upper_bound"):
            end = jnp.asarray(getattr(one.support, side, 0), log_mass.dtype)
            log_mass += _zero_with_nan_slope(end.max())
    return Partial(partial(_log_prior, family), of_shapes, of_map, log_mass)


def _log_prior(
    family: Family, of_shapes: ShapePrior, of_map: Prior | None, log_mass: Array, laws: Array
) -> Array:
    alpha, beta = laws[:, ONE_LAW["shapes"]].T
    logs = of_shapes.log_density(
        alpha / (alpha + beta), beta / (alpha + beta), jnp.log(alpha + beta)
    )
    maps = laws[:, ONE_LAW.map].clip(np.finfo(laws.dtype).tiny, 1 - np.finfo(laws.dtype).epsneg)
    return logs + map_region.log_prior(family, of_map, maps) - log_mass


@jax.custom_jvp
def _zero_with_nan_slope(value: Array) -> Array:
    return jnp.zeros_like(value)


_zero_with_nan_slope.defjvps(lambda change, *_: change * np.nan)

_Numbers = tuple[Array, Array, Array]  # the log evidence, the log weights and the means


@jax.custom_jvp
def _following(numbers: _Numbers, particles: Array, problems: Problem, prior: Partial) -> _Numbers:
    return numbers


@partial(_following.defjvp, symbolic_zeros=True)
@broadcasting
def _fishers_identity(
    primals: tuple[_Numbers, Array, Problem, Partial],
    tangents: tuple[_Numbers, Array, Problem, Partial],
) -> tuple[_Numbers, _Numbers]:
    (_, particles, problems, prior), changes = primals, tangents[2:]
    _, log_weights, means = numbers = _following(*primals)
    # A row that has failed must put no NaN in the derivatives that it shares with others.
    is_used = (log_weights > -np.inf) & jnp.all(particles[..., ONE_LAW["shapes"]] > 0, axis=-1)
    shares = jnp.exp(jnp.where(is_used, log_weights, -np.inf))
    laws = jnp.where(is_used[..., None], particles, np.array(_HARMLESS, particles.dtype))
    log_joints = partial(_log_joints, laws, bool(_moving(changes[0].observed)))
    moves = _change_of(log_joints, (problems, prior), changes)
    on_average = jnp.sum(shares * moves, axis=-1)
    of_weights = jnp.where(is_used, moves - on_average[:, None], 0)
    centres = jnp.sum(shares[..., None] * laws, axis=1)
    offsets = laws - centres[:, None]
    of_means = jnp.sum((shares * of_weights)[..., None] * offsets, axis=1)
    if problems.is_profiled:
        changes_of_shares = _calibration(*lax.stop_gradient((shares, offsets, means - centres)))
        on_average += jnp.sum(changes_of_shares * of_weights, axis=-1)
    return numbers, (on_average, of_weights, of_means)


def _calibration(shares: Array, offsets: Array, gaps: Array) -> Array:
    """The change to the shares that would close their gaps to the integral's means of α and β.

    These are control variates. A plain beta's dℓ in x is linear in them, so its mean becomes exact.
    """
    both = jnp.concatenate([offsets, gaps[:, None]], axis=1)  # the gap goes through the same steps
    alpha, beta = jnp.moveaxis(both[..., ONE_LAW["shapes"]], -1, 0)

    def covariance(first: Array, second: Array) -> Array:
        return jnp.sum(shares * first[:, :-1] * second[:, :-1], axis=1, keepdims=True)

    beta -= alpha * covariance(alpha, beta) / covariance(alpha, alpha)
    change = sum(each[:, :-1] * each[:, -1:] / covariance(each, each) for each in (alpha, beta))
    return jnp.where(jnp.abs(change).max(axis=1, keepdims=True) < 1, shares * change, 0)


def _moving(changes: object) -> dict[int, Array]:
    """The leaves that are not known to be 0, by their places."""
    leaves = enumerate(jax.tree.leaves(changes))
    return {place: leaf for place, leaf in leaves if not isinstance(leaf, SymbolicZero)}


def _change_of(
    function: Callable[..., Array], arguments: tuple[object, ...], changes: object
) -> Array:
    """``jvp``, but that an argument that stands still needs no derivative."""
    (leaves, structure), moving = jax.tree.flatten(arguments), _moving(changes)

    def of_moving(values: dict[int, Array]) -> Array:
        return function(*jax.tree.unflatten(structure, map(values.get, range(len(leaves)), leaves)))

    return jax.jvp(of_moving, ({place: leaves[place] for place in moving},), (moving,))[1]


def _log_joints(laws: Array, data_move: bool, problems: Problem, log_prior: Partial) -> Array:
    """Reverse mode computes each chunk again, and so keeps only a number for each particle."""
    count, width = laws.shape[1], _WIDTH * problems.work

    def of_laws(problem: Problem, laws: Array) -> Array:
        observed = jax.tree.map(lambda column: column[:, None], problem.observed)
        law = law_of(problem.family, observed, laws)
        terms = observed.terms(law)[0] if data_move else observed.rough_terms(law)
        terms = jnp.where(jnp.isfinite(terms), terms, 0)
        return jnp.sum(problem.weights[:, None] * terms, axis=0) + log_prior(laws)

    def within(budget: Budget) -> Array:
        def of_row(problem: Problem, laws: Array) -> Array:
            of_chunk = jax.checkpoint(partial(of_laws, problem))
            return in_chunks(of_chunk, laws, even_size(count, budget.chunk(width)))

        return vmap_in_chunks(of_row, (problems, laws), budget.chunk(count * width))

    return with_budget(within, count_of(problems) * count * width)
