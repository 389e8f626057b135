"""A prior on γ and δ, as a term in the objective."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from jaxbeta.law import PARAMETERS, Family
from jaxbeta.numerics.arrays import special, xp
from jaxbeta.numerics.blocks import in_blocks
from jaxbeta.numerics.tracing import jit

_MARGIN = 1e-6  # inside a support that ends within (0, 1), where the density may be 0


class Powers(NamedTuple):
    """The density xᵃ (1 − x)ᵇ, up to a constant, which needs nothing compiled."""

    a: Any
    b: Any

    def log_prob(self, x: Any) -> Any:
        return special.xlogy(self.a, x) + special.xlog1py(self.b, -x)

    def derivatives(self, x: Any) -> Any:
        left, right = 1 / xp.where(self.a > 0, x, 1), 1 / xp.where(self.b > 0, 1 - x, 1)
        slope, bend = self.a * left - self.b * right, -self.a * left**2 - self.b * right**2
        return xp.stack([self.log_prob(x), slope, bend])


class Prior(NamedTuple):
    """Independent distributions: NumPyro's, or ``Powers``."""

    gamma: Any
    delta: Any
    power: Any = 1.0  # to which it is raised, in step with any scaling of the weights

    def derivatives(self, maps: Any, held: Any) -> Any:
        """Each one's log-density and two derivatives at (γ, δ) on a last axis; 0 if it is held."""
        found = [
            one.derivatives(values)
            if isinstance(one, Powers)
            else in_blocks(partial(_derivatives, one), values, 16)
            for one, values in zip(
                (self.gamma, self.delta), (maps[..., 0], maps[..., 1]), strict=True
            )
        ]
        return xp.where(held, 0, self.power * xp.stack(found, axis=-1)).astype(maps.dtype)

    def ranges(self) -> dict[str, tuple[Any, Any]]:
        """The part of [0, 1] that each one allows."""

        def ends(one: Any) -> tuple[Any, Any]:
            support = getattr(one, "support", None)
            low, high = getattr(support, "lower_bound", 0), getattr(support, "upper_bound", 1)
            return xp.where(low > 0, low + _MARGIN, 0), xp.where(high < 1, high - _MARGIN, 1)

        return {"gamma": ends(self.gamma), "delta": ends(self.delta)}


UNIFORM = Powers(0.0, 0.0)
# γ ~ Beta(4, 4) and δ ~ Beta(2.5, 4), which peak at the plain beta. docs/prediction.md says why.
WEAK = Prior(Powers(3.0, 3.0), Powers(1.5, 3.0))


def checked_prior(prior: Any, family: Family) -> Prior | None:
    """A prior on a parameter that the family lacks has no effect, so one serves a comparison."""
    if prior is None or (isinstance(prior, str) and prior == "weak"):
        return WEAK if prior and family.degree > 1 else None
    if not isinstance(prior, Mapping):
        raise ValueError(
            f'Unknown prior {prior!r}. Give "weak", or NumPyro distributions by name, as in '
            '{"delta": dist.Beta(2, 4)}.'
        )
    for name, one in prior.items():
        if name not in PARAMETERS[2:]:
            raise ValueError(f"Only gamma and delta take a prior, not {name!r}.")
        if not isinstance(one, Distribution) or one.shape() or one.is_discrete:
            raise ValueError(
                f"The prior on {name} must be one continuous NumPyro distribution, with no batch "
                f"axes, not {one!r}."
            )
    found = Prior(*(prior.get(name, UNIFORM) for name in PARAMETERS[2:]))
    for name, (low, high) in found.ranges().items():
        if not isinstance(high - low, jax.core.Tracer) and not np.all(low < high):
            raise ValueError(f"The prior on {name} allows no value in [0, 1], where {name} lies.")
    return found if prior and family.degree > 1 else None


@jit
def _derivatives(distribution: Distribution, values: Any) -> Any:
    def with_slope(function: Any) -> Any:
        return lambda value: jax.jvp(function, (value,), (jnp.ones_like(value),))

    (density, slope), (_, bend) = with_slope(with_slope(distribution.log_prob))(values)
    return jnp.stack([density, slope, bend])
