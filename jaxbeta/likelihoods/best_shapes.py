"""α and β from the means of log p and log q, which is all that they see of exact observations."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.law import mean_slope
from jaxbeta.likelihoods.normaliser import normaliser_derivatives
from jaxbeta.numerics.arrays import while_loop
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.fusion import quotient, stored
from jaxbeta.numerics.point import Point
from jaxbeta.search.box import Box
from jaxbeta.special.beta import log_density

_MAX_STEPS = 50


class Sums(NamedTuple):
    """The means of log p and log q, less their values at ``origin``, which is among the data.

    Measured from 0 and 1 they would lose the spread of tight data to rounding.
    """

    origin: Point
    mean_logs: Array

    def log_likelihood(self, alpha: Array, beta: Array, tilt: Cubic | None) -> Array:
        """The mean of log f(p), less log E[J] for a family that drops the Jacobian of ``tilt``."""
        value = (alpha - 1) * self.mean_logs[0] + (beta - 1) * self.mean_logs[1]
        value += log_density(alpha, beta, self.origin)
        return value if tilt is None else value - log(mean_slope(alpha, beta, tilt))


def best_shapes(
    sums: Sums, tilt: Cubic | None, box: Box, tolerance: float, penalty: Callable | None = None
) -> Array:
    """The (α, β) that maximise the log-likelihood.

    That is concave. Newton's method stops at a relative step below ``tolerance``, or gives NaN.
    A ``penalty`` gives the gradient of one more term, and minus the diagonal of its Hessian.
    """
    origin, mean_logs = sums
    eps = jnp.finfo(mean_logs.dtype).eps

    def moved(shape: Array, step: Array, index: int) -> Array:
        # Downwards, Newton's method in 1/shape stays positive and is exact near 0.
        target = jnp.where(step > 0, shape + step, shape * shape / (shape - step))
        return stored(jnp.clip(target, box.lower[index], box.upper[index]))

    def improve(state: tuple) -> tuple:
        shapes, _, steps = state
        first, second = normaliser_derivatives(shapes[0], shapes[1], tilt, origin)
        ga, gb = mean_logs[0] - first[0], mean_logs[1] - first[1]
        haa, hab, hbb = second[0][0], second[0][1], second[1][1]
        if penalty is not None:
            slopes, bends = penalty(shapes)
            ga, gb, haa, hbb = ga + slopes[0], gb + slopes[1], haa + bends[0], hbb + bends[1]
        determinant = jnp.maximum(haa * hbb - hab * hab, 4 * eps * haa * hbb)
        alpha = moved(shapes[0], quotient(ga * hbb - gb * hab, determinant), 0)
        # Each shape then answers the step that the other really took.
        beta = moved(shapes[1], quotient(gb - hab * (alpha - shapes[0]), hbb), 1)
        alpha = moved(shapes[0], quotient(ga - hab * (beta - shapes[1]), haa), 0)
        change = jnp.maximum(jnp.abs(alpha / shapes[0] - 1), jnp.abs(beta / shapes[1] - 1))
        noise = 64 * eps * (1 + jnp.sqrt(jnp.minimum(alpha, beta)))
        return (
            jnp.stack([alpha, beta]),
            (change > tolerance + noise) & (steps < _MAX_STEPS),
            steps + 1,
        )

    # From ψ(z) ≈ log(z − ½), with the shortfall from 1 of the two geometric means.
    at_origin = jnp.stack([origin.p, origin.q])
    geometric = at_origin * jnp.exp(mean_logs)
    shortfall = jnp.maximum(-jnp.sum(at_origin * jnp.expm1(mean_logs)), eps**2 * jnp.min(geometric))
    start = jnp.clip(0.5 + geometric / (2 * shortfall), box.lower[:2], box.upper[:2])
    shapes, _, steps = while_loop(lambda state: state[1], improve, (start, True, 0))
    return jnp.where(steps <= _MAX_STEPS, shapes, jnp.nan)
