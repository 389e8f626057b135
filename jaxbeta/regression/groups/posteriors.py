"""The posteriors of fitted groups' effects, at the estimates."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.regression.groups.covariance import factor_of, rates_of
from jaxbeta.regression.groups.grouping import NEW, Groups
from jaxbeta.regression.groups.integral import (
    FAINT,
    Accuracy,
    Expanded,
    Integrals,
    can_afford,
    integrate,
    log_masses,
    log_sum,
    over_groups,
)
from jaxbeta.regression.groups.rules import Nodes, rules_for
from jaxbeta.regression.model.predictors import SD_COR
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.threads import Result


class Moments(NamedTuple):
    """For each group. Parameters are in the problem's layout."""

    means: np.ndarray  # of its effects
    roots: np.ndarray  # of their covariance, as R in R R'
    moves: np.ndarray  # the means' derivatives in the parameters
    scores: np.ndarray  # its log-likelihood's


class Points(NamedTuple):
    """Some groups' posteriors, each as so many weighted values of its effects."""

    places: np.ndarray  # of the groups
    effects: np.ndarray  # node, group, effect
    shares: np.ndarray  # node, group
    fineness: np.ndarray  # as the rule has it, for each group


@dataclasses.dataclass(frozen=True, eq=False)
class Posteriors:
    """A group's *place* is its position among these."""

    problem: RegressionProblem  # with the rows of these groups
    vector: np.ndarray
    accuracy: Accuracy
    _points: dict[tuple[int, bytes], list[Points]] = dataclasses.field(default_factory=dict)

    @cached_property
    def groups(self) -> Groups:
        return self.problem.groups(self.vector)

    def places(self, codes: np.ndarray) -> np.ndarray:
        """``NEW`` for a group that has no rows here."""
        known = self.groups.codes
        return np.where(np.isin(codes, known), np.searchsorted(known, codes), NEW)

    @property
    def integrals(self) -> Integrals:
        return self._integrated[0]

    @property
    def moments(self) -> Moments:
        return self._integrated[1]

    @cached_property
    def chain(self) -> np.ndarray:
        """The matrix that takes rows of ``Expanded.scores`` to the problem's layout."""
        layout = self.problem.rows.layout
        of_rows = np.eye(layout.size)
        bending = Chart(np.False_, self.vector[layout.map]).of_end_slopes()
        of_rows[layout.map, layout.map] = bending.first
        if self.problem.family.degree == 1:
            of_rows = of_rows[~layout.mask(*MAP)]
        rates = rates_of(self._sd_cor)
        return linalg.block_diag(of_rows, rates.swapaxes(1, 2).reshape(len(rates), -1).T)

    def orders_for(self, places: np.ndarray, fineness: np.ndarray) -> np.ndarray:
        """For each, the first rule that has this and suits the posterior, or else the last."""
        rules, (_, _, least, peaks) = rules_for(self.groups.effects), self.integrals
        orders = least[places]
        for order, rule in enumerate(rules[:-1]):
            is_short = (orders == order) & (rule.fineness(peaks)[places] < fineness)
            orders += is_short & can_afford(self.groups, rules[order + 1])[places]
        return orders

    def at_order(
        self,
        order: int,
        places: np.ndarray,
        function: Callable[[np.ndarray, Groups, Nodes], Result],
    ) -> list[Result]:
        """The function of each few of these groups' places, rows and nodes."""
        rule, peaks = rules_for(self.groups.effects)[order], self.integrals.peaks

        def of_chunk(chunk: np.ndarray) -> Result:
            return function(chunk, self.groups.take(chunk), rule.nodes(peaks.take(chunk)))

        return over_groups(of_chunk, self.groups, places, rule)

    @host_scope()
    def points(self, order: int, places: np.ndarray) -> list[Points]:
        """They are kept, since the delta method asks for the same ones many times."""
        fineness = rules_for(self.groups.effects)[order].fineness(self.integrals.peaks)

        def of_chunk(chunk: np.ndarray, groups: Groups, nodes: Nodes) -> Points:
            masses = log_masses(groups, nodes)
            shares = np.exp(masses - log_sum(masses))
            heaviest = np.argsort(-shares, axis=0)[: np.sum(~(shares < FAINT), axis=0).max()]
            kept = heaviest, np.arange(len(chunk))
            effects = nodes.z[kept] @ factor_of(self._sd_cor).T
            return Points(chunk, effects, shares[kept], fineness[chunk])

        key = order, places.tobytes()
        if key not in self._points:
            self._points[key] = self.at_order(order, places, of_chunk)
        return self._points[key]

    @property
    def _sd_cor(self) -> np.ndarray:
        return self.vector[self.problem.layout.index(*SD_COR)]

    @cached_property
    @host_scope()
    def _integrated(self) -> tuple[Integrals, Moments]:
        designs, chain = self.problem.designs(), self.chain

        def extract(at: Expanded) -> tuple[np.ndarray, ...]:
            return at.groups.codes, *self._moments(at, at.scores(designs) @ chain)

        integrals, batches = integrate(self.groups, self.accuracy, extract)
        codes, *moments = map(np.concatenate, zip(*batches, strict=True))
        return integrals, Moments(*(each[np.argsort(codes)] for each in moments))

    def _moments(self, at: Expanded, scores: np.ndarray) -> Moments:
        """The mean of z moves with a parameter by its covariance with that parameter's score."""
        factor, mean, score = factor_of(self._sd_cor), at.mean(at.nodes.z), at.mean(scores)
        centred = (at.nodes.z - mean)[..., None]
        sizes, axes = np.linalg.eigh(np.nan_to_num(at.mean(centred * centred.swapaxes(2, 3))))
        moves = factor @ at.mean(centred * (scores - score)[:, :, None])
        of_factor = np.einsum("sij,gj->gis", rates_of(self._sd_cor), mean)
        moves[..., self.problem.layout.index(*SD_COR)] += of_factor
        return Moments(
            mean @ factor.T, factor @ (axes * np.sqrt(abs(sizes))[:, None]), moves, score
        )
