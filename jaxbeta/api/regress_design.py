"""``regress_design``: regression on design matrices, in pure JAX."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.distributions.locations import LOCATORS
from jaxbeta.execution.pure import estimate
from jaxbeta.inputs.options import check_choice, checked_optimizer
from jaxbeta.law import family_named
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.likelihoods.observed.exact import Exact
from jaxbeta.likelihoods.predictors import Linear, Linking
from jaxbeta.likelihoods.prior import checked_prior
from jaxbeta.likelihoods.problem import Problem, parameter_box
from jaxbeta.numerics.tracing import broadcasting, jit_with_static
from jaxbeta.numerics.trees import as_floats
from jaxbeta.results.design import DesignFit
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.layout import DELTA, GAMMA, OTHERS


def checked_location(target: str, link: str) -> Linking:
    check_choice("target", target, tuple(LOCATORS))
    check_choice("link", link, tuple(LINKS))
    return Linking(target, link)


@broadcasting
def regress_design(
    y: ArrayLike,
    design: ArrayLike,
    concentration_design: ArrayLike | None = None,
    *,
    family: str = "scbeta",
    target: str = "mean",
    link: str = "logit",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    prior: Any = None,
    optimizer: Optimizer = None,
) -> DesignFit:
    """Fit link(target) = design @ b + offset and log(α + β) = concentration_design @ c.

    ``y`` has shape (n,), and the matrices (n, k); the second defaults to a column of ones. This
    runs under ``jit`` and ``vmap`` and follows its input's type. Bad values, or collinear columns,
    give NaN and the status ``INVALID_DATA``. Zero weight masks a row, even one that holds NaN.
    """
    chosen, location = family_named(family), checked_location(target, link)
    y, design = as_floats(y, design)
    second = jnp.ones((y.size, 1)) if concentration_design is None else concentration_design
    second = jnp.asarray(second, y.dtype)
    if y.ndim != 1 or any(m.ndim != 2 or len(m) != len(y) or not m.size for m in (design, second)):
        raise ValueError(
            f"y must have shape (n,) and each design matrix (n, k), but they have {y.shape}, "
            f"{design.shape} and {second.shape}. Use jax.vmap for several responses."
        )
    weights = jnp.broadcast_to(jnp.asarray(1 if weights is None else weights, y.dtype), y.shape)
    offset = jnp.broadcast_to(jnp.asarray(0 if offset is None else offset, y.dtype), y.shape)
    predictors = Linear(design, offset), Linear(second, jnp.zeros_like(y))
    prior = checked_prior(prior, chosen)
    box = parameter_box(chosen, {}, prior, [None] * (design.shape[1] + second.shape[1]), y.dtype)
    problem = Problem(chosen, Exact(y, 1 - y), weights, box, prior, predictors, location)
    # A covariance that does not exist is NaN, which is no fault to be debugged.
    with jax.debug_nans(False):
        return _fit(_refusing_derivatives(problem), checked_optimizer(optimizer))


@jax.custom_jvp
def _refusing_derivatives(data: Any) -> Any:
    return data


@_refusing_derivatives.defjvp
@broadcasting
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        "regress_design has no derivative in its data. Wrap them in jax.lax.stop_gradient."
    )


@jit_with_static(1)
def _fit(problem: Problem, optimizer: Optimizer) -> DesignFit:
    # A row with no weight may hold anything, so a real one stands in for it.
    weights = problem.weights
    index = jnp.where(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights))
    problem = problem.take(index).replace(weights=weights)
    valid = _is_valid(problem)
    found = estimate(problem, optimizer, jnp.nan * problem.box.lower, valid).invalid_unless(valid)
    split, values = problem.rows.predictors[0].design.shape[1], found.parameters
    parts = values[:split], values[OTHERS][split:], values[GAMMA], values[DELTA]
    return DesignFit(*parts, found.reported_covariance(), found.log_likelihood, found.status)


def _is_valid(problem: Problem) -> Array:
    """Collinear columns show as NaN in the likelihood's designs."""
    (y, rest), weights = problem.observed.columns, problem.weights
    finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(problem.likelihood().rows)]
    in_range = (weights >= 0) & (y > 0) & (rest > 0)
    enough = jnp.maximum(jnp.sum(weights > 0), jnp.sum(weights)) > jnp.sum(~problem.box.fixed)
    return jnp.all(jnp.stack(finite)) & jnp.all(in_range) & (jnp.ptp(y) > 0) & enough
