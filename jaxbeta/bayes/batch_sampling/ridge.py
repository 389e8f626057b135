"""The plain beta's posterior along s = log(α + β), as ``sampling/plain_ridge`` has it for one call.

At each node of a scan in s, the best z = log(α / β) is found, and the mass by Laplace's method.
Nodes are added until both are nearly linear in between.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.bayes.batch_sampling.likelihood import Outline, log_likelihoods, reach
from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.bayes.quadrature.shapes import rough_ridge
from jaxbeta.bayes.sampling.plain_ridge import ANY_CONCENTRATION
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import FAMILIES, IDENTITY
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.loops import while_loop

_LEAST, _GREATEST = reach(np.dtype(float))
_USUAL = (-25, -12, -7, -4, -2, -0.5, 1, 2.5, 4, 5.5, 7, 9, 11, 13, 15.5, 18, 21, 24, 27, 30, 33.8)
_ACROSS_PRIOR = np.array([-9, -4.1, -2.1, -0.9, 0.03, 0.9, 2.1, 4.1, 9])
NODES_AT_ONCE, _MOST_NODES = 16, 160
_TOLERANCE = 0.1  # for the mean error of the interpolated log-density
_MOST_UNSEEN, _STEEPEST, _DEEPEST = 8, 4, 60  # its rise within a cell, its fall, and its floor
_TYPICAL_LOG_KAPPA, _WIDEST, ENOUGH_SHAPE = 1.5, 1.5, 1e3


class Chart(NamedTuple):
    """From z and s to plain betas.

    Data that are all at one end may put much of the posterior past the greatest α + β. Those laws
    keep their lesser shape, and so their κ, since all of them give the data a probability of 1.
    """

    prior: ShapePrior
    folds: Array

    def laws_at(self, z: Array, s: Array) -> tuple[Array, Array]:
        """Rows (α, β, γ, δ), and the prior's log-density."""
        farthest = _farthest(s.dtype)
        is_inside = (jnp.abs(s) <= farthest) & (jnp.abs(z) <= farthest)
        z, s = jnp.where(is_inside, jnp.stack([z, s]), 0)
        means = jax.nn.sigmoid(jnp.stack([z, -z]))
        total = jnp.maximum(self.folds * ENOUGH_SHAPE / means.min(axis=0), _GREATEST)
        shapes = (jnp.minimum(jnp.exp(s), total) * means).clip(_LEAST / 50, _GREATEST)
        laws = jnp.column_stack([*shapes, jnp.tile(np.array(IDENTITY, s.dtype), (len(s), 1))])
        return laws, jnp.where(is_inside, self.prior.log_density(means[0], means[1], s), -np.inf)


def _farthest(dtype: np.dtype) -> float:
    return min(-0.9 * math.log(np.finfo(dtype).tiny), 300)


class _Nodes(NamedTuple):
    """In order of s. The last is repeated to fill the arrays."""

    s: Array
    z: Array
    log_deviations: Array  # of z
    logs: Array  # of the density of s

    @property
    def lengths(self) -> Array:
        """That each node stands for."""
        return jnp.asarray(jnp.gradient(self.s))

    @property
    def wanted(self) -> Array:
        """A log-density for proposals. Tight laws get more, since they set the means of α and β."""
        logs = jnp.maximum(self.logs - self.logs.max(), -_DEEPEST)
        s, lengths = jnp.minimum(self.s, math.log(_GREATEST)), self.lengths
        log_mean = jax.nn.logsumexp(logs + s, b=lengths) - jax.nn.logsumexp(logs, b=lengths)
        return logs + jnp.logaddexp(0, s - log_mean + math.log(0.25))

    def needs(self) -> Array:
        """Each cell's share of the mass that there may be, times its error of interpolation."""
        widths, logs = jnp.diff(self.s), self.wanted

        def misses(values: Array) -> Array:
            slopes = jnp.diff(values) / widths
            bends = jnp.abs(jnp.diff(slopes)) / (widths[1:] + widths[:-1])
            bends = jnp.pad(jnp.where(jnp.isfinite(bends), bends, 0), 1)
            return _greater(bends) * widths**2 / 4

        of_z = misses(self.z) * jnp.exp(_greater(-self.log_deviations))
        errors = jnp.minimum(misses(logs) + of_z**2, _MOST_UNSEEN)
        return jax.nn.softmax(jnp.log(widths) + _greater(logs) + errors) * jnp.minimum(errors, 1)


def _greater(values: Array) -> Array:
    """At the two ends of each cell."""
    return jnp.maximum(values[1:], values[:-1])


class Ridge(NamedTuple):
    """Its points are rows (u, s), where u counts deviations from the best z."""

    chart: Chart
    nodes: _Nodes
    # The density that it proposes is exponential in each cell.
    shares: Array
    rises: Array

    @classmethod
    def of(cls, problem: Problem, prior: ShapePrior, outline: Outline) -> "Ridge":
        chart = Chart(prior, outline.end != 0)
        nodes = _scanned(problem.replace(family=FAMILIES["beta"]), chart, outline)
        rises = jnp.diff(logs := nodes.wanted).clip(-_STEEPEST, _STEEPEST)
        rises = jnp.where(jnp.abs(rises) < 1e-3, 1e-3, rises)
        masses = jnp.diff(nodes.s) * -jnp.expm1(-jnp.abs(rises)) / jnp.abs(rises)
        return cls(chart, nodes, jax.nn.softmax(_greater(logs) + jnp.log(masses)), rises)

    def at(self, s: Array) -> tuple[Array, Array]:
        """The best z, and its deviation."""
        cell, part = self._located(s)
        z, log_deviation = (
            values[cell] + part.clip(0, 1) * jnp.diff(values)[cell] for values in self.nodes[1:3]
        )
        return z, jnp.exp(log_deviation)

    def laws_at(self, points: Array) -> tuple[Array, Array]:
        (u, s), (z, deviation) = points.T, self.at(points[:, 1])
        laws, logs = self.chart.laws_at(z + deviation * u, s)
        return laws, logs + jnp.log(deviation)

    def quantiles(self, levels: Floats) -> Array:
        """Of the s that it proposes."""
        passed = jnp.cumsum(self.shares)
        cell = jnp.searchsorted(passed, levels := levels * passed[-1])
        within, rise = 1 - (passed[cell] - levels) / self.shares[cell], self.rises[cell]
        part = jnp.log1p(within.clip(1e-4, 1 - 1e-4) * jnp.expm1(rise)) / rise
        return self.nodes.s[cell] + part * jnp.diff(self.nodes.s)[cell]

    def density(self, s: Array) -> Array:
        cell, part = self._located(s)
        rise, mean = self.rises[cell], self.shares[cell] / jnp.diff(self.nodes.s)[cell]
        heights = mean * rise * jnp.exp(rise * part) / jnp.expm1(rise)
        return jnp.where((part >= 0) & (part <= 1), heights, 0)

    @property
    def beyond(self) -> Array:
        """Roughly, the share of the posterior that lies past either end, if its tails are long."""
        s, logs = self.nodes.s, self.nodes.logs
        heights = jnp.exp(logs - jax.nn.logsumexp(logs, b=self.nodes.lengths))
        return (heights[-1] * s[-1] - heights[0] * s[0]) / 3

    def _located(self, s: Array) -> tuple[Array, Array]:
        """The cell of each s, and how far through that it lies."""
        edges = self.nodes.s
        cell = jnp.searchsorted(edges, s.clip(jnp.nextafter(edges[0], 0), edges[-1])) - 1
        return cell, (s - edges[cell]) / jnp.diff(edges)[cell]


def _scanned(plain: Problem, chart: Chart, outline: Outline) -> _Nodes:
    first = _first_nodes(plain, chart, outline)
    given, slots = len(first.s), np.arange(NODES_AT_ONCE, dtype=np.int32)
    thirds = np.array([[1], [2]], first.s.dtype) / 3

    def goes_on(now: tuple[_Nodes, Array, Array]) -> Array:
        _, needs, used = now
        return (used < given) | ((needs.sum() > _TOLERANCE) & (used < _MOST_NODES))

    def step(now: tuple[_Nodes, Array, Array]) -> tuple[_Nodes, Array, Array]:
        """The first nodes and the later ones share a loop, so the likelihood is compiled once."""
        nodes, needs, used = now
        worst = lax.top_k(needs.astype(np.float32), NODES_AT_ONCE // 2)[1]

        def guessed(at_first: Array, values: Array) -> Array:
            between = values[worst] + thirds * jnp.diff(values)[worst]
            return jnp.where(used < given, at_first[used + slots], between.ravel())

        new = _climbed(plain, chart, jax.tree.map(guessed, first, nodes))
        nodes = jax.tree.map(lambda old, more: old.at[used + slots].set(more), nodes, new)
        places, used = jnp.arange(_MOST_NODES, dtype=np.int32), used + NODES_AT_ONCE
        _, order = lax.sort((jnp.where(places < used, nodes.s, np.inf), places))
        nodes = jax.tree.map(lambda values: values[order[jnp.minimum(places, used - 1)]], nodes)
        return nodes, nodes.needs(), used

    blank = jnp.zeros(_MOST_NODES, first.s.dtype)
    return while_loop(goes_on, step, (_Nodes(*[blank] * 4), blank[1:], jnp.int32(0)))[0]


def _first_nodes(plain: Problem, chart: Chart, outline: Outline) -> _Nodes:
    """With guesses at z. Where the data set no limit to that, the default prior of κ does."""
    dtype, given = outline.end.dtype, chart.prior.concentration
    top = 0.9 * _farthest(dtype)
    further = jnp.where(chart.folds, np.array([50, top], dtype), np.array([3.2, 6.3], dtype))
    centre, spread = (given.centre, given.spread) if given else (4.4, 1.3)
    across = jnp.clip(centre + spread * _ACROSS_PRIOR.astype(dtype), -top, top)
    s = jnp.sort(jnp.concatenate([np.array(_USUAL, dtype), further, across]))
    z, deviations = rough_ridge(outline.mean_logit, jnp.sum(plain.weights), s)
    if not (given or chart.prior.mean):
        is_free = chart.folds & (s - _TYPICAL_LOG_KAPPA > outline.end * z)
        z = jnp.where(is_free, outline.end * (s - _TYPICAL_LOG_KAPPA), z)
    noise = (2 + 2 * jnp.cosh(outline.mean_logit)) / outline.trials
    deviations = jnp.minimum(jnp.sqrt(deviations**2 + noise), _WIDEST)
    return _Nodes(s, jnp.asarray(z), jnp.log(deviations), s)


def _climbed(plain: Problem, chart: Chart, guess: _Nodes) -> _Nodes:
    s, prior, seen = guess.s, chart.prior, chart
    if prior.concentration:  # which moves no peak, but might drown its digits
        wide = jax.tree.map(lambda leaf: leaf.astype(s.dtype), ANY_CONCENTRATION)
        seen = chart._replace(prior=prior._replace(concentration=wide))

    def log_joint(z: Floats) -> Array:
        laws, logs = seen.laws_at(jnp.ravel(z), jnp.broadcast_to(s, z.shape).ravel())
        return (logs + log_likelihoods(plain, laws)).reshape(z.shape)

    z, deviations, heights = prior.peaks_in_z(log_joint, guess.z, jnp.exp(guess.log_deviations))
    logs, log_deviations = heights + jnp.log(deviations), jnp.log(deviations)
    if support := prior.support_of_z():
        z, log_rates = support.at(z)
        log_deviations += log_rates
    if prior.concentration:
        logs += prior.concentration.log_of_concentration(s) - wide.log_of_concentration(s)
    logs = jnp.where(jnp.isfinite(logs), logs, -np.inf)
    is_last = logs[-1] > logs[0]
    return _Nodes(s, *(jnp.where(is_last, v[-1], v[0]) for v in (z, log_deviations, logs)))
