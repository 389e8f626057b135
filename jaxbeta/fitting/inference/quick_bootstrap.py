"""A test between two families of one law, by a parametric bootstrap that takes milliseconds.

Most samples say little about γ and δ, so their likelihood ratio is far from χ², by an amount that
depends on the shapes. Refitting simulated samples takes seconds. Here a sample is a histogram, and
a family is a lattice of maps, so that all the refits are one matrix product. The data's ratio is
found in the same way, so the lattice's coarseness costs power, and leaves the level alone.
Read ``calibrated`` first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inference.likelihood_ratio import LikelihoodRatio
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.chunks import at_fixed_size
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import jit

_DRAWS, _MOST_OBSERVATIONS = 999, 10**6
# In standard deviations of the logits, the edges of the slices over which densities are summed.
_EDGES, _SLICES_IN_A_BIN = np.sinh(np.linspace(-3.4, 3.4, 121)), 3
# The shares of the way from the smaller fit's map to each end of the range.
_TO_THE_ENDS = np.sin(np.linspace(0, np.pi / 2, 9)) ** 2.5
_SCORING_STEPS = 3
# A map is out of reach if samples are expected to score this much lower under it.
_OUT_OF_REACH = 8
# The share of the level that goes to χ², which sees what the lattice or the draws are too few for.
_SHARE_OF_CHI2 = 0.01


def calibrated(larger: FittedModel, smaller: FittedModel) -> LikelihoodRatio:
    """The χ² test, with the simulated p value wherever the two differ by more than chance."""
    test = LikelihoodRatio.between(larger, smaller)
    has_fits = smaller.has_supremum and (larger.has_supremum or larger.status == Status.SPIKE)
    if not has_fits or smaller.n > _MOST_OBSERVATIONS:
        return test
    if (ratios := _ratios(larger, smaller)) is None or np.isnan(ratios).any():
        return test
    # A bin can reward a needle that the values themselves do not.
    observed = min(ratios[0], test.statistic / 2)
    by_chi2, reached = test.p_value, np.sum(ratios[1:] >= observed - 1e-9)
    if abs(reached - _DRAWS * by_chi2) <= 2 * np.sqrt(_DRAWS * by_chi2 * (1 - by_chi2)):
        return test
    simulated = (1 + reached) / (1 + _DRAWS)
    return test._replace(p_value=float(np.fmin(simulated, by_chi2 / _SHARE_OF_CHI2)))


class _Histogram(NamedTuple):
    edges: np.ndarray  # of the slices, as logits
    starts: np.ndarray  # the first slice of each bin
    counts: np.ndarray  # in each bin

    @classmethod
    def of(cls, model: FittedModel) -> "_Histogram":
        """A bin of rounded values holds whole cells."""
        observed, weights = model.searched.observed, np.asarray(model.searched.weights)
        exact, span = observed.as_exact(), observed.span()
        logits = np.log(exact.x) - np.log(exact.rest) if exact else special.logit(span.middle)
        mean = np.average(logits, weights=weights)
        deviation = np.sqrt(np.average((logits - mean) ** 2, weights=weights))
        edges = np.unique(np.clip(mean + deviation * _EDGES, -600, 600))
        cuts = edges[_SLICES_IN_A_BIN:-1:_SLICES_IN_A_BIN]
        if model.scale.resolution:
            step, origin = model.scale.resolution / np.ptp(model.scale.bounds), span.upper[0]
            # A cell that reaches a bound may be wider than the rest.
            low, high = span.upper[0] * (span.lower[0] == 0), span.lower[-1] * (span.upper[-1] == 1)
            cuts = special.expit(cuts).clip(low, high or 1)
            cuts = origin + step * np.unique(np.round((cuts - origin) / step))
            cuts = special.logit(cuts[np.minimum(cuts, 1 - cuts) > step / 100])
            edges = np.union1d(edges, cuts)
            cuts = cuts[(cuts > edges[0]) & (cuts < edges[-1])]
        counts = np.bincount(np.searchsorted(cuts, logits), weights, len(cuts) + 1)
        return cls(edges, np.r_[0, np.searchsorted(edges, cuts)], counts)

    def binned(self, slices: np.ndarray) -> np.ndarray:
        return np.add.reduceat(slices, self.starts, axis=-1)


class _Laws(NamedTuple):
    """One for each map. A slice's log-probability is ``base`` + (α, β) · ``logs`` + a constant."""

    base: np.ndarray  # by map and slice
    logs: np.ndarray  # log p and log q, on an axis between those
    shapes: np.ndarray  # by map

    @classmethod
    def of(cls, model: FittedModel, maps: np.ndarray, edges: np.ndarray) -> "_Laws":
        """With the model's own α and β."""
        parent = np.asarray(at_fixed_size(_parent_logits, (maps[:, :1], maps[:, 1:], edges), 2**12))
        logs = _logs_between(parent)
        if model.family.jacobian:
            base = np.log(np.diff(parent).clip(0))
        else:
            base = np.log(np.diff(edges)) + _logs_between(edges).sum(axis=-2) - logs.sum(axis=-2)
        return cls(base, logs, np.tile(model.vector[model.layout["shapes"]], (len(maps), 1)))

    @property
    def slices(self) -> np.ndarray:
        """Their probabilities, none of which is quite 0."""
        logs = self.base + (self.shapes[:, None] @ self.logs)[:, 0]
        masses = np.exp((logs - logs.max(axis=-1, keepdims=True)).clip(-200))
        return masses / masses.sum(axis=-1, keepdims=True)

    def matching(self, slices: np.ndarray, is_free: np.ndarray) -> "_Laws":
        """With α and β from the moments of the parent, if the slices have these probabilities."""
        values = np.exp(self.logs)
        means = values @ slices
        variance = (values[:, 0] * means[:, 1:] - values[:, 1] * means[:, :1]) ** 2 @ slices
        shapes = means * (means.prod(axis=1) / variance - 1)[:, None]
        return self._replace(shapes=np.where(is_free, shapes, self.shapes))

    def nearest(self, shares: np.ndarray, bins: _Histogram, is_free: np.ndarray) -> "_Laws":
        """With the α and β that best fit these shares of the bins, by Fisher's scoring."""
        laws = self
        for _ in range(_SCORING_STEPS):
            slices = laws.slices
            chances, sums = bins.binned(slices), bins.binned(slices[:, None] * laws.logs)
            scores = (sums / chances[:, None] - sums.sum(axis=-1, keepdims=True)) * is_free[:, None]
            information = (scores * chances[:, None]) @ scores.swapaxes(1, 2) + np.diag(~is_free)
            step = _solved(information, gradient := scores @ shares)
            length = np.sqrt(np.sum(step * gradient, axis=-1, keepdims=True))
            laws = laws._replace(shapes=laws.shapes + step / np.fmax(length, 1))
        return laws


@host_scope()
def _ratios(larger: FittedModel, smaller: FittedModel) -> np.ndarray | None:
    """The data's log ratio and then the draws'; None if the ends are so far that χ² holds."""
    bins, centre = _Histogram.of(smaller), smaller.vector[smaller.layout.map]
    n = bins.counts.sum()
    is_free = ~np.asarray(smaller.searched.box.fixed)[smaller.layout["shapes"]]
    null = _Laws.of(smaller, centre[None], bins.edges).nearest(bins.counts / n, bins, is_free)
    (chances,) = bins.binned(null.slices)

    box, maps = larger.searched.map_box, _lattice(larger, centre)
    # Refitting α and β to each draw would add nearly the same at every map, and so cancel.
    laws = _Laws.of(larger, maps, bins.edges).matching(null.slices[0], is_free)
    gains = np.log(bins.binned(laws.nearest(chances, bins, is_free).slices) / chances)
    is_at_an_end = (~box.is_inside(maps) & ~box.fixed).any(axis=1)
    if not np.any(is_at_an_end & (n * gains @ chances > -_OUT_OF_REACH)):
        return None

    # The bins are dealt from the nearer bound, so that mirrored data get mirrored draws.
    order = slice(None, None, 1 if bins.edges[0] + bins.edges[-1] < 0 else -1)
    size = max(round(n), 1)
    draws = np.random.default_rng(0).multinomial(size, chances[order], _DRAWS)[:, order]
    heights = np.vstack([bins.counts, draws * (n / size)]) @ gains.T
    if (prior := larger.searched.prior) is not None:
        heights += prior.derivatives(maps, box.fixed).logs.sum(axis=-1)
    in_smaller = (smaller.searched.map_box.clip(maps) == maps).all(axis=1)
    return np.fmax.reduce(heights, axis=1) - np.fmax.reduce(heights[:, in_smaller], axis=1)


def _lattice(model: FittedModel, centre: np.ndarray) -> np.ndarray:
    """The model's maps, which crowd about this one and at the ends; and this one itself."""
    gammas, deltas = (
        np.unique(np.outer(ends, _TO_THE_ENDS) + start * (1 - _TO_THE_ENDS))
        for start, *ends in zip(centre, *model.searched.map_box, strict=True)
    )
    maps = np.stack(np.meshgrid(gammas, deltas), axis=-1).reshape(-1, 2)
    maps[np.isin(maps[:, 1], (0, 1)), 0] = 0.5  # where γ has no effect
    return np.unique(np.vstack([centre, model.searched.map_box.clip(maps)]), axis=0)


@jit
def _parent_logits(arguments: tuple[Floats, Floats, Floats]) -> Array:
    gamma, delta, logits = map(jnp.asarray, arguments)
    return Cubic.of(gamma, delta).pull(Point.from_logit(logits))[0].logit


def _logs_between(logits: np.ndarray) -> np.ndarray:
    """log p and log q in the middle of each slice, on a new axis before the last."""
    middles = (logits[..., 1:] + logits[..., :-1]) / 2
    return np.stack([special.log_expit(middles), special.log_expit(-middles)], axis=-2)


def _solved(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """By Cramer's rule, so that one singular matrix gives only its own NaN."""
    (a, b), (_, d), (u, v) = *matrices.T, vectors.T
    return (np.array([d * u - b * v, a * v - b * u]) / (a * d - b * b)).T
