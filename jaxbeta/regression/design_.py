"""The result of ``regress_design``."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.search.layout import MAP, Layout
from jaxbeta.fitting.search.status import is_converged


class DesignFit(NamedTuple):
    """The result of ``regress_design``. ``cov`` covers the first four fields, in order.

    A family that lacks γ or δ has them at the identity, ½ and ⅓, with NaN covariances.
    """

    coefficients: Array
    concentration_coefficients: Array
    gamma: Array
    delta: Array
    cov: Array
    log_likelihood: Array
    status: Array
    newton_took_over: Array | bool = False  # as in ``Fit``

    @property
    def converged(self) -> Array:
        return jnp.asarray(is_converged(self.status))


def design_fit(estimate: Estimate, layout: Layout) -> DesignFit:
    values, order = (
        jnp.asarray(estimate.parameters),
        layout.index("location", "concentration", *MAP),
    )
    return DesignFit(
        coefficients=values[layout["location"]],
        concentration_coefficients=values[layout["concentration"]],
        gamma=values[layout.gamma],
        delta=values[layout.delta],
        cov=jnp.asarray(estimate.reported_covariance())[order][:, order],
        log_likelihood=jnp.asarray(estimate.log_likelihood),
        status=jnp.asarray(estimate.status),
        newton_took_over=jnp.asarray(estimate.newton_took_over),
    )
