"""The marginal probability of a binomial count whose probability follows a ``Law``."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbeta.law import Law
from jaxbeta.numerics.point import Point
from jaxbeta.properties.counts.bulk import BULK_PANELS, bulk_edges
from jaxbeta.properties.quadrature import Nodes, along_first_axis, gauss_legendre
from jaxbeta.runtime.chunks import elementwise_in_chunks
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import promote
from jaxbeta.special import limits
from jaxbeta.special.beta import centre, log_density

_TAIL_PANELS, _ORDER = 7, 10
NODES = (BULK_PANELS + 2 * _TAIL_PANELS) * _ORDER + 2


class CountsUnder(NamedTuple):
    """Counts, and the law of their probability."""

    law: Law
    successes: Array
    failures: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(self.law.shape, self.successes.shape, self.failures.shape)

    @property
    def decays(self) -> tuple[Array, Array]:
        """How fast the joint density falls, far out on each side in the logit."""
        law = self.law
        orders = law.cubic.order, law.cubic.mirrored().order
        of_tilt = [0 if law.family.jacobian else order - 1 for order in orders]
        return (
            law.alpha + orders[0] * self.successes + of_tilt[0],
            law.beta + orders[1] * self.failures + of_tilt[1],
        )

    def plus(self, successes: Array, failures: Array) -> "CountsUnder":
        return CountsUnder(self.law, self.successes + successes, self.failures + failures)

    def guard(self, value: Array) -> Array:
        trials = self.successes + self.failures
        return limits.INTEGRALS.guard(value, self.law.alpha, self.law.beta, jnp.maximum(trials, 1))

    def log_binomial(self, x: Point) -> Array:
        """Written as a beta density, which does not cancel at large counts."""
        return log_density(self.successes + 1, self.failures + 1, x) - jnp.log1p(
            self.successes + self.failures
        )

    def log_joint(self, logit: Array) -> tuple[Array, Nodes]:
        """The joint log-density of the count and of logit P."""
        nodes = Nodes.of(self.law, logit)
        beyond = self.successes * nodes.beyond[0] + self.failures * nodes.beyond[1]
        return stored(nodes.log_density + self.log_binomial(nodes.x) + beyond), nodes


def panel_edges(counts: CountsUnder) -> Array:
    """Panels over the bulk, and panels that widen geometrically over the tails."""
    counts = lax.stop_gradient(counts)
    law, seen = counts.law, counts.successes + counts.failures
    rate = Point.of((counts.successes + 0.5) / (seen + 1), (counts.failures + 0.5) / (seen + 1))
    peaks = jnp.log((law.alpha + 1) / (law.beta + 1)), law.pull(rate)[0].logit

    def factors(logit: Array) -> tuple[Array, Array]:
        """A factor pq hides the long, featureless tails of small shapes."""
        joint, nodes = counts.log_joint(logit)
        log_pq = -jnp.abs(logit) - 2 * jnp.log1p(jnp.exp(-jnp.abs(logit)))
        return nodes.log_density + log_pq, joint - nodes.log_density

    bulk = bulk_edges(factors, *jnp.broadcast_arrays(*peaks))
    powers = along_first_axis(np.arange(1, _TAIL_PANELS + 1) / _TAIL_PANELS, bulk[0])
    outermost = bulk[1] - bulk[0], bulk[-1] - bulk[-2]
    left, right = (
        width * (2 * BULK_PANELS + 40 / (jnp.maximum(decay, 1) * width)) ** powers
        for decay, width in zip(counts.decays, outermost, strict=True)
    )
    return jnp.concatenate([bulk[0] - left[::-1], bulk, bulk[-1] + right])


def bulk_of(edges: Array) -> tuple[Array, Array]:
    return edges[_TAIL_PANELS], edges[-1 - _TAIL_PANELS]


class NodeMasses(NamedTuple):
    """Each node's part of an integral, over exp(``log_scale``).

    Past each end the integrand is an exponential, whose integral is one more node. Those two come
    last.
    """

    values: Array
    log_scale: Array
    nodes: Nodes

    @classmethod
    def of(cls, counts: CountsUnder, edges: Array) -> "NodeMasses":
        """Of the joint density."""
        logit, weights = _rule(edges, counts.decays)
        return cls.at(weights, *counts.log_joint(logit))

    @classmethod
    def at(cls, weights: Array, logs: Array, nodes: Nodes) -> "NodeMasses":
        top = lax.stop_gradient(jnp.max(logs, axis=0))
        return cls(weights * jnp.exp(logs - top), top, nodes)

    @property
    def log_total(self) -> Array:
        return self.log_scale + jnp.log(jnp.sum(self.values, axis=0))

    @property
    def shares(self) -> Array:
        return self.values / jnp.sum(self.values, axis=0)

    def shares_between_edges(self) -> Array:
        """Before the first edge, in each panel, and past the last edge."""
        shares = self.shares
        panels = shares[:-2].reshape(_ORDER, -1, *shares.shape[1:]).sum(axis=0)
        return jnp.concatenate([shares[-2:-1], panels, shares[-1:]])


def _rule(edges: Array, decays: tuple[Array, Array]) -> tuple[Array, Array]:
    logit, weights = gauss_legendre(edges, _ORDER)
    beyond = [jnp.broadcast_to(1 / decay, edges[:1].shape) for decay in decays]
    return jnp.concatenate([logit, edges[:1], edges[-1:]]), jnp.concatenate([weights, *beyond])


def conjugate(counts: CountsUnder) -> tuple[Array, Array]:
    """The posterior's shapes, if the law is a plain beta."""
    return counts.law.alpha + counts.successes, counts.law.beta + counts.failures


def posterior_nodes(counts: CountsUnder) -> tuple[Array, Nodes]:
    """The posterior of the parent as a share for each of some nodes."""
    masses = NodeMasses.of(counts, panel_edges(counts))
    return masses.shares, masses.nodes


@elementwise_in_chunks
def _log_integral(counts: CountsUnder) -> Array:
    return NodeMasses.of(counts, panel_edges(counts)).log_total


@jit
def log_marginal(counts: CountsUnder) -> Array:
    """The log-probability of the count."""
    counts = promote(counts)
    if counts.law.family.degree > 1:
        return counts.guard(_log_integral(counts))
    # Prior × likelihood / posterior is the same at every point, and loses least at this one.
    a, b = conjugate(counts)
    x = centre(*lax.stop_gradient((a, b)))
    return counts.guard(
        log_density(counts.law.alpha, counts.law.beta, x)
        + counts.log_binomial(x)
        - log_density(a, b, x)
    )


@jit
@elementwise_in_chunks
def log_marginal_with_powers(counts: CountsUnder, power: Array, rest_power: Array) -> Array:
    """That with X^power (1 − X)^rest_power under the integral, for rest_power ≥ 0. May be inf."""
    law, successes, failures = counts.law, counts.successes + power, counts.failures + rest_power
    decays = CountsUnder(law, successes, failures).decays
    diverges = decays[0] <= 0
    # A negative count has no binomial, but moves the mass much as a smaller α does.
    alpha = jnp.where((successes < 0) & ~diverges, decays[0], law.alpha)
    alike = CountsUnder(dataclasses.replace(law, alpha=alpha), jnp.maximum(successes, 0), failures)
    logit, weights = _rule(panel_edges(alike), (jnp.where(diverges, 1, decays[0]), decays[1]))
    joint, nodes = counts.log_joint(logit)
    logs = joint + power * nodes.log_x + rest_power * nodes.log_rest
    return counts.guard(jnp.where(diverges, jnp.inf, NodeMasses.at(weights, logs, nodes).log_total))
