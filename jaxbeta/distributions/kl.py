"""Our entries in NumPyro's ``kl_divergence``, which are made on import."""

from itertools import product
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions
from numpyro.distributions import kl_divergence

from jaxbeta.distributions.base import law_of
from jaxbeta.distributions.families import Beta, FamilyDistribution
from jaxbeta.distributions.from_uniform import CubicUniform
from jaxbeta.distributions.pytree import numerical, over_batch
from jaxbeta.distributions.rescaled import Rescaled
from jaxbeta.distributions.supports import under_inference
from jaxbeta.law import Law
from jaxbeta.properties.divergence import divergence
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.tracing import broadcasting, jit
from jaxbeta.runtime.trees import common_float

_Member: TypeAlias = FamilyDistribution | CubicUniform | distributions.Beta


@numerical
@jit
def _between_members(p: _Member, q: _Member) -> Array:
    like = jnp.zeros((), common_float((p, q)))

    def as_law(member: _Member) -> Law:
        if isinstance(member, distributions.Beta):
            member = Beta(member.concentration1, member.concentration0, validate_args=False)
        return law_of(member, like)

    return divergence(as_law(p), as_law(q))


@numerical
def _between_rescaled(p: Rescaled, q: Rescaled) -> Array:
    """That of their bases. Where traced intervals differ, it and its gradient are NaN."""
    with jax.ensure_compile_time_eval():
        same = (p.low == q.low) & (p.high == q.high)
    # On this error NumPyro's mean-field ELBO turns to sampling, which suits any two intervals.
    if under_inference() if is_traced(same) else not np.all(same):
        raise NotImplementedError("kl_divergence needs both Rescaled on one fixed interval.")
    value = kl_divergence(p.base_dist, q.base_dist)
    value *= jnp.where(same, 1, jnp.nan)
    return over_batch(q, over_batch(p, value))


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
