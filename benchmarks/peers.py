"""Cubic fits as a competent user would write them without jaxbeta's search."""

import math

import numba
import numpy as np
from scipy import optimize


@numba.njit(fastmath=False)
def _loss(parameters, x, jacobian):
    alpha, beta = math.exp(parameters[0]), math.exp(parameters[1])
    gamma = parameters[2] if len(parameters) > 2 else 0.5
    delta = parameters[3] if len(parameters) > 3 else 1 / 3
    c = 6 * delta - 2
    a = 6 * delta * gamma if delta < 0.5 else (gamma - 0.5) * math.sqrt(3 * c * (4 - c)) + 1 + c / 2
    b, total = 1 - a - c, 0.0
    for value in x:
        p = value
        for _ in range(100):
            step = (p * (a + p * (b + p * c)) - value) / max(a + p * (2 * b + 3 * c * p), 1e-12)
            p = min(max(p - step, p / 2), (1 + p) / 2)
            if abs(step) < 1e-13:
                break
        total += (alpha - 1) * math.log(p) + (beta - 1) * math.log1p(-p)
        if jacobian:
            total -= math.log(max(a + p * (2 * b + 3 * c * p), 1e-300))
    normaliser = math.lgamma(alpha) + math.lgamma(beta) - math.lgamma(alpha + beta)
    if not jacobian:
        mean = alpha / (alpha + beta)
        normaliser += math.log(a + mean * (2 * b + 3 * c * (alpha + 1) / (alpha + beta + 1)))
    return len(x) * normaliser - total


def papers_sequence(x, jacobian):
    """SciPy's L-BFGS-B on the beta, the quadratic and the cubic in turn: (log-likelihood, γ, δ)."""
    concentration = x.mean() * (1 - x.mean()) / x.var() - 1
    point, bounds = np.log(concentration * np.array([x.mean(), 1 - x.mean()])), [(-7, 14)] * 2
    for added in ([], [1 / 2], [1 / 3]):
        bounds += [(1e-9, 1 - 1e-9)] * len(added)
        result = optimize.minimize(
            _loss, np.r_[point, added], (x, jacobian), "L-BFGS-B", bounds=bounds
        )
        point = result.x
    return -result.fun, *point[2:]
