"""Each row's term and its derivatives, from kernels that serve any number of rows and columns."""

from functools import partial
from typing import Any

import jax.numpy as jnp

from jaxbeta.law import Family, Law
from jaxbeta.likelihoods.derivatives import Derivatives
from jaxbeta.likelihoods.observed import Observed
from jaxbeta.numerics.blocks import BLOCK, in_blocks
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.tracing import jit_with_static
from jaxbeta.search.wall import can_spike, wall_depth

_FEWEST_IN_BLOCK = 16


def row_terms(family: Family, parameters: tuple, observed: Observed, stiffness: Any) -> Any:
    """``walled_terms``, stacked."""
    return in_blocks(partial(_terms, family), (parameters, observed, stiffness), _block(observed))


def row_derivatives(
    family: Family, parameters: tuple, observed: Observed, stiffness: Any
) -> Derivatives:
    arguments = parameters, observed, stiffness
    return Derivatives.unpacked(
        in_blocks(partial(_derivatives, family), arguments, _block(observed))
    )


def walled_terms(law: Law, observed: Observed, stiffness: Any) -> tuple[Any, Any, Any]:
    """The log-likelihood less the wall, the log-likelihood, and any log J that the wall sees."""
    term, log_slope = map(stored, observed.terms(law))
    if not can_spike(law.family):
        return term, term, jnp.zeros_like(term)
    log_slope = jnp.broadcast_to(log_slope, term.shape)
    return term - stiffness / 2 * wall_depth(log_slope, law.cubic) ** 2, term, log_slope


def _block(observed: Observed) -> int:
    return max(BLOCK // observed.cost, _FEWEST_IN_BLOCK)


@jit_with_static(0)
def _terms(family: Family, arguments: tuple) -> Any:
    parameters, observed, stiffness = arguments
    return jnp.stack(walled_terms(family.law(*parameters), observed, stiffness))


@jit_with_static(0)
def _derivatives(family: Family, arguments: tuple) -> Any:
    parameters, observed, stiffness = arguments
    return observed.derivatives(family.law(*parameters), stiffness).packed(family)
