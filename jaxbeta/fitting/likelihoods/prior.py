"""A prior on γ and δ, as a term in the objective."""

from collections.abc import Mapping
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from jaxbeta.fitting.search.layout import MAP, Block
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Flags, Floats, xp, xp_special
from jaxbeta.runtime.chunks import at_fixed_size
from jaxbeta.runtime.tracing import jit

_MARGIN = 1e-6  # inside a support that ends within (0, 1), where the density may be 0
OF_SHAPES = ("mean", "concentration")  # the names that only a posterior takes

# As users give it.
NamedPrior: TypeAlias = Literal["weak"] | dict[str, Distribution] | None


class Powers(NamedTuple):
    """The density xᵃ (1 − x)ᵇ, up to a constant, which needs nothing compiled."""

    a: Floats | float
    b: Floats | float

    def derivatives(self, x: Floats) -> Floats:
        """a log x + b log(1 − x), and its first two derivatives, stacked."""
        log_density = xp_special.xlogy(self.a, x) + xp_special.xlog1py(self.b, -x)
        left, right = 1 / xp.where(self.a > 0, x, 1), 1 / xp.where(self.b > 0, 1 - x, 1)
        slope, bend = self.a * left - self.b * right, -self.a * left**2 - self.b * right**2
        return xp.stack([log_density, slope, bend])


class PriorTerms(NamedTuple):
    """The log-densities and their first two derivatives, each with γ and δ on a last axis."""

    logs: Floats
    slopes: Floats
    bends: Floats


class Prior(NamedTuple):
    """Independent distributions."""

    gamma: Distribution | Powers
    delta: Distribution | Powers
    power: Floats | float = 1.0  # to which it is raised, in step with any scaling of the weights

    @property
    def is_built_in(self) -> bool:
        return isinstance(self.gamma, Powers) and isinstance(self.delta, Powers)

    def derivatives(self, maps: Floats, held: Flags) -> PriorTerms:
        """At (γ, δ) on a last axis. The terms of one that is held are 0."""
        gamma, delta = maps[..., 0], maps[..., 1]
        terms = xp.stack([_terms(self.gamma, gamma), _terms(self.delta, delta)], axis=-1)
        return PriorTerms(*xp.where(held, 0, self.power * terms).astype(maps.dtype))

    def ranges(self) -> dict[Block, tuple[Floats, Floats]]:
        """The part of [0, 1] that each one allows."""
        return {"gamma": _range(self.gamma), "delta": _range(self.delta)}


def _terms(distribution: Distribution | Powers, values: Floats) -> Floats:
    if isinstance(distribution, Powers):
        return distribution.derivatives(values)
    return at_fixed_size(partial(_by_autodiff, distribution), values, 16)


@jit
def _by_autodiff(distribution: Distribution, values: Floats) -> Array:
    def with_slope(value: Floats) -> tuple[Array, Array]:
        return jax.jvp(distribution.log_prob, (value,), (jnp.ones_like(value),))

    (log_density, slope), (_, bend) = jax.jvp(with_slope, (values,), (jnp.ones_like(values),))
    return jnp.stack([log_density, slope, bend])


def _range(distribution: Distribution | Powers) -> tuple[Floats, Floats]:
    support = getattr(distribution, "support", None)
    low, high = getattr(support, "lower_bound", 0), getattr(support, "upper_bound", 1)
    return xp.where(low > 0, low + _MARGIN, 0), xp.where(high < 1, high - _MARGIN, 1)


UNIFORM = Powers(0.0, 0.0)
FLAT = Prior(UNIFORM, UNIFORM)
# γ ~ Beta(4, 4) and δ ~ Beta(2.5, 4), which peak at the plain beta. docs/prediction.md says why.
WEAK = Prior(Powers(3.0, 3.0), Powers(1.5, 3.0))


def is_auto(prior: object) -> bool:
    return isinstance(prior, str) and prior == "auto"


def named(prior: Prior | None) -> NamedPrior:
    """The argument that gives this prior."""
    if prior is None:
        return None
    pairs = zip(MAP, (prior.gamma, prior.delta), strict=True)
    if given := {name: one for name, one in pairs if not isinstance(one, Powers)}:
        return dict(given)
    return "weak" if any(jax.tree.leaves(prior.gamma)) else None


def check_distribution(name: str, one: object) -> None:
    if not isinstance(one, Distribution) or one.shape() or one.is_discrete:
        raise ValueError(
            f"The prior on {name} must be one continuous NumPyro distribution, with no batch "
            f"axes, not {one!r}."
        )


def checked_prior(prior: object, family: Family) -> Prior | None:
    """For "auto" it is the weak one, until ``Problem.with_prior_if_small`` has seen the data.

    A prior on a parameter that the family lacks has no effect, so one serves a comparison.
    """
    if prior is None or (isinstance(prior, str) and prior in ("auto", "weak")):
        return WEAK if prior and family.degree > 1 else None
    if hasattr(prior, "default_share") or (isinstance(prior, str) and prior == "learned"):
        raise ValueError(
            'A prior is learned across rows, by posterior_batch(x, prior="learned"). The result\'s '
            ".prior then serves posterior_batch, posterior and posterior_counts, but no fit."
        )
    if hasattr(prior, "knots"):
        raise ValueError("That prior is from regress_batch, and serves only that function.")
    if not isinstance(prior, Mapping):
        raise ValueError(
            f'Unknown prior {prior!r}. Give "auto", "weak", None, or NumPyro distributions by '
            'name, as in {"delta": dist.Beta(2, 4)}.'
        )
    for name, one in prior.items():
        if name not in MAP:
            way_out = " In posterior, the mean and the concentration do too." * (name in OF_SHAPES)
            raise ValueError(f"Only gamma and delta take a prior, not {name!r}.{way_out}")
        check_distribution(name, one)
    checked = Prior(prior.get("gamma", UNIFORM), prior.get("delta", UNIFORM))
    for name, (low, high) in checked.ranges().items():
        if not isinstance(high - low, jax.core.Tracer) and not np.all(low < high):
            raise ValueError(f"The prior on {name} allows no value in [0, 1], where {name} lies.")
    return checked if prior and family.degree > 1 else None
