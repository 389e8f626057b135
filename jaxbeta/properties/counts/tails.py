"""Tails and quantiles of a binomial count whose probability follows a ``Law``."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.tree_util import Partial

from jaxbeta.properties.counts.marginal import CountsUnder, panel_edges
from jaxbeta.properties.quadrature import Nodes, covering_edges, gauss_legendre
from jaxbeta.runtime.chunks import elementwise_in_chunks
from jaxbeta.runtime.loops import while_loop
from jaxbeta.runtime.tracing import jit
from jaxbeta.runtime.trees import promote, select
from jaxbeta.special.incomplete import Tail, beta_tail


@jit
@elementwise_in_chunks
def count_tail(counts: CountsUnder, earlier: tuple[Array, Array] | None = None) -> Tail:
    """The tail at or below the count, or that above it, given any earlier successes and failures.

    It is the prior's mean of the binomial's tail. That is a step near the count's posterior, so
    panels cover both the posterior and the prior.
    """
    counts, earlier = promote((counts, earlier))
    law, is_last = counts.law, counts.failures == 0
    if earlier is None:
        logit, weights = _over_all(panel_edges(counts), covering_edges(law, law.alpha))
        nodes = Nodes.of(law, logit)
        log_prior = nodes.log_density
    else:
        prior = CountsUnder(law, *earlier)
        around = panel_edges(counts.plus(*earlier))
        logit, weights = _over_all(around, covering_edges(law, law.alpha), panel_edges(prior))
        joint, nodes = prior.log_joint(logit)
        log_prior = joint - logsumexp(joint, axis=0, b=weights)
    # More than k successes in n is a Beta(k + 1, n − k) variable below the probability.
    of_beta = beta_tail(
        counts.successes + 1, jnp.maximum(counts.failures, 1), nodes.x, both_sides=False
    )
    below, above = (
        logsumexp(log_prior + side.log_lower(), axis=0, b=weights)
        for side in (of_beta.mirrored(), of_beta)
    )
    log_mass, is_upper = select(is_last, Tail(-np.inf, True), Tail.smaller(below, above))  # type: ignore[arg-type]
    return Tail(counts.guard(log_mass), is_upper)


def _over_all(first: Array, *others: Array) -> tuple[Array, Array]:
    """Nodes and weights between the edges of all these sets. The first has the full shape."""

    def like_first(edges: Array) -> Array:
        edges = jnp.expand_dims(edges, tuple(range(1, 1 + first.ndim - edges.ndim)))
        return jnp.broadcast_to(edges, (len(edges), *first.shape[1:]))

    return gauss_legendre(jnp.sort(jnp.concatenate([first, *map(like_first, others)]), axis=0), 10)


@jit
def summed_tail(log_chances: Array, successes: Array, failures: Array) -> Tail:
    """The same, from the log-probabilities of all the counts."""
    below, above = lax.cumlogsumexp(log_chances), lax.cumlogsumexp(log_chances, reverse=True)
    index = successes.astype(int)
    return Tail.smaller(below[index], jnp.append(above[1:], -jnp.inf)[index])


@jit
def count_quantile(tail_at: Partial, trials: Array, level: Tail) -> Array:
    """The least count whose lower tail reaches the level, by bisection.

    ``tail_at`` takes successes and failures, and ``trials`` has the shape of its results.
    """
    tail_at, trials, log_mass = lax.stop_gradient((tail_at, trials, level.log_mass))
    trials += jnp.zeros_like(log_mass)
    # A level that is some count's own tail, but for rounding, gives that count.
    slack = 64 * np.finfo(trials.dtype).eps * (4 + jnp.minimum(-log_mass, 1e3))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        short, enough = bracket
        middle = jnp.maximum(jnp.floor((short + enough) / 2), 0)
        tail = tail_at(middle, trials - middle)
        own = Tail(tail.log_mass, tail.is_upper ^ level.is_upper).log_lower()
        reached = jnp.where(level.is_upper, own <= log_mass + slack, own >= log_mass - slack)
        middle = jnp.where(jnp.isnan(own), jnp.nan, middle)
        return jnp.where(reached, short, middle), jnp.where(reached, middle, enough)

    valid = ~jnp.isnan(log_mass) & (trials >= 0) & (trials < 1 / np.finfo(trials.dtype).eps)
    first = -jnp.ones_like(trials), jnp.where(valid, trials, 0)
    short, count = while_loop(lambda bracket: jnp.any(bracket[1] - bracket[0] > 1), halve, first)
    return jnp.where(valid & ~jnp.isnan(short), count, jnp.nan)
