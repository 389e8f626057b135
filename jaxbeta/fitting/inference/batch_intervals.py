"""The default intervals of a batch of fits, where its rows are, and their derivatives."""

import math
from collections.abc import Collection, Mapping
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.distributions.predictive import Mixture
from jaxbeta.fitting.batches import for_each_result
from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.inference.exact_profiles import PLACES, Region, region
from jaxbeta.fitting.inference.profiles import (
    FAINT,
    free_shapes,
    is_profiled_at,
    residual_reference,
)
from jaxbeta.fitting.inputs.observations import MASSES
from jaxbeta.fitting.kept import Kept
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.spikes import SOFT
from jaxbeta.fitting.solve import FEWEST_TERMS, WIDTH, seconds_to_estimate
from jaxbeta.law import IDENTITY, PARAMETERS
from jaxbeta.runtime.arrays import Flags, Floats, Integers, inverse
from jaxbeta.runtime.budget import Budget, budget_of, with_budget
from jaxbeta.runtime.chunks import even_size, in_chunks
from jaxbeta.runtime.devices import Job
from jaxbeta.runtime.queue import WorkQueue
from jaxbeta.runtime.tracing import broadcasting
from jaxbeta.runtime.trees import common_float, flattened, select, unflattened

_RECIPROCALS = np.linspace(0, 1, 1025)  # of the degrees of freedom, at which the drop is tabulated
_FITS_A_ROW = 8  # that take as long as its intervals
_MOST_ROUNDING = 0.02  # in a log-likelihood, for a profile to be trusted


def profile_intervals(
    kept: Kept,
    params: Mapping[str, Floats | float],
    n: Floats | float,
    status: Integers | int,
    fixed: Collection[str],
    level: float,
    otherwise: Mapping[str, tuple[Floats | float, Floats | float]],
) -> dict[str, tuple[Floats, Floats]]:
    """For a problem that ``has_walks``.

    ``otherwise`` serves a row that has no profile, or loses it in rounding.
    """
    problem, shapes = kept.problem.for_batch(), free_shapes(fixed)
    rows = kept, dict(params), n, is_profiled_at(status), dict(otherwise)
    seconds = _FITS_A_ROW * seconds_to_estimate(problem.family, problem.work)
    shared = shapes, _drops(shapes, level), (1 - level) / 2
    job = Job(_of_rows, (), shared, seconds, "Profiling")
    ends = for_each_result(job, rows, np.shape(status))
    return {name: ends[name] for name in params}


def has_walks(problem: Problem) -> bool:
    """Whether its intervals can be traced. A cubic of inexact values needs whole searches."""
    return problem.is_profiled or problem.family.degree == 1


@lru_cache
def _drops(shapes: int, level: float) -> np.ndarray:
    """JAX has no quantiles of Student's t."""
    sizes = [math.inf, *(shapes + 1 / _RECIPROCALS[1:])]
    return np.array([residual_reference(n, shapes).drop(level) for n in sizes])


def _of_rows(
    platform: str | None,
    shared: tuple[Array, Array, Array],
    kept: Kept,
    params: dict[str, Array],
    with_masses: Array,
    is_usable: Array,
    otherwise: dict[str, tuple[Floats, Floats]],
) -> dict[str, tuple[Floats, Floats]]:
    (shapes, table, tail), batch, dtype = shared, is_usable.shape, common_float(params)
    problems = kept.widened() if dtype == np.float64 else kept.problem
    problems = jax.tree.map(lambda leaf: leaf.astype(dtype), problems.for_batch())
    of_masses = {
        name: select(is_usable, _mid_p(params[name], with_masses, tail), otherwise[name])
        for name in MASSES
        if name in params
    }
    is_given = problems.has_users_prior
    problems = sharing_code(problems).replace(prior=problems.prior if is_given else None)
    columns = [params.get(name, 0 * params["alpha"]) for name in PARAMETERS]  # the box has the rest
    estimates = jnp.stack(columns, axis=-1).astype(dtype)
    problems, estimates, is_usable = flattened((problems, estimates, is_usable), batch)

    n, least = problems.weights.sum(axis=-1), estimates[:, ONE_LAW["shapes"]].min(axis=-1)
    if problems.observed.has_noise:  # their terms lose no more digits as the shapes outgrow them
        least = jnp.minimum(least, problems.observed.trials().max(axis=-1))
    is_usable &= np.finfo(dtype).eps * (n * jnp.sqrt(1 + least) + least) < _MOST_ROUNDING
    reciprocal = 1 / jnp.maximum(n - shapes.astype(dtype), 1)
    drops = jnp.interp(reciprocal, _RECIPROCALS.astype(dtype), table.astype(dtype))
    estimates = problems.box.clip(jnp.where(is_usable[:, None], estimates, 0.5))
    regions = _regions(platform, problems, estimates, jnp.where(is_usable, drops, np.nan))
    ends = unflattened(jax.vmap(Region.intervals)(regions, problems.box, estimates), batch)
    exists = ~jnp.isnan(ends[..., 0, 0])
    return of_masses | {
        name: select(exists, (ends[..., place, 0], ends[..., place, 1]), otherwise[name])
        for place, name in enumerate(PARAMETERS)
        if name in params
    }


def _mid_p(share: Array, n: Array, tail: Array) -> tuple[Floats, Floats]:
    """``profiles.mid_p``: quantiles of an even mixture of two betas, for a share below 1."""
    is_seen, tail = share > 0, tail.astype(share.dtype)
    count, rest = jnp.where(is_seen, n * share, 1), jnp.where(is_seen, n * (1 - share), 1)
    pair = [jnp.broadcast_arrays(count + i, rest + 1 - i, *IDENTITY) for i in (0, 1)]
    members = jnp.stack([jnp.stack(member, -1) for member in pair], -2).astype(share.dtype)
    mixture = Mixture(
        "beta", members, jnp.full_like(members[..., 0], -np.log(2)), validate_args=False
    )
    low, high = mixture.icdf(jnp.stack([tail + 0 * count, 1 - tail + 0 * count]))
    high = jnp.where(is_seen, high, -jnp.expm1(jnp.log(2 * tail) / n))
    return jnp.minimum(low, share), jnp.maximum(high, share)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _regions(platform: str | None, problems: Problem, estimates: Array, drops: Array) -> Region:
    """``region`` for each data set, in bounded memory."""
    if problems.family.degree > 1:
        problems = jax.vmap(Problem.condensed)(problems)
    count, width = len(drops), WIDTH * max(problems.work, FEWEST_TERMS)

    def within(budget: Budget) -> Region:
        runner, size = WorkQueue(budget, width), even_size(count, budget.chunk(width))
        return in_chunks(lambda rows: region(*rows, runner), (problems, estimates, drops), size)

    return with_budget(within, count * width, budget_of(platform))


@_regions.defjvp
@broadcasting
def _regions_jvp(
    platform: str | None,
    primals: tuple[Problem, Array, Array],
    tangents: tuple[Problem, Array, Array],
) -> tuple[Region, Region]:
    regions = _regions(platform, *primals)
    moves = jax.vmap(_moves)(primals, tangents, regions)
    still = np.zeros(regions.is_open.shape, jax.dtypes.float0)
    return regions, Region(moves, still, *map(jnp.zeros_like, regions[2:]))


def _moves(
    primals: tuple[Problem, Array, Array], tangents: tuple[Problem, Array, Array], found: Region
) -> Array:
    """An end moves so as to stay on the threshold. The other parameters are at their best there,
    so that their own moves add nothing (the envelope theorem), and are left out."""
    (problem, estimate, _), (change, own_move, more_drop) = primals, tangents
    box, reference = problem.box, found.reference
    imposed, is_free = jnp.where(box.fixed, change.box.lower, 0), box.is_inside(reference)

    def height(at: Floats, problem: Problem) -> Floats:
        return problem.log_likelihood_and_objective(at, SOFT)[1]

    def score(at: Array, problem: Problem) -> Array:
        return jnp.where(is_free, jax.grad(height)(at, problem.replace(prior=FAINT)), 0)

    # The reference is the estimate, or else the faint prior's mode, at which the score stays 0.
    is_own = (reference == estimate).all()
    mode = jnp.where(is_own & ~is_free & ~box.fixed, 0.5, reference)
    hessian = jax.jacfwd(score)(mode, problem)
    hessian = jnp.where(is_free[:, None] & is_free & ~is_own, hessian, np.eye(len(mode)))
    _, pull = jax.jvp(score, (mode, problem), (imposed, change))
    move = jnp.where(is_own, own_move, imposed - jnp.sum(inverse(hessian) * pull, axis=1))
    rise = jax.jvp(height, (reference, problem), (move, change))[1] - more_drop

    def of_end(at: Floats, place: Integers, is_open: Flags) -> Array:
        at = jnp.where(is_open, reference, at)
        slope = jax.grad(height)(at, problem)[place]
        _, gain = jax.jvp(height, (at, problem), (imposed, change))
        is_held = np.arange(len(at)) == place
        return is_held * (rise - gain) * jnp.where(is_open | (slope == 0), 0, 1 / slope)

    return jax.vmap(of_end)(found.ends, PLACES, found.is_open)
