"""Tails and quantiles of a binomial count whose probability follows a ``Law``."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxbeta.distributions.marginal import CountsUnder, panel_edges
from jaxbeta.distributions.quadrature import Nodes, covering_edges, gauss_legendre
from jaxbeta.numerics.arrays import while_loop
from jaxbeta.numerics.slices import in_slices
from jaxbeta.numerics.tracing import jit
from jaxbeta.numerics.trees import promote, select
from jaxbeta.special.incomplete import Tail, beta_tail


@jit
@in_slices
def count_tail(counts: CountsUnder) -> Tail:
    """The tail at or below the count, or that above it, as the prior's mean of the binomial's.

    The binomial's is a step near the count's posterior, so panels cover both that and the prior.
    """
    counts = promote(counts)
    law, is_last = counts.law, counts.failures == 0
    around = panel_edges(counts)
    prior = covering_edges(law, law.alpha)
    prior = jnp.expand_dims(prior, tuple(range(1, 1 + around.ndim - prior.ndim)))
    edges = jnp.concatenate([around, jnp.broadcast_to(prior, (len(prior), *around.shape[1:]))])
    logit, weights = gauss_legendre(jnp.sort(edges, axis=0), 10)
    nodes = Nodes.of(law, logit)
    # More than k successes in n is a Beta(k + 1, n − k) variable below the probability.
    of_beta = beta_tail(
        counts.successes + 1, jnp.maximum(counts.failures, 1), nodes.x, both_sides=False
    )
    below, above = (
        logsumexp(nodes.log_density + side.log_lower(), axis=0, b=weights)
        for side in (of_beta.mirrored(), of_beta)
    )
    log_mass, is_upper = select(is_last, Tail(-np.inf, True), Tail.smaller(below, above))  # type: ignore[arg-type]
    return Tail(counts.guard(log_mass), is_upper)


@jit
def count_quantile(counts: CountsUnder, level: Tail) -> Array:
    """The least count whose lower tail reaches the level, by bisection. Successes are ignored."""
    counts, log_mass = lax.stop_gradient(promote((counts, level.log_mass)))
    trials = counts.successes + counts.failures + jnp.zeros_like(log_mass)
    trials = jnp.broadcast_to(trials, jnp.broadcast_shapes(trials.shape, counts.shape))
    # A level that is some count's own tail, but for rounding, gives that count.
    slack = 64 * np.finfo(trials.dtype).eps * (4 + jnp.minimum(-log_mass, 1e3))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        short, enough = bracket
        middle = jnp.maximum(jnp.floor((short + enough) / 2), 0)
        tail = count_tail(CountsUnder(counts.law, middle, trials - middle))
        own = Tail(tail.log_mass, tail.is_upper ^ level.is_upper).log_lower()
        reached = jnp.where(level.is_upper, own <= log_mass + slack, own >= log_mass - slack)
        return jnp.where(reached, short, middle), jnp.where(reached, middle, enough)

    valid = ~jnp.isnan(counts.guard(log_mass + trials)) & (trials < 1 / np.finfo(trials.dtype).eps)
    first = -jnp.ones_like(trials), jnp.where(valid, trials, 0)
    _, count = while_loop(lambda bracket: jnp.any(bracket[1] - bracket[0] > 1), halve, first)
    return jnp.where(valid, count, jnp.nan)
