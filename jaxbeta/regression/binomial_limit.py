"""The binomial limit of a regression, which its counts may reach in every row or only in some."""

import numpy as np

from jaxbeta.fitting.binomial_limit import (
    ON_BOUNDARY,
    idle_map,
    is_as_high,
    limiting_concentration,
    may_be_at_limit,
    rows_past,
)
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.law import IDENTITY
from jaxbeta.regression.model.predictors import linear_values
from jaxbeta.regression.model.spans import Unseen
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.regression.solve import solve
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.host import host_scope


def binomial_rows(problem: RegressionProblem, parameters: Floats) -> np.ndarray:
    """Which rows are counts whose concentration is too great to tell from the limit."""
    log_concentration = _log_concentration(problem, parameters)
    if problem.is_bernoulli:  # where it is held
        return np.asarray(log_concentration > np.log(limiting_concentration(problem)) - 1)
    return rows_past(problem, "concentration", log_concentration)


@host_scope()
def settled(problem: RegressionProblem, searched: Estimate) -> Estimate:
    """The limit, if the search that ended here was on its way to it; or else the same estimate."""
    is_binomial = binomial_rows(problem, searched.parameters)
    if problem.is_bernoulli or not may_be_at_limit(problem, searched, is_binomial):
        return searched
    limit = _in_every_row(problem, searched) or _in_some_rows(problem, searched, is_binomial)
    return limit._replace(newton_took_over=searched.newton_took_over) if limit else searched


def _log_concentration(problem: RegressionProblem, parameters: Floats) -> Floats:
    return linear_values(problem.predictors, parameters)["concentration"]


def _free_concentration(problem: RegressionProblem) -> tuple[np.ndarray, np.ndarray]:
    """The places of the concentration's free coefficients, and their design."""
    places = problem.layout.places("concentration")
    is_free = ~problem.box.fixed[places]
    return places[is_free], np.asarray(problem.predictors["concentration"].design[:, is_free])


def unseen_concentration(problem: RegressionProblem, rows: Flags) -> Unseen:
    """Its free coefficients that these rows do not determine. One trial says nothing of any."""
    places, design = _free_concentration(problem)
    informs = rows & (problem.observed.trials() > 1) & problem.observed.outcome().between
    units = abs(design).max(axis=0)
    return Unseen.by(design[informs] / np.where(units > 0, units, 1), places)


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
    limit = solve(problem.holding(places, start).as_beta(), start=start)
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
    unseen = unseen_concentration(problem, ~is_binomial)
    if not is_binomial.any() or not unseen.pivots.size:
        return None
    limit = solve(problem.holding(unseen.pivots, searched.parameters), start=searched.parameters)
    if not is_as_high(limit, searched, problem.weights):
        return None
    trusted = np.array(limit.trusted)
    trusted[unseen.places] = False
    return limit._replace(trusted=trusted, status=ON_BOUNDARY)
