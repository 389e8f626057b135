"""From a row's two numbers to its α and β, and the chain rule back again."""

from functools import cache, partial
from typing import Any, Final, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxbeta.distributions.locations import LOCATORS
from jaxbeta.distributions.modes import mode
from jaxbeta.law import Family
from jaxbeta.likelihoods.derivatives import Derivatives, by_autodiff, outer
from jaxbeta.numerics.arrays import matmul, special, xp
from jaxbeta.numerics.blocks import BLOCK, in_blocks
from jaxbeta.numerics.point import Point
from jaxbeta.numerics.tracing import jit_with_static
from jaxbeta.search.chart import end_slopes

Target: TypeAlias = Literal["mean", "mode"]
# The target of a model with no covariates, whose two numbers are log α and log β.
SHAPES: Final = "shapes"
Placed: TypeAlias = Literal[Target, "shapes"]
# The coefficients of q³, pq², p²q and p³ in x and in 1 − x, and those of q², pq and p² in J.
# Each is a combination of 1 and the two end slopes.
_MAP = np.array([[0, 0, 0], [0, 1, 0], [3, 0, -1], [1, 0, 0]])
_REST = _MAP[::-1][:, [0, 2, 1]]
_SLOPE = np.array([[0, 1, 0], [6, -2, -2], [0, 0, 1]])
_ORDERS = (0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)  # of derivatives in α and β


class Placement(NamedTuple):
    """Where each row's law stands."""

    first: Any  # the logit of the target
    second: Any  # log(α + β)
    gamma: Any
    delta: Any

    def parameters(self, family: Family, target: Placed) -> tuple:
        """(α, β, γ, δ), with NaN shapes where there is no such member."""
        if target == SHAPES:
            return xp.exp(self.first), xp.exp(self.second), self.gamma, self.delta
        if family.degree == 1 and target == "mean":
            shapes = (xp.exp(self.second) * special.expit(side * self.first) for side in (1, -1))
            return *shapes, self.gamma, self.delta
        return *in_blocks(partial(_located, family, target), self, BLOCK), self.gamma, self.delta


@jit_with_static(0, 1)
def _located(family: Family, target: Placed, at: Placement) -> Any:
    template = family.law(1.0, 1.0, at.gamma, at.delta)
    law = LOCATORS[target](template, Point.from_logit(at.first), jnp.exp(at.second))
    return jnp.stack([law.alpha, law.beta])


def in_placement(
    family: Family, target: Placed, parameters: tuple, found: Derivatives
) -> Derivatives:
    """The same derivatives, with the placement's first two numbers in place of α and β."""
    (alpha, beta, *_), (gradient, hessian) = parameters, found
    one, is_shape = xp.ones_like(alpha), np.arange(len(gradient))[:, None] < 2
    if target == SHAPES:
        rates = xp.stack([alpha, beta, one, one][: len(gradient)])
        own = np.eye(len(rates), dtype=bool)[..., None] & is_shape
        return Derivatives(gradient * rates, hessian * outer(rates, rates) + own * gradient * rates)

    # The two numbers are functions of α, β and the slopes, so this inverts a chain rule.
    slopes, bends = _of_location(family, target, parameters)
    total, across = alpha + beta, 1 / (slopes[0] - slopes[1])
    if family.degree > 1 and target == "mean":
        across = xp.where(_both_move_the_mean(alpha, beta, slopes), across, np.nan)
    of_alpha = xp.concatenate([xp.stack([one, -total * slopes[1]]), -slopes[2:]]) * across
    of_beta = xp.concatenate([xp.stack([-one, total * slopes[0]]), slopes[2:]]) * across

    def changed(rows: Any) -> Any:
        axes = (slice(None), *[None] * (rows.ndim - 2))
        kept = xp.where(is_shape[axes], 0, rows)
        return of_alpha[axes] * rows[0] + of_beta[axes] * rows[1] + kept

    gradient = changed(gradient)
    hessian = hessian - gradient[0] * bends + outer(is_shape, is_shape) * (gradient[1] / total**2)
    return Derivatives(gradient, changed(changed(hessian).swapaxes(0, 1)))


def _both_move_the_mean(alpha: Any, beta: Any, slopes: Any) -> Any:
    """Whether the mean still tells each shape to a quarter of its digits.

    Tilted beside a flat end, the mean nears a floor as a shape vanishes. Within rounding of it the
    derivatives are noise, and a climb towards no maximum can seem to be level.
    """
    least = np.finfo(alpha.dtype).eps ** 0.75
    return (abs(alpha * slopes[0]) > least) & (abs(beta * slopes[1]) > least)


def _of_location(family: Family, target: Placed, parameters: tuple) -> Derivatives:
    """The derivatives of the logit of the target."""
    alpha, beta, gamma, delta = parameters
    if family.degree == 1:
        shapes = xp.stack([alpha, beta]) - (target == "mode")
        slopes = np.array([[1], [-1]], np.int8) / shapes
        return Derivatives(slopes, np.eye(2, dtype=bool)[..., None] * -slopes / shapes)
    if target == "mean":
        return _of_odds(alpha, beta, 1, end_slopes(gamma, delta), tilted=not family.jacobian)
    if not family.jacobian:
        return _of_odds(alpha - 1, beta - 1, 0, end_slopes(gamma, delta), tilted=False)
    return Derivatives.unpacked(in_blocks(partial(_of_peak, family), parameters, BLOCK))


@jit_with_static(0)
def _of_peak(family: Family, parameters: tuple) -> Any:
    law = family.law(*parameters)
    return by_autodiff(lambda law: Point.of(mode(law)).logit, law).packed(family)


@cache
def _forms(tilted: bool) -> np.ndarray:
    """For x and 1 − x, times J if tilted: each power of p's coefficient, as a quadratic form."""
    weight = _SLOPE if tilted else np.array([[1, 0, 0]])
    forms = np.zeros((2, 3, 3, len(_MAP) + len(weight) - 1))
    for i, j in np.ndindex(len(_MAP), len(weight)):
        forms[..., i + j] += np.multiply.outer([_MAP[i], _REST[i]], weight[j])
    return (forms + forms.swapaxes(1, 2)) / 2


def _of_odds(a: Any, b: Any, step: int, slopes: Any, tilted: bool) -> Derivatives:
    """Those of log E[x] − log E[1 − x] for Beta(a, b); or with a step of 0, at p = a / (a + b).

    E[pᵏqⁿ⁻ᵏ] is (a)ₖ(b)ₙ₋ₖ over a constant, which cancels.
    """
    forms = _forms(tilted).astype(a.dtype)
    first, second = (_rising(z, a + b, step, forms.shape[-1]) for z in (a, b))
    moments = xp.stack([first[i] * second[j][::-1] for i, j in _ORDERS])

    # The end slopes are the same in every row, so the forms are applied to them first.
    v = xp.concatenate([xp.ones_like(slopes[:1]), slopes]).ravel()
    half = (forms * v[:, None]).sum(axis=2)
    value, by_a, by_b, aa, ab, bb = matmul((half * v[:, None]).sum(axis=1), moments)
    (left, right), (al, ar), (bl, br) = matmul(2 * half[:, 1:].swapaxes(0, 1), moments[:3, None])
    (ll, lr), (_, rr) = matmul(2 * forms[:, 1:, 1:].transpose(1, 2, 0, 3), moments[0])
    rows = [[aa, ab, al, ar], [ab, bb, bl, br], [al, bl, ll, lr], [ar, br, lr, rr]]
    gradient = xp.stack([by_a, by_b, left, right]) / value
    hessian = xp.stack([xp.stack(row) for row in rows]) / value - outer(gradient, gradient)
    return Derivatives(gradient[:, 0] - gradient[:, 1], hessian[:, :, 0] - hessian[:, :, 1])


def _rising(z: Any, scale: Any, step: int, count: int) -> list[Any]:
    """z (z + step) ... with 0 to count − 1 factors, each over the scale; and two derivatives."""
    rate = 1 / (scale + step)
    terms = [(xp.ones_like(z), xp.zeros_like(z), xp.zeros_like(z))]
    for k in range(count - 1):
        (value, first, second), factor = terms[-1], (z + k * step) * rate
        terms.append(
            (value * factor, first * factor + value * rate, second * factor + 2 * first * rate)
        )
    return [xp.stack(column) for column in zip(*terms, strict=True)]
