"""The intervals of ``profiles.py`` for exact values, and for a plain beta of any observations.

A grid of maps shows roughly where the likelihood is above the threshold. From its outermost map in
each direction, a *walk* holds one parameter further and further out, and climbs in the others.
It is traceable, or runs in NumPy on NumPy arrays.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.binomial_limit import limiting_concentration
from jaxbeta.fitting.eager import climbed
from jaxbeta.fitting.inference.profiles import FAINT
from jaxbeta.fitting.likelihoods.normaliser import normaliser_derivatives
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.profiled import Profile, ProfiledLikelihood
from jaxbeta.fitting.likelihoods.statistics import Sample, statistics_of
from jaxbeta.fitting.search import grid
from jaxbeta.fitting.search.climb import CLIMBING, Climb, Climber, Task, goes_on
from jaxbeta.fitting.search.expansion import Packed
from jaxbeta.fitting.search.layout import Box
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.fitting.search.plans import Plan, Role, Stage
from jaxbeta.fitting.search.protocol import Detail, Likelihood
from jaxbeta.fitting.search.spikes import SOFT
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Flag, Flags, Floats, Integer, Integers, on_host, xp
from jaxbeta.runtime.fusion import steady_sum
from jaxbeta.runtime.loops import fori_loop
from jaxbeta.runtime.queue import Runner
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import select
from jaxbeta.special.limits import INTEGRALS

# The ends, in order: the low and the high one of each parameter.
PLACES, _SIDES = np.arange(ONE_LAW.size, dtype=np.int32).repeat(2), np.tile([-1, 1], ONE_LAW.size)
_HELD = PLACES[:, None] == np.arange(ONE_LAW.size)
_IS_SHAPE = ONE_LAW.mask("shapes")
_LATTICE = np.stack(
    np.meshgrid(np.sin(np.linspace(0, np.pi / 2, 13)) ** 2, np.linspace(0.01, 0.99, 15)), axis=-1
).reshape(-1, 2)
_GRID_ERROR = 0.02  # in γ and δ; of maps as near as this to the outermost, the likeliest is taken
_LARGEST_FACTOR = 1e5  # by which a walk lets a shape grow
_PLAN = Plan(Role.POLISH, max_steps=25, tolerance=1e-8)
_MOST_TRIALS, _CLOSE_ENOUGH = 24, 1e-6  # the second is in the log-likelihood


class Region(NamedTuple):
    """The parameters of one data set that pass."""

    ends: Floats  # for each end, all the parameters there
    is_open: Flags  # which ends are at the limit of their range
    reference: Floats  # the parameters from whose height the drop is measured
    threshold: Floats  # not finite if there are no intervals

    def intervals(self, box: Box, estimate: Floats) -> Floats:
        """A row (low, high) for each parameter."""
        limits = xp.stack([xp.where(_IS_SHAPE, 0, box.lower), box.upper], axis=-1)
        ends = xp.where(self.is_open.reshape(-1, 2), limits, self.ends[_HELD].reshape(-1, 2))
        # At δ = 0 or 1 every γ gives the same map.
        is_pinched = (ends[ONE_LAW.delta, 0] == 0) | (ends[ONE_LAW.delta, 1] == 1)
        ends = xp.where((is_pinched & ONE_LAW.mask("gamma"))[:, None], limits, ends)
        is_beyond = (ends - estimate[:, None]) * _SIDES.reshape(-1, 2) > 0
        ends = xp.where(is_beyond & ~box.fixed[:, None], ends, estimate[:, None])
        return xp.where(xp.isfinite(self.threshold), ends, np.nan)


class _Screened(NamedTuple):
    """For each map of the grid. The first is the estimate's."""

    heights: Floats
    parameters: Floats
    errors: Floats  # standard errors, given the map
    largest: Floats  # if a shape can grow to this, it has no upper end


class _Levels(NamedTuple):
    top: Floats  # the greatest height known
    threshold: Floats

    def margin(self, height: Floats) -> Floats:
        """In the root of the fall from the top, which is nearly linear in the parameter."""
        return xp.sqrt(self.top - self.threshold) - xp.sqrt(xp.clip(self.top - height, 0, 1e4))


class _Walk(NamedTuple):
    """A safeguarded secant method, in distances: γ, δ or a shape's log, times the side."""

    held: Flags  # a mask of the parameters; with none, the walk is just one climb
    side: Floats
    limit: Floats
    inner: Floats  # the furthest distance that has passed
    outer: Floats  # the nearest that has failed
    trial: Floats
    previous: Floats  # the last trial, and its margin
    stride: Floats
    trials: Integers
    parameters: Floats  # the likelihood's own, at the inner distance
    climber: Climber


def region(problem: Problem, estimate: Floats, drop: Floats, runner: Runner) -> Region:
    """For one data set, or each of a ``runner``'s. A drop of NaN passes a data set over."""
    is_given = problem.has_users_prior
    smooths = problem.family.degree > 1 and not is_given
    plain = problem if is_given else problem.replace(prior=None)
    likelihood, screened, first = runner.each(_begin, plain, estimate, drop)

    # The climb to the faint prior's mode and the walks share one loop, so as to compile once.
    def run(turn: Integer, known: Region) -> Region:
        to_mode = turn == 0
        own = runner.each(partial(_faint_if, to_mode), likelihood) if smooths else likelihood
        levels = _Levels(screened.heights.max(axis=-1), known.threshold)
        walks = runner.each(partial(_set_out, to_mode), own, screened, levels)
        walks = runner.repeat(_goes_on, _step, (own, levels), walks)
        return runner.each(partial(_record, to_mode), own, walks, drop, known)

    return fori_loop(0 if smooths else 1, 2, run, first)


def _begin(
    problem: Problem, estimate: Floats, drop: Floats
) -> tuple[Likelihood, _Screened, Region]:
    begin = _on_grid if problem.is_profiled else _at_estimate
    likelihood, screened = begin(problem, estimate)
    ends, threshold = xp.tile(estimate, (len(PLACES), 1)), screened.heights[0] - drop
    return likelihood, screened, Region(ends, ends[:, 0] < 0, estimate, threshold)


def _at_estimate(problem: Problem, estimate: Floats) -> tuple[Likelihood, _Screened]:
    """A plain beta has one map. Its shapes may go further than in a search: to the limit."""
    box, concentration = problem.box, estimate[ONE_LAW["shapes"]].sum()
    most = limiting_concentration(problem).astype(estimate.dtype)
    most = xp.minimum(most, getattr(INTEGRALS, estimate.dtype.name)[1] / 4)
    upper = xp.where(xp.isinf(box.upper), 2 * xp.maximum(most, concentration), box.upper)
    likelihood = problem.replace(box=Box(box.lower, upper)).likelihood()
    height = likelihood.value(likelihood.internal(estimate), SOFT, Detail.EXACT)
    largest = estimate * xp.clip(most / concentration, 1, _LARGEST_FACTOR)
    return likelihood, _Screened(height[None], estimate[None], 0 * estimate[None], largest)


def _on_grid(problem: Problem, estimate: Floats) -> tuple[Likelihood, _Screened]:
    likelihood, maps = problem.likelihood(), estimate[None, ONE_LAW.map]
    assert isinstance(likelihood, ProfiledLikelihood)
    if problem.family.degree > 1:
        off_edges = xp.clip(maps, 0.01, 0.99)  # where the faint prior allows a start
        laid_out = grid.maps_for(problem.family, likelihood.bin_means())
        maps = xp.concatenate([maps, off_edges, laid_out, _LATTICE.astype(maps.dtype)])
        maps = problem.map_box.clip(maps)
    found = _at_maps(problem.family, likelihood.whole, likelihood.shapes_box, maps)
    heights, shapes, errors = jax.device_get(found) if on_host([maps]) else found
    heights = likelihood.total * heights + likelihood.log_prior(maps)
    errors = errors / xp.sqrt(likelihood.total)
    parameters = ONE_LAW.with_map(shapes, maps)
    return likelihood, _Screened(
        xp.where(xp.isfinite(heights), heights, -np.inf),
        parameters,
        ONE_LAW.with_map(errors, xp.full_like(maps, _GRID_ERROR)),
        _LARGEST_FACTOR * xp.maximum(parameters[0], 1),
    )


@jit_with_static(0)
def _at_maps(family: Family, sample: Sample, box: Box, maps: Floats) -> tuple[Floats, Array, Array]:
    """For a unit of weight: the height, the best α and β, and their standard errors."""

    def at(map_: Array) -> tuple[Floats, Array, Array]:
        cubic = Cubic.of(*map_)
        data = statistics_of(family, sample, cubic)
        shapes, height = Profile.of(family, data, cubic, box, np.finfo(map_.dtype).eps ** 0.4)
        tilt = None if family.jacobian else cubic
        _, second = normaliser_derivatives(shapes[0], shapes[1], tilt, data.log_means.origin)
        own = jnp.stack([second[0][0], second[1][1]])
        information = own - (~box.fixed * second[0][1] ** 2 / own)[::-1]
        errors = jnp.where(information > 0, lax.rsqrt(information), 0)
        return height - SOFT * data.barrier, jnp.asarray(shapes), errors

    return lax.map(at, maps)


def _faint_if(condition: Flag, likelihood: Likelihood) -> Likelihood:
    """With the faint prior, or else a flat one."""
    assert isinstance(likelihood, ProfiledLikelihood)
    one = xp.ones_like(likelihood.total)
    gamma, delta = jax.tree.map(lambda power: one * condition * power, FAINT[:2])
    return dataclasses.replace(likelihood, prior=Prior(gamma, delta, one))


def _set_out(to_mode: Flag, likelihood: Likelihood, screened: _Screened, levels: _Levels) -> _Walk:
    """A walk for each end; or ``to_mode``, only one, which holds nothing."""
    heights, parameters, errors, largest = screened
    box = Box(*(likelihood.natural(side)[0] for side in likelihood.box))
    dtype, is_shape, total = heights.dtype, _IS_SHAPE[PLACES], steady_sum(likelihood.weights)
    sides, slack = _SIDES.astype(dtype), heights[:, None] - levels.threshold

    def distances(values: Floats) -> Floats:
        return sides * xp.where(is_shape, xp.log(values), values)

    values, reaches = parameters[:, PLACES], errors[:, PLACES] * xp.sqrt(2 * slack)
    promise = distances(values) + xp.where(is_shape, xp.log1p(reaches / values), reaches)
    objectives = heights + likelihood.log_prior(parameters[:, ONE_LAW.map])
    ranks = xp.where(to_mode, objectives[:, None], xp.where(slack >= 0, promise, -np.inf))
    starts = parameters[xp.argmax(ranks, axis=0)]
    start, starts = distances(starts[_HELD]), likelihood.internal(starts)

    upper = xp.where(_IS_SHAPE, largest, box.upper)
    limits = distances(xp.where(sides > 0, upper[PLACES], box.lower[PLACES]))
    is_wanted = xp.where(to_mode, np.arange(len(PLACES)) == 0, ~box.fixed[PLACES])
    blank = Packed.blank(likelihood.layout, starts[0])
    climbers = _climb(dtype).waiting_at(starts[:, likelihood.layout.position], blank)
    phases = xp.where(is_wanted & xp.isfinite(levels.threshold), CLIMBING, climbers.phase)
    return _Walk(
        held=_HELD & ~to_mode,
        side=sides,
        limit=xp.where(to_mode, -np.inf, limits),
        inner=start,
        outer=xp.full_like(start, np.inf),
        trial=start,
        previous=np.full((len(PLACES), 2), np.nan, dtype),
        stride=xp.minimum(total**-0.5, 0.06) * (1 + 2 * is_shape).astype(dtype),
        trials=np.zeros(len(PLACES), np.int32),
        parameters=starts,
        climber=climbers._replace(phase=phases),
    )


def _record(
    to_mode: Flag, likelihood: Likelihood, walks: _Walk, drop: Floats, known: Region
) -> Region:
    """The mode becomes the reference if it is below the estimate, which then passes too."""
    best = walks.climber.best[0].unpacked()
    threshold = best.log_likelihood - drop
    is_lower = to_mode & (threshold < known.threshold) & xp.isfinite(best.value)
    reference = select(is_lower, (best.parameters, threshold), (known.reference, known.threshold))
    ends = xp.stack([likelihood.natural(each)[0] for each in walks.parameters])
    return Region(ends, walks.inner >= walks.limit, *reference)


def _climb(dtype: np.dtype) -> Climb:
    return Climb(NEWTON, Stage.of([_PLAN], np.zeros((), np.int32), dtype))


def _goes_on(walk: _Walk) -> Flag:
    return goes_on(walk.climber)


def _step(given: tuple[Likelihood, _Levels], walk: _Walk) -> _Walk:
    """Some of the climb at the trial distance. If that ends it, the next trial begins."""
    (likelihood, levels), climber = given, walk.climber
    value, far = walk.side * walk.trial, xp.full_like(walk.trial, np.inf)
    climbed_part = likelihood.layout.position
    box = likelihood.box.holding(walk.held, value).part(climbed_part)
    alone = Task(box, xp.tile(-far, 3), climber.position, far, far, far)
    climb, climber = _climb(far.dtype), climber._replace(position=box.clip(climber.position))
    if isinstance(likelihood, ProfiledLikelihood):
        # γ and δ are held by the climb alone, since a likelihood drops the prior of one it holds.
        with_shape = likelihood.box.holding(walk.held & _IS_SHAPE, xp.exp(value))
        task = dataclasses.replace(likelihood, box=with_shape), alone
        climber = climbed(climb, *task, climber) if on_host([far]) else climb(task, climber)
    else:
        climber = climb((likelihood, alone), climber)

    onward, has_ended = _after_trial(walk, climber.best, levels)
    # Shapes that are climbed move together, which keeps the mean.
    moved = onward.parameters + _IS_SHAPE * walk.side * (onward.trial - onward.inner)
    position, none = moved[climbed_part], 0 * climber.steps
    fresh = Climber(CLIMBING, none, none, position, climber.best, NEWTON.init(position))
    onward = onward._replace(climber=select(has_ended, climber, fresh))
    return select(goes_on(climber), walk._replace(climber=climber), onward)


def _after_trial(walk: _Walk, best: Packed, levels: _Levels) -> tuple[_Walk, Flag]:
    """The walk with its next trial, and whether it needs none."""
    height, trial, (last, last_margin) = best.value, walk.trial, walk.previous
    is_there = xp.abs(height - levels.threshold) < _CLOSE_ENOUGH + best.noise / 16
    is_there &= walk.trials > 0
    passes = (height >= levels.threshold) | is_there | (walk.trials == 0)
    inner, outer = xp.where(passes, trial, walk.inner), xp.where(passes, walk.outer, trial)

    margin = levels.margin(height)
    secant = trial - margin * (trial - last) / (margin - last_margin)
    is_bracketed = (secant > inner) & (secant < outer)
    # A trial may have failed only because its climb began too far off. So the walk tries again.
    retries = passes & ~is_bracketed & (outer - inner < walk.stride / 32)
    stride = xp.where(retries, walk.stride / 16, walk.stride)
    outer = xp.where(retries, np.inf, outer)
    between = xp.where(is_bracketed, secant, (inner + outer) / 2)
    onward = walk._replace(
        inner=inner,
        outer=outer,
        trial=xp.minimum(xp.minimum(between, inner + stride), walk.limit),
        previous=xp.stack([trial, margin]),
        stride=xp.where(xp.isinf(outer), 2 * stride, stride),
        trials=walk.trials + 1,
        parameters=xp.where(passes & xp.isfinite(height), best.parameters, walk.parameters),
    )
    return onward, is_there | (inner >= walk.limit) | (onward.trials >= _MOST_TRIALS)
