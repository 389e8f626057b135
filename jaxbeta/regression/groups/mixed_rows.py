"""Predictions for rows whose group's effects are uncertain, and so are integrated out."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.messages import counted, warn
from jaxbeta.regression.groups.mixtures import Mixtures, as_distribution
from jaxbeta.regression.groups.row_effects import EffectNodes, RowEffects
from jaxbeta.regression.inference.prediction import Kind, PredictedRows
from jaxbeta.regression.model.ends import Predictor
from jaxbeta.runtime.host import host_scope

_OF_LINKS = 2.0  # no link has a feature narrower than 1 over this, in its predictor
_PROBES = np.arange(-3.0, 4)[:, None]  # standard deviations of a row's effect
_STEP = 1e-3
_FARTHEST = 50 * np.log(2)  # a node's logit; further out, some links give a shape of 0
# A density is proportional to a small shape, so for a distribution the nodes go further: as far as
# a law has moments, or this much past the row's typical logit, but not until the shape underflows.
_WITH_MOMENTS, _PAST_TYPICAL, _UNDERFLOW = 60.0, 25.0, 650.0
_MOST_LOST = 1e-3  # the chance of an effect at which a row has no law


class MixedRows(NamedTuple):
    """It has the methods of ``PredictedRows``. A mode is the mean of the group's own mode."""

    rows: PredictedRows  # without the effects
    effects: RowEffects

    def shifted(self, predictor: Predictor, change: float) -> "MixedRows":
        return self._replace(rows=self.rows.shifted(predictor, change))

    def sharing(self, name: str, value: float) -> "MixedRows":
        return self._replace(rows=self.rows.sharing(name, value))

    @property
    def on_unit_scale(self) -> "MixedRows":
        return self._replace(rows=self.rows.on_unit_scale)

    @property
    def target(self) -> np.ndarray:
        return self._mean(lambda rows: rows.target, is_sharp=False)

    def predict(self, kind: Kind, q: ArrayLike | None = None) -> np.ndarray:
        is_bent = self.rows.family.degree > 1
        match kind:
            case "link":
                return self.rows.predict(kind) + self.effects.means
            case "concentration":
                return self.rows.predict(kind)
            case "zero" | "one":
                return self._mean(lambda rows: rows.predict(kind), is_sharp=False)
            case "mean" if self.rows.linking.target == "mean":
                return np.where(self._is_lost(), np.nan, self.target)
            case "mean":
                return self._mean(lambda rows: rows.predict(kind), is_bent)
            case "mode":
                return self._mean(lambda rows: rows.predict(kind), is_sharp=True)
            case "variance":
                return self._variance(is_bent)
            case "quantile":
                levels = np.asarray(q, float)
                quantiles = np.empty((*levels.shape, len(self.effects.places)))
                for index, mixtures in self._mixtures():
                    for place in np.ndindex(levels.shape):
                        quantiles[(*place, index)] = mixtures.quantile(float(levels[place]))
                low, high = self.rows.bounds
                return np.where(quantiles == 1, high, low + (high - low) * quantiles)

    def distribution(self) -> ProportionDistribution:
        with np.errstate(divide="ignore"):
            typical = -np.log(self._mean(lambda rows: np.exp(-np.abs(rows.logit)), is_sharp=False))
        farthest = np.fmax(typical + _PAST_TYPICAL, _WITH_MOMENTS)
        if lost := np.sum(farthest > _UNDERFLOW):
            warn(
                f"In {counted(lost, 'row')} a shape is too small for float64, so the distribution "
                "there is NaN. Its mean and quantiles can still be predicted."
            )
        chunks = self._mixtures(np.where(farthest > _UNDERFLOW, np.nan, farthest))
        return as_distribution(self.rows, list(chunks), len(farthest))

    def warn_of_lost_rows(self) -> None:
        self.rows.warn_of(self._is_lost())

    def _is_lost(self) -> np.ndarray:
        return np.isnan(self._mean(lambda rows: rows.laws.shapes[0], is_sharp=False))

    def _at(self, index: np.ndarray | slice, shifts: np.ndarray) -> PredictedRows:
        """Some rows, with nodes on a first axis."""
        linear = {name: values[index] + 0 * shifts for name, values in self.rows.linear.items()}
        return self.rows._replace(linear=linear, farthest=_FARTHEST).shifted("location", shifts)

    def _fineness(self, is_sharp: bool) -> np.ndarray:
        """What a function of the link needs, or one that changes as fast as a law's tails do."""
        scales = self.effects.scales
        if not is_sharp:
            return _OF_LINKS * scales
        probed = self._at(slice(None), self.effects.means + _PROBES * scales)
        return np.fmax.reduce(_sharpness(probed), initial=_OF_LINKS) * scales

    @host_scope()
    def _mean(self, function: Callable[[PredictedRows], ArrayLike], is_sharp: bool) -> np.ndarray:
        means = np.empty(len(self.effects.places))
        for index, shifts, shares, _ in self.effects.chunks(self._fineness(is_sharp)):
            means[index] = _average(np.asarray(function(self._at(index, shifts))), shares)
        return means

    @host_scope()
    def _variance(self, is_sharp: bool) -> np.ndarray:
        variances = np.empty(len(self.effects.places))
        for index, shifts, shares, _ in self.effects.chunks(self._fineness(is_sharp)):
            at = self._at(index, shifts)
            means = at.target if at.linking.target == "mean" else at.predict("mean")
            between = (means - _average(means, shares)) ** 2
            variances[index] = _average(at.predict("variance") + between, shares)
        return variances

    def _mixtures(
        self, farthest: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, Mixtures]]:
        needed = self._fineness(is_sharp=True)
        for chunk in self.effects.chunks(needed):
            at = self._resolved(chunk, needed[chunk.rows] > chunk.fineness)
            if farthest is not None:
                at = at._replace(farthest=farthest[chunk.rows])
            shares = _shares_where(np.isfinite(at.laws.shapes[0]), chunk.shares)
            yield chunk.rows, Mixtures.of(at, shares)

    @host_scope()
    def _resolved(self, chunk: EffectNodes, is_short: np.ndarray) -> PredictedRows:
        """Laws far narrower than the gaps between nodes, as at the binomial limit, would be steps.

        They are widened to those gaps, and the nodes drawn in so that the variance is kept. In
        the effect's standard deviations a gap is 1 / fineness, and a law ``excess`` times less.
        Its variance falls as the concentration rises, and widening adds the difference of squares.
        """
        index, shifts, shares, fineness = chunk
        at = self._at(index, shifts)
        if not is_short.any():
            return at
        excess = np.fmax(is_short * _sharpness(at) * self.effects.scales[index] / fineness, 1)
        added = (1 - excess**-2) / np.maximum(fineness, 1) ** 2
        middle = np.sum(shares * shifts, axis=0)
        drawn_in = self._at(index, middle + (shifts - middle) * np.sqrt(1 - added))
        return drawn_in.shifted("concentration", -2 * np.log(excess))


@host_scope()
def _sharpness(rows: PredictedRows) -> np.ndarray:
    """By how many of its standard deviations the parent's logit moves with the first predictor."""
    (alpha, beta), (up, down) = rows.laws.shapes, rows.shifted("location", _STEP).laws.shapes
    rate = abs(np.log(up * beta / (down * alpha))) / _STEP
    return rate * np.sqrt(alpha * beta / (alpha + beta))


@host_scope()
def _shares_where(exists: np.ndarray, shares: np.ndarray) -> np.ndarray:
    kept = np.sum(shares * exists, axis=0)
    return shares * exists / np.where(kept > 1 - _MOST_LOST, kept, np.nan)


def _average(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    exists = ~np.isnan(values)
    if exists.all():
        return np.sum(shares * values, axis=0)
    return np.sum(_shares_where(exists, shares) * np.where(exists, values, 0), axis=0)
