"""Binomial counts, whose probability is the proportion."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.fitting.likelihoods.derivatives import Derivatives, Integrand, of_integral, outer
from jaxbeta.fitting.likelihoods.observed import Observed, register_kind
from jaxbeta.fitting.search.protocol import Span
from jaxbeta.law import Family, Law
from jaxbeta.messages import counted
from jaxbeta.properties.counts import marginal
from jaxbeta.properties.counts.tails import count_tail
from jaxbeta.properties.counts.window import Window
from jaxbeta.runtime.arrays import Flags, Floats
from jaxbeta.runtime.fusion import stored

_LEAST_SHAPE = 0.05  # with less, quantiles would underflow
_STAND_IN_TRIALS = 20


@register_kind
@dataclasses.dataclass(frozen=True, eq=False)
class Counts(Observed):
    successes: Floats
    failures: Floats

    kind, cost = "counts", marginal.NODES
    noun, has_noise = "rate", True

    def _under(self, law: Law) -> marginal.CountsUnder:
        return marginal.CountsUnder(law, jnp.asarray(self.successes), jnp.asarray(self.failures))

    def terms(self, law: Law) -> tuple[Array, Array]:
        terms = marginal.log_marginal(self._under(law))
        return terms, jnp.zeros_like(terms)

    def rough_terms(self, law: Law) -> Array:
        return self.terms(law)[0] if law.is_plain else Window.of(self._under(law)).log_marginal()

    def derivatives(self, law: Law, stiffness: Floats | float) -> Derivatives:
        """For k successes and m failures, those of an ``Integrand`` times xᵏ (1 − x)ᵐ.

        At fixed p, x is linear in the end slopes, with the rates p q² and −p² q. So log x has the
        gradient g = rate / x and the Hessian −g gᵀ, and likewise log(1 − x).
        """
        if law.family.degree == 1:
            return super().derivatives(law, stiffness)
        shares, nodes = marginal.posterior_nodes(self._under(law))
        (p, q, _), (x, rest, _), zero = nodes.point, nodes.x, jnp.zeros_like(shares)
        change = jnp.stack([zero, zero, p * q * q, -p * p * q])
        of_x, of_rest = stored(change / x), stored(-change / rest)
        of_counts = self.successes * of_x + self.failures * of_rest
        integrand = Integrand.at(law, nodes, along_slopes=of_counts[2:])
        bends = self.successes * outer(of_x, of_x) + self.failures * outer(of_rest, of_rest)
        gradient = jnp.sum(shares * sum(integrand), axis=1)
        hessian = jnp.sum(shares * (integrand.products(gradient) - bends), axis=2)
        return of_integral(law, gradient, hessian)

    def log_tails(self, law: Law) -> tuple[Array, Array]:
        # Fewer successes than k is at most k − 1.
        fewer = jnp.stack([jnp.minimum(self.successes, 1), 0 * self.successes])
        tail = count_tail(
            marginal.CountsUnder(law, jnp.subtract(self.successes, fewer), fewer + self.failures)
        )
        below = jnp.where(self.successes > 0, tail.log_lower()[0], -jnp.inf)
        return below, tail.mirrored().log_lower()[1]

    def span(self) -> Span:
        rate = (self.successes + 0.5) / (self.successes + self.failures + 1)
        return Span(rate, rate)

    @classmethod
    def around(cls, x: Array) -> "Counts":
        successes = jnp.round(_STAND_IN_TRIALS * x)
        return cls(successes, _STAND_IN_TRIALS - successes)

    @classmethod
    def under(cls, family: Family) -> type["Counts"]:
        return cls if family.degree > 1 else BetaBinomial

    def can_fit(self, weights: Array, parameters: int) -> Flags:
        def some(flags: Flags) -> Array:
            return jnp.any(flags & (weights > 0), axis=-1)

        succeeds, fails = self.successes > 0, self.failures > 0
        has_maximum = some(succeeds & fails) if parameters > 1 else some(succeeds) & some(fails)
        has_trials = some(self.successes + self.failures >= parameters)
        return has_trials & has_maximum & super().can_fit(weights, parameters)

    def check_fittable(self, weights: np.ndarray, parameters: int, of_law: int, name: str) -> None:
        if (most := int(self.trials().max())) < of_law:
            ways = f"Fix at least {of_law - most} of them, or use a smaller family."
            if most == 1:
                ways += ' For their common rate alone, use regress("k ~ 1", ..., trials=1).'
            raise ValueError(
                f"Units of at most {counted(most, 'trial')} cannot determine {of_law} parameters. "
                f"{ways}"
            )
        has_none, has_all = self.successes == 0, self.failures == 0
        fault = "Every unit has no successes or no failures, so the likelihood has no maximum."
        if has_none.all() or has_all.all():
            raise ValueError(fault)
        if of_law > 1 and np.all(has_none | has_all):
            raise ValueError(
                f"{fault} It rises as the concentration falls to 0, where a unit is as good as one "
                "trial. Regress successes > 0 with trials=1, or fix the concentration."
            )
        super().check_fittable(weights, parameters, of_law, name)

    def shown(self) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(invalid="ignore"):
            rate = cast(np.ndarray, self.successes) / self.trials()
        return rate, rate

    def is_density(self) -> np.ndarray:
        return np.zeros(len(self.successes), bool)

    def imputed(self, alpha: float, beta: float, levels: np.ndarray) -> np.ndarray:
        a, b = np.maximum([alpha + self.successes, beta + self.failures], _LEAST_SHAPE)
        return np.log(special.betaincinv(a, b, levels) / special.betainccinv(b, a, levels))

    def trials(self) -> np.ndarray:
        return cast(np.ndarray, self.successes + self.failures)  # a batch traces this and ``shown``

    def redrawn(self, x: np.ndarray, generator: np.random.Generator) -> "Counts":
        trials = self.trials()
        successes = generator.binomial(trials.astype(int), x).astype(float)
        return Counts(successes, trials - successes)


@register_kind
@dataclasses.dataclass(frozen=True, eq=False)
class BetaBinomial(Counts):
    """Counts under a plain beta, whose closed form needs no room for a quadrature's nodes."""

    cost = 16


@register_kind
@dataclasses.dataclass(frozen=True, eq=False)
class OneTrial(Counts):
    """Counts of one trial under a plain beta, whose chance is its mean. Only a search uses it."""

    cost = 1

    def terms(self, law: Law) -> tuple[Array, Array]:
        terms = -jnp.log1p(
            jnp.where(self.successes > 0, law.beta / law.alpha, law.alpha / law.beta)
        )
        return terms, jnp.zeros_like(terms)

    def derivatives(self, law: Law, stiffness: Floats | float) -> Derivatives:
        """Those of k log α + m log β − log(α + β)."""
        shapes, total = jnp.stack([law.alpha, law.beta]), law.alpha + law.beta
        seen = jnp.stack([self.successes, self.failures])
        over = jnp.where(seen > 0, 1 / shapes, 0)
        gradient = jnp.where(seen > 0, shapes[::-1] / total * over, -1 / total)
        return Derivatives(gradient, 1 / total**2 - np.eye(2)[..., None] * over**2)
