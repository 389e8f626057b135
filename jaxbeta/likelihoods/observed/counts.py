"""Binomial counts, whose probability is the proportion."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxbeta.distributions import marginal
from jaxbeta.distributions.count_tails import count_tail
from jaxbeta.law import Law
from jaxbeta.likelihoods.derivatives import Derivatives, Integrand, by_autodiff, of_integral, outer
from jaxbeta.numerics.fusion import stored


class Counts(NamedTuple):
    successes: Any
    failures: Any

    @property
    def cost(self) -> int:
        return marginal.NODES

    def terms(self, law: Law) -> tuple[Any, Any]:
        terms = marginal.log_marginal(marginal.Counts(law, self.successes, self.failures))
        return terms, jnp.zeros_like(terms)

    def derivatives(self, law: Law, stiffness: Any) -> Derivatives:
        """Posterior means and covariances of the joint density's derivatives."""
        if law.family.degree == 1:
            return by_autodiff(lambda law: self.terms(law)[0], law)
        shares, nodes = marginal.posterior_nodes(
            marginal.Counts(law, self.successes, self.failures)
        )
        (p, q, _), (x, rest, _), zero = nodes.point, nodes.x, jnp.zeros_like(shares)
        # How log x and log(1 − x) move with the end slopes.
        change = jnp.stack([zero, zero, p * q * q, -p * p * q])
        of_x, of_rest = stored(change / x), stored(-change / rest)
        integrand = Integrand.at(law, nodes, (self.successes * of_x + self.failures * of_rest)[2:])
        bends = self.successes * outer(of_x, of_x) + self.failures * outer(of_rest, of_rest)
        gradient = jnp.sum(shares * sum(integrand), axis=1)
        hessian = jnp.sum(shares * (integrand.products(gradient) - bends), axis=2)
        return of_integral(law, gradient, hessian)

    def span(self) -> tuple[Any, Any]:
        return ((self.successes + 0.5) / (self.successes + self.failures + 1),) * 2

    def log_tails(self, law: Law) -> tuple[Any, Any]:
        # Fewer successes than k is at most k − 1.
        fewer = jnp.stack([jnp.minimum(self.successes, 1), 0 * self.successes])
        found = count_tail(marginal.Counts(law, self.successes - fewer, self.failures + fewer))
        below = jnp.where(self.successes > 0, found.log_lower()[0], -jnp.inf)
        return below, found.mirrored().log_lower()[1]

    def redrawn(self, x: np.ndarray, generator: np.random.Generator) -> "Counts":
        trials = self.successes + self.failures
        successes = generator.binomial(trials.astype(int), x).astype(float)
        return Counts(successes, trials - successes)
