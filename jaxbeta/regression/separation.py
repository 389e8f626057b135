"""Separation: some rows' outcomes grow certain as coefficients run off to infinity.

The likelihood then has no maximum, but it has a supremum: the maximum over what those rows leave.
A linear program finds them (Konis 2007; Geyer 2009).
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxbeta.fitting.binomial_limit import ON_BOUNDARY
from jaxbeta.fitting.search.estimate import Estimate, is_converged
from jaxbeta.regression.binomial_limit import settled, unseen_concentration
from jaxbeta.regression.model.ends import Predictor
from jaxbeta.regression.model.links import LINKS
from jaxbeta.regression.model.predictors import linear_values
from jaxbeta.regression.model.spans import NEGLIGIBLE, Unseen, null_space
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.regression.solve import solve
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.host import host_scope

# Chances of another outcome: a search that has levelled off leaves a separated row less than the
# first, and the second stands for none.
_UNLIKELY, _NEVER = 1e-4, 1e-10
_FARTHEST = 30.0  # in a predictor; the cauchit's tails would take it to billions


class _Side(NamedTuple):
    """Rows whose likelihood only rises with this sum of predictors, which is their *margin*."""

    rows: Flags
    signs: dict[Predictor, int]


def _sides(problem: RegressionProblem) -> tuple[list[_Side], Flags]:
    """With the rows whose likelihood vanishes if their location runs off either way."""
    observed, (target, _, ends) = problem.observed, problem.linking
    zero, one, between = observed.outcome()
    if ends is None:
        # Counts of none or all, and censored values. No mode makes an outcome certain.
        (lower, upper), is_open = observed.shown(), ~observed.is_density() & (target == "mean")
        low, high = is_open & (lower == 0), is_open & (upper == 1)
        sides = [_Side(low & ~high, {"location": -1}), _Side(high & ~low, {"location": 1})]
        return sides, ~low & ~high
    if ends == "inflate":
        sides = [_Side(zero, {"zero": 1}), _Side(between, {"zero": -1})]
        sides += [_Side(one, {"one": 1}), _Side(between, {"one": -1})]
        sides += [_Side(zero, {"zero": 1, "one": -1}), _Side(one, {"one": 1, "zero": -1})]
    else:
        sides = [
            _Side(zero, {"zero": 1, "location": -1}),
            _Side(between, {"zero": -1, "location": 1}),
        ]
        sides += [
            _Side(one, {"location": 1, "one": -1}),
            _Side(between, {"location": -1, "one": 1}),
        ]
    absent = {end for end, rows in (("zero", zero), ("one", one)) if not rows.any()}
    return [side for side in sides if absent.isdisjoint(side.signs)], between


def _shortfalls(
    problem: RegressionProblem, sides: list[_Side], parameters: Floats, chance: float
) -> np.ndarray:
    """How far each margin is from the one that leaves another outcome this chance."""
    linear = linear_values(problem.predictors, parameters)
    link = LINKS["logit" if problem.linking.ends else problem.linking.link]
    low, high = np.minimum(np.abs(link.forward(np.array([chance, 1 - chance]))), _FARTHEST)
    shortfalls: list[np.ndarray] = [np.zeros(0)]
    for rows, signs in sides:
        margins = sum(sign * linear[name][rows] for name, sign in signs.items())
        shortfalls.append((high if signs.get("location") == 1 else low) - margins)
    return np.concatenate(shortfalls)


def _design(problem: RegressionProblem, side: _Side) -> np.ndarray:
    """That of its margins, in the problem's layout."""
    design = np.zeros((int(side.rows.sum()), problem.layout.size))
    for name, sign in side.signs.items():
        design[:, problem.layout[name]] = sign * problem.predictors[name].design[side.rows]
    return design


def _widening(design: np.ndarray) -> np.ndarray:
    """A direction that narrows no margin, and widens every one that any such direction does."""
    design = np.unique(design[abs(design).max(axis=1) > NEGLIGIBLE], axis=0)
    direction, is_left = np.zeros(design.shape[1]), np.ones(len(design), bool)
    while is_left.any():
        found = optimize.linprog(
            -design[is_left].sum(axis=0), -design, np.zeros(len(design)), bounds=(-1, 1)
        )
        if not found.success or not np.any(design[is_left] @ found.x > NEGLIGIBLE):
            break
        direction, is_left = direction + found.x, is_left & ~(design @ found.x > NEGLIGIBLE)
    return direction


class Separation(NamedTuple):
    """Parameters are in the problem's layout."""

    problem: RegressionProblem  # with the rows that have weight
    direction: np.ndarray  # along which the likelihood rises for ever
    rates: np.ndarray  # of each margin along it; 0 for one that stays finite
    unseen: Unseen  # by the finite margins and the other rows

    @classmethod
    @host_scope()
    def of(
        cls, problem: RegressionProblem, parameters: Floats, is_level: bool
    ) -> "Separation | None":
        """If there is any. A search that ``is_level`` at these parameters shows where to look."""
        if not np.all(problem.weights > 0):
            problem = problem.take(problem.weights > 0)
        sides, is_pinned = _sides(problem)
        may_widen = (_shortfalls(problem, sides, parameters, _UNLIKELY) < 0) | (not is_level)
        if not (may_widen.any() and np.isfinite(parameters).all()):
            return None
        margins = np.concatenate([_design(problem, side) for side in sides])
        pinned = _design(problem, _Side(is_pinned, {"location": 1}))
        units = abs(np.r_[margins, pinned]).max(axis=0)
        places = np.flatnonzero(~problem.box.fixed & (units > 0))
        margins, pinned = (each[:, places] / units[places] for each in (margins, pinned))

        allowed = null_space(np.r_[pinned, margins[~may_widen]])
        if not allowed.size:
            return None
        found = allowed @ _widening(margins @ allowed)
        rates = np.where(margins @ found > NEGLIGIBLE, margins @ found, 0)
        if not rates.any():
            return None
        direction = np.zeros(problem.layout.size)
        direction[places] = np.where(abs(found) > NEGLIGIBLE**2, found, 0) / units[places]
        return cls(problem, direction, rates, Unseen.by(np.r_[pinned, margins[rates == 0]], places))

    @host_scope()
    def limit(self, parameters: Floats, explores: bool) -> Estimate:
        """The supremum, with large values for infinite ones. Its status is the remaining fit's."""
        problem, start = self.problem, self._far_along(parameters)
        rest = problem.take(~self.is_certain)
        if not len(rest.weights):
            zero, none = np.zeros(()), np.zeros(len(start), bool)
            covariance = np.zeros((len(start),) * 2)
            return Estimate(
                start, zero, zero, covariance, none, none, ON_BOUNDARY, np.zeros((), bool)
            )
        unseen = self.unseen, unseen_concentration(rest, np.ones(len(rest.weights), bool))
        rest = rest.holding(np.concatenate([each.pivots for each in unseen]), start)
        # The rows that are gone may have misled the search. A chance of an end cannot.
        is_anew = explores and not problem.linking.ends
        found = settled(rest, solve(rest, start=None if is_anew else start))
        trusted = np.array(found.trusted)
        trusted[np.concatenate([each.places for each in unseen])] = False
        return found._replace(
            parameters=self._far_along(found.parameters),
            trusted=trusted,
            status=np.maximum(found.status, ON_BOUNDARY),
        )

    @property
    def is_certain(self) -> np.ndarray:
        """The rows that add nothing at the limit. Beside ends, a row may keep its other terms."""
        is_certain = np.zeros(len(self.problem.weights), bool)
        if not self.problem.linking.ends:
            rows = np.concatenate([np.flatnonzero(side.rows) for side in _sides(self.problem)[0]])
            is_certain[rows[self.rates > 0]] = True
        return is_certain

    def _far_along(self, parameters: Floats) -> np.ndarray:
        shortfalls = _shortfalls(self.problem, _sides(self.problem)[0], parameters, _NEVER)
        widens = self.rates > 0
        return (
            parameters + np.max(shortfalls[widens] / self.rates[widens], initial=0) * self.direction
        )


def limit_beyond(
    problem: RegressionProblem, searched: Estimate, explores: bool
) -> tuple[Estimate, Separation | None]:
    """Whichever limit the search that ended here was on its way to; or else the same estimate."""
    separation = Separation.of(problem, searched.parameters, bool(is_converged(searched.status)))
    if separation is None:
        return settled(problem, searched), None
    limit = separation.limit(searched.parameters, explores)
    return limit._replace(newton_took_over=searched.newton_took_over), separation
