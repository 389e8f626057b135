"""Zeros and ones that depend on covariates, through the linear predictors "zero" and "one".

"inflate" is a multinomial logit for 0 and for 1 against "between". "ordered" (Kubinec 2022) makes
them cutpoints on the location's own predictor. An end that never occurs has no coefficients, and
``offset_of_absent`` as its offset.
"""

from collections.abc import Mapping
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxbeta.fitting.likelihoods.derivatives import Derivatives, outer
from jaxbeta.fitting.likelihoods.observed import Outcome
from jaxbeta.fitting.search.layout import Layout
from jaxbeta.runtime.arrays import Floats, xp, xp_special

Ends: TypeAlias = Literal["inflate", "ordered"]
# The predictors that ``end_derivatives`` are in.
OF_ENDS = Layout.of({"location": 1, "zero": 1, "one": 1})
_NEVER = 1e4
# The coefficients of one linear predictor. "zero" and "one" set the chances of the two ends.
Predictor: TypeAlias = Literal["location", "concentration", "zero", "one"]


class Shares(NamedTuple):
    """A number for each outcome."""

    zero: Floats
    one: Floats
    between: Floats

    def of(self, outcome: Outcome) -> Floats:
        """For each row, that of its own outcome."""
        return xp.where(outcome.zero, self.zero, xp.where(outcome.one, self.one, self.between))


def offset_of_absent(kind: Ends | None, end: Predictor) -> float:
    """The predictor that gives this end no chance."""
    return _NEVER if kind == "ordered" and end == "one" else -_NEVER


def log_shares(kind: Ends, linear: Mapping[Predictor, Floats]) -> Shares:
    """The log-probabilities of the outcomes."""
    location, zero, one = linear["location"], linear["zero"], linear["one"]
    if kind == "inflate":
        total = xp.logaddexp(xp.logaddexp(zero, one), 0)
        return Shares(zero - total, one - total, -total)
    above, below = location - zero, one - location
    between = _log_expit(above) + _log_expit(below) + xp.log(-xp.expm1(zero - one))
    return Shares(_log_expit(-above), _log_expit(-below), between)


def _log_expit(z: Floats) -> Floats:
    return -xp.logaddexp(0, -z)


def end_derivatives(
    kind: Ends, outcome: Outcome, linear: Mapping[Predictor, Floats]
) -> Derivatives:
    """Those of the log-probability of each row's outcome, laid out as ``OF_ENDS``."""
    return _of_logits(outcome, linear) if kind == "inflate" else _of_cutpoints(outcome, linear)


def _of_logits(outcome: Outcome, linear: Mapping[Predictor, Floats]) -> Derivatives:
    """With chances π and indicators y of the two ends, the log is y·η − log(1 + Σ exp η).

    Its gradient in the two predictors η is y − π, and its Hessian π π' − diag π.
    """
    logs, own = log_shares("inflate", linear), OF_ENDS.only("zero", "one")
    chances = xp.exp(xp.stack([logs.zero, logs.one]))
    gradient = xp.stack([outcome.zero, outcome.one]) - chances
    hessian = outer(chances, chances) - np.eye(2)[..., None] * chances
    return Derivatives(OF_ENDS.embedded(own, gradient), OF_ENDS.embedded(own, hessian, axes=2))


def _of_cutpoints(outcome: Outcome, linear: Mapping[Predictor, Floats]) -> Derivatives:
    """The log is a sum of three terms, each a function of one difference of predictors.

    Let σ be the logistic function, whose log has the slope 1 − σ and the bend σ (σ − 1).

        a = location − zero    log σ(a) between, and log σ(a) − a at 0
        b = one − location     log σ(b) between, and log σ(b) − b at 1
        g = one − zero         log(1 − exp(−g)) between, with the slope s = 1 / (exp g − 1)
                               and the bend −s (1 + s)
    """
    location, zero, one = linear["location"], linear["zero"], linear["one"]
    above, below = xp_special.expit(location - zero), xp_special.expit(one - location)
    of_gap, between = 1 / xp.expm1(one - zero), outcome.between
    has_a, has_b = ~outcome.one, ~outcome.zero
    terms = [
        (_difference("location", "zero"), between - has_a * above, has_a * above * (above - 1)),
        (_difference("one", "location"), between - has_b * below, has_b * below * (below - 1)),
        (_difference("one", "zero"), between * of_gap, between * -of_gap * (1 + of_gap)),
    ]
    first, second, third = (axis * slope for axis, slope, _ in terms)
    gradient = first + second + third
    first, second, third = (outer(axis, axis) * bend for axis, _, bend in terms)
    return Derivatives(gradient, first + second + third)


def _difference(plus: Predictor, minus: Predictor) -> np.ndarray:
    """The gradient of one predictor less another, as a column."""
    return (OF_ENDS.mask(plus).astype(int) - OF_ENDS.mask(minus))[:, None]


def first_guess(kind: Ends, zero: Floats, one: Floats, location: Floats) -> dict[Predictor, Floats]:
    """Constant predictors that give these shares of 0 and 1, at this typical location."""
    if kind == "inflate":
        between = 1 - (zero + one)
        return {"zero": xp.log(zero / between), "one": xp.log(one / between)}
    return {"zero": location + xp_special.logit(zero), "one": location - xp_special.logit(one)}
