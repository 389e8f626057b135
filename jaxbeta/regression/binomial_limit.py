"""The binomial limit of a regression, which its counts may reach in every row or only in some."""

import numpy as np
from scipy import linalg

from jaxbeta.fitting.binomial_limit import (
    ON_BOUNDARY,
    idle_map,
    is_as_high,
    limiting_concentration,
    may_be_at_limit,
    rows_past,
)
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.regression.model.predictors import linear_values
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.regression.solve import solve
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope


def binomial_rows(problem: RegressionProblem, parameters: Floats) -> np.ndarray:
    """Which rows are counts whose concentration is too great to tell from the limit."""
    return rows_past(problem, "concentration", _log_concentration(problem, parameters))


@host_scope()
def settled(problem: RegressionProblem, searched: Estimate) -> Estimate:
    """The limit, if the search that ended here was on its way to it; or else the same estimate."""
    is_binomial = binomial_rows(problem, searched.parameters)
    if not may_be_at_limit(problem, searched, is_binomial):
        return searched
    limit = _in_every_row(problem, searched) or _in_some_rows(problem, searched, is_binomial)
    return limit._replace(newton_took_over=searched.newton_took_over) if limit else searched


def as_beta(problem: RegressionProblem) -> RegressionProblem:
    """The same problem in the beta family. At the limit all families are one."""
    layout = problem.layout
    identity = layout.embedded(layout.only(*MAP), np.array(IDENTITY))
    box = problem.box.holding(layout.mask(*MAP), identity)
    return problem.replace(family=FAMILIES["beta"], box=box, prior=None)


def _log_concentration(problem: RegressionProblem, parameters: Floats) -> Floats:
    return linear_values(problem.predictors, parameters)["concentration"]


def _free_concentration(problem: RegressionProblem) -> tuple[np.ndarray, np.ndarray]:
    """The places of the concentration's free coefficients, and their design."""
    places = problem.layout.places("concentration")
    is_free = ~problem.box.fixed[places]
    return places[is_free], np.asarray(problem.predictors["concentration"].design[:, is_free])


def _holding(
    problem: RegressionProblem, places: np.ndarray, parameters: Floats
) -> RegressionProblem:
    is_held = np.isin(np.arange(len(parameters)), places)
    return problem.replace(box=problem.box.holding(is_held, parameters))


def _in_every_row(problem: RegressionProblem, searched: Estimate) -> Estimate | None:
    layout, (places, design) = problem.layout, _free_concentration(problem)
    constant = np.linalg.lstsq(design, np.ones(len(design)))[0]
    if not np.allclose(design @ constant, 1):
        return None
    start = np.array(searched.parameters)
    start[places] = 0
    rise = np.log(limiting_concentration(problem)) - _log_concentration(problem, start).min()
    start[places] = rise * constant.round(12)
    start[layout.map] = IDENTITY
    limit = solve(as_beta(_holding(problem, places, start)), start=start)
    if not is_as_high(limit, searched, problem.weights):
        return None
    map_, log_prior = idle_map(problem, searched.parameters[layout.map])
    return limit._replace(
        parameters=layout.with_map(limit.parameters[layout.others], map_),
        objective=limit.log_likelihood + log_prior,
        status=ON_BOUNDARY,
    )


def _in_some_rows(
    problem: RegressionProblem, searched: Estimate, is_binomial: np.ndarray
) -> Estimate | None:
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
    if not is_as_high(limit, searched, problem.weights):
        return None
    trusted = np.array(limit.trusted)
    trusted[places[abs(idle).max(axis=1) > 1e-7]] = False
    return limit._replace(trusted=trusted, status=ON_BOUNDARY)
