"""At a given map, the posterior of α and β. It sees only the means of log p, log q and log J.

The prior has α / (α + β) uniform and log(α + β) normal. The posterior is close to normal in
z = log(α / β) and s = log(α + β), except that z is known the better, the larger s is.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.best_shapes import LogMeans, best_shapes
from jaxbeta.fitting.likelihoods.normaliser import normaliser_derivatives
from jaxbeta.fitting.likelihoods.statistics import Statistics
from jaxbeta.fitting.search.layout import Box
from jaxbeta.law import Family
from jaxbeta.numerics.elementary import log, log1p
from jaxbeta.runtime.arrays import Flag, Floats, on_host
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.loops import fori_loop

PRIOR_MEAN, PRIOR_DEVIATION = 3.0, 3.0  # of s


def _product_rule(*orders: int) -> np.ndarray:
    """Each row is a Gauss-Hermite node's two coordinates, and the logarithm of its weight."""
    (first, u), (second, v) = map(np.polynomial.hermite_e.hermegauss, orders)
    nodes = np.stack(np.meshgrid(first, second)).reshape(2, -1)
    return np.column_stack([*nodes, np.log(np.outer(v, u) / (2 * np.pi)).ravel()])


# From this many observations, the short rule errs by only about 0.002.
NEARLY_NORMAL = 100
_FULL_RULE, _SHORT_RULE = _product_rule(6, 4), _product_rule(3, 2)
_RULES = np.concatenate([_FULL_RULE, _SHORT_RULE])


def _log_prior(alpha: Array, beta: Array, s: Array) -> Array:
    """The density of (z, s)."""
    constant = math.log(PRIOR_DEVIATION * math.sqrt(2 * math.pi))
    normal = -(((s - PRIOR_MEAN) / PRIOR_DEVIATION) ** 2) / 2 - constant
    return normal + log(alpha / (alpha + beta) * (beta / (alpha + beta)))


def _pull_down(total: Array) -> Array:
    """The log prior's gradient in log α is 1 less this times α / (α + β); likewise for β."""
    return 2 + (jnp.log(total) - PRIOR_MEAN) / PRIOR_DEVIATION**2


def travel(growth: Floats, information: Floats) -> Floats:
    """How far the peak in z moves as α + β grows by this factor, for each unit of its drift.

    It moves as 1 / (α + β) while the shapes are large, and then as s.
    """
    change = (1 / growth - 1) / (information + 1)
    return -(information + 1) * (np.log1p(change) if on_host((change,)) else log1p(change))


class Conditional(NamedTuple):
    """The posterior of α and β at one map, with a normal approximation to it.

    Every array may have a last axis of maps. Unlike ``vmap``, that gets the vectorised logarithm.
    """

    log_means: LogMeans
    mean_log_slope: Array
    tilt: Cubic | None
    n: Array
    peak: Array  # α and β
    deviations: Array  # of s, and of z given s
    drift: Array  # of z with s

    @classmethod
    def of(
        cls, family: Family, n: Array, box: Box, cubic: Cubic, data: Statistics
    ) -> "Conditional":
        """From the statistics of data of total weight n, within this box on α and β."""
        tilt = None if family.jacobian else cubic

        def prior_terms(shapes: Array) -> tuple[Array, Array]:
            """Its gradient; and of its curvature, only that of log α + log β, which is most."""
            total = jnp.sum(shapes)
            return (1 / shapes - _pull_down(total) / total) / n, 1 / (n * shapes**2)

        alpha, beta = peak = best_shapes(data.log_means, tilt, box, 0.03, prior_terms)
        _, second = normaliser_derivatives(alpha, beta, tilt, data.log_means.origin)
        # The information in log α and log β.
        aa = n * alpha * alpha * second[0][0]
        ab = n * alpha * beta * second[0][1]
        bb = n * beta * beta * second[1][1]
        p, q = alpha / (alpha + beta), beta / (alpha + beta)
        # Minus the Hessian in z and s, from d log α = ds + q dz and d log β = ds − p dz. The prior
        # adds 1 to each of aa and bb, as above, and the rest of it bends only along s. There the
        # whole is at least what the prior and a normal likelihood give.
        zz = q * q * (aa + 1) - 2 * p * q * ab + p * p * (bb + 1)
        zs = q * (aa + ab + 1) - p * (ab + bb + 1)
        ss = aa + 2 * ab + bb + 2 - _pull_down(alpha + beta) + PRIOR_DEVIATION**-2
        marginal = jnp.maximum(ss - zs * zs / zz, PRIOR_DEVIATION**-2 + n / 20)
        deviations = stored(jax.lax.rsqrt(jnp.stack([marginal, zz])))
        return cls(data.log_means, data.mean_log_slope, tilt, n, peak, deviations, stored(-zs / zz))

    def weigh(self, deviates: Floats) -> tuple[Array, Array, Array]:
        """α and β at these two normal deviates, and the log of joint density over theirs."""
        alpha, beta = self.peak
        total, step = alpha + beta, self.deviations[0] * deviates[0]
        growth, information = jnp.exp(step), alpha * (beta / total)
        deviation = self.deviations[1] * jnp.sqrt((information + 1) / (information * growth + 1))
        odds = jnp.exp(self.drift * travel(growth, information) + deviation * deviates[1])
        beta = stored(beta * growth * (total / (alpha * odds + beta)))
        alpha = stored(beta * odds * (self.peak[0] / self.peak[1]))
        joint = self.n * (
            self.log_means.log_likelihood(alpha, beta, self.tilt) - self.mean_log_slope
        )
        joint += _log_prior(alpha, beta, log(total) + step)
        jacobian = log(2 * math.pi * self.deviations[0] * deviation)
        return alpha, beta, joint + jacobian + (deviates[0] ** 2 + deviates[1] ** 2) / 2

    def integral(self, briefly: Flag | bool = False) -> tuple[Array, Array]:
        """The logarithm of the evidence at this map, and the means of α and β."""
        rules = jnp.asarray(_RULES, self.peak.dtype)

        def add_node(index: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            """The sums of 1, α and β are kept relative to the largest mass so far."""
            (top, totals), node = sums, rules[index]
            alpha, beta, ratio = self.weigh(node[:2])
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
