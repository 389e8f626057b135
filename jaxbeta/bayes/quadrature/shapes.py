"""At a given map, the posterior of α and β. It sees only the means of log p, log q and log J.

It is usually close to normal in z = log(α / β) and s = log(α + β), except that z is known the
better, the larger s is. ``Conditional`` integrates it as if it were, and ``nested`` does not.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.bayes.prior import ShapePrior
from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.best_shapes import LogMeans, best_shapes
from jaxbeta.fitting.likelihoods.normaliser import normaliser_derivatives
from jaxbeta.fitting.likelihoods.statistics import Statistics
from jaxbeta.fitting.search.layout import Box
from jaxbeta.law import Family
from jaxbeta.numerics.elementary import log, log1p
from jaxbeta.runtime.arrays import Flag, Floats, matmul, on_host, xp, xp_special
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.loops import fori_loop, while_loop
from jaxbeta.runtime.trees import select


def _product_rule(*orders: int) -> np.ndarray:
    """Each row is a Gauss-Hermite node's two coordinates, and the logarithm of its weight."""
    (first, u), (second, v) = map(np.polynomial.hermite_e.hermegauss, orders)
    nodes = np.stack(np.meshgrid(first, second)).reshape(2, -1)
    return np.column_stack([*nodes, np.log(np.outer(v, u) / (2 * np.pi)).ravel()])


# From this many observations, the short rule errs by only about 0.002.
NEARLY_NORMAL = 100
_MOST_STEPS, _CLOSE = 40, 0.5  # of Newton's method; and how near it must come, in deviations
_FULL_RULE, _SHORT_RULE = _product_rule(6, 4), _product_rule(3, 2)
_RULES = np.concatenate([_FULL_RULE, _SHORT_RULE])
# The trapezoid rule in t, for a deviate that is sinh t. It reaches 12, for tails that fall slowly.
_STEPS = 0.38 * np.arange(-6, 7)
WIDE_NODES, WIDE_LOG_WEIGHTS = 2.5 * np.sinh(_STEPS), np.log(2.5 * 0.38 * np.cosh(_STEPS))


def wide_rule_error(shares: Array, axes: int = 1) -> Array:
    """From the share of the mass at each node, on the first one or two axes.

    The error is twice their Fourier transform at a period of one node, along each axis and
    diagonal. That falls exponentially or faster, and can be read at a period of three.
    """
    places = np.indices(shares.shape[:axes]).reshape(axes, -1)
    phases = (
        2 * np.pi / 3 * np.array([[1]] if axes == 1 else [[1, 0], [0, 1], [1, 1], [1, -1]]) @ places
    )
    is_last = np.any((places == 0) | (places == len(WIDE_NODES) - 1), axis=0)
    rows = np.vstack([np.cos(phases), np.sin(phases), is_last]).astype(shares.dtype)
    sums = matmul(rows, shares.reshape(len(is_last), -1))
    squares = sums[: len(phases)] ** 2 + sums[len(phases) : -1] ** 2
    return 3 * jnp.sum(squares * jnp.sqrt(squares), axis=0) + sums[-1]


def rough_ridge(mean_logit: Floats | float, n: Floats | float, s: Floats) -> tuple[Floats, Floats]:
    """At each s, about the z at which a beta has this mean logit, and its deviation from n values.

    ψ(α) − ψ(β) is that mean, and ψ(α) is log(α − ½) for a large α and −1 / α for a small one.
    """
    total = xp.exp(s)
    alpha, beta = (
        total * xp_special.expit(s) * xp_special.expit(logit)
        + 1 / (2 + 2 / total + xp.logaddexp(0, -logit - xp.log1p(total)))
        for logit in (mean_logit, -mean_logit)
    )
    return xp.log(alpha) - xp.log(beta), 1 / xp.sqrt(n * (1 + 1 / (1 / alpha + 1 / beta)))


def travel(growth: Floats, information: Floats) -> Floats:
    """How far the peak in z moves as α + β grows by this factor, for each unit of its drift.

    It moves as 1 / (α + β) while the shapes are large, and then as s.
    """
    change = (1 / growth - 1) / (information + 1)
    return -(information + 1) * (np.log1p(change) if on_host((change,)) else log1p(change))


class Joint(NamedTuple):
    """The density of the data, z and s at one map.

    Every array may have a last axis of maps. Unlike ``vmap``, that gets the vectorised logarithm.
    """

    log_means: LogMeans
    mean_log_slope: Array
    tilt: Cubic | None
    n: Array  # the total weight

    @classmethod
    def of(cls, family: Family, n: Array, cubic: Cubic, data: Statistics) -> "Joint":
        return cls(data.log_means, data.mean_log_slope, None if family.jacobian else cubic, n)

    @property
    def mean_logit(self) -> Array:
        origin, offsets = self.log_means
        return origin.logit + offsets[0] - offsets[1]

    def rough_total(self) -> Array:
        """The likeliest α + β: the two geometric means fall short of 1 by about 1 / 2(α + β)."""
        (p, q, _), offsets = self.log_means
        shortfall, kind = -p * jnp.expm1(offsets[0]) - q * jnp.expm1(offsets[1]), np.finfo(p.dtype)
        least = jnp.maximum(kind.eps**2 * jnp.minimum(p, q), kind.tiny)
        return 1 + 0.5 / jnp.maximum(shortfall, least)

    def rough_shapes(self) -> Array:
        total = self.rough_total()
        z, _ = rough_ridge(self.mean_logit, self.n, jnp.log(total))
        return total * jax.nn.sigmoid(jnp.stack([z, -z]))

    def log_likelihood(self, alpha: Array, beta: Array) -> Array:
        mean = self.log_means.log_likelihood(alpha, beta, self.tilt)
        return self.n * (mean - self.mean_log_slope)

    def log_density(self, prior: ShapePrior, alpha: Array, beta: Array, s: Array) -> Array:
        total = alpha + beta
        return self.log_likelihood(alpha, beta) + prior.log_density(alpha / total, beta / total, s)


class Draws(NamedTuple):
    alpha: Array
    beta: Array
    ratios: Array  # the log of the posterior's density over theirs, if their deviates were normal


class Check(NamedTuple):
    """Of the rule that gave an integral."""

    corrections: Array  # to its logarithm
    of_alpha: Array  # a factor for its mean
    of_beta: Array
    errors: Array  # that remain
    peaks: Array  # about the highest log-likelihood, if the rule knows of only one peak


class Inner(NamedTuple):
    """The integral over α and β."""

    logs: Array
    means: Array  # α and β, on a first axis
    draws: Draws
    check: Check


def _prior_slopes(prior: ShapePrior, shapes: Array) -> Array:
    """The smoothed log prior's derivatives in log α and log β."""

    def log_prior(shapes: Array) -> Array:
        total = shapes[0] + shapes[1]
        return prior.smoothed.log_density(shapes[0] / total, shapes[1] / total, jnp.log(total))

    return shapes * jax.grad(log_prior)(shapes)


class Conditional(NamedTuple):
    """A ``Joint``, with a normal approximation to it. That is NaN if no peak is found."""

    joint: Joint
    peak: Array  # α and β
    deviations: Array  # of s, and of z given s
    drift: Array  # of z with s

    @classmethod
    def of(cls, prior: ShapePrior, box: Box, joint: Joint) -> "Conditional":
        """At one map, and at the peak that lies nearest the likelihood's."""
        log_means, _, tilt, n = joint

        def prior_terms(shapes: Array) -> tuple[Array, Array]:
            """Its gradient; and for its curvature, that of log α + log β."""
            return _prior_slopes(prior, shapes) / (n * shapes), 1 / (n * shapes**2)

        def improve(now: _Search) -> _Search:
            """Newton's method, which goes back along any step that has overshot."""
            shapes = now.start + now.step
            found, gradient, step = cls._about(prior, joint, shapes)
            rise, last = jnp.sum(gradient * step), jnp.sum(gradient * now.step / shapes)
            step *= shapes / jnp.maximum(-1.2 * step.min(), 1)
            onward = shapes, step, jnp.sum(gradient * step / shapes)
            share = jnp.clip(now.slope / (now.slope - last), 0.1, 0.7)
            back = now.start, share * now.step, share * now.slope
            noise = 100 * n * shapes.min() * np.finfo(n.dtype).eps ** 2
            taken = select(last < -now.slope / 2, back, onward)
            return _Search(found, *taken, rise > _CLOSE**2 + noise, now.trials + 1)

        # The quick search is seldom far off, but a dip's tilt or a narrow prior can make it cycle.
        peak, zero = best_shapes(log_means, tilt, box, 0.03, prior_terms), jnp.zeros_like(n)
        peak = jnp.where(peak > 0, peak, joint.rough_total() * jnp.stack(log_means.origin[:2]))
        blank = cls(joint, peak, peak, zero)
        start = _Search(blank, peak, 0 * peak, zero, jnp.bool(True), jnp.int32(0))
        end = while_loop(lambda now: now.goes_on & (now.trials < _MOST_STEPS), improve, start)
        return end.found._replace(peak=jnp.where(end.goes_on, np.nan, end.found.peak))

    @classmethod
    def _about(
        cls, prior: ShapePrior, joint: Joint, shapes: Array
    ) -> tuple["Conditional", Array, Array]:
        """As if these were the peak; and in log α and log β, the gradient and Newton's step."""
        (alpha, beta), (log_means, _, tilt, n) = shapes, joint
        first, second = normaliser_derivatives(alpha, beta, tilt, log_means.origin)
        # Minus the Hessian in log α and log β. At the peak, the likelihood's slopes are minus the
        # prior's, whose own Hessian is that of their change.
        slopes, change = jax.linearize(partial(_prior_slopes, prior), shapes)
        of_alpha, of_beta = (change(shapes * axis) for axis in np.eye(2, dtype=n.dtype))
        aa = n * alpha * alpha * second[0][0] + slopes[0] - of_alpha[0]
        ab = n * alpha * beta * second[0][1] - of_alpha[1]
        bb = n * beta * beta * second[1][1] + slopes[1] - of_beta[1]
        # The same in z and s, from d log α = ds + q dz and d log β = ds − p dz. Along s, the whole
        # is at least what the prior and a normal likelihood give.
        p, q = alpha / (alpha + beta), beta / (alpha + beta)
        zz = jnp.maximum(q * q * aa - 2 * p * q * ab + p * p * bb, 0.05)
        zs = q * (aa + ab) - p * (ab + bb)
        least = jnp.maximum(-jnp.sum(of_alpha + of_beta), 0) + n / 20
        marginal = jnp.maximum(aa + 2 * ab + bb - zs * zs / zz, least)
        deviations, drift = stored(jax.lax.rsqrt(jnp.stack([marginal, zz]))), stored(-zs / zz)
        gradient = n * shapes * (log_means.offsets - jnp.stack(first[:2])) + slopes
        along_z = q * gradient[0] - p * gradient[1]
        ds = (gradient[0] + gradient[1] + drift * along_z) / marginal
        dz = drift * ds + along_z / zz
        return cls(joint, shapes, deviations, drift), gradient, ds + jnp.stack([q, -p]) * dz

    def weigh(self, prior: ShapePrior, deviates: Floats) -> tuple[Array, Array, Array]:
        """α and β at these two normal deviates, and the log of joint density over theirs."""
        alpha, beta = self.peak
        total, step = alpha + beta, self.deviations[0] * deviates[0]
        growth, information = jnp.exp(step), alpha * (beta / total)
        deviation = self.deviations[1] * jnp.sqrt((information + 1) / (information * growth + 1))
        odds = jnp.exp(self.drift * travel(growth, information) + deviation * deviates[1])
        beta = stored(beta * growth * (total / (alpha * odds + beta)))
        alpha = stored(beta * odds * (self.peak[0] / self.peak[1]))
        joint = self.joint.log_density(prior, alpha, beta, log(total) + step)
        jacobian = log(2 * math.pi * self.deviations[0] * deviation)
        return alpha, beta, joint + jacobian + (deviates[0] ** 2 + deviates[1] ** 2) / 2

    def integral(self, prior: ShapePrior, briefly: Flag | bool = False) -> tuple[Array, Array]:
        """The logarithm of the evidence at this map, and the means of α and β."""
        rules = jnp.asarray(_RULES, self.peak.dtype)

        def add_node(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            """The sums of 1, α and β are kept relative to the largest mass so far."""
            (top, totals), node = sums, rules[index]
            alpha, beta, ratio = self.weigh(prior, node[:2])
            log_mass = stored(ratio + node[2])
            new_top = jnp.maximum(top, log_mass)
            terms = jnp.exp(log_mass - new_top) * jnp.stack([jnp.ones_like(alpha), alpha, beta])
            return new_top, totals * jnp.exp(top - new_top) + terms

        first = jnp.where(briefly, len(_FULL_RULE), 0)
        end = jnp.where(briefly, len(_RULES), len(_FULL_RULE))
        lowest = jnp.full_like(self.drift, jnp.finfo(rules.dtype).min)
        nothing = lowest, jnp.zeros((3, *lowest.shape), rules.dtype)
        top, totals = fori_loop(first, end, add_node, nothing)
        return top + jnp.log(totals[0]), totals[1:] / totals[0]

    def check(self, prior: ShapePrior, log_integral: Array, means: Array) -> Check:
        """``integral`` against a rule that is finer and wider, and that knows its own error."""
        nodes = WIDE_NODES.astype(means.dtype)[:, None]
        log_weights = WIDE_LOG_WEIGHTS.astype(means.dtype)[:, None] - nodes**2 / 2
        alpha, beta, logs = self.weigh(prior, np.stack(np.broadcast_arrays(nodes[:, None], nodes)))
        masses = jnp.exp(logs - log_integral + (log_weights[:, None] + log_weights))
        # Those for the integral, and for the two means. The furthest shapes may be out of range.
        terms = jnp.where(masses > 0, jnp.stack([masses, masses * alpha, masses * beta]), 0)
        totals = terms.sum(axis=(1, 2))
        errors = wide_rule_error((terms[0] / totals[0]), 2)
        of_means = wide_rule_error((terms[1] + terms[2]) / (totals[1] + totals[2]), 2)
        peaks = self.joint.log_likelihood(*jnp.stack([self.peak, self.joint.rough_shapes()], 1))
        of_alpha, of_beta = totals[1:] / totals[0] / means
        corrections, errors = jnp.log(totals[0] / (2 * math.pi)), jnp.maximum(errors, of_means / 4)
        of_s, of_z = self.deviations
        is_gentle = prior.is_gentle(self.peak, jnp.hypot(of_z, self.drift * of_s), of_s)
        errors = jnp.where(is_gentle, errors, 1)
        return Check(corrections, of_alpha, of_beta, errors, jnp.nanmax(peaks, axis=0))


class _Search(NamedTuple):
    found: Conditional
    start: Array  # α and β
    step: Array  # from there to the next trial
    slope: Array  # of the log-density along that step, at its start
    goes_on: Array
    trials: Array
