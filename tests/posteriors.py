"""The posterior by brute force, in NumPy and SciPy: plain grids in (γ, δ) and in (α, β)."""

import numpy as np
from scipy import special, stats

from tests import reference


def _sums(family, x, weights, gamma, delta):
    p = reference.inverse(x, gamma[:, None], delta[:, None])
    slope = reference.slope(p, gamma[:, None], delta[:, None])
    return np.log(p) @ weights, np.log1p(-p) @ weights, np.log(slope) @ weights * (family[0] != "s")


def _over_shapes(family, sums, n, gamma, delta, points):
    """A grid in (logit of the mean, log concentration) that zooms in on the mass, at every map."""
    log_p, log_q, log_slope, gamma, delta = (v[:, None, None] for v in (*sums, gamma, delta))
    steps = np.linspace(-1, 1, points)
    z0, s0, z_reach, s_reach = (np.full_like(gamma, v) for v in (0, 4, 9, 10))
    for _ in range(3 + int(np.log10(n))):
        z, s = z0 + z_reach * steps[:, None], s0 + s_reach * steps
        alpha, beta = np.exp(s) * special.expit(z), np.exp(s) * special.expit(-z)
        logs = (
            (alpha - 1) * log_p + (beta - 1) * log_q - log_slope - n * special.betaln(alpha, beta)
        )
        logs -= n * np.log(sum(reference._mixture(family, alpha, beta, gamma, delta)))
        logs += stats.logistic.logpdf(z) + stats.norm.logpdf(s, 3, 3)
        total = special.logsumexp(logs, (1, 2), keepdims=True)
        shares, cell = np.exp(logs - total), z_reach * s_reach * (steps[1] - steps[0]) ** 2
        z0, s0 = (np.sum(shares * v, (1, 2), keepdims=True) for v in (z, s))
        z_reach, s_reach = (
            6 * np.sqrt(np.sum(shares * (v - v0) ** 2, (1, 2), keepdims=True)) + 3 * reach / points
            for v, v0, reach in ((z, z0, z_reach), (s, s0, s_reach))
        )
    return (total + np.log(cell)).ravel(), alpha, beta, shares


def brute_force(
    family, x, weights=None, log_prior=None, size=40, box=(0, 1, 0, 1), points=31, at=()
):
    """The log evidence, the means of (α, β, γ, δ), and the predictive density at some points."""
    weights = np.ones(len(x)) if weights is None else weights
    grid = (np.arange(size) + 0.5) / size
    grid, widths = np.sin(grid * np.pi / 2) ** 2, np.sin(grid * np.pi) * np.pi / 2 / size

    def maps(box):
        gamma = (
            (box[0] + (box[1] - box[0]) * grid, (box[1] - box[0]) * widths)
            if family != "beta"
            else ([0.5], [1])
        )
        delta = (
            (box[2] + (box[3] - box[2]) * grid, (box[3] - box[2]) * widths)
            if "c" in family
            else ([1 / 3], [1])
        )
        (gamma, delta), areas = (
            (v.ravel() for v in np.meshgrid(gamma[0], delta[0])),
            np.outer(delta[1], gamma[1]).ravel(),
        )
        allowed = (
            (family != "cbeta") | (delta <= 0.5) | (6 * (1 - delta) * gamma * (1 - gamma) >= 0.01)
        )
        masses = areas * np.exp(log_prior(gamma, delta) if log_prior else 0)
        return gamma[allowed], delta[allowed], masses[allowed]

    gamma, delta, masses = maps(box)
    logs, extras = [], []
    for part in np.array_split(
        np.arange(len(gamma)), 1 + len(gamma) * max(len(x), 1000) // 100_000
    ):
        g, d = gamma[part], delta[part]
        found, alpha, beta, shares = _over_shapes(
            family, _sums(family, x, weights, g, d), weights.sum(), g, d, points
        )
        densities = [
            np.exp(reference.logpdf(family, v, alpha, beta, g[:, None, None], d[:, None, None]))
            for v in at
        ]
        means = [np.sum(shares * v, (1, 2)) for v in (alpha, beta, *densities)]
        logs.append(found)
        extras.append(np.c_[means[0], means[1], g, d, *means[2:]])
    logs = np.concatenate(logs) + np.log(masses / maps((0, 1, 0, 1))[2].sum())
    means = special.softmax(logs) @ np.concatenate(extras)
    return special.logsumexp(logs), means[:4], means[4:]
