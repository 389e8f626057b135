"""Each row's term and its derivatives, from kernels that serve any number of rows and columns."""

from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from jaxbeta.fitting.likelihoods.derivatives import Derivatives
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.search.spikes import barrier_depth, can_spike
from jaxbeta.law import Family, Law
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.chunks import KERNEL_SIZE, at_fixed_size
from jaxbeta.runtime.fusion import stored
from jaxbeta.runtime.tracing import jit_with_static

_SMALLEST_KERNEL = 16
# α, β, γ and δ, which broadcast with the rows.
LawParameters: TypeAlias = tuple[Floats | float, ...]
_Arguments: TypeAlias = tuple[LawParameters, Observed, Floats | float]


class RowTerms(NamedTuple):
    value: Floats  # the log-likelihood, less the barrier
    log_likelihood: Floats
    log_slope: Floats  # log J, where the barrier sees it, and otherwise 0


def row_terms(
    family: Family, parameters: LawParameters, observed: Observed, stiffness: Floats | float
) -> RowTerms:
    arguments = parameters, observed, stiffness
    return RowTerms(*at_fixed_size(partial(_terms, family), arguments, _kernel_size(observed)))


def row_derivatives(
    family: Family, parameters: LawParameters, observed: Observed, stiffness: Floats | float
) -> Derivatives:
    arguments = parameters, observed, stiffness
    packed = at_fixed_size(partial(_derivatives, family), arguments, _kernel_size(observed))
    return Derivatives.unpacked(packed)


def penalised_terms(law: Law, observed: Observed, stiffness: Floats | float) -> RowTerms:
    """``row_terms``, for code that is traced in any case."""
    term, log_slope = observed.terms(law)
    term, log_slope = stored(term), stored(log_slope)
    if not can_spike(law.family):
        return RowTerms(term, term, jnp.zeros_like(term))
    log_slope = jnp.broadcast_to(log_slope, term.shape)
    return RowTerms(
        term - stiffness / 2 * barrier_depth(log_slope, law.cubic) ** 2, term, log_slope
    )


def _kernel_size(observed: Observed) -> int:
    return max(KERNEL_SIZE // observed.cost, _SMALLEST_KERNEL)


@jit_with_static(0)
def _terms(family: Family, arguments: _Arguments) -> Array:
    parameters, observed, stiffness = arguments
    return jnp.stack(penalised_terms(family.law(*parameters), observed, stiffness))


@jit_with_static(0)
def _derivatives(family: Family, arguments: _Arguments) -> Array:
    parameters, observed, stiffness = arguments
    return observed.derivatives(family.law(*parameters), stiffness).packed(family)
