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
from jaxbeta.fitting.estimate import estimate
from jaxbeta.fitting.likelihood import Box
from jaxbeta.fitting.options import check_choice, chosen_optimizer, parameter_box
from jaxbeta.fitting.status import Status, is_converged
from jaxbeta.law import family_named
from jaxbeta.regression.likelihood import Model, RegressionLikelihood, Rows, times
from jaxbeta.regression.links import LINKS
from jaxbeta.special.trees import as_floats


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
    second, weights, offset = (
        jnp.asarray(default if v is None else v, y.dtype)
        for v, default in ((second, 1), (weights, 1), (offset, 0))
    )
    if y.ndim != 1 or any(m.ndim != 2 or len(m) != len(y) or not m.size for m in (design, second)):
        raise ValueError(
            f"y must have shape (n,) and each design matrix (n, k), but they have {y.shape}, "
            f"{design.shape} and {second.shape}. Use jax.vmap for several responses."
        )
    rows = Rows(y, 1 - y, design, second, jnp.broadcast_to(offset, y.shape))
    return fit_rows(
        model,
        chosen_optimizer(optimizer),
        *_refusing_derivatives((rows, jnp.broadcast_to(weights, y.shape))),
    )


@jax.custom_jvp
def _refusing_derivatives(data: Any) -> Any:
    return data


@_refusing_derivatives.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError(
        "regress_design has no derivative in its data. Wrap them in jax.lax.stop_gradient."
    )


@partial(jax.jit, static_argnums=(0, 1))
def fit_rows(
    model: Model, optimizer: optax.GradientTransformation, rows: Rows, weights: Array
) -> DesignFit:
    heaviest = jnp.argmax(weights)
    rows = jax.tree.map(
        lambda leaf: jnp.where(weights > 0, leaf.T, leaf[heaviest][..., None]).T, rows
    )
    # Orthonormal columns make the search blind to the covariates' units and correlations.
    (first, first_sound), (second, second_sound) = (
        _whitener(m, weights) for m in (rows.location, rows.concentration)
    )
    rows = rows._replace(
        location=times(rows.location, first), concentration=times(rows.concentration, second)
    )
    split, size = len(first), len(first) + len(second)

    valid = (
        first_sound
        & second_sound
        & jnp.all((weights >= 0) & (rows.y > 0) & (rows.rest > 0) & jnp.isfinite(rows.offset))
    )
    valid &= (jnp.ptp(rows.y) > 0) & (
        jnp.maximum(jnp.sum(weights > 0), jnp.sum(weights)) >= size + model.family.degree
    )
    lower, upper = parameter_box(model.family, {}, dtype=weights.dtype).last(2)
    box = Box(
        *(
            np.r_[np.full(size, end), side].astype(weights.dtype)
            for end, side in ((-np.inf, lower), (np.inf, upper))
        )
    )
    likelihood = RegressionLikelihood(model.family, rows, weights, box, model)
    found = estimate(likelihood, optimizer, likelihood.start(), valid)

    restore = jax.scipy.linalg.block_diag(first, second, jnp.eye(2, dtype=first.dtype))
    status = jnp.where(valid, found.status, int(Status.INVALID_DATA))
    cov = times(times(restore, found.covariance), restore.T)
    cov = found._replace(covariance=cov, status=status).reported_covariance()
    values = jnp.where(valid, times(restore, found.parameters), jnp.nan)
    log_likelihood = jnp.where(valid, found.log_likelihood, jnp.nan)
    return DesignFit(
        values[:split], values[split:size], values[-2], values[-1], cov, log_likelihood, status
    )


def collinearity_limit(dtype: np.dtype) -> float:
    """A column is collinear if less than this share of it is left by those before it."""
    return float(np.finfo(dtype).eps ** 0.7)


def _whitener(design: Array, weights: Array) -> tuple[Array, Array]:
    """The matrix that makes the columns orthonormal, and whether they are independent."""
    scale = jnp.max(jnp.abs(design), axis=0)
    weighted = design / scale * jnp.sqrt(weights / jnp.sum(weights))[:, None]
    size = design.shape[1]
    factor = jnp.linalg.qr(jnp.pad(weighted, ((0, max(0, size - len(design))), (0, 0))), mode="r")
    sound = jnp.abs(jnp.diagonal(factor)) > collinearity_limit(design.dtype) * jnp.linalg.norm(
        weighted, axis=0
    )
    inverse = jax.scipy.linalg.solve_triangular(factor, jnp.eye(size, dtype=design.dtype))
    return inverse / scale[:, None], jnp.all(sound)
