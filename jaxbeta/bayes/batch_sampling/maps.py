"""From a proposal's points to the laws of a quadratic or a cubic.

The ``ImputedCoordinates`` of a single call carry the plain beta's ridge to each map. A cubic's
posterior may have narrow peaks where its dip lies among the data. A single call finds those by a
cubature. Here γ's coordinate is stretched, so that such dips take up half of it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from scipy import special

from jaxbeta.bayes.batch_sampling.likelihood import places_of
from jaxbeta.bayes.batch_sampling.ridge import Ridge
from jaxbeta.bayes.sampling.coordinates import ImputedCoordinates
from jaxbeta.bayes.sampling.proposals import GOLDEN
from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.parameters import ONE_LAW
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.proposal import systematic
from jaxbeta.runtime.loops import cond, fori_loop

_IMPUTED, _LEAST_SHAPE = 1024, 0.05
_FARTHEST = {"float64": 7.5, "float32": 5.0}  # probit that the type can tell from an end


class Maps(NamedTuple):
    coordinates: ImputedCoordinates
    centre: Array  # of the data's logits
    spread: Array
    is_smooth: Array  # whether the posterior is known to have no narrow peak

    @classmethod
    def of(cls, problem: Problem, ridge: Ridge, is_smooth: Array) -> "Maps":
        s = ridge.quantiles(jnp.full(1, 0.4, ridge.shares.dtype))  # about the posterior's median
        (law,), _ = ridge.laws_at(jnp.column_stack([0 * s, s]))
        logits = _imputed(problem, *law[ONE_LAW["shapes"]])
        coordinates = ImputedCoordinates.of(problem, logits, ridge)
        return cls(coordinates, logits.mean(), logits.std(), is_smooth)

    def laws_at(self, points: Array) -> tuple[Array, Array]:
        """Rows (α, β, γ, δ), and the prior's log-density."""
        points, log_rates = points.at[:, 1].add(-self.coordinates.plain.s[0]), 0 * points[:, 0]
        if self.coordinates.problem.family.degree == 3:
            as_given = points[:, 2], log_rates
            probits, log_rates = cond(
                self.is_smooth, lambda: as_given, lambda: self._unstretched(*points.T[2:])
            )
            points = points.at[:, 2].set(probits)
        laws, logs = self.coordinates.laws_at(points)
        return laws, logs + log_rates

    def _unstretched(self, stretched: Array, of_delta: Array) -> tuple[Array, Array]:
        """γ's probit, by bisection; and the log of the rate at which it moves."""
        end = jnp.full_like(stretched, _FARTHEST[stretched.dtype.name])
        delta = self._maps_at(end, of_delta)[:, 1]
        first, last = self._data_below_dip(-end, of_delta), self._data_below_dip(end, of_delta)
        has_dips = (delta > 0.5) & (jnp.abs(last - first) > 0.01)
        share = jnp.where(has_dips, jnp.minimum(2 * delta - 1, 0.5), 0)

        def level_at(probit: Array) -> Array:
            of_dips = (self._data_below_dip(probit, of_delta) - first) / (last - first)
            return (1 - share) * ndtr(probit) + jnp.where(has_dips, share * of_dips, 0)

        def halve(index: Array, probit: Array) -> Array:
            step = end * jnp.exp2(-1 - index.astype(end.dtype))
            return probit + jnp.where(level_at(probit) < levels, step, -step)

        levels = ndtr(stretched)
        probit = fori_loop(0, min(np.finfo(end.dtype).nmant, 40), halve, 0 * end)
        _, rate = jax.jvp(level_at, (probit,), (jnp.ones_like(end),))
        log_rate = -(stretched**2 + math.log(2 * math.pi)) / 2 - jnp.log(rate)
        return probit, jnp.where(jnp.abs(stretched) < end, log_rate, -np.inf)

    def _data_below_dip(self, of_gamma: Array, of_delta: Array) -> Array:
        """Roughly, as a share."""
        cubic = Cubic.of(*self._maps_at(of_gamma, of_delta).T)
        return jax.nn.sigmoid((cubic.push(Point.of(*cubic.dip)).logit - self.centre) / self.spread)

    def _maps_at(self, *probits: Array) -> Array:
        return jnp.asarray(self.coordinates.maps_at(jnp.column_stack(probits)))


def _imputed(problem: Problem, alpha: Array, beta: Array) -> Array:
    """The logits of exact values that resemble the data, if their law is Beta(α, β)."""
    dtype, rows = alpha.dtype, systematic(problem.weights, _IMPUTED)
    observed, levels = problem.observed.take(rows), (np.arange(_IMPUTED) + 0.5) * GOLDEN % 1
    (lower, upper), farthest = places_of(observed), -math.log(np.finfo(dtype).tiny) / 3
    if not observed.has_noise:
        x = (lower + levels.astype(dtype) * (upper - lower)).clip(max=1 - np.finfo(dtype).epsneg)
        return jnp.log(x / (1 - x)).clip(-farthest, farthest)
    # The logarithm of a gamma variable has about these means and variances.
    seen = jnp.stack([lower, 1 - lower]) * observed.trials()
    shapes = jnp.maximum(jnp.stack([alpha, beta])[:, None] + seen, _LEAST_SHAPE)
    means, variances = jnp.log(shapes + 0.5) - 1 / shapes, 1 / (shapes + 0.5) + 1 / shapes**2
    deviates = special.ndtri(levels).astype(dtype) * jnp.sqrt(variances.sum(axis=0))
    return (means[0] - means[1] + deviates).clip(-farthest, farthest)
