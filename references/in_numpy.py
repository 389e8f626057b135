"""The model in NumPy and SciPy, for checks on whole data sets that mpmath is too slow for."""

import numpy as np
from scipy import optimize, special, stats


def coefficients(gamma, delta):
    c = 6 * delta - 2
    root = np.sqrt(np.maximum(3 * c * (4 - c), 0))
    a = np.where(delta < 0.5, 6 * delta * gamma, (gamma - 0.5) * root + 1 + c / 2)
    return a, 1 - a - c, c


def forward(p, gamma, delta):
    a, b, c = coefficients(gamma, delta)
    return p * (a + p * (b + p * c))


def slope(p, gamma, delta):
    a, b, c = coefficients(gamma, delta)
    return a + p * (2 * b + 3 * c * p)


def bisect(increasing, shape):
    """The root in (0, 1)."""
    p = np.full(shape, 0.5)
    for step in range(2, 56):
        p = p + np.where(increasing(p) < 0, 1, -1) * 0.5**step
    return p


def inverse(x, gamma, delta):
    a, b, c = coefficients(gamma, delta)
    # Halving a root of p keeps the digits of a minute one.
    power = 8 if np.any((x > 0) & (x < 1e-9)) else 1

    def excess(root):
        p = root**power
        return p * (a + p * (b + p * c)) - x

    return bisect(excess, np.broadcast(x, a).shape) ** power


def _mixture(family, alpha, beta, gamma, delta):
    """The weights of Beta(α + k, β) in the parent, before they are scaled to sum to 1."""
    a, b, c = coefficients(gamma, delta)
    first = alpha / (alpha + beta)
    return (
        [a, 2 * b * first, 3 * c * first * (alpha + 1) / (alpha + beta + 1)]
        if family[0] == "s"
        else [1]
    )


def logpdf(family, x, alpha, beta, gamma=0.5, delta=1 / 3):
    p = inverse(x, gamma, delta)
    divisor = (
        sum(_mixture(family, alpha, beta, gamma, delta))
        if family[0] == "s"
        else slope(p, gamma, delta)
    )
    return stats.beta.logpdf(p, alpha, beta) - np.log(divisor)


def cdf(family, x, alpha, beta, gamma=0.5, delta=1 / 3):
    p, weights = inverse(x, gamma, delta), _mixture(family, alpha, beta, gamma, delta)
    return sum(w * special.betainc(alpha + k, beta, p) for k, w in enumerate(weights)) / sum(
        weights
    )


def mean(family, alpha, beta, gamma=0.5, delta=1 / 3):
    weights, (a, b, c) = _mixture(family, alpha, beta, gamma, delta), coefficients(gamma, delta)
    ratio = [(alpha + k) / (alpha + beta + k) for k in range(5)]
    parts = (
        w * ratio[k] * (a + ratio[k + 1] * (b + ratio[k + 2] * c)) for k, w in enumerate(weights)
    )
    return sum(parts) / sum(weights)


def shapes_with_mean(family, target, total, gamma=0.5, delta=1 / 3):
    share = bisect(
        lambda s: mean(family, s * total, (1 - s) * total, gamma, delta) - target, np.shape(target)
    )
    return share * total, (1 - share) * total


def expect(family, function, alpha, beta, gamma=0.5, delta=1 / 3):
    """By the trapezoid rule in the parent's logit, whose nodes are on a new first axis."""
    logits = np.linspace(-40, 40, 2001)[:, None]
    p, q = special.expit(logits), special.expit(-logits)
    weights = p**alpha * q**beta * (slope(p, gamma, delta) if family[0] == "s" else 1)
    return np.sum(weights * function(forward(p, gamma, delta).clip(0, 1)), 0) / weights.sum(0)


def divergence(families, first, second):
    """Over log x, each half from its own end. Rows have four parameters, used or not."""

    def half(rows):
        rows = [
            row[: 2 + ("beta", "qbeta", "cbeta").index(name.lstrip("s"))]
            for name, row in zip(families, rows, strict=True)
        ]
        edges = np.r_[np.linspace(-140, -10, 40), np.linspace(-10, np.log(0.5), 200)]
        for row in rows:  # panels narrow towards a dip
            if len(row) == 4 and row[3] > 0.5:
                _, b, c = coefficients(*row[2:])
                dip = np.log(forward(-b / (3 * c), *row[2:]))
                edges = np.r_[edges, dip + np.outer([-1, 1], 0.6 ** np.arange(50)).ravel()]
        edges = np.unique(edges.clip(-140, np.log(0.5)))
        nodes, weights = special.roots_legendre(12)
        log_x = edges[:-1] + np.diff(edges) * (nodes[:, None] + 1) / 2
        own, other = (
            logpdf(name, np.exp(log_x), *row) for name, row in zip(families, rows, strict=True)
        )
        return weights @ (np.exp(own + log_x) * (own - other)) @ np.diff(edges) / 2

    return half((first, second)) + half([[b, a, 1 - g, d] for a, b, g, d in (first, second)])


def hessian(function, at, step=1e-4):
    steps = np.diag(step * np.maximum(np.abs(at), 0.1))

    def entry(u, v):
        corners = (
            function(at + u + v)
            - function(at + u - v)
            - function(at - u + v)
            + function(at - u - v)
        )
        return corners / (4 * u.sum() * v.sum())

    return np.array([[entry(u, v) for v in steps] for u in steps])


def polished(function, start, bounds=None):
    """The local maximum that SciPy reaches from ``start``."""
    options = {"xatol": 1e-6, "fatol": 1e-9, "maxfev": 600}
    return -optimize.minimize(
        lambda v: -function(v), start, method="Nelder-Mead", bounds=bounds, options=options
    ).fun
