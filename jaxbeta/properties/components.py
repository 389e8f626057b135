"""The two kinds of component of a mixture: a law as it is, and a law given counts.

They have the same methods, all elementwise.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from jaxbeta import densities
from jaxbeta.law import Law
from jaxbeta.numerics.point import Point
from jaxbeta.properties import moments, tails
from jaxbeta.properties.counts import marginal
from jaxbeta.properties.counts.marginal import CountsUnder
from jaxbeta.properties.counts.posterior_tails import Cumulative
from jaxbeta.properties.counts.tails import count_tail
from jaxbeta.runtime.chunks import elementwise_in_chunks
from jaxbeta.special.beta import centre
from jaxbeta.special.incomplete import Tail


class Moments(NamedTuple):
    mean: Array
    variance: Array
    skewness: Array
    kurtosis: Array


class PlainComponent(NamedTuple):
    law: Law

    def log_density(self, x: Array) -> Array:
        return densities.logpdf(self.law, x)

    def tabulated(self) -> "PlainComponent":
        """What has ``tail`` and ``rough_shapes``."""
        return self

    def tail(self, x: Point) -> tuple[Tail, Array]:
        return tails.own_tail(self.law, x)

    def rough_shapes(self) -> tuple[Array, Array]:
        total = self.law.alpha + self.law.beta
        x = self.law.push(Point.of(*self.law.beta_mean))
        return total * x.p, total * x.q

    def moments(self) -> Moments:
        spreads = (moments.spread(self.law, name) for name in Moments._fields[1:])
        return Moments(moments.mean(self.law), *spreads)

    def whole_moment(self, n: int) -> Array:
        return moments.whole_moment(self.law, n)

    def product_moment(self, power: Array, rest_power: Array) -> Array:
        return moments.product_moment(self.law, power, rest_power)

    def given(self, successes: Array, failures: Array) -> tuple["Component", Array]:
        """The posterior, and the log-probability of these counts."""
        counts = CountsUnder(self.law, successes, failures)
        log_marginal = marginal.log_marginal(counts)
        if self.law.is_plain:
            alpha, beta = marginal.conjugate(counts)
            return PlainComponent(
                dataclasses.replace(self.law, alpha=alpha, beta=beta)
            ), log_marginal
        return UpdatedComponent(counts, log_marginal), log_marginal

    def count_tail(self, successes: Array, failures: Array) -> Tail:
        return count_tail(CountsUnder(self.law, successes, failures))


class UpdatedComponent(NamedTuple):
    counts: CountsUnder
    log_marginal: Array

    def log_density(self, x: Array) -> Array:
        law, successes, failures = self.counts
        is_inside = (x > 0) & (x < 1)
        log_binomial = self.counts.log_binomial(Point.of(jnp.where(is_inside, x, 0.37)))
        # At an end the counts are certain or impossible, and one count outweighs any pole.
        is_impossible = ~is_inside & (jnp.where(x <= 0, successes, failures) > 0)
        joint = densities.logpdf(law, x) + jnp.where(is_inside, log_binomial, 0)
        return jnp.where(is_impossible & ~jnp.isnan(x), -jnp.inf, joint) - self.log_marginal

    def tabulated(self) -> Cumulative:
        return Cumulative.of(self.counts)

    def moments(self) -> Moments:
        return _posterior_moments(self.counts)

    def whole_moment(self, n: int) -> Array:
        return self.product_moment(*jnp.array([n, 0], self.log_marginal.dtype))

    def product_moment(self, power: Array, rest_power: Array) -> Array:
        with_powers = marginal.log_marginal_with_powers(self.counts, power, rest_power)
        return jnp.exp(with_powers - self.log_marginal)

    def given(self, successes: Array, failures: Array) -> tuple["Component", Array]:
        first, both = self.counts, self.counts.plus(successes, failures)
        second = CountsUnder(both.law, successes, failures)
        log_marginal = marginal.log_marginal(both)
        # The chance that the summed counts split in this way is the same at every probability.
        x = centre(*lax.stop_gradient((both.successes, both.failures)))
        split = first.log_binomial(x) + second.log_binomial(x) - both.log_binomial(x)
        return UpdatedComponent(both, log_marginal), log_marginal + split - self.log_marginal

    def count_tail(self, successes: Array, failures: Array) -> Tail:
        law, earlier = self.counts.law, self.counts[1:]
        return count_tail(CountsUnder(law, successes, failures), earlier)


Component: TypeAlias = PlainComponent | UpdatedComponent


@elementwise_in_chunks
def _posterior_moments(counts: CountsUnder) -> Moments:
    shares, nodes = marginal.posterior_nodes(counts)
    mean, rest = (jnp.sum(shares * side, axis=0) for side in (nodes.x.p, nodes.x.q))
    offsets = jnp.where(mean < rest, nodes.x.p - mean, rest - nodes.x.q)
    variance = jnp.sum(shares * offsets**2, axis=0)
    third, fourth = (jnp.sum(shares * (offsets * lax.rsqrt(variance)) ** n, axis=0) for n in (3, 4))
    return Moments(*map(counts.guard, (mean, variance, third, fourth - 3)))
