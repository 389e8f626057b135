"""``regress_design``: regression on design matrices, in pure JAX."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxbeta.distributions.locations import LOCATORS
from jaxbeta.execution.problem import padded_length
from jaxbeta.inputs.options import check_choice, chosen_optimizer, parameter_box
from jaxbeta.law import family_named
from jaxbeta.likelihoods.covariates import Model, RegressionLikelihood, Rows, times
from jaxbeta.likelihoods.links import LINKS
from jaxbeta.numerics.tracing import broadcasting, jit
from jaxbeta.numerics.trees import as_floats
from jaxbeta.search.estimate import estimate
from jaxbeta.search.protocol import Box
from jaxbeta.search.status import Status, is_converged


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

    @property
    def converged(self) -> Array:
        return jnp.asarray(is_converged(self.status))


def checked_model(family: str, target: str, link: str) -> Model:
    check_choice("target", target, tuple(LOCATORS))
    check_choice("link", link, tuple(LINKS))
    return Model(family_named(family), target, link)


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
    optimizer: optax.GradientTransformation | None = None,
) -> DesignFit:
    """Fit link(target) = design @ b + offset and log(α + β) = concentration_design @ c.

    ``y`` has shape (n,), and the matrices (n, k); the second defaults to a column of ones. This
    runs under ``jit`` and ``vmap`` and follows its input's type. Bad values, or collinear columns,
    give NaN and the status ``INVALID_DATA``. Zero weight masks a row, even one that holds NaN.
    """
    model = checked_model(family, target, link)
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
    rows, weights = _refusing_derivatives((Rows(y, 1 - y, design, second, offset), weights))
    widths = design.shape[1], second.shape[1]
    return fit_rows(model, chosen_optimizer(optimizer), rows, weights, widths)


@jax.custom_jvp
def _refusing_derivatives(data: Any) -> Any:
    return data


@_refusing_derivatives.defjvp
@broadcasting
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        "regress_design has no derivative in its data. Wrap them in jax.lax.stop_gradient."
    )


def solve_design(
    model: Model, optimizer: optax.GradientTransformation, rows: Rows, weights: np.ndarray
) -> DesignFit:
    """``fit_rows`` in float64, with spare rows and columns so that similar models compile once."""
    count = len(weights)
    index = np.minimum(np.arange(padded_length(count, 64, growth=2)), count - 1)
    rows, weights = jax.tree.map(lambda leaf: leaf[index], (rows, weights))
    weights[count:] = 0
    widths = rows.location.shape[1], rows.concentration.shape[1]
    rows = rows._replace(
        location=np.pad(rows.location, ((0, 0), (0, -widths[0] % 6))),
        concentration=np.pad(rows.concentration, ((0, 0), (0, -widths[1] % 3))),
    )
    with jax.enable_x64(True):
        found = jax.device_get(fit_rows(model, optimizer, rows, weights, widths))
    split = rows.location.shape[1]
    real = np.r_[: widths[0], split : split + widths[1], -2, -1]
    return found._replace(
        coefficients=found.coefficients[: widths[0]],
        concentration_coefficients=found.concentration_coefficients[: widths[1]],
        cov=found.cov[np.ix_(real, real)],
    )


@partial(jit, static_argnums=(0, 1))
def fit_rows(
    model: Model,
    optimizer: optax.GradientTransformation,
    rows: Rows,
    weights: Array,
    widths: tuple[int, int],
) -> DesignFit:
    """The fit. Columns of the two designs past their ``widths`` are spare, and hold zeros."""
    # A row with no weight may hold anything, so a real one stands in for it.
    index = jnp.where(weights > 0, jnp.arange(len(weights)), jnp.argmax(weights))
    rows = jax.tree.map(lambda leaf: leaf[index], rows)
    designs = rows.location, rows.concentration
    spare = [jnp.arange(m.shape[1]) >= width for m, width in zip(designs, widths, strict=True)]

    # Orthonormal columns make the search blind to the covariates' units and correlations.
    first, second = (_whitener(m, weights, s) for m, s in zip(designs, spare, strict=True))
    rows = rows._replace(location=times(designs[0], first), concentration=times(designs[1], second))
    restore = jax.scipy.linalg.block_diag(first, second, jnp.eye(2, dtype=first.dtype))
    valid = _is_valid(rows, weights, sum(widths) + model.family.degree - 1)

    reach = jnp.where(jnp.concatenate(spare), 0, jnp.inf).astype(weights.dtype)
    lower, upper = parameter_box(model.family, {}, dtype=weights.dtype).last(2)
    box = Box(jnp.append(-reach, lower), jnp.append(reach, upper))
    likelihood = RegressionLikelihood(model.family, rows, weights, box, model)
    found = estimate(likelihood, optimizer, box.clip(likelihood.start()), valid)

    status = jnp.where(valid, found.status, int(Status.INVALID_DATA))
    cov = times(times(restore, found.covariance), restore.T)
    cov = found._replace(covariance=cov, status=status).reported_covariance()
    values = jnp.where(valid, times(restore, found.parameters), jnp.nan)
    log_likelihood = jnp.where(valid, found.log_likelihood, jnp.nan)
    location, concentration, (gamma, delta) = jnp.split(values, [len(first), len(values) - 2])
    return DesignFit(location, concentration, gamma, delta, cov, log_likelihood, status)


def _is_valid(rows: Rows, weights: Array, parameters: int) -> Array:
    finite = jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in (*rows, weights)])
    in_range = (weights >= 0) & (rows.y > 0) & (rows.rest > 0)
    enough = jnp.maximum(jnp.sum(weights > 0), jnp.sum(weights)) > parameters
    return jnp.all(finite) & jnp.all(in_range) & (jnp.ptp(rows.y) > 0) & enough


def collinearity_limit(dtype: np.dtype) -> float:
    """A column is collinear if less than this share of it is left by those before it."""
    return float(np.finfo(dtype).eps ** 0.7)


def _whitener(design: Array, weights: Array, spare: Array) -> Array:
    """The matrix that makes the columns orthonormal; NaN if they are collinear."""
    scale = jnp.where(spare, 1, jnp.max(jnp.abs(design), axis=0))
    weighted = design / scale * jnp.sqrt(weights / jnp.sum(weights))[:, None]
    weighted = jnp.concatenate([jnp.diag(spare.astype(design.dtype)), weighted])
    factor = jnp.linalg.qr(weighted, mode="r")
    limit = collinearity_limit(design.dtype) * jnp.linalg.norm(weighted, axis=0)
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(len(scale), dtype=design.dtype))
    return jnp.where(jnp.abs(jnp.diagonal(factor)) > limit, inverse / scale[:, None], jnp.nan)
