"""Zeros and ones that depend on covariates, through two more linear predictors.

"inflate" is a multinomial logit for 0 and for 1 against "between". "ordered" (Kubinec 2022) makes
them cutpoints on the location's own predictor. An end that never occurs has no coefficients, and an
offset of ±``NEVER``.
"""

from typing import Any

import numpy as np

from jaxbeta.likelihoods.derivatives import Derivatives, outer
from jaxbeta.likelihoods.observed import Outcome
from jaxbeta.numerics.arrays import special, xp

NEVER = 1e4


def log_shares(kind: str, location: Any, first: Any, second: Any) -> Any:
    """The log-probabilities of 0, of 1 and of a value between, on a new first axis."""
    if kind == "inflate":
        logits = xp.stack([first, second, xp.zeros_like(first)])
        return logits - xp.logaddexp(xp.logaddexp(first, second), 0)
    above, below = location - first, second - location
    between = _log_expit(above) + _log_expit(below) + xp.log(-xp.expm1(first - second))
    return xp.stack([_log_expit(-above), _log_expit(-below), between])


def _log_expit(z: Any) -> Any:
    return -xp.logaddexp(0, -z)


def end_derivatives(
    kind: str, flags: Outcome, location: Any, first: Any, second: Any
) -> Derivatives:
    """In the two predictors of the values between, and then these two."""
    zero, one, between = flags
    if kind == "inflate":
        shares = xp.exp(log_shares(kind, location, first, second)[:2])
        hessian = outer(shares, shares) - np.eye(2)[..., None] * shares
        gradient = xp.pad(xp.stack([zero, one]) - shares, ((2, 0), (0, 0)))
        return Derivatives(gradient, xp.pad(hessian, ((2, 0), (2, 0), (0, 0))))
    # Each term is a function of one difference of predictors.
    above, below = special.expit(location - first), special.expit(second - location)
    gap = 1 / xp.expm1(second - first)
    terms = [
        ([1, 0, -1, 0], between - ~one * above, ~one * above * (above - 1)),
        ([-1, 0, 0, 1], between - ~zero * below, ~zero * below * (below - 1)),
        ([0, 0, -1, 1], between * gap, between * -gap * (1 + gap)),
    ]
    axes = [np.array(axis)[:, None] for axis, _, _ in terms]
    return Derivatives(
        sum(axis * slope for axis, (_, slope, _) in zip(axes, terms, strict=True)),
        sum(outer(axis, axis) * bend for axis, (_, _, bend) in zip(axes, terms, strict=True)),
    )


def first_guess(kind: str, shares: Any, location: Any) -> tuple[Any, Any]:
    """Constant predictors that give these shares of 0 and 1, at this typical location."""
    if kind == "inflate":
        return tuple(xp.log(shares / (1 - shares.sum())))
    return location + special.logit(shares[0]), location - special.logit(shares[1])
