"""The fit of a regression with groups: a search, its boundaries, and a check of its integral."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxbeta.execution import pure
from jaxbeta.likelihoods.groups.integral import MOST_ERROR, Accuracy, Integrals, integrate
from jaxbeta.likelihoods.groups.likelihood import GroupedLikelihood
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.numerics.arrays import Floats
from jaxbeta.search.box import Box
from jaxbeta.search.estimate import Estimate, conclude
from jaxbeta.search.runner import Alone
from jaxbeta.search.stages import search
from jaxbeta.search.status import Status, is_converged

_TIED, _CLEARLY, _FAR = 1e-5, 1e-3, 1.0  # differences in the objective
_NEAR, _PLAIN = 1.0, 5.0  # distances from a boundary, in standard errors


def solve_grouped(problem: Problem, start: Floats | None) -> Estimate:
    """As ``eager.solve``, within its scope."""
    estimate = _settled(problem, start)
    if start is None and _may_lack_groups(problem, estimate):
        estimate = _or_without_groups(problem, estimate)
    if _has_none(problem, estimate.parameters) or not np.isfinite(estimate.log_likelihood):
        return estimate
    scanned = integrals_at(problem, estimate.parameters)
    if abs(scanned.logs.sum() - estimate.log_likelihood) > _CLEARLY:
        estimate = _settled(problem, estimate.parameters, scans=True)
        scanned = integrals_at(problem, estimate.parameters)
    if scanned.errors.sum() <= MOST_ERROR:
        return estimate
    return estimate._replace(status=np.array(Status.MAX_STEPS, np.int32))


def integrals_at(problem: Problem, parameters: Floats, scans: bool = True) -> Integrals:
    groups = problem.groups(parameters)
    return integrate(groups, Accuracy.exact(len(groups), scans), lambda _: None)[0]


def _climbed(problem: Problem, start: Floats | None, scans: bool) -> Estimate:
    if _has_none(problem, problem.box.upper):
        return _without_groups(problem, start)
    assert problem.grouping is not None
    likelihood = GroupedLikelihood.of(
        problem.rows, problem.weights, problem.box, problem.prior, problem.grouping
    )
    likelihood = dataclasses.replace(likelihood, scans=scans)
    first = likelihood.start() if start is None else likelihood.internal(start)
    best, kind = search(
        likelihood, None, likelihood.box.clip(first), np.bool_(start is None), Alone()
    )
    return conclude(likelihood, best.unpacked(), kind)


def _has_none(problem: Problem, parameters: Floats) -> bool:
    """Whether every variance is 0."""
    return not parameters[problem.layout["sd"]].any()


def _without_groups(problem: Problem, start: Floats | None) -> Estimate:
    """The estimate of the plain regression, in this problem's layout."""
    plain, layout = problem.without_groups(), problem.layout
    first = np.full(plain.layout.size, np.nan) if start is None else start[: plain.layout.size]
    found = pure.estimate(plain, None, first, np.bool_(start is None))
    parameters = layout.embedded(plain.layout, found.parameters)
    return found._replace(
        parameters=np.where(problem.box.fixed, problem.box.lower, parameters),
        covariance=layout.embedded(plain.layout, found.covariance, axes=2),
        interior=layout.embedded(plain.layout, found.interior),
        trusted=layout.embedded(plain.layout, found.trusted),
    )


def _settled(problem: Problem, start: Floats | None, scans: bool = False) -> Estimate:
    """A climb only nears a variance of 0 or a correlation of ±1. Here it is held there."""
    estimate = _climbed(problem, start, scans)
    if not np.isfinite(estimate.log_likelihood):
        return estimate
    for box in _boundaries(problem, estimate):
        there = box.clip(estimate.parameters)
        if integrals_at(problem, there, scans).logs.sum() > estimate.log_likelihood - _CLEARLY:
            held = _on_boundary(_settled(problem.replace(box=box), there, scans))
            if held.objective > estimate.objective - _TIED:
                return held
    return estimate


def _boundaries(problem: Problem, estimate: Estimate) -> Iterator[Box]:
    """Boxes that hold the spread on a boundary that the estimate is near, the simplest first."""
    layout, box, values = problem.layout, problem.box, estimate.parameters
    is_near = ~box.fixed & ~(_distances(problem, estimate) > _NEAR)
    deviations = np.flatnonzero(is_near & layout.mask("sd"))
    for places in [deviations, *deviations] if len(deviations) > 1 else deviations:
        yield box.holding(np.isin(np.arange(layout.size), places), 0.0)
    if np.any(is_near & layout.mask("cor")) and values[layout["sd"]].all():
        yield box.holding(layout.mask("cor"), np.copysign(1, values))


def _distances(problem: Problem, estimate: Estimate) -> np.ndarray:
    """From each entry of the spread to its boundary, in standard errors; NaN if it has none."""
    values = np.asarray(estimate.parameters)
    gaps = np.where(problem.layout.mask("cor"), 1 - abs(values), values)
    # A correlation's error vanishes along with its gap.
    return gaps / (
        np.sqrt(np.diag(estimate.reported_covariance())) + 1e-9 * problem.layout.mask("cor")
    )


def _on_boundary(estimate: Estimate) -> Estimate:
    return estimate._replace(status=np.maximum(estimate.status, np.int32(Status.BOUNDARY)))


def _may_lack_groups(problem: Problem, estimate: Estimate) -> bool:
    deviations = problem.layout["sd"]
    is_allowed = _has_none(problem, problem.box.lower) and not problem.box.fixed[deviations].all()
    return is_allowed and not np.any(_distances(problem, estimate)[deviations] > _PLAIN)


def _or_without_groups(problem: Problem, estimate: Estimate) -> Estimate:
    """The two searches may find different maxima, and groups must never score below none."""
    plain = _on_boundary(_without_groups(problem, None))
    # A climb from there shows whether it is a maximum, or leads to one.
    is_rival = plain.objective > estimate.objective - (
        _FAR if problem.family.degree > 1 else -_TIED
    )
    if is_rival or (estimate.status == Status.SPIKE and is_converged(plain.status)):
        climbed = _settled(problem, plain.parameters)
        estimate = climbed if _displaces(climbed, estimate) else estimate
    is_as_high = not estimate.objective > plain.objective + _CLEARLY
    return plain if is_as_high and not _displaces(estimate, plain) else estimate


def _displaces(rival: Estimate, best: Estimate) -> bool:
    """As in the search: a maximum beats a spike, and an unfinished climb must be clearly higher."""
    gain, statuses = rival.objective - best.objective, (int(rival.status), int(best.status))
    if statuses.count(Status.MAX_STEPS) == 1:
        return bool(gain > (_CLEARLY if rival.status == Status.MAX_STEPS else -_CLEARLY))
    if statuses.count(Status.SPIKE) == 1:
        return bool(is_converged(rival.status))
    return bool(gain > _TIED or not np.isfinite(best.objective))
