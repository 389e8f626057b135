"""Cook's distance: how far the estimates move when the model is fitted again without each row.

One Newton step gives every row a first move. Rows are then refitted, the most doubtful first,
until the step has proved good enough for the rest.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from jaxbeta.fitting.inference.resampling import is_usable
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import QuadraticModel
from jaxbeta.fitting.search.spikes import STIFF
from jaxbeta.messages import counted, warn
from jaxbeta.regression.binomial_limit import binomial_rows
from jaxbeta.regression.groups.left_out import score_changes
from jaxbeta.regression.groups.likelihood import GroupedLikelihood
from jaxbeta.regression.inference.diagnostics import leverage
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.influence import RowDerivatives, inverse_information
from jaxbeta.regression.inference.rivals import Rivals, are_apart
from jaxbeta.regression.model.likelihood import RegressionLikelihood
from jaxbeta.regression.model.links import LINKS
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.regression.separation import limit_beyond
from jaxbeta.regression.solve import solve
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.progress import working

# So many rows are refitted in any case, and then more until so many in a row agree with their step,
# to these shares of their own distance and of the largest.
_FEWEST_REFITS, _AGREEING, _OF_OWN, _OF_LARGEST = 100, 20, 0.02, 1e-3
# A cubic family repeats its whole search for each of so few rows, and looks for rivals among more.
_FEW_ROWS, _MOST_CONTESTED = 80, 500
_OUTERMOST = 2  # rows at each end of an order
_MOST_STEPS, _SETTLED = 4, 1e-3  # Newton's last step, as a share of the whole move
_MOST_RIVALS = 3  # for one row
_TIED = 0.05  # in the objective; a search may end on either of two maxima so close


@host_scope()
def cooks_distance(model: FittedRegression) -> np.ndarray:
    is_free = ~model.problem.box.fixed[model.layout["location"]]
    listed, own = (
        each.places("location")[is_free] for each in (model.reported_layout, model.layout)
    )
    cov = model.model_cov[np.ix_(listed, listed)]
    if not (model.converged and is_free.any()) or np.isnan(cov).any():
        return np.full(len(model.problem.weights), np.nan)
    errors = np.sqrt(np.diag(cov))
    precision = np.linalg.inv(cov / np.outer(errors, errors)) / len(cov)

    def distance(moves: Floats) -> np.ndarray:
        standard = np.asarray(moves)[..., own] / errors
        return np.sum(standard @ precision * standard, axis=-1)

    steps = _steps_in_groups(model) if model.posteriors else _steps(model)
    refits, is_alone = _Refits(model, steps), _is_alone(model.searched, is_free)
    distances = np.where(is_alone, np.nan, distance(steps.moves))
    contested = refits.contested[~is_alone[refits.contested]]
    distances[contested[_MOST_CONTESTED:]] = np.nan
    others = np.argsort(-np.maximum(steps.lengths, 2 * steps.shares))
    others = others[~is_alone[others] & ~np.isin(others, contested)]

    agreeing, failed, largest = 0, 0, 0.0
    with working("Leaving out each row", len(distances)) as progress:
        for count, row in enumerate([*others, *contested[:_MOST_CONTESTED]]):
            if count < len(others) and count >= _FEWEST_REFITS and agreeing >= _AGREEING:
                continue
            true = distance(refits.without(row) - model.vector)
            largest, failed = np.fmax(largest, true), failed + np.isnan(true)
            is_close = abs(true - distances[row]) <= _OF_OWN * true + _OF_LARGEST * largest
            distances[row], agreeing = true, (agreeing + 1) * is_close
            progress.update()
    _warn_of_unknown(failed, len(contested[_MOST_CONTESTED:]))

    of_all = np.zeros(len(model.problem.weights))  # a row on a constant mass moves none of these
    of_all[model.is_searched] = distances
    return of_all


def _warn_of_unknown(failed: int, untried: int) -> None:
    if failed:
        warn(
            f"For {counted(failed, 'row')}, the fit without that row has no maximum, so Cook's "
            "distance is NaN."
        )
    if untried:
        warn(
            "The likelihood has another maximum that is almost as high, to which a refit may move. "
            f"Cook's distance is NaN for {counted(untried, 'row')} that were too many to refit. "
            "Fix gamma and delta, or pass a prior."
        )


class _Steps(NamedTuple):
    """Without each searched row."""

    moves: np.ndarray  # row, parameter
    lengths: np.ndarray  # in standard errors
    shares: np.ndarray  # of the information, that the row holds


def _steps(model: FittedRegression) -> _Steps:
    """Without a row of weight w the gradient is −w J'g, and the information is A + w J'HJ.

    J takes the parameters to the row's predictors. By Woodbury's identity the step is −A⁻¹J'u,
    with (I + w HG) u = w g and G = J A⁻¹ J', which is one small system for each row.
    """
    rows, weights = RowDerivatives.of(model), np.asarray(model.problem.weights)
    covariances = rows.predictor_covariances
    shares = -np.moveaxis(weights * rows.hessian, -1, 0) @ covariances
    share = abs(np.linalg.eigvals(np.nan_to_num(shares))).max(axis=1)
    # A share near 1 would make the system singular, so it is capped, and the row refitted.
    shares = shares / np.maximum(share / 0.9, 1)[:, None, None]
    system = np.eye(rows.row_layout.size) - shares
    pulls = np.linalg.solve(system, (weights * rows.gradient).T[..., None])
    moves = -rows.inverse_information @ rows.spread(pulls[..., 0].T).T
    lengths = np.sqrt(abs(np.sum(pulls * (covariances @ pulls), axis=(1, 2))))
    steps = np.asarray(model.layout.embedded(rows.layout, moves)).T, lengths, share
    return _Steps(*(each[model.is_searched] for each in steps))


def _steps_in_groups(model: FittedRegression) -> _Steps:
    """The gradient is exact, and the information loses the row's leverage."""
    assert model.posteriors is not None
    shares, changes = abs(leverage(model))[model.is_searched], score_changes(model.posteriors)
    moves = changes @ inverse_information(model)
    lengths = np.sqrt(abs(np.sum(moves * changes, axis=1)))
    return _Steps(moves / (1 - np.minimum(shares, 0.9))[:, None], lengths, shares)


def _is_alone(problem: RegressionProblem, is_free: Flags) -> np.ndarray:
    """Which rows are the only ones to determine some free coefficient of the location."""
    is_informing = problem.observed.outcome().between | problem.linking.sees_ends("location")
    design = problem.predictors["location"].design[:, is_free]
    return np.sum(np.linalg.qr(design * is_informing[:, None]).Q ** 2, axis=1) > 1 - 1e-10


@dataclasses.dataclass(frozen=True, eq=False)
class _Refits:
    """The estimates without a searched row, each by the cheapest way that finds them."""

    model: FittedRegression
    steps: _Steps

    def without(self, row: int) -> Floats:
        """NaN if there are none."""
        model = self.model
        if self._searches_all or (self._rivals and (self._is_outer[row] or self._may_jump(row))):
            return self._fitted(model.searched, row, None)
        if self._is_at_limit:  # no climb would leave it
            found = self._fitted(model.evaluated, row, None)
            stays = model.evaluated.family == model.family or self._stays_binomial(found)
            return found if stays else self._fitted(model.searched, row, None)
        if (settled := self._by_newton(row)) is not None:
            return settled
        # After so long a move, a map may be on another hill.
        return self._fitted(model.evaluated, row, None if self._has_map else model.vector)

    @cached_property
    def contested(self) -> np.ndarray:
        """The rows whose absence may hand the lead to a rival, the likeliest first."""
        if self._rivals is None:
            return np.zeros(0, int)
        leads = np.max(self._rivals.leads, axis=0, where=self._contending, initial=-np.inf)
        leads[self._is_outer] = np.inf
        return np.argsort(-leads)[: np.sum(leads > -np.inf)]

    @property
    def _has_map(self) -> bool:
        return not self.model.evaluated.map_box.fixed.all()

    @property
    def _searches_all(self) -> bool:
        problem = self.model.searched
        return self._has_map and problem.grouping is None and problem.work <= _FEW_ROWS

    @cached_property
    def _is_at_limit(self) -> bool:
        """Whether a concentration, a deviation or a correlation is at an end of its range."""
        model = self.model
        spread = set(model.parameters.names_in("concentration", "sd", "cor")) - set(model.fixed)
        variances = dict(zip(model.names, np.diag(model.model_cov), strict=True))
        return any(np.isnan(variances[name]) for name in spread)

    def _stays_binomial(self, found: Floats) -> bool:
        return bool(np.all(self.model.binomial_rows & binomial_rows(self.model.searched, found)))

    @cached_property
    def _rivals(self) -> Rivals | None:
        return Rivals.of(self.model) if self._has_map and not self._searches_all else None

    @cached_property
    def _contending(self) -> np.ndarray:
        assert self._rivals is not None
        return self._rivals.contending(self.steps.lengths**2 / 2)

    @cached_property
    def _is_outer(self) -> np.ndarray:
        """Such a row may alone rule out a map that is flat beside it, and so hide a rival."""
        model = self.model
        response = model.searched.observed.span().middle
        linear = model.predicted().linear["location"][model.is_searched]
        between = np.flatnonzero(model.searched.observed.outcome().between)
        residuals = LINKS[model.problem.linking.link].forward(response[between]) - linear[between]
        is_outer = np.zeros(len(linear), bool)
        for values in (response[between], linear[between], residuals):
            order = between[np.argsort(values)]
            is_outer[np.r_[order[:_OUTERMOST], order[-_OUTERMOST:]]] = True
        return is_outer

    def _may_jump(self, row: int) -> bool:
        """Whether a climb from some rival ends elsewhere than the fit's own, and about as high."""
        assert self._rivals is not None
        if not (is_contending := self._contending[:, row]).any():
            return False
        if self.model.family.degree == 2:  # its whole search costs no more than these climbs
            return True
        problem = _less(self.model.evaluated, row)
        own = solve(problem, start=self.model.vector)
        order = np.argsort(-self._rivals.leads[:, row])
        starts = self._rivals.parameters[order[is_contending[order]][:_MOST_RIVALS]]
        return any(
            rival.objective > own.objective - _TIED and are_apart(self.model, rival, own)
            for rival in (solve(problem, start=start) for start in starts)
        )

    def _fitted(self, whole: RegressionProblem, row: int, start: Floats | None) -> Floats:
        problem = _less(whole, row)
        if np.isnan(problem.likelihood().natural(self.model.vector)[1]).any():  # it is collinear
            return np.nan * self.model.vector
        found, separation = limit_beyond(problem, solve(problem, start=start), start is None)
        return np.where(is_usable(found) and not separation, found.parameters, np.nan)

    @cached_property
    def _likelihood(self) -> RegressionLikelihood | GroupedLikelihood:
        likelihood = self.model.evaluated.quickest().likelihood()
        return cast(RegressionLikelihood | GroupedLikelihood, likelihood)

    def _by_newton(self, row: int) -> Floats | None:
        """A few more steps, at a fraction of a climb's cost; None if they do not settle."""
        model, whole = self.model, self._likelihood
        weights = np.where(np.arange(len(whole.weights)) == row, 0, whole.weights)
        likelihood = dataclasses.replace(whole, weights=weights)
        start = whole.internal(model.vector)
        at = whole.internal(model.searched.box.clip(model.vector + self.steps.moves[row]))
        for _ in range(_MOST_STEPS):
            at = whole.box.clip(at)
            expansion = likelihood.expand(at, Chart(np.False_, at[model.layout.map]), STIFF)
            if not np.isfinite(expansion.value):
                break
            step = QuadraticModel.of(expansion, whole.box).step(1.0)
            at = at + step
            if np.linalg.norm(step) <= _SETTLED * np.linalg.norm(at - start):
                return whole.natural(whole.box.clip(at))[0]
        return None


def _less(problem: RegressionProblem, row: int) -> RegressionProblem:
    return problem.take(np.arange(len(problem.weights)) != row)
