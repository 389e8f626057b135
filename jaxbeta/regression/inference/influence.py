"""How each row of a regression moves its estimates."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.layout import Layout
from jaxbeta.regression.binomial_limit import settled
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.solve import solve
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope


class RowDerivatives(NamedTuple):
    """Those of each row's log-likelihood in its linear predictors, which here include γ and δ."""

    layout: Layout  # of the parameters; it has no map where that plays no part
    row_layout: Layout  # of the predictors
    designs: list[Floats]  # one for each predictor
    gradient: np.ndarray  # predictor, row
    hessian: np.ndarray  # predictor, predictor, row
    inverse_information: np.ndarray  # 0 for a parameter that is fixed, or on an edge

    @classmethod
    @host_scope()
    def of(cls, model: FittedRegression) -> "RowDerivatives":
        problem = model.problem.as_beta() if model.binomial_rows.all() else model.problem
        rows = sharing_code(problem).rows
        _, by_row = rows.expanded(model.vector, 0.0)
        gradient, hessian = (np.where(model.is_searched, part, 0) for part in by_row)
        if problem.family.degree > 1:
            map_ = model.vector[model.layout.map]
            gradient, hessian = _in_gamma_and_delta(gradient, hessian, rows.row_layout, map_)
        layout = model.layout.only(*rows.row_layout.slices)
        places = model.layout.places(*layout.slices)
        inverse = inverse_information(model)[np.ix_(places, places)]
        return cls(layout, rows.row_layout, rows.designs(), gradient, hessian, inverse)

    def spread(self, by_predictor: Floats) -> np.ndarray:
        """Rows by parameters, from numbers for each predictor and row."""
        pairs = zip(self.designs, by_predictor, strict=True)
        return np.hstack([design * values[:, None] for design, values in pairs])

    @property
    def moves(self) -> np.ndarray:
        """How far a unit of each row's weight moves each estimate."""
        return self.spread(self.gradient) @ self.inverse_information

    @property
    def predictor_covariances(self) -> np.ndarray:
        """For each row, the covariance of its fitted predictors."""
        owned = list(zip(self.designs, self.layout.slices.values(), strict=True))
        covariances = []
        for design, own in owned:
            product = design @ self.inverse_information[own]
            covariances.append([np.sum(product[:, at] * other, axis=1) for other, at in owned])
        return np.moveaxis(np.array(covariances), -1, 0)


def _in_gamma_and_delta(
    gradient: np.ndarray, hessian: np.ndarray, layout: Layout, map_: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chain rule, for derivatives that have the map's end slopes in place of γ and δ."""
    bending, jacobian, at = Chart(np.False_, map_).of_end_slopes(), np.eye(layout.size), layout.map
    jacobian[at, at] = bending.first
    hessian = np.einsum("ai,abn,bj->ijn", jacobian, hessian, jacobian, optimize=True)
    hessian[at, at] += np.einsum("sn,sij->ijn", gradient[at], bending.second)
    return jacobian.T @ gradient, hessian


def inverse_information(model: FittedRegression) -> np.ndarray:
    """In the model's layout. On a cliff the map has no error, but still moves the rest."""
    order, listed = model.parameters.order, model.reported_layout.places(*model.parameters.names)
    inverse = np.zeros((model.layout.size,) * 2)
    inverse[np.ix_(order, order)] = model.model_cov[np.ix_(listed, listed)]
    lacks_errors = np.isnan(np.diag(inverse)) & ~model.problem.box.fixed
    lacks_errors[model.problem.rows.layout.size :] = False  # an sd or cor on its boundary is held
    if model.limit:
        inverse = np.asarray(model.limit.covariance)
    elif model.converged and lacks_errors.any() and not model.binomial_rows.all():
        refitted = settled(model.searched, solve(model.searched, start=model.vector))
        inverse = np.asarray(refitted.covariance)
    return np.nan_to_num(inverse)


def influences(model: FittedRegression) -> np.ndarray:
    """How far a unit of each row's weight moves each estimate, in the ``reported_layout``."""
    reported = model.reported_layout
    listed = np.zeros((len(model.problem.weights), reported.size))
    # A row that a separation makes certain moves nothing, and its derivatives may be noise.
    is_moving, posteriors = np.ones(len(listed), bool), model.posteriors
    if model.separation:
        is_moving[model.is_searched] = ~model.separation.is_certain
        weights = model.searched.weights * ~model.separation.is_certain
        if posteriors and weights.any():
            posteriors = dataclasses.replace(
                posteriors, problem=model.evaluated.replace(weights=weights)
            )
    if posteriors is None:
        rows = RowDerivatives.of(model)
        layout, moves = rows.layout, rows.moves
    else:  # a group's influence is shared evenly, so it means something only in their sum
        groups, layout = posteriors.groups, model.layout
        of_groups = posteriors.moments.scores @ inverse_information(model)
        moves = np.zeros((len(listed), layout.size))
        index = np.flatnonzero(model.is_searched)[groups.index]
        moves[index] = (of_groups / groups.totals(np.ones(1))[:, None])[groups.owners]
    for block in layout.slices.keys() & reported.slices.keys():
        listed[:, reported[block]] = np.where(is_moving[:, None], moves[:, layout[block]], 0)
    if model.masses:
        outcome = model.problem.observed.outcome()
        at_ends = np.column_stack([outcome.zero, outcome.one])
        listed[:, reported["masses"]] = (at_ends - model.masses) / model.n
    return listed
