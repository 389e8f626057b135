"""The likelihood of a regression with groups, for the search.

Under the posterior of z, a group's log-likelihood has the gradient E[∇ℓ] and the Hessian
E[∇²ℓ] + Cov[∇ℓ], where ℓ is the sum of its rows' terms.
"""

import dataclasses
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from scipy import linalg

from jaxbeta.fitting.likelihoods.derivatives import Derivatives
from jaxbeta.fitting.likelihoods.prior import Prior
from jaxbeta.fitting.likelihoods.rowwise import RowSums, RowwiseLikelihood, summed
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import Expansion
from jaxbeta.fitting.search.layout import Box, Layout
from jaxbeta.fitting.search.protocol import Detail, Margins, Screened
from jaxbeta.regression.groups.covariance import Coordinates
from jaxbeta.regression.groups.grouping import Designs, Grouping, Groups
from jaxbeta.regression.groups.integral import MOST_ERROR, Accuracy, Expanded, integrate
from jaxbeta.regression.groups.peaks import Peaks
from jaxbeta.regression.model.likelihood import RegressionLikelihood
from jaxbeta.regression.model.links import LINKS
from jaxbeta.regression.model.predictors import linear_values, with_sd_cor
from jaxbeta.regression.model.rows import Rows
from jaxbeta.runtime.arrays import Floats, Integer

_SAMPLED_ROWS, _FEWEST_SAMPLED, _GROUPS_PER_SAMPLED = 2048, 100, 6


class _Residuals(NamedTuple):
    """The variances of the link of the responses, about a first guess."""

    total: float
    within: float
    between: float
    means: np.ndarray  # each group's


@dataclasses.dataclass(frozen=True)
class GroupedLikelihood(RowwiseLikelihood[Rows]):
    """Its parameters are those of ``plain``, and then the ``Coordinates`` of the effects."""

    plain: RegressionLikelihood  # without the groups
    grouping: Grouping
    coordinates: Coordinates
    scans: bool = False  # as in ``Accuracy``

    is_one_law = False

    @classmethod
    def of(
        cls, rows: Rows, weights: Floats, box: Box, prior: Prior | None, grouping: Grouping
    ) -> "GroupedLikelihood":
        size = rows.layout.size
        plain = RegressionLikelihood.of(rows, weights, box.part(slice(size)), prior, samples=False)
        coordinates = Coordinates.of(grouping.design, weights, box.part(slice(size, None)))
        whole = Box(*map(np.concatenate, zip(plain.box, coordinates.box, strict=True)))
        return cls(rows.family, weights, whole, prior, plain.rows, plain, grouping, coordinates)

    @property
    def layout(self) -> Layout:
        return with_sd_cor(self.rows.layout, self.grouping.design.shape[1])

    @cached_property
    def margins(self) -> Margins:
        """An integral that does not settle is given this noise, which no other one reaches.

        The search then ends that climb, and prefers any true maximum. A sample of the groups
        is not calibrated as one of rows is, so its error in a mean falls as the root of its size.
        """
        groups = self.grouping.codes.max() + 1
        margins = Margins(noise=1 + groups * Accuracy.rough(groups).tolerance)
        if self._sample is None:
            return margins
        doubt = 0.3 * self.weights.sum() / np.sqrt(len(self._sample.weights))
        return margins._replace(coreset=doubt, sharp=5.0)

    @property
    def is_long(self) -> bool:
        return self._sample is not None

    @cached_property
    def _sample(self) -> "GroupedLikelihood | None":
        """Whole groups, spread evenly over their residuals, for a cubic family's first climbs."""
        codes = np.unique(self.grouping.codes)
        count = max(_SAMPLED_ROWS * len(codes) // len(self.weights), _FEWEST_SAMPLED)
        if self.family.degree == 1 or len(codes) < _GROUPS_PER_SAMPLED * count:
            return None
        if np.bincount(self.grouping.codes, self.weights).max() > self.weights.sum() / count:
            return None  # no other group can stand for one so heavy
        ranks = ((np.arange(count) + 0.5) * len(codes) / count).astype(int)
        chosen = codes[np.argsort(self._residuals.means[codes])[ranks]]
        index = np.flatnonzero(np.isin(self.grouping.codes, chosen))
        rows, weights = self.rows.take(index), self.weights[index]
        grouping = Grouping(*(each[index] for each in self.grouping))
        return dataclasses.replace(self, rows=rows, weights=weights, grouping=grouping)

    def _seen(self, detail: Integer | int) -> tuple["GroupedLikelihood", float]:
        """The groups to look at, and how many each stands for."""
        if detail != Detail.CORESET or self._sample is None:
            return self, 1
        return self._sample, float(self.weights.sum() / self._sample.weights.sum())

    def natural(self, parameters: Floats) -> tuple[Floats, Floats]:
        plain, own = self._split(parameters)
        (plain, of_plain), (sd_cor, of_own) = (
            self.plain.natural(plain),
            self.coordinates.sd_cor(own),
        )
        return np.r_[plain, sd_cor], linalg.block_diag(of_plain, of_own)

    def internal(self, parameters: Floats) -> Floats:
        plain, sd_cor = self._split(parameters)
        small = 0.3 * np.sqrt(self._residuals.total)
        own = self.coordinates.off_zero(self.coordinates.nearest(sd_cor), small)
        return np.r_[self.plain.internal(plain), own]

    def movement(self, step: Floats) -> Floats:
        plain, own = self._split(step)
        return np.r_[self.plain.movement(plain), own]

    def start(self) -> Floats:
        """That without groups, with its residual variance split as in an analysis of variance."""
        total, within, between, _ = self._residuals
        plain = self.plain.start() + np.log(total / within) * self.plain.concentrating
        sd_cor = self.coordinates.of_size(np.sqrt(between / self.grouping.design.shape[1]))
        own = self.coordinates.off_zero(self.coordinates.nearest(sd_cor), np.sqrt(between))
        return np.r_[plain, own]

    def screen(self, maps: Floats, parameters: Floats, stiffness: Floats | float) -> Screened:
        """The posteriors are held, with each row one deviation to either side of its effect."""
        (seen, factor), (plain, own) = self._seen(Detail.CORESET), self._split(parameters)
        groups = seen.groups_at(parameters, stiffness)
        centres, axes = Peaks.of(groups)
        middle = groups.shifts(centres[None])[0]
        reach = np.linalg.norm(groups.shifts(axes.transpose(2, 0, 1)), axis=0)
        twice = np.tile(groups.index, 2)
        rows = seen.rows.take(twice).shifted(np.r_[middle - reach, middle + reach])
        given = dataclasses.replace(self.plain, rows=rows, weights=seen.weights[twice] * factor / 2)
        values, positions = given.screen(maps, plain, stiffness)
        return Screened(values, np.c_[positions, np.tile(own, (len(maps), 1))])

    def expand_data(
        self, position: Floats, chart: Chart, stiffness: Floats | float, detail: Integer | int
    ) -> Expansion:
        (seen, factor), (_, own) = self._seen(detail), self._split(position)
        groups = seen.groups_at(position, stiffness)
        if detail == Detail.EXACT:
            accuracy = Accuracy.exact(len(groups), self.scans)
        else:
            accuracy = Accuracy.rough(len(groups))
        integrals, batches = integrate(groups, accuracy, seen.sums)
        sums = jax.tree.map(lambda *leaves: np.stack(leaves), *batches).merged()
        gradient, hessian = self._in_coordinates(sums.derivatives, own)
        derivatives = Derivatives(factor * gradient, factor * hessian)
        sums = RowSums(factor * sums.totals, derivatives, sums.least_log_slope)
        at = self.expansion_from(sums, position, chart)
        errors = integrals.errors
        is_lost = errors[errors > accuracy.tolerance].sum() > MOST_ERROR
        noise = self.margins.noise if is_lost else factor * errors.sum()
        return at._replace(noise=at.noise + noise)

    def _split(self, vector: Floats) -> tuple[Floats, Floats]:
        return vector[: self.rows.layout.size], vector[self.rows.layout.size :]

    def groups_at(self, parameters: Floats, stiffness: Floats | float) -> Groups:
        plain, own = self._split(parameters)
        factor = self.coordinates.factor(own)
        return Groups.of(self.rows, self.weights, self.grouping, plain, factor, stiffness)

    @cached_property
    def _designs(self) -> Designs:
        return self.grouping.designs(self.rows)

    def sums(self, at: Expanded) -> RowSums:
        """Their derivatives are in the parameters of ``Expanded.row_scores``."""
        groups = at.groups
        shares = np.where(at.matter, at.shares[:, groups.owners], 0)

        def mean(by_row: Floats) -> np.ndarray:
            return np.where(at.matter, shares * by_row, 0).sum(axis=-2)

        # Each column of Λ has a predictor, whose derivatives are the location's times a z.
        own, (gradient, hessian) = groups.rows.row_layout["location"].start, at.by_row
        z = at.nodes.z[:, groups.owners].transpose(2, 0, 1)
        mixed, corner = mean(z[:, None] * hessian[own]), mean(z[:, None] * z * hessian[own, own])
        upper, lower = np.hstack([mean(hessian), mixed.swapaxes(0, 1)]), np.hstack([mixed, corner])
        by_row = Derivatives(np.r_[mean(gradient), mean(z * gradient[own])], np.r_[upper, lower])
        designs = [each[groups.index] for each in self._designs]
        expected = summed(by_row, designs, groups.weights)

        scores = at.scores(self._designs)
        centred = np.sqrt(at.shares)[..., None] * (scores - at.mean(scores))
        centred = centred[at.matter[:, groups.starts]]
        derivatives = expected._replace(hessian=expected.hessian + centred.T @ centred)

        value, terms = at.log_integrals.sum(), at.terms
        barrier = groups.weights @ mean(terms.log_likelihood - terms.value)
        size = groups.weights @ (1 + abs(mean(terms.log_likelihood)))
        return RowSums(
            np.array([value, value + barrier, size]), derivatives, mean(terms.log_slope).min()
        )

    def _in_coordinates(self, in_factor: Derivatives, own: Floats) -> Derivatives:
        gradient, hessian = in_factor
        rates, bends = (
            each.swapaxes(1, 2).reshape(len(own), -1)
            for each in (self.coordinates.rates(own), self.coordinates.bends(own))
        )
        others = len(gradient) - rates.shape[1]
        chain = linalg.block_diag(np.eye(others), rates)
        curved = np.diag(np.r_[np.zeros(others), bends @ gradient[others:]])
        return Derivatives(chain @ gradient, chain @ hessian @ chain.T + curved)

    @cached_property
    def _residuals(self) -> _Residuals:
        weights, y, codes = self.inner_weights, self.span().middle, self.grouping.codes
        linked = LINKS[self.rows.linking.link].forward(
            0.98 * y + 0.02 * np.average(y, weights=weights)
        )
        misses = linked - linear_values(self.rows.predictors, self.plain.start())["location"]
        misses = misses - np.average(misses, weights=weights)
        sizes = np.bincount(codes, weights)
        means = np.bincount(codes, weights * misses) / np.where(sizes > 0, sizes, 1)
        total = np.average(misses**2, weights=weights) + 1e-24
        spare = weights.sum() - np.minimum(sizes, 1).sum()
        within = weights @ (misses - means[codes]) ** 2 / spare if spare >= 1 else total / 2
        within = float(np.clip(within, 1e-6 * total, total))
        return _Residuals(total, within, max(total - within, 0.1 * total), means)
