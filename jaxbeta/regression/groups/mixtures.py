"""Each row's law as a finite mixture, with one component for each value of its effect."""

from typing import NamedTuple, cast

import jax
import numpy as np
from scipy import special

from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.distributions.predictive import Mixture
from jaxbeta.fitting.inference.laws import FittedLaws, on_scale
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.row_terms import row_terms
from jaxbeta.numerics.roots import bracketed_newton
from jaxbeta.regression.groups.integral import log_sum
from jaxbeta.regression.inference.prediction import PredictedRows
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.host import host_scope


class Mixtures(NamedTuple):
    """On the unit scale. Component are on a first axis, and rows on the last."""

    laws: FittedLaws  # between the ends
    log_weights: np.ndarray
    zero: np.ndarray
    one: np.ndarray

    @classmethod
    @host_scope()
    def of(cls, at: PredictedRows, shares: np.ndarray) -> "Mixtures":
        """A component with no share may have no law."""
        zero, one = at.masses or (0, 0)
        between, unit = shares * (1 - (zero + one)), at.laws.on_scale((0, 1), None)
        shapes = [np.nan_to_num(shape, nan=1) for shape in unit.shapes]
        map_ = [np.full(shares.shape, value) for value in unit.parameters[len(shapes) :]]
        laws = FittedLaws(unit.family, (*shapes, *map_))
        masses = (np.sum(np.where(shares == 0, 0, shares * end), axis=0) for end in (zero, one))
        return cls(laws, np.log(between / between.sum(axis=0)), *masses)

    @host_scope()
    def quantile(self, q: float) -> np.ndarray:
        """Newton's method for the logit of the distribution function, in the logit of the value.

        A distribution's ``icdf`` would compile again for every number of rows and components.
        """
        wanted = np.log(np.maximum(q - self.zero, 0)) - np.log(np.maximum(1 - q - self.one, 0))
        alpha, beta = self.laws.shapes
        centre = np.sum(np.exp(self.log_weights) * alpha / (alpha + beta), axis=0)
        start, is_inside = special.logit(centre), np.isfinite(wanted)
        reached, rate, tried = np.full((3, len(wanted)), np.nan)

        def miss(logits: Floats) -> tuple[Floats, Floats]:
            moved = np.flatnonzero(is_inside & (logits != tried))  # a finished row stays put
            reached[moved], rate[moved] = self._log_odds(moved, np.asarray(logits[moved]))
            tried[:] = logits
            return reached - wanted, rate

        logits = np.where(is_inside, bracketed_newton(miss, start, 1.0 * is_inside), wanted)
        return np.where(np.isnan(self.log_weights[0]), np.nan, special.expit(logits))

    def _log_odds(self, rows: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of a value below these, and their derivative."""
        laws = jax.tree.map(lambda leaf: leaf[:, rows], self.laws)
        at = Exact(special.expit(logits), special.expit(-logits))
        density = row_terms(laws.family, laws.parameters, at, 0.0).log_likelihood
        logs = np.array([*laws.log_tails(at), density]) + self.log_weights[:, rows]
        below, above, density = map(log_sum, np.where(np.isnan(logs), -np.inf, logs))
        return below - above, np.exp(density - below - above) * at.x * at.rest


def as_distribution(
    rows: PredictedRows, chunks: list[tuple[np.ndarray, Mixtures]], count: int
) -> ProportionDistribution:
    """A row with fewer components than others is filled up with some of no weight."""
    most = max((len(mixtures.log_weights) for _, mixtures in chunks), default=1)
    components = np.tile([1.0, 1.0, rows.shared["gamma"], rows.shared["delta"]], (count, most, 1))
    log_weights, (zero, one) = np.full((count, most), -np.inf), np.zeros((2, count))
    for index, mixtures in chunks:
        size = len(mixtures.log_weights)
        components[index, :size, :2] = np.array(mixtures.laws.shapes).T
        log_weights[index, :size] = mixtures.log_weights.T
        zero[index], one[index] = mixtures.zero, mixtures.one
    # They stay on the host, and so in float64, as the parameters of a single law do.
    arrays = cast(jax.Array, components), cast(jax.Array, log_weights)
    unit = Mixture(rows.family.name, *arrays, validate_args=False)
    return on_scale(unit, rows.bounds, rows.masses and (zero, one), validate_args=False)
