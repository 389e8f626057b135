"""``regress_design`` and its result: regression on design matrices, in pure JAX."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike

from jaxbeta.fitting.inputs.batch import Batch, exact
from jaxbeta.fitting.inputs.columns import numbers
from jaxbeta.fitting.inputs.options import check_choice, checked_optimizer
from jaxbeta.fitting.inputs.types import FamilyLike, OptimizerLike, PriorLike
from jaxbeta.fitting.likelihoods.parameters import box_of
from jaxbeta.fitting.likelihoods.prior import Prior, checked_prior, is_auto
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.estimate import Estimate, Status, is_converged
from jaxbeta.fitting.search.implicit import with_derivatives
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.fitting.solve import estimate
from jaxbeta.law import family_named
from jaxbeta.properties.parametrizations import LOCATORS
from jaxbeta.regression.centring import centring_basis
from jaxbeta.regression.model.likelihood import RegressionLikelihood
from jaxbeta.regression.model.links import LINKS, LinkName
from jaxbeta.regression.model.predictors import (
    Linear,
    Linking,
    Predictors,
    layout_of,
    linear_values,
)
from jaxbeta.regression.model.shapes import Target
from jaxbeta.regression.problem import RegressionProblem
from jaxbeta.runtime.arrays import Flags, Floats, is_traced, matmul
from jaxbeta.runtime.precision import in_float64
from jaxbeta.runtime.tracing import broadcasting, jit_with_static
from jaxbeta.runtime.trees import common_float, select

_PRIORS: tuple[Literal["weak", "given"] | None, ...] = None, "weak", "given"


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
    prior_code: Array  # ``prior`` as 0, 1 or 2, which JAX can carry

    @property
    def converged(self) -> Array:
        return jnp.asarray(is_converged(self.status))

    @property
    def prior(self) -> Literal["weak", "given", "auto"] | None:
        """The prior that was used. It is "auto" if only some of a ``vmap``'s fits had one."""
        codes = np.unique(self.prior_code)
        return _PRIORS[codes[0]] if len(codes) == 1 else "auto"


def _code_of(prior: Prior | None) -> Array:
    if prior is None or not prior.is_built_in:
        return jnp.asarray(_PRIORS.index(prior and "given"), jnp.int32)
    return jnp.asarray(jax.tree.leaves(prior.gamma)[0] > 0, jnp.int32)


def _design_fit(estimate: Estimate, problem: RegressionProblem) -> DesignFit:
    values, layout = jnp.asarray(estimate.parameters), problem.layout
    order = layout.index("location", "concentration", *MAP)
    return DesignFit(
        coefficients=values[layout["location"]],
        concentration_coefficients=values[layout["concentration"]],
        gamma=values[layout.gamma],
        delta=values[layout.delta],
        cov=jnp.asarray(estimate.reported_covariance())[order][:, order],
        log_likelihood=jnp.asarray(estimate.log_likelihood),
        status=jnp.asarray(estimate.status),
        newton_took_over=jnp.asarray(estimate.newton_took_over),
        prior_code=_code_of(problem.prior),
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
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
) -> DesignFit:
    """Fit link(target) = design @ b + offset and log(α + β) = concentration_design @ c.

    ``y`` has shape (n,), and the matrices (n, k); the second defaults to a column of ones. This
    runs under ``jit`` and ``vmap``, follows its input's type, and is differentiable in all its
    arrays. Bad values, or collinear columns, give NaN and the status ``INVALID_DATA``. A fit that
    fails has derivatives of 0. Zero weight masks a row, even one that holds NaN.
    NumPy's float64 input is centred, and 1 − y is taken, before either is narrowed.
    """
    chosen, linking = family_named(family), checked_linking(target, link)
    y, design = numbers(y, "y"), numbers(design, "design")
    second = np.ones((y.size, 1)) if concentration_design is None else concentration_design
    second = numbers(second, "concentration_design")
    if y.ndim != 1 or any(m.ndim != 2 or len(m) != len(y) or not m.size for m in (design, second)):
        raise ValueError(
            f"y must have shape (n,) and each design matrix (n, k), but they have {y.shape}, "
            f"{design.shape} and {second.shape}. Use jax.vmap for several responses."
        )
    weights = numbers(1 if weights is None else weights, "weights")
    offset = numbers(0 if offset is None else offset, "offset")
    (design, first_basis), (second, second_basis) = (_centred(m, weights) for m in (design, second))

    def fitted() -> DesignFit:
        dtype = common_float((y, design))

        def by_row(values: Floats) -> Array:
            return jnp.broadcast_to(jnp.asarray(values, dtype), y.shape)

        predictors: Predictors = {
            "location": Linear(jnp.asarray(design, dtype), by_row(offset)),
            "concentration": Linear(jnp.asarray(second, dtype), by_row(np.zeros(()))),
        }
        its_prior = checked_prior(prior, chosen)
        box = box_of(chosen, layout_of(predictors), {}, its_prior, dtype, {})
        values = jax.tree.map(by_row, exact(y))
        problem = RegressionProblem(
            chosen, values, by_row(weights), box, its_prior, predictors=predictors, linking=linking
        )
        if is_auto(prior):
            problem = problem.with_prior_if_small()
        bases = jnp.asarray(first_basis, dtype), jnp.asarray(second_basis, dtype)
        return _fit(problem, checked_optimizer(optimizer), *bases)

    # A covariance that does not exist is NaN, which is no fault to be debugged.
    with jax.debug_nans(False):
        is_concrete = not is_traced((design, second, offset, jax.tree.leaves(prior)))
        if not (is_concrete and Batch(y, weights, {}).needs_float64()):
            return fitted()
        with jax.core.eval_context():
            return in_float64(fitted)


def _centred(design: Floats, weights: Floats) -> tuple[Floats, np.ndarray]:
    """With its basis. Only on the host can it still have digits that JAX would round away."""
    if isinstance(design, np.ndarray) and design.dtype == np.float64:
        is_used = np.isfinite(design).all(axis=1)
        if not is_traced(weights):
            is_used &= np.asarray(weights) > 0
        ones, is_free = np.ones(is_used.sum()), np.ones(design.shape[1], bool)
        basis = centring_basis(design[is_used], ones, is_free) if len(ones) else np.diag(is_free)
        with np.errstate(invalid="ignore"):
            return design @ basis, basis
    return design, np.eye(design.shape[1])


@jit_with_static(1)
def _fit(problem: RegressionProblem, optimizer: Optimizer, *bases: Array) -> DesignFit:
    """The designs are the user's times these bases."""
    weights, still = problem.weights, lax.stop_gradient(problem)
    searched = _with_only(weights > 0, still)
    valid = _is_valid(searched) & jnp.all(weights >= 0)
    found = estimate(searched, optimizer, jnp.nan * still.box.lower, valid).invalid_unless(valid)

    # A fit that failed must put no NaN in the gradient of a design that others share.
    has_maximum = found.status < int(Status.MAX_STEPS)
    moving = select(has_maximum, problem, still)
    moving = _with_only((weights > 0) | _is_in_reach(still, found.parameters), moving)
    fit = _design_fit(select(has_maximum, with_derivatives(moving, found), found), problem)
    rates = block_diag(*bases, jnp.eye(len(MAP), dtype=weights.dtype))
    cov = matmul(matmul(rates, jnp.nan_to_num(fit.cov)), rates.T)
    return fit._replace(
        coefficients=jnp.asarray(matmul(bases[0], fit.coefficients)),
        concentration_coefficients=jnp.asarray(matmul(bases[1], fit.concentration_coefficients)),
        cov=jnp.where(jnp.isnan(fit.cov), jnp.nan, cov),
    )


def _with_only(is_kept: Flags, problem: RegressionProblem) -> RegressionProblem:
    """The other rows may hold anything, so the heaviest stands in for them, with no weight."""
    weights = problem.weights
    index = jnp.where(is_kept, jnp.arange(len(weights)), jnp.argmax(weights))
    return problem.take(index).replace(weights=jnp.where(is_kept, weights, 0))


def _is_in_reach(problem: RegressionProblem, parameters: Floats) -> Array:
    """The rows whose terms have third derivatives that do not overflow.

    If such a row has no weight, the derivative in its weight tells what adding it would do.
    """
    linear = linear_values(problem.predictors, parameters)
    logit = LINKS[problem.linking.link].logit(linear["location"]).value
    octaves = (jnp.abs(logit) + jnp.abs(linear["concentration"])) / np.log(2)
    has_term = problem.observed.outcome().between & jnp.isfinite(problem.terms(parameters, 0).value)
    return has_term & (octaves < np.finfo(octaves.dtype).maxexp / 4)


def _is_valid(problem: RegressionProblem) -> Array:
    """Collinear columns show as NaN in the likelihood's designs."""
    values, weights = problem.observed.as_exact(), problem.weights
    assert values is not None
    whitened = RegressionLikelihood.of(problem.rows, weights, problem.box, problem.prior)
    finite = [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(whitened.rows)]
    enough = jnp.maximum(jnp.sum(weights > 0), jnp.sum(weights)) > jnp.sum(~problem.box.fixed)
    varies = jnp.ptp(values.x) + jnp.ptp(values.rest) > 0
    return jnp.all(jnp.stack(finite)) & jnp.all(values.is_inside) & varies & enough
