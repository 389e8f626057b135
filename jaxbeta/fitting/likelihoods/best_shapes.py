"""α and β from the means of log p and log q, which is all that they see of exact observations."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbeta.cubic import Cubic
from jaxbeta.fitting.likelihoods.normaliser import normaliser_derivatives
from jaxbeta.fitting.search.layout import Box
from jaxbeta.law import mean_slope
from jaxbeta.numerics.elementary import log
from jaxbeta.numerics.point import Point
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.fusion import quotient, stored
from jaxbeta.runtime.loops import short_loop
from jaxbeta.special.beta import log_density

_MAX_STEPS = 16  # four or five are usual


class LogMeans(NamedTuple):
    """The means of log p and log q, less their values at ``origin``, which is among the data.

    Measured from 0 and 1 they would lose the spread of tight data to rounding.
    """

    origin: Point
    offsets: Array

    def log_likelihood(self, alpha: Array, beta: Array, tilt: Cubic | None) -> Array:
        """The mean of log f(p), less log E[J] for a family that drops the Jacobian of ``tilt``."""
        value = (alpha - 1) * self.offsets[0] + (beta - 1) * self.offsets[1]
        value += log_density(alpha, beta, self.origin)
        return value if tilt is None else value - log(mean_slope(alpha, beta, tilt))


class _Newton(NamedTuple):
    shapes: Array
    goes_on: Array


def best_shapes(
    log_means: LogMeans,
    tilt: Cubic | None,
    box: Box,
    tolerance: Floats | float,
    penalty: Callable[[Array], tuple[Array, Array]] | None = None,
) -> Array:
    """The (α, β) within this box on them that maximise the log-likelihood.

    That is concave. Newton's method stops at a relative step below ``tolerance``, or gives NaN.
    A ``penalty`` gives the gradient of one more term, and roughly minus its Hessian's diagonal.
    """
    origin, offsets = log_means
    eps = jnp.finfo(offsets.dtype).eps

    def moved(shape: Array, step: Array, index: int) -> Array:
        # Downwards, Newton's method in 1/shape stays positive and is exact near 0.
        target = jnp.where(step > 0, shape + step, shape * shape / (shape - step))
        return stored(jnp.clip(target, box.lower[index], box.upper[index]))

    def answered(shape: Array, slope: Array, pull: Array, bend: Array, index: int) -> Array:
        """The move of one shape, where the other's has added ``pull`` to its slope."""
        if penalty is None:
            return moved(shape, quotient(slope + pull, bend), index)
        # A penalty draws both far along a ridge that is straight, and narrow if the data are tight.
        return moved(jnp.maximum(shape + pull / bend, shape / 8), slope / bend, index)

    def improve(state: _Newton) -> _Newton:
        old_alpha, old_beta = state.shapes[0], state.shapes[1]
        first, second = normaliser_derivatives(old_alpha, old_beta, tilt, origin)
        # The gradient, and minus the Hessian.
        ga, gb = offsets[0] - first[0], offsets[1] - first[1]
        haa, hab, hbb = second[0][0], second[0][1], second[1][1]
        if penalty is not None:
            slopes, bends = penalty(state.shapes)
            ga, gb, haa, hbb = ga + slopes[0], gb + slopes[1], haa + bends[0], hbb + bends[1]
        determinant = jnp.maximum(haa * hbb - hab * hab, 4 * eps * haa * hbb)
        alpha = moved(old_alpha, quotient(ga * hbb - gb * hab, determinant), 0)
        # Each shape then answers the step that the other really took.
        beta = answered(old_beta, gb, -hab * (alpha - old_alpha), hbb, 1)
        alpha = answered(old_alpha, ga, -hab * (beta - old_beta), haa, 0)
        change = jnp.maximum(jnp.abs(alpha / old_alpha - 1), jnp.abs(beta / old_beta - 1))
        noise = 64 * eps * (1 + jnp.sqrt(jnp.minimum(alpha, beta)))
        return _Newton(jnp.stack([alpha, beta]), change > tolerance + noise)

    # From ψ(z) ≈ log(z − ½), with the shortfall from 1 of the two geometric means.
    at_origin = jnp.stack([origin.p, origin.q])
    geometric = at_origin * jnp.exp(offsets)
    shortfall = jnp.maximum(-jnp.sum(at_origin * jnp.expm1(offsets)), eps**2 * jnp.min(geometric))
    excess = geometric / (2 * shortfall)
    # If one shape is fixed, the other's start follows it, so as to keep the mean.
    growth = jnp.clip(0.5 + excess, box.lower, box.upper) / (0.5 + excess)
    start = jnp.clip(0.5 + excess * (growth[0] * growth[1]), box.lower, box.upper)
    end = short_loop(
        lambda state: state.goes_on, improve, _Newton(start, jnp.bool(True)), _MAX_STEPS
    )
    return jnp.where(end.goes_on, jnp.nan, end.shapes)
