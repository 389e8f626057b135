"""The posterior of exact values, by adaptive cubature over γ and δ.

``Quadrature.integrate`` does the work, for ``of_exact_values`` and for a batch.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature import map_region
from jaxbeta.bayes.quadrature.dominant import Dominant
from jaxbeta.bayes.quadrature.map_region import Maps, Region
from jaxbeta.bayes.quadrature.nested import Nested
from jaxbeta.bayes.quadrature.shapes import NEARLY_NORMAL, Check, Conditional, Draws, Inner, Joint
from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.likelihoods.statistics import Sample, Statistics, statistics_of
from jaxbeta.fitting.padding import padded
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.law import IDENTITY, Family
from jaxbeta.numerics import cubature
from jaxbeta.runtime.arrays import Flag, Floats, Integers, xp
from jaxbeta.runtime.budget import CPU, Budget
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.loops import cond
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.special import limits

MOST_ERROR, _MOST_CELLS = 0.05, 2048
_LEANING = 0.25  # the posterior leans on C-beta's limit if this share of it is near that
_AVERAGED = ONE_LAW.size + 1  # the parameters, and whether a map is near that limit
_COLUMNS = _AVERAGED + len(Draws._fields) + len(Check._fields) + 1
# The normal rule in α and β is checked at one particle's map in so many, and kept within these.
_ONE_IN, _MOST_CORRECTION, _MOST_INNER_ERROR = 16, 0.1, 0.035
_SURPRISE = 12  # the peak's log-likelihood may always be this far above the log evidence
_MOST_LOSS = 0.1  # to the rounding of the particles, in KL divergence
_LEAST_EFFECTIVE = 1 / 16  # the effective sample size, as a share of the particles
_WIDTH = 16  # numbers in flight for each value at each map

StatisticsAtMaps: TypeAlias = Callable[[Cubic], Statistics]  # at each of many maps


class Effort(NamedTuple):
    tolerance: float  # for the cubature's own estimate of its error
    particles: int
    is_hasty: bool = False  # whether it takes the short cuts whose errors are below a batch's
    ends_in_float32: bool = False  # whether the result will be rounded to that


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

    @classmethod
    def blank(cls, batch: tuple[int, ...], particles: int, dtype: np.dtype) -> "Integral":
        shapes = (ONE_LAW.size,), (particles, ONE_LAW.size), (particles,), (), ()
        numbers = (jnp.zeros(batch + shape, dtype) for shape in shapes)
        return cls._make([*numbers, jnp.zeros(batch, np.int32)])

    def where(self, is_valid: Array) -> "Integral":
        """Of a flat batch, whose other rows get NaN and ``INVALID_DATA``."""

        def masked(leaf: Array) -> Array:
            blank = np.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else int(Status.INVALID_DATA)
            return jnp.where(is_valid.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, blank)

        return jax.tree.map(masked, self)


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


def _roundings(n: Array, shapes: Array, log_evidence: Array) -> Array:
    """A bound on the log evidence's rounding error, in units of eps. Its factors are measured.

    Tight data magnify the error in each logit by √shape, which is one over their spread. Part of
    that error is shared by all values and grows with the logit, and part averages out.
    """
    logit = jnp.log(shapes[0]) - jnp.log(shapes[1])
    of_logits = n * (1 / 8 + jnp.abs(logit) / 12) + 3 * jnp.sqrt(n)
    return 2 * n + jnp.sqrt(jnp.min(shapes)) * of_logits + jnp.abs(log_evidence) / 2


class Attempt(NamedTuple):
    integral: Integral
    needs_nesting: Array  # whether the normal approximation in α and β may have failed


class _Outer(NamedTuple):
    """The integral over the maps, and what was found at each particle."""

    log_integral: Array
    means: Array  # as ``_AVERAGED``
    error: Array
    particles: Array  # rows laid out as ``ONE_LAW``
    log_weights: Array  # as they would be if the deviates were normal
    check: Check
    losses: Array  # to the rounding of the parameters


class Quadrature(NamedTuple):
    """It has two stages: the cells over the maps, and then particles that are spread on them."""

    problem: Problem
    prior: ShapePrior
    effort: Effort
    dominant: Dominant
    statistics_at: StatisticsAtMaps  # of the values but any dominant one, if the family is cubic
    is_nested: Flag | bool  # whether α and β take the adaptive rule, and not the normal one

    @classmethod
    def of(
        cls,
        problem: Problem,
        prior: ShapePrior,
        effort: Effort,
        is_nested: Flag | bool,
        budget: Budget = CPU,
    ) -> "Quadrature":
        """On all the data."""
        values, weights = values_of(problem), problem.weights
        sample, dominant = Sample.of(values, weights), Dominant.of(values, weights)
        if problem.family.degree == 3:
            sample = dominant.others_in(sample)
        statistics_at = partial(statistics_at_maps, problem.family, budget, sample)
        return cls(problem, prior, effort, dominant, statistics_at, is_nested)

    def integrate(self, log_prior_mass: Array) -> Attempt:
        """The posterior, with weighted particles that are placed by a Sobol sequence."""
        n, count = jnp.sum(self.problem.weights), self.effort.particles
        seeds, eps = _seeds(count, n.dtype), np.finfo(n.dtype).eps
        if self.problem.family.degree == 1:
            outer, log_prior_mass = self._at_identity(seeds), jnp.zeros_like(log_prior_mass)
        else:
            outer = self._over_maps(seeds)
        means, (leaning,) = jnp.split(outer.means, [ONE_LAW.size])
        correction, *factors, inner_error, peak = map(jnp.nanmean, outer.check)
        means = means.at[ONE_LAW["shapes"]].multiply(jnp.stack(factors))
        # The correction is a mean over the checked maps, so add two of its standard errors.
        inner_error += 2 * jnp.nanstd(outer.check.corrections) / (count / _ONE_IN) ** 0.5
        log_evidence = outer.log_integral + correction - log_prior_mass

        of_s, of_z = seeds.log_factors.T
        logs = outer.log_weights + of_z + jnp.where(self.is_nested, 0, of_s)
        usable = jnp.isfinite(logs)
        log_weights = jax.nn.log_softmax(jnp.where(usable, logs, -np.inf))
        shares = jnp.exp(log_weights)
        is_even = 1 / jnp.sum(shares**2) > _LEAST_EFFECTIVE * count

        # The prior has a mass of 1, so another peak needs a likelihood that is near the evidence.
        # Where there could be one, the log-likelihood has fallen by well over n.
        is_alone = peak - log_evidence < jnp.maximum(n, _SURPRISE)
        is_close = (jnp.abs(correction) < _MOST_CORRECTION) & (inner_error < _MOST_INNER_ERROR)
        is_normal = is_alone & is_close & is_even & ~jnp.isnan(outer.error)
        # Nesting cannot help once the least rounding error, 2 eps a value, is itself too much.
        needs_nesting = ~is_normal & (2 * n * eps < MOST_ERROR)

        rounding = eps * _roundings(n, means[ONE_LAW["shapes"]], log_evidence)
        error = outer.error + inner_error + rounding + self.prior.error
        is_held = jnp.sum(jnp.where(shares > 0, shares * outer.losses, 0)) < _MOST_LOSS
        status = jnp.asarray(status_of((error < MOST_ERROR) & is_even & is_held, leaning))
        particles = jnp.where(usable[:, None], outer.particles, means)
        log_weights = jnp.where(is_held, log_weights, np.nan)
        integral = Integral(means, particles, log_weights, log_evidence, error, status)
        return Attempt(integral, needs_nesting)

    def _at_identity(self, seeds: "_Seeds") -> _Outer:
        """For the plain beta, which has only one map."""
        identity, count = jnp.array([IDENTITY], seeds.deviates.dtype), self.effort.particles
        maps = Maps(identity, Cubic.of(*identity.T), jnp.zeros_like(identity[:, 0]))
        joint = self._joint(maps, self.statistics_at(maps.cubics))
        (log_integral,), shapes, draws, check = self._inner(joint, seeds, True)
        particles = jnp.column_stack([draws.alpha, draws.beta, jnp.tile(identity, (count, 1))])
        means, error = jnp.pad(jnp.append(shapes, identity), (0, 1)), jnp.zeros_like(log_integral)
        losses = self._losses(maps, joint, draws)
        return _Outer(log_integral, means, error, particles, draws.ratios, check, losses)

    def _over_maps(self, seeds: "_Seeds") -> _Outer:
        family, weights = self.problem.family, self.problem.weights
        region = Region.of(family, values_of(self.problem).point.logit, weights, self.dominant)
        task = cubature.Task(_COLUMNS, _AVERAGED, 2, self.effort.tolerance, _MOST_CELLS)
        integrand, uniform = partial(self._integrand, region, seeds), seeds.maps[:, : family.degree]
        first = region.first_cells()
        cells, sample = cubature.integrate(integrand, task, first, uniform, len(uniform))
        alpha, beta, ratios, *check, losses = sample.columns[:, _AVERAGED:].T
        particles = jnp.column_stack([alpha, beta, sample.columns[:, ONE_LAW.map]])
        of_cells, log_weights = (cells.log_integral, cells.mean(), cells.error), sample.log_weights
        return _Outer(*of_cells, particles, log_weights + ratios, Check(*check), losses)

    def _integrand(
        self, region: Region, seeds: "_Seeds", points: Array, rows: Array, is_sample: Array
    ) -> tuple[Array, Array]:
        family, prior, maps = self.problem.family, self.problem.prior, region.maps_at(points)
        data = self.statistics_at(maps.cubics)
        if family.degree == 3:
            add = jax.vmap(partial(self.dominant.added_to, family))
            with_all = lambda: add(data, maps.cubics, region.gaps_at(points))  # noqa: E731
            data = cond(self.dominant.exists, with_all, lambda: data)
        joint = self._joint(maps, data)
        inner = self._inner(joint, jax.tree.map(lambda leaf: leaf[rows], seeds), is_sample)
        losses = cond(
            is_sample, partial(self._losses, maps, joint, inner.draws), lambda: inner.logs
        )
        # A γ that has rounded to 1 is still inside, where a prior that ends at 0 has some mass.
        inside = jnp.minimum(maps.values, 1 - np.finfo(points.dtype).epsneg)
        log_masses = maps.log_areas + map_region.log_prior(family, prior, inside)
        # A map that is so near an edge as to underflow has no mass.
        has_mass = jnp.isfinite(log_masses + joint.mean_log_slope + joint.log_means.offsets.sum(0))
        averaged = *inner.means, maps.values, map_region.is_near_limit(family, maps.values)
        columns = jnp.column_stack([*averaged, *inner.draws, *inner.check, losses])
        return jnp.where(has_mass, inner.logs + log_masses, -np.inf), columns

    def _joint(self, maps: Maps, data: Statistics) -> Joint:
        at_map = partial(Joint.of, self.problem.family, jnp.sum(self.problem.weights))
        return jax.vmap(at_map, out_axes=-1)(maps.cubics, data)

    def _inner(self, joint: Joint, seeds: "_Seeds", is_sample: Array | bool) -> Inner:
        """At each map. Only a sample has draws, which the maps share evenly, and a check."""
        count, prior, box = len(joint.n), self.prior, self.problem.box.part(ONE_LAW["shapes"])

        def nested() -> Inner:
            uniform, deviates = seeds.along_s.reshape(count, -1, 2), seeds.deviates[:, 1]

            def at_map(joint: Joint, uniform: Array, deviates: Array) -> Inner:
                return Nested(prior, joint).integrate(uniform, deviates, is_sample * len(uniform))

            inner = jax.vmap(at_map, (-1, 0, 0), -1)(joint, uniform, deviates.reshape(count, -1))
            return inner._replace(draws=jax.tree.map(jnp.ravel, inner.draws))

        def normal() -> Inner:
            given = jax.vmap(partial(Conditional.of, prior, box), -1, -1)(joint)
            briefly = self.effort.is_hasty and jnp.sum(self.problem.weights) >= NEARLY_NORMAL
            logs, means = given.integral(prior, briefly)

            def sampled() -> tuple[Draws, Check]:
                alpha, beta, ratios = given.weigh(prior, seeds.deviates.T)
                # The first few maps of a round are spread evenly, and stand for all.
                few = max(count // _ONE_IN, 1)
                at_few, *found = jax.tree.map(lambda a: a[..., :few], (given, logs, means))
                check = at_few.check(prior, *found)
                tiled = (jnp.tile(values, count // few) for values in check)
                return Draws(alpha, beta, ratios - logs), Check(*tiled)

            idle = (
                Draws(*[jnp.zeros_like(seeds.deviates[:, 0])] * 3),
                Check(*[logs] * len(Check._fields)),
            )
            return Inner(logs, means, *cond(is_sample, sampled, lambda: idle))

        return cond(self.is_nested, nested, normal)

    def _losses(self, maps: Maps, joint: Joint, draws: Draws) -> Array:
        """Roughly, the KL divergence of each particle's law from that of its rounded γ and δ.

        It is 1 for shapes so near the type's limit that there may be mass beyond it.
        """
        alpha, beta, _ = draws
        narrowest = np.dtype(np.float32 if self.effort.ends_in_float32 else alpha.dtype)
        losses = (~limits.DENSITIES.hold((20 * (alpha + beta)).astype(narrowest))).astype(
            alpha.dtype
        )
        if self.problem.family.degree == 1:
            return losses
        origin, kind = joint.log_means.origin, np.finfo(narrowest)
        rounded = jax.lax.reduce_precision(maps.values, kind.nexp, kind.nmant)
        moved, _ = Cubic.of(*rounded.T).pull(maps.cubics.push(origin))
        variance = (1 + 1 / alpha) / alpha + (1 + 1 / beta) / beta  # of the logit
        return losses + jnp.minimum((moved.logit - origin.logit) ** 2 / (2 * variance), 1)


@host_scope()
def of_exact_values(problem: Problem, prior: ShapePrior) -> Integral:
    """For one data set, from Python: in float64, and with NumPy arrays out."""
    problem = padded(problem, _SHORTEST)
    attempt = _compiled(False, problem, prior)
    if attempt.needs_nesting:
        attempt = _compiled(True, problem, prior)
    return jax.device_get(attempt.integral)


@jit_with_static(0)
def _compiled(is_nested: bool, problem: Problem, prior: ShapePrior) -> Attempt:
    effort = _FOR_SHORT if problem.work <= _LONGEST_SHORT else _FOR_LONG
    mass = map_region.log_prior_mass(problem.family, problem.prior, problem.weights.dtype)
    return Quadrature.of(problem, prior, effort, is_nested).integrate(mass)


class _Seeds(NamedTuple):
    """A row for each particle."""

    maps: Array  # three uniforms
    deviates: Array  # for s and z. They are Student's, since the posterior's tails may be long
    log_factors: Array  # the log of a normal's density over that of each deviate
    along_s: Array  # two uniforms, for the nested rule to use in place of the first deviate


def _seeds(count: int, dtype: np.dtype) -> _Seeds:
    from scipy import stats  # slow to import

    points = stats.qmc.Sobol(6, seed=0).random(count)
    deviates = stats.t.ppf(points[:, :2], 5)
    log_factors = stats.norm.logpdf(deviates) - stats.t.logpdf(deviates, 5)
    arrays = points[:, 2:5], deviates, log_factors, points[:, [0, 5]]
    return _Seeds(*(jnp.asarray(array, dtype) for array in arrays))
