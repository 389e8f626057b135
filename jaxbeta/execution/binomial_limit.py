"""Counts that vary no more than binomial ones, whose likelihood rises as the concentration grows.

A search runs off towards that limit and reports no maximum. Here the concentration is held at a
value that stands for infinity, and the rest is fitted.
"""

import numpy as np
from scipy import linalg, special

from jaxbeta.execution.eager import solve
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.likelihoods.placement import Placement
from jaxbeta.likelihoods.predictors import Linear, Linking
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.numerics.host import host_scope
from jaxbeta.search.box import Box
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.layout import MAP, OTHERS
from jaxbeta.search.status import Status, is_converged

# Concentrations for each trial: past the first a count is as good as binomial, and the second
# stands for the limit. Far past that, the derivatives drown in rounding.
_AS_GOOD, _AT_LIMIT = 1e4, 1e6
_RANGE = 1e9, 1e14


def binomial_rows(problem: Problem, parameters: np.ndarray) -> np.ndarray:
    """Which rows are counts whose concentration is too great to tell from the limit."""
    if not problem.observed.has_noise or problem.box.fixed[_concentration(problem)].all():
        return np.zeros(len(problem.weights), bool)
    if problem.predictors is None:
        logs = np.log(parameters[OTHERS].sum())
    else:
        logs = problem.rows.linear(parameters)[1]
    return logs > np.log(_AS_GOOD * np.maximum(problem.observed.trials(), 1))


def as_beta(problem: Problem) -> Problem:
    """The same problem in the beta family. At the limit all families are one."""
    is_map = np.arange(len(problem.box.lower)) >= len(problem.box.lower) - 2
    box = problem.box.holding(is_map, np.r_[problem.box.lower[OTHERS], IDENTITY])
    return problem.replace(family=FAMILIES["beta"], box=box, prior=None)


@host_scope()
def settled(problem: Problem, found: Estimate) -> Estimate:
    """The limit, if the search that ended here was on its way to it; or else the same estimate."""
    if not problem.observed.has_noise or not np.isfinite(found.log_likelihood):
        return found
    is_binomial = binomial_rows(problem, found.parameters)
    if is_converged(found.status) and not is_binomial.all():
        return found
    if problem.predictors is None:
        limit = _of_one_law(problem, found)
    else:
        limit = _in_every_row(problem, found) or _in_some_rows(problem, found, is_binomial)
    return limit or found


def _concentration(problem: Problem) -> np.ndarray:
    """The places of the parameters that set it."""
    if problem.predictors is None:
        return np.arange(2)
    first, second = (design.shape[1] for design, _ in problem.predictors[:2])
    return first + np.arange(second)


def _holding(box: Box, places: np.ndarray, parameters: np.ndarray) -> Box:
    return box.holding(np.isin(np.arange(len(parameters)), places), parameters)


def _is_as_high(limit: Estimate, found: Estimate, weights: np.ndarray) -> bool:
    """To within a climb's tolerance, and what a finite concentration costs each row."""
    slack = 1e-3 * min(weights.mean(), 1) + weights.sum() / _AT_LIMIT
    return bool(is_converged(limit.status) and limit.log_likelihood > found.log_likelihood - slack)


def _in_every_row(problem: Problem, found: Estimate) -> Estimate | None:
    places, (design, _) = _concentration(problem), problem.predictors[1]
    is_free = ~problem.box.fixed[places]
    constant = np.linalg.lstsq(design[:, is_free], np.ones(len(design)))[0]
    if not np.allclose(design[:, is_free] @ constant, 1):
        return None
    start = found.parameters.copy()
    start[places[is_free]] = 0
    wanted = np.clip(10 ** np.ceil(np.log10(_AT_LIMIT * problem.observed.trials().max())), *_RANGE)
    rise = np.log(wanted) - problem.rows.linear(start)[1].min()
    start[places[is_free]], start[MAP] = rise * constant.round(12), IDENTITY
    held = problem.replace(box=_holding(problem.box, places, start))
    limit = solve(as_beta(held), start=start)
    if not _is_as_high(limit, found, problem.weights):
        return None
    maps, log_prior = _idle_map(problem, found)
    return limit._replace(
        parameters=np.r_[limit.parameters[OTHERS], maps],
        objective=limit.log_likelihood + log_prior,
        status=np.int32(Status.BOUNDARY),
    )


def _idle_map(problem: Problem, found: Estimate) -> tuple[np.ndarray, float]:
    """γ and δ have no effect at the limit, so they are the identity, or a prior's mode."""
    identity = problem.box.last(2).clip(np.array(IDENTITY))
    if problem.prior is None:
        return identity, 0.0
    maps = np.stack([identity, found.parameters[MAP]])
    logs = problem.prior.derivatives(maps, problem.box.fixed[MAP])[0]
    is_better = logs[1] > logs[0] + 1e-9
    return np.where(is_better, maps[1], identity), float(logs.max(axis=0).sum())


def _in_some_rows(problem: Problem, found: Estimate, is_binomial: np.ndarray) -> Estimate | None:
    """The coefficients that the other rows do not determine are held where the search left them."""
    places = _concentration(problem)
    is_free = ~problem.box.fixed[places]
    design = problem.predictors[1].design[:, is_free]
    others = (design / abs(design).max(axis=0))[~is_binomial & (problem.observed.trials() > 1)]
    idle = linalg.null_space(np.linalg.qr(others, mode="r"), rcond=1e-9) if len(others) else None
    idle = np.eye(is_free.sum()) if idle is None else idle
    if not is_binomial.any() or not idle.size:
        return None
    # Each column of idle is a direction that those rows do not see. Pivoting picks as many
    # coefficients, which between them block all such directions.
    held = places[is_free][linalg.qr(idle.T, mode="r", pivoting=True)[1][: idle.shape[1]]]
    box = _holding(problem.box, held, found.parameters)
    limit = solve(problem.replace(box=box), start=found.parameters)
    if not _is_as_high(limit, found, problem.weights):
        return None
    trusted = limit.trusted.copy()
    trusted[places[is_free][abs(idle).max(axis=1) > 1e-7]] = False
    return limit._replace(trusted=trusted, status=np.int32(Status.BOUNDARY))


def _of_one_law(problem: Problem, found: Estimate) -> Estimate | None:
    """As a regression on a constant. With α or β fixed, the concentration cannot grow."""
    if problem.box.fixed[OTHERS].any():
        return None
    constant = Linear(np.ones((len(problem.weights), 1)), np.zeros(len(problem.weights)))
    box = Box(
        np.r_[-np.inf, -np.inf, problem.box.lower[MAP]],
        np.r_[np.inf, np.inf, problem.box.upper[MAP]],
    )
    location = Linking("mean", "logit")
    regression = problem.replace(box=box, predictors=(constant, constant), location=location)
    start = np.r_[special.logit(common_rate(problem)[0]), 0, found.parameters[MAP]]
    limit = _in_every_row(regression, found._replace(parameters=start))
    if limit is None:
        return None
    shapes = Placement(*limit.parameters[:, None]).parameters(problem.family, "mean")
    return limit._replace(parameters=np.concatenate(shapes), trusted=np.zeros(4, bool))


def common_rate(problem: Problem) -> tuple[float, float]:
    """The rate of all units taken together, and their number of trials."""
    rates, _ = problem.observed.shown()
    trials = problem.weights * problem.observed.trials()
    return float(np.average(np.nan_to_num(rates), weights=trials)), float(trials.sum())
