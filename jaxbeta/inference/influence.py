"""How each row of a regression moves its estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxbeta.execution.binomial_limit import as_beta, settled
from jaxbeta.execution.eager import sharing_code, solve
from jaxbeta.inputs.scale import MASSES
from jaxbeta.numerics.host import host_scope
from jaxbeta.search.chart import Chart
from jaxbeta.search.layout import MAP

if TYPE_CHECKING:
    from jaxbeta.results.regression import Regression

# A row is refitted if one step would move the estimates by more than this many standard errors, at
# a mean weight of 1, or if it holds more than this share of the information in some direction.
_LONG_STEP, _LARGE_SHARE = 0.5, 0.25
_MOST_REFITS = 50


class RowDerivatives(NamedTuple):
    """Those of each row's log-likelihood in its linear predictors, which here include γ and δ."""

    designs: list[np.ndarray]
    gradient: np.ndarray  # predictor, row
    hessian: np.ndarray  # predictor, predictor, row
    inverse_information: np.ndarray  # 0 for a parameter that is fixed, or on an edge

    @classmethod
    @host_scope()
    def of(cls, fit: Regression) -> RowDerivatives:
        rows = as_beta(fit._rows) if fit._binomial_rows.all() else fit._rows
        terms = sharing_code(rows).unwhitened().terms(rows.rows, fit._vector, 0.0, 2)
        # A row on a constant mass says nothing of the other parameters.
        counts = rows.observed.outcome().between | (not fit._scale.masses)
        gradient, hessian = (np.where(counts, part, 0) for part in (terms.gradient, terms.hessian))
        designs = [predictor.design for predictor in rows.predictors]
        if rows.family.degree > 1:
            designs += [np.ones((len(rows.weights), 1))] * 2
            gradient, hessian = _in_gamma_and_delta(gradient, hessian, fit._vector[MAP])
        size = sum(design.shape[1] for design in designs)
        return cls(designs, gradient, hessian, _inverse_information(fit)[:size, :size])

    def spread(self, by_predictor: np.ndarray) -> np.ndarray:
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
        edges = np.cumsum([design.shape[1] for design in self.designs])[:-1]
        covariances = []
        for design, block in zip(
            self.designs, np.split(self.inverse_information, edges), strict=True
        ):
            products = np.split(design @ block, edges, axis=1)
            covariances.append(
                [np.sum(a * b, axis=1) for a, b in zip(products, self.designs, strict=True)]
            )
        return np.moveaxis(np.array(covariances), -1, 0)


def _in_gamma_and_delta(
    gradient: np.ndarray, hessian: np.ndarray, maps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The chain rule, for derivatives whose last two entries are in the map's end slopes."""
    bending, jacobian = Chart(np.False_, maps).of_end_slopes(), np.eye(len(gradient))
    jacobian[MAP, MAP] = bending.first
    hessian = np.einsum("ai,abn,bj->ijn", jacobian, hessian, jacobian, optimize=True)
    hessian[MAP, MAP] += np.einsum("sn,sij->ijn", gradient[MAP], bending.second)
    return jacobian.T @ gradient, hessian


def _inverse_information(fit: Regression) -> np.ndarray:
    """Over the coefficients, γ and δ. On a cliff the map has no error, but still moves the rest."""
    size = fit._coefficients + fit._family.degree - 1
    inverse = np.zeros((len(fit._vector),) * 2)
    inverse[:size, :size] = fit._model_cov[:size, :size]
    lacks_errors = np.isnan(np.diag(inverse)) & ~fit._rows.box.fixed
    if fit.converged and lacks_errors.any() and not fit._binomial_rows.all():
        inverse = settled(fit._problem, solve(fit._problem, start=fit._vector)).covariance
    return np.nan_to_num(inverse)


def influences(fit: Regression) -> np.ndarray:
    """How far a unit of each row's weight moves each of ``params``."""
    size = fit._coefficients + fit._family.degree - 1
    moves = RowDerivatives.of(fit).moves
    moves = np.pad(moves, ((0, 0), (0, 2)))[:, :size]
    if not fit._scale.masses:
        return moves
    at_ends = np.column_stack(fit._rows.observed.outcome()[:2])
    return np.c_[moves, (at_ends - [fit.params[name] for name in MASSES]) / fit.n]


@host_scope()
def cooks_distance(fit: Regression) -> np.ndarray:
    """One Newton step of the fit without each row, and that fit itself where a step is not enough.

    Without a row of weight w the gradient is −w J'g, and the information is A + w J'HJ, where J
    takes the parameters to the row's predictors. By Woodbury's identity the step is −A⁻¹J'u, with
    (I + w HG) u = w g and G = J A⁻¹ J', which is one small system for each row.
    """
    weights, first = fit._rows.weights, fit._rows.predictors[0].design
    free = np.flatnonzero(~fit._rows.box.fixed[: first.shape[1]])
    cov = fit._model_cov[np.ix_(free, free)]
    if not len(free) or np.isnan(cov).any():
        return np.full(len(weights), np.nan)
    rows = RowDerivatives.of(fit)
    covariances = rows.predictor_covariances
    shares = -np.moveaxis(weights * rows.hessian, -1, 0) @ covariances
    share = abs(np.linalg.eigvals(np.nan_to_num(shares))).max(axis=1)
    # A share near 1 would make the system singular, so it is capped, and the row refitted.
    shares = shares / np.maximum(share / 0.9, 1)[:, None, None]
    pulls = np.linalg.solve(
        np.eye(len(rows.designs)) - shares, (weights * rows.gradient).T[..., None]
    )
    steps = -rows.spread(pulls[..., 0].T) @ rows.inverse_information[:, free]

    lengths = np.sqrt(abs(np.sum(pulls * (covariances @ pulls), axis=(1, 2))) / weights.mean())
    doubts = np.maximum(lengths / _LONG_STEP, share / _LARGE_SHARE)
    is_alone = _is_alone(fit, first[:, free])
    steps[is_alone], doubts[is_alone] = np.nan, 0
    for row in np.argsort(-doubts)[: min(np.sum(doubts > 1), _MOST_REFITS)]:
        steps[row] = (_without(fit, row) - fit._vector)[free]
    errors = np.sqrt(np.diag(cov))
    standard, correlations = steps / errors, cov / np.outer(errors, errors)
    return np.sum(standard @ np.linalg.inv(correlations) * standard, axis=1) / len(free)


def _is_alone(fit: Regression, design: np.ndarray) -> np.ndarray:
    """Which rows are the only ones to determine some coefficient."""
    counts = fit._rows.observed.outcome().between | fit._rows.location.sees_ends(0)
    return np.sum(np.linalg.qr(design * counts[:, None])[0] ** 2, axis=1) > 1 - 1e-10


def _without(fit: Regression, row: int) -> np.ndarray:
    """The estimates without this row; NaN if the others do not determine them."""
    is_used = fit._rows.observed.outcome().between | (not fit._scale.masses)
    problem = fit._rows.take(is_used & (np.arange(len(is_used)) != row))
    if np.isnan(problem.likelihood().basis).any():
        return np.nan * fit._vector
    return solve(
        as_beta(problem) if fit._binomial_rows.all() else problem, start=fit._vector
    ).parameters
