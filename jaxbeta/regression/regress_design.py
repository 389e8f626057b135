"""``regress_design`` and its result: regression on design matrices, in pure JAX."""

from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.fitting.inputs.options import check_choice, checked_optimizer
from jaxbeta.fitting.inputs.types import FamilyLike, OptimizerLike, PriorLike
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.parameters import box_of
from jaxbeta.fitting.likelihoods.prior import checked_prior
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.estimate import Estimate, is_converged
from jaxbeta.fitting.search.layout import MAP, Layout
from jaxbeta.fitting.solve import estimate
from jaxbeta.law import family_named
from jaxbeta.properties.parametrizations import LOCATORS
from jaxbeta.regression.model.likelihood import RegressionLikelihood
from jaxbeta.regression.model.links import LINKS, LinkName
from jaxbeta.regression.model.predictors import Linear, Linking, Predictors, layout_of
from jaxbeta.regression.model.shapes import Target
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.runtime.tracing import broadcasting, jit_with_static
from jaxbeta.runtime.trees import as_floats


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
    newton_took_over: Array  # as in ``Fit``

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


def checked_linking(target: Target, link: LinkName) -> Linking:
    check_choice("target", target, tuple(LOCATORS))
    check_choice("link", link, tuple(LINKS))
    return Linking(target, link)


@broadcasting
def regress_design(
    y: ArrayLike,
    design: ArrayLike,
    concentration_design: ArrayLike | None = None,
    *,
    family: FamilyLike = "scbeta",
    target: Target = "mean",
    link: LinkName = "logit",
    weights: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    prior: PriorLike = None,
    optimizer: OptimizerLike = None,
) -> DesignFit:
    """Fit link(target) = design @ b + offset and log(α + β) = concentration_design @ c.

    ``y`` has shape (n,), and the matrices (n, k); the second defaults to a column of ones. This
    runs under ``jit`` and ``vmap`` and follows its input's type. Bad values, or collinear columns,
    give NaN and the status ``INVALID_DATA``. Zero weight masks a row, even one that holds NaN.
    """
    chosen, linking = family_named(family), checked_linking(target, link)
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
    predictors: Predictors = {
        "location": Linear(design, offset),
        "concentration": Linear(second, jnp.zeros_like(y)),
    }
    its_prior = checked_prior(prior, chosen)
    box = box_of(chosen, layout_of(predictors), {}, its_prior, y.dtype, {})
    problem = RegressionProblem(
        chosen, Exact(y, 1 - y), weights, box, its_prior, predictors=predictors, linking=linking
    )
    # A covariance that does not exist is NaN, which is no fault to be debugged.
    with jax.debug_nans(False):
        return _fit(_refusing_derivatives(problem), checked_optimizer(optimizer))


@jax.custom_jvp
def _refusing_derivatives(data: RegressionProblem) -> RegressionProblem:
    return data


@_refusing_derivatives.defjvp
@broadcasting
def _refuse(primals: tuple[RegressionProblem], tangents: tuple[RegressionProblem]) -> NoReturn:
    raise NotImplementedError(
        "regress_design has no derivative in its data. Wrap them in jax.lax.stop_gradient."
    )


@jit_with_static(1)
def _fit(problem: RegressionProblem, optimizer: Optimizer) -> DesignFit:
    # A row with no weight may hold anything, so a real one stands in for it.
    weights = problem.weights
    index = jnp.where(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights))
    problem = problem.take(index).replace(weights=weights)
    valid = _is_valid(problem)
    searched = estimate(problem, optimizer, jnp.nan * problem.box.lower, valid)
    return design_fit(searched.invalid_unless(valid), problem.layout)


def _is_valid(problem: RegressionProblem) -> Array:
    """Collinear columns show as NaN in the likelihood's designs."""
    exact, weights = problem.observed.as_exact(), problem.weights
    assert exact is not None
    whitened = RegressionLikelihood.of(problem.rows, weights, problem.box, problem.prior)
    finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(whitened.rows)]
    in_range = (weights >= 0) & (exact.x > 0) & (exact.rest > 0)
    enough = jnp.maximum(jnp.sum(weights > 0), jnp.sum(weights)) > jnp.sum(~problem.box.fixed)
    return jnp.all(jnp.stack(finite)) & jnp.all(in_range) & (jnp.ptp(exact.x) > 0) & enough
