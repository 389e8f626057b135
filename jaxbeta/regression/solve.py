"""Fitting a regression. With groups, that adds their boundaries and a check of their integral."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxbeta.fitting import eager
from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.estimate import Estimate, Status, conclude, is_converged
from jaxbeta.fitting.search.layout import Box
from jaxbeta.fitting.search.newton import NEWTON
from jaxbeta.fitting.search.stages import search
from jaxbeta.regression.groups.integral import MOST_ERROR, Accuracy, Integrals, integrate
from jaxbeta.regression.groups.likelihood import GroupedLikelihood
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.queue import Serial

_TIED, _CLEARLY, _FAR = 1e-5, 1e-3, 1.0  # differences in the objective
_NEAR, _PLAIN = 1.0, 5.0  # distances from a boundary, in standard errors


@host_scope()
def solve(
    problem: RegressionProblem, optimizer: Optimizer = NEWTON, start: Floats | None = None
) -> Estimate:
    """By the whole search, or by one climb from ``start``."""
    quick, box = problem.quickest(), problem.box
    if problem.grouping is None:
        found = eager.solve(quick, optimizer, start)
    else:
        found = _with_groups(jax.device_get(sharing_code(quick)), start)
    if quick is problem:
        return found
    return found._replace(parameters=np.where(box.fixed, box.lower, found.parameters))  # its map


def _with_groups(problem: RegressionProblem, start: Floats | None) -> Estimate:
    estimate = _climbed_to_boundary(problem, start)
    if start is None and _may_lack_groups(problem, estimate):
        estimate = _or_without_groups(problem, estimate)
    groups_vary = estimate.parameters[problem.layout["sd"]].any()
    if not (groups_vary and np.isfinite(estimate.log_likelihood)):
        return estimate
    # The climbs looked only near each group's peak.
    scanned = _integrals(problem, estimate.parameters, scans=True)
    if abs(scanned.logs.sum() - estimate.log_likelihood) > _CLEARLY:
        estimate = _climbed_to_boundary(problem, estimate.parameters, scans=True)
        scanned = _integrals(problem, estimate.parameters, scans=True)
    is_exact = scanned.errors.sum() <= MOST_ERROR
    return estimate if is_exact else _no_better_than(Status.MAX_STEPS, estimate)


def _integrals(problem: RegressionProblem, parameters: Floats, scans: bool) -> Integrals:
    groups = problem.groups(parameters)
    return integrate(groups, Accuracy.exact(len(groups), scans), lambda _: None)[0]


def _no_better_than(status: Status, estimate: Estimate) -> Estimate:
    return estimate._replace(status=np.maximum(estimate.status, np.int32(status)))


def _climbed(problem: RegressionProblem, start: Floats | None, scans: bool) -> Estimate:
    """Unlike ``eager.solve`` it never scales the weights, which would change the model."""
    if not problem.box.upper[problem.layout["sd"]].any():
        return _without_groups(problem, start)
    likelihood = problem.likelihood()
    assert isinstance(likelihood, GroupedLikelihood)
    likelihood = dataclasses.replace(likelihood, scans=scans)
    first = likelihood.box.clip(likelihood.start() if start is None else likelihood.internal(start))
    return conclude(
        likelihood, search(likelihood, NEWTON, first, np.bool_(start is None), Serial())
    )


def _without_groups(problem: RegressionProblem, start: Floats | None) -> Estimate:
    """The estimate of the plain regression, in this problem's layout."""
    plain, layout = problem.without_groups(), problem.layout
    found = eager.solve(plain, start=None if start is None else start[: plain.layout.size])
    parameters = layout.embedded(plain.layout, found.parameters)
    return found._replace(
        parameters=np.where(problem.box.fixed, problem.box.lower, parameters),
        covariance=layout.embedded(plain.layout, found.covariance, axes=2),
        interior=layout.embedded(plain.layout, found.interior),
        trusted=layout.embedded(plain.layout, found.trusted),
    )


def _climbed_to_boundary(
    problem: RegressionProblem, start: Floats | None, scans: bool = False
) -> Estimate:
    """A climb only nears a variance of 0 or a correlation of ±1. Here it is held there."""
    estimate = _climbed(problem, start, scans)
    if not np.isfinite(estimate.log_likelihood):
        return estimate
    for box in _boundaries(problem, estimate):
        there = box.clip(estimate.parameters)
        if _integrals(problem, there, scans).logs.sum() > estimate.log_likelihood - _CLEARLY:
            held = _climbed_to_boundary(problem.replace(box=box), there, scans)
            if held.objective > estimate.objective - _TIED:
                return _no_better_than(Status.BOUNDARY, held)
    return estimate


def _boundaries(problem: RegressionProblem, estimate: Estimate) -> Iterator[Box]:
    """Boxes that hold sd or cor on a boundary that the estimate is near, the simplest first."""
    layout, box, values = problem.layout, problem.box, estimate.parameters
    is_near = ~box.fixed & ~(_distances(problem, estimate) > _NEAR)
    small = is_near & layout.mask("sd")
    if small.sum() > 1:
        yield box.holding(small, 0.0)
    for place in np.flatnonzero(small):
        yield box.holding(np.arange(layout.size) == place, 0.0)
    if np.any(is_near & layout.mask("cor")) and values[layout["sd"]].all():
        yield box.holding(layout.mask("cor"), np.copysign(1, values))


def _distances(problem: RegressionProblem, estimate: Estimate) -> np.ndarray:
    """From each sd and cor to its boundary, in standard errors; NaN if it has none."""
    values, is_cor = np.asarray(estimate.parameters), problem.layout.mask("cor")
    errors = np.sqrt(np.diag(estimate.reported_covariance()))
    # A correlation's error vanishes along with its gap.
    return np.where(is_cor, (1 - abs(values)) / (errors + 1e-9), values / errors)


def _may_lack_groups(problem: RegressionProblem, estimate: Estimate) -> bool:
    deviations = problem.layout["sd"]
    lower, upper = problem.box.part(deviations)
    is_plain = np.any(_distances(problem, estimate)[deviations] > _PLAIN)
    return bool(not lower.any() and upper.any() and not is_plain)


def _or_without_groups(problem: RegressionProblem, estimate: Estimate) -> Estimate:
    """The two searches may find different maxima, and groups must never score below none."""
    plain = _no_better_than(Status.BOUNDARY, _without_groups(problem, None))
    lead = plain.objective - estimate.objective
    has_other_map = problem.family.degree > 1 and lead > -_FAR
    avoids_spike = estimate.status == Status.SPIKE and is_converged(plain.status)
    if lead > _TIED or has_other_map or avoids_spike:
        # A climb from there shows whether it is a maximum, or leads to one.
        estimate = _better(estimate, _climbed_to_boundary(problem, plain.parameters))
    return estimate if estimate.objective > plain.objective + _CLEARLY else _better(plain, estimate)


def _better(first: Estimate, second: Estimate) -> Estimate:
    """As in the search, a maximum beats a spike, and an unfinished climb must be clearly higher."""
    statuses = int(first.status), int(second.status)
    if Status.SPIKE in statuses and min(statuses) <= Status.BOUNDARY:
        return first if is_converged(first.status) else second

    def height(estimate: Estimate) -> float:
        handicap = _CLEARLY if estimate.status == Status.MAX_STEPS else 0
        return float(np.fmax(estimate.objective, -np.inf)) - handicap

    return second if height(second) > height(first) + _TIED else first
