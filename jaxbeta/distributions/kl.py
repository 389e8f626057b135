"""Our entries in NumPyro's ``kl_divergence``, which are made on import."""

from itertools import product
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from numpyro import distributions
from numpyro.distributions import kl_divergence

from jaxbeta.distributions.base import law_of
from jaxbeta.distributions.families import Beta, FamilyDistribution
from jaxbeta.distributions.from_uniform import CubicUniform
from jaxbeta.distributions.pytree import numerical, over_batch
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.distributions.wrapper import unwrapped
from jaxbeta.law import Law
from jaxbeta.properties.divergence import divergence, divergence_within, shortfall
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.float64 import has_float64, in_float64
from jaxbeta.runtime.loops import cond
from jaxbeta.runtime.tracing import broadcasting, jit
from jaxbeta.runtime.trees import common_float

_Member: TypeAlias = FamilyDistribution | CubicUniform | distributions.Beta


def _laws(p: _Member, q: _Member) -> tuple[Law, Law]:
    like = jnp.zeros((), common_float((p, q)))
    return law_of(unwrapped(p), like), law_of(unwrapped(q), like)


@numerical
@jit
def _between_members(p: _Member, q: _Member) -> Array:
    """Float32 would have to raise a flat dip so far that the derivatives change."""
    first, second = _laws(p, q)
    if second.family.degree < 3 or second.alpha.dtype == jnp.float64 or not has_float64():
        return divergence(first, second)
    members = unwrapped(p), unwrapped(q)
    return cond(
        _any_even_if_mapped(shortfall(lax.stop_gradient(second.cubic)) > 0),
        lambda: in_float64(lambda *wide: divergence(*_laws(*wide)), *members),
        lambda: divergence(first, second, False),
    )


@custom_vmap
def _any_even_if_mapped(flags: Array) -> Array:
    """One flag for a whole ``vmap``, under which a conditional would run both its sides."""
    return jnp.any(flags)


_any_even_if_mapped.def_vmap(lambda _, __, flags: (_any_even_if_mapped(flags), False))


@numerical
def _between_rescaled(p: Rescaled, q: Rescaled) -> Array:
    """On one interval it is that of their bases."""
    with jax.ensure_compile_time_eval():
        differ = (p.low != q.low) | (p.high != q.high)
    value = over_batch(q, over_batch(p, kl_divergence(p.base_dist, q.base_dist)))
    if not is_traced(differ) and not np.any(differ):
        return value
    if not (isinstance(p.base_dist, _Member) and isinstance(q.base_dist, _Member)):
        if not is_traced(differ):
            raise NotImplementedError(
                "With these bases, kl_divergence needs one interval for both."
            )
        return value * jnp.where(differ, jnp.nan, 1)

    def on_any_intervals() -> Array:
        low, high = (
            jnp.where(differ, gap / (q.high - q.low), 0.25)
            for gap in (p.low - q.low, q.high - p.high)
        )
        within = divergence_within(*_laws(p.base_dist, q.base_dist), (low, high))
        return jnp.where(differ, within.astype(value.dtype), value)

    return cond(jnp.any(differ), on_any_intervals, lambda: value)


@broadcasting
def _from_kumaraswamy(p: distributions.Kumaraswamy, q: Beta) -> Array:
    """NumPyro's own series, with the number of terms that ``p`` sets."""
    return kl_divergence(
        p, distributions.Beta(q.concentration1, q.concentration0, validate_args=False)
    )


for _pair in product((FamilyDistribution, CubicUniform, distributions.Beta), repeat=2):
    if _pair != (distributions.Beta, distributions.Beta):
        kl_divergence.add(_pair, _between_members)
kl_divergence.add((Rescaled, Rescaled), _between_rescaled)
kl_divergence.add((distributions.Kumaraswamy, Beta), _from_kumaraswamy)
