"""From a row's two numbers to its α and β, and the chain rule back again."""

from functools import cache, partial
from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta.fitting.likelihoods.derivatives import Derivatives, by_autodiff, outer
from jaxbeta.fitting.search.chart import end_slopes
from jaxbeta.law import Family
from jaxbeta.numerics.point import Point
from jaxbeta.properties.modes import mode
from jaxbeta.properties.parametrizations import LOCATORS
from jaxbeta.runtime.arrays import Flags, Floats, matmul, xp, xp_special
from jaxbeta.runtime.chunks import KERNEL_SIZE, at_fixed_size
from jaxbeta.runtime.tracing import jit_with_static

Target: TypeAlias = Literal["mean", "mode"]
# The coefficients of q³, pq², p²q and p³ in x and in 1 − x, and those of q², pq and p² in J.
# Each is a combination of 1 and the two end slopes.
_MAP = np.array([[0, 0, 0], [0, 1, 0], [3, 0, -1], [1, 0, 0]])
_REST = _MAP[::-1][:, [0, 2, 1]]
_SLOPE = np.array([[0, 1, 0], [6, -2, -2], [0, 0, 1]])
_ORDERS = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)  # of derivatives in α and β
# α, β, γ and δ. The shapes have an entry for each row.
RowLaws: TypeAlias = tuple[Floats, Floats, Floats | float, Floats | float]


class LocationConcentration(NamedTuple):
    """Each row's law, as a regression sets it."""

    location: Floats  # the logit of the target
    concentration: Floats  # log(α + β)
    gamma: Floats | float
    delta: Floats | float

    def parameters(self, family: Family, target: Target) -> RowLaws:
        """With NaN shapes where there is no such member."""
        if family.degree == 1 and target == "mean":
            total = xp.exp(self.concentration)
            alpha, beta = (
                total * xp_special.expit(self.location),
                total * xp_special.expit(-self.location),
            )
        else:
            alpha, beta = at_fixed_size(partial(_located, family, target), self, KERNEL_SIZE)
        return alpha, beta, self.gamma, self.delta


@jit_with_static(0, 1)
def _located(family: Family, target: Target, at: LocationConcentration) -> Array:
    template = family.law(1.0, 1.0, at.gamma, at.delta)
    location = Point.from_logit(jnp.asarray(at.location))
    law = LOCATORS[target](template, location, jnp.exp(at.concentration))
    return jnp.stack([law.alpha, law.beta])


def in_location_and_concentration(
    family: Family, target: Target, laws: RowLaws, in_shapes: Derivatives
) -> Derivatives:
    """The same derivatives, with the location and the concentration in place of α and β.

    Those are t, the logit of the target, and s = log η with η = α + β. Both are known as functions
    of α, β and the end slopes m, so this inverts a chain rule. From dα + dβ = η ds and
    dt = t_α dα + t_β dβ + t_m dm,

        dα = (dt − η t_β ds − t_m dm) / (t_α − t_β),    and dβ likewise.

    With those rates as the matrix A, a function f has the new gradient Aᵀ ∇f, and the new Hessian
    Aᵀ (∇²f − f_t ∇²t − f_s ∇²s) A. Here ∇²s is −1 / η² among the shapes.
    """
    (alpha, beta, _, _), (gradient, hessian) = laws, in_shapes
    one, is_shape = xp.ones_like(alpha), np.arange(len(gradient))[:, None] < 2
    slopes, bends = _of_target(family, target, laws)
    by_alpha, by_beta, by_map = slopes[0], slopes[1], slopes[2:]
    total, across = alpha + beta, 1 / (by_alpha - by_beta)
    if family.degree > 1 and target == "mean":
        across = xp.where(_both_move_the_mean(alpha * by_alpha, beta * by_beta), across, np.nan)
    of_alpha = xp.concatenate([xp.stack([one, -total * by_beta]), -by_map]) * across
    of_beta = xp.concatenate([xp.stack([-one, total * by_alpha]), by_map]) * across

    def changed(old: Floats) -> Floats:
        """Aᵀ times the leading axis."""
        axes = (slice(None), *[None] * (old.ndim - 2))
        kept = xp.where(is_shape[axes], 0, old)
        return of_alpha[axes] * old[0] + of_beta[axes] * old[1] + kept

    gradient = changed(gradient)
    in_t, in_s = gradient[0], gradient[1]
    hessian = hessian - in_t * bends + outer(is_shape, is_shape) * (in_s / total**2)
    return Derivatives(gradient, changed(changed(hessian).swapaxes(0, 1)))


def _both_move_the_mean(by_log_alpha: Floats, by_log_beta: Floats) -> Flags:
    """Whether the mean still tells each shape to a quarter of its digits.

    Tilted beside a flat end, the mean nears a floor as a shape vanishes. Within rounding of it the
    derivatives are noise, and a climb towards no maximum can seem to be level.
    """
    least = np.finfo(by_log_alpha.dtype).eps ** 0.75
    return (xp.abs(by_log_alpha) > least) & (xp.abs(by_log_beta) > least)


def _of_target(family: Family, target: Target, laws: RowLaws) -> Derivatives:
    """The derivatives of the logit of the target."""
    alpha, beta, gamma, delta = laws
    if family.degree == 1:
        # It is log α − log β for the mean, and log(α − 1) − log(β − 1) for the mode.
        shapes = xp.stack([alpha, beta]) - (target == "mode")
        slopes = np.array([[1], [-1]], np.int8) / shapes
        return Derivatives(slopes, np.eye(2, dtype=bool)[..., None] * -slopes / shapes)
    if target == "mode" and family.jacobian:
        return Derivatives.unpacked(at_fixed_size(partial(_of_peak, family), laws, KERNEL_SIZE))
    ends = end_slopes(xp.asarray(gamma), xp.asarray(delta))
    if target == "mean":
        return _of_odds(alpha, beta, 1, ends, tilted=not family.jacobian)
    return _of_odds(alpha - 1, beta - 1, 0, ends, tilted=False)


@jit_with_static(0)
def _of_peak(family: Family, laws: RowLaws) -> Array:
    return by_autodiff(lambda law: Point.of(mode(law)).logit, family.law(*laws)).packed(family)


@cache
def _forms(tilted: bool) -> np.ndarray:
    """For x and 1 − x, times J if tilted: each power of p's coefficient, as a quadratic form."""
    weight = _SLOPE if tilted else np.array([[1, 0, 0]])
    forms = np.zeros((2, 3, 3, len(_MAP) + len(weight) - 1))
    for i, j in np.ndindex(len(_MAP), len(weight)):
        forms[..., i + j] += np.multiply.outer([_MAP[i], _REST[i]], weight[j])
    return (forms + forms.swapaxes(1, 2)) / 2


def _of_odds(a: Floats, b: Floats, step: int, slopes: Floats, tilted: bool) -> Derivatives:
    """Those of log E[x] − log E[1 − x] for Beta(a, b); or with a step of 0, at p = a / (a + b).

    Each mean is V = Σₖ (vᵀ Fₖ v) mₖ, for the ``_forms`` F and v = (1, L, R) with the end slopes.
    The moment mₖ = E[pᵏqⁿ⁻ᵏ] is (a)ₖ(b)ₙ₋ₖ over a constant, which cancels. So a and b act on m
    alone, and the slopes on vᵀFv, whose gradient is 2Fv and Hessian 2F. Last, log V has the
    gradient V′ / V and the Hessian V″ / V − (V′ / V)².
    """
    forms = _forms(tilted).astype(a.dtype)
    of_a, of_b = (_rising(z, a + b, step, forms.shape[-1]) for z in (a, b))
    moments = xp.stack([of_a[i] * of_b[j][::-1] for i, j in _ORDERS])

    # The end slopes are the same in every row, so the forms are applied to them first.
    v = xp.concatenate([xp.ones_like(slopes[:1]), slopes]).ravel()
    half = (forms * v[:, None]).sum(axis=2)
    value, by_a, by_b, aa, ab, bb = matmul((half * v[:, None]).sum(axis=1), moments)
    (left, right), (al, ar), (bl, br) = matmul(2 * half[:, 1:].swapaxes(0, 1), moments[:3, None])
    (ll, lr), (_, rr) = matmul(2 * forms[:, 1:, 1:].transpose(1, 2, 0, 3), moments[0])
    rows = [[aa, ab, al, ar], [ab, bb, bl, br], [al, bl, ll, lr], [ar, br, lr, rr]]
    gradient = xp.stack([by_a, by_b, left, right]) / value
    hessian = xp.stack([xp.stack(row) for row in rows]) / value - outer(gradient, gradient)
    # The next axis is that of x and 1 − x.
    return Derivatives(gradient[:, 0] - gradient[:, 1], hessian[:, :, 0] - hessian[:, :, 1])


def _rising(z: Floats, scale: Floats, step: int, count: int) -> list[Floats]:
    """z (z + step) ... with 0 to count − 1 factors, and its first two derivatives.

    Each factor is divided by scale + step. The derivatives follow by the product rule.
    """
    rate = 1 / (scale + step)
    terms = [(xp.ones_like(z), xp.zeros_like(z), xp.zeros_like(z))]
    for k in range(count - 1):
        (value, first, second), factor = terms[-1], (z + k * step) * rate
        terms.append(
            (value * factor, first * factor + value * rate, second * factor + 2 * first * rate)
        )
    return [xp.stack(column) for column in zip(*terms, strict=True)]
