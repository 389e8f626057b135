"""A prior on γ and δ, as a term in the objective."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution

from jaxbeta.numerics.arrays import xp
from jaxbeta.numerics.blocks import in_blocks
from jaxbeta.numerics.tracing import jit


class Prior(NamedTuple):
    """Independent distributions, of which None is uniform."""

    gamma: Distribution | None
    delta: Distribution | None
    power: Any = 1.0  # to which it is raised, in step with any scaling of the weights

    def derivatives(self, maps: Any, held: Any) -> Any:
        """Each one's log-density and two derivatives at (γ, δ) on a last axis; 0 if it is held."""
        found = in_blocks(partial(_derivatives, self[:2]), (maps[..., 0], maps[..., 1]), 16)
        return xp.where(held, 0, self.power * xp.moveaxis(found, 1, -1))


@jit
def _derivatives(distributions: tuple, values: tuple) -> Any:
    def of_one(distribution: Distribution | None, value: Any) -> Any:
        def with_slope(function: Any) -> Any:
            return lambda value: jax.jvp(function, (value,), (jnp.ones_like(value),))

        if distribution is None:
            return jnp.zeros((3, *value.shape), value.dtype)
        (density, slope), (_, bend) = with_slope(with_slope(distribution.log_prob))(value)
        return jnp.stack([density, slope, bend]).astype(value.dtype)

    return jnp.stack(list(map(of_one, distributions, values)), axis=1)
