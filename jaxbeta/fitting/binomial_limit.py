"""Counts that vary no more than binomial ones, whose likelihood rises as the concentration grows.

A search runs off towards that limit and reports no maximum. Here the concentration is held at a
value that stands for infinity, and the rest is fitted.
"""

import numpy as np
from scipy import linalg, special

from jaxbeta.fitting.eager import solve
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.search.estimate import Estimate, Status, is_converged
from jaxbeta.fitting.search.layout import MAP, Box, Group
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.regression.model.predictors import (
    Linear,
    Linking,
    Predictors,
    layout_of,
    linear_values,
)
from jaxbeta.regression.model.shapes import Placement
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope

# Concentrations for each trial: past the first a count is as good as binomial, and the second
# stands for the limit. Far past that, the derivatives drown in rounding.
_AS_GOOD, _AT_LIMIT = 1e4, 1e6
_RANGE = 1e9, 1e14
_ON_BOUNDARY = np.array(Status.BOUNDARY, np.int32)


def binomial_rows(problem: Problem, parameters: Floats) -> np.ndarray:
    """Which rows are counts whose concentration is too great to tell from the limit."""
    setting = problem.layout["concentration" if problem.is_regression else "shapes"]
    if not problem.observed.has_noise or problem.box.fixed[setting].all():
        return np.zeros(len(problem.weights), bool)
    limit = np.log(_AS_GOOD * np.maximum(problem.observed.trials(), 1))
    return np.asarray(_log_concentration(problem, parameters) > limit)


def as_beta(problem: Problem) -> Problem:
    """The same problem in the beta family. At the limit all families are one."""
    layout = problem.layout
    identity = layout.embedded(layout.only(*MAP), np.array(IDENTITY))
    box = problem.box.holding(layout.mask(*MAP), identity)
    return problem.replace(family=FAMILIES["beta"], box=box, prior=None)


@host_scope()
def settled(problem: Problem, searched: Estimate) -> Estimate:
    """The limit, if the search that ended here was on its way to it; or else the same estimate."""
    if not problem.observed.has_noise or not np.isfinite(searched.log_likelihood):
        return searched
    is_binomial = binomial_rows(problem, searched.parameters)
    if is_converged(searched.status) and not is_binomial.all():
        return searched
    if problem.is_regression:
        limit = _in_every_row(problem, searched) or _in_some_rows(problem, searched, is_binomial)
    else:
        limit = _of_one_law(problem, searched)
    return limit._replace(newton_took_over=searched.newton_took_over) if limit else searched


def _log_concentration(problem: Problem, parameters: Floats) -> Floats:
    if problem.is_regression:
        return linear_values(problem.predictors, parameters)["concentration"]
    return np.log(parameters[problem.layout["shapes"]].sum())


def _free_concentration(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The places of the concentration's free coefficients, and their design."""
    places = problem.layout.places("concentration")
    is_free = ~problem.box.fixed[places]
    return places[is_free], np.asarray(problem.predictors["concentration"].design[:, is_free])


def _holding(problem: Problem, places: np.ndarray, parameters: Floats) -> Problem:
    is_held = np.isin(np.arange(len(parameters)), places)
    return problem.replace(box=problem.box.holding(is_held, parameters))


def _is_as_high(limit: Estimate, searched: Estimate, weights: Floats) -> bool:
    """To within a climb's tolerance, and what a finite concentration costs each row."""
    slack = 1e-3 * min(float(weights.mean()), 1) + weights.sum() / _AT_LIMIT
    is_as_high = limit.log_likelihood > searched.log_likelihood - slack
    return bool(is_converged(limit.status) and is_as_high)


def _in_every_row(problem: Problem, searched: Estimate) -> Estimate | None:
    layout, (places, design) = problem.layout, _free_concentration(problem)
    constant = np.linalg.lstsq(design, np.ones(len(design)))[0]
    if not np.allclose(design @ constant, 1):
        return None
    start = np.array(searched.parameters)
    start[places] = 0
    wanted = np.clip(10 ** np.ceil(np.log10(_AT_LIMIT * problem.observed.trials().max())), *_RANGE)
    rise = np.log(wanted) - _log_concentration(problem, start).min()
    start[places] = rise * constant.round(12)
    start[layout.map] = IDENTITY
    limit = solve(as_beta(_holding(problem, places, start)), start=start)
    if not _is_as_high(limit, searched, problem.weights):
        return None
    map_, log_prior = _idle_map(problem, searched.parameters[layout.map])
    return limit._replace(
        parameters=layout.with_map(limit.parameters[layout.others], map_),
        objective=limit.log_likelihood + log_prior,
        status=_ON_BOUNDARY,
    )


def _idle_map(problem: Problem, searched: Floats) -> tuple[Floats, float]:
    """γ and δ have no effect at the limit, so they are the identity, or a prior's mode."""
    identity = problem.map_box.clip(np.array(IDENTITY))
    if problem.prior is None:
        return identity, 0.0
    logs = problem.prior.derivatives(np.stack([identity, searched]), problem.map_box.fixed).logs
    at_identity, at_searched = logs
    is_better = at_searched > at_identity + 1e-9
    return np.where(is_better, searched, identity), float(logs.max(axis=0).sum())


def _in_some_rows(problem: Problem, searched: Estimate, is_binomial: np.ndarray) -> Estimate | None:
    """The coefficients that the other rows do not determine are held where the search left them."""
    places, design = _free_concentration(problem)
    others = (design / abs(design).max(axis=0))[~is_binomial & (problem.observed.trials() > 1)]
    # Each column of idle is a direction that those rows do not see.
    if len(others):
        idle = linalg.null_space(np.linalg.qr(others, mode="r"), rcond=1e-9)
    else:
        idle = np.eye(len(places))
    if not is_binomial.any() or not idle.size:
        return None
    # Pivoting picks as many coefficients, which between them block all such directions.
    _, pivots = linalg.qr(idle.T, mode="r", pivoting=True)
    held = _holding(problem, places[pivots[: idle.shape[1]]], searched.parameters)
    limit = solve(held, start=searched.parameters)
    if not _is_as_high(limit, searched, problem.weights):
        return None
    trusted = np.array(limit.trusted)
    trusted[places[abs(idle).max(axis=1) > 1e-7]] = False
    return limit._replace(trusted=trusted, status=_ON_BOUNDARY)


def _of_one_law(problem: Problem, searched: Estimate) -> Estimate | None:
    """As a regression on a constant. With α or β fixed, the concentration cannot grow."""
    if problem.box.fixed[ONE_LAW["shapes"]].any():
        return None
    constant = Linear(np.ones((len(problem.weights), 1)), np.zeros(len(problem.weights)))
    predictors: Predictors = {"location": constant, "concentration": constant}
    layout, (lower, upper) = layout_of(predictors), problem.map_box
    unbounded = np.full(2, np.inf)
    box = Box(layout.with_map(-unbounded, lower), layout.with_map(unbounded, upper))
    regression = problem.replace(box=box, predictors=predictors, linking=Linking("mean", "logit"))

    start = np.zeros(layout.size)
    start[layout["location"]] = special.logit(common_rate(problem)[0])
    start[layout.map] = searched.parameters[ONE_LAW.map]
    limit = _in_every_row(regression, searched._replace(parameters=start))
    if limit is None:
        return None
    groups: tuple[Group, ...] = "location", "concentration", "gamma", "delta"
    placement = Placement(*(limit.parameters[layout[group]] for group in groups))
    parameters = np.concatenate(placement.parameters(problem.family, "mean"))
    return limit._replace(parameters=parameters, trusted=np.zeros(ONE_LAW.size, bool))


def common_rate(problem: Problem) -> tuple[float, float]:
    """The rate of all units taken together, and their number of trials."""
    rates, _ = problem.observed.shown()
    trials = problem.weights * problem.observed.trials()
    return float(np.average(np.nan_to_num(rates), weights=trials)), float(trials.sum())
