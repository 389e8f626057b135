"""The posterior by brute force, in NumPy and SciPy: plain grids in (γ, δ) and in (α, β)."""

from functools import reduce

import numpy as np
from scipy import special, stats

from references import in_numpy


def of_values(family, x, gamma, delta):
    """The log-likelihood as a function of the shapes and the weights. Maps are on a first axis."""
    p = in_numpy.inverse(x, gamma, delta)
    log_p, log_q, log_slope = np.log(p), np.log1p(-p), np.log(in_numpy.slope(p, gamma, delta))

    def log_likelihood(alpha, beta, weights):
        sums = [(logs @ weights)[..., None] for logs in (log_p, log_q, log_slope)]
        constant = special.betaln(alpha, beta)
        constant += np.log(sum(in_numpy._mixture(family, alpha, beta, gamma, delta)))
        logs = (alpha - 1) * sums[0] + (beta - 1) * sums[1] - weights.sum() * constant
        return logs - sums[2] * (family[0] != "s")

    return log_likelihood


def of_cells(family, cells, gamma, delta):
    """Likewise for rows (lower, upper)."""

    def log_likelihood(alpha, beta, weights):
        ends = [[in_numpy.cdf(family, x, alpha, beta, gamma, delta) for x in c] for c in cells]
        return np.tensordot(weights, np.log(np.diff(ends, axis=1)[:, 0].clip(1e-300)), 1)

    return log_likelihood


def of_counts(family, counts, gamma, delta):
    """Likewise for rows (successes, trials), with few trials. There is no quadrature: xᵏ (1 − x)ᵐ J
    is a sum of terms pⁱ qʲ, whose means are ratios of beta functions."""

    def polynomial(k, n, gamma, delta):
        a, b, c = in_numpy.coefficients(gamma, delta)
        x = np.array([0, a, 2 * a + b, 1])
        tilt = [a, 2 * (a + b), a + 2 * b + 3 * c] if family[0] == "s" else [1, 2, 1]
        return reduce(np.convolve, [x] * k + [[1, 3, 3, 1] - x] * (n - k), tilt)

    maps = np.c_[gamma.ravel(), delta.ravel()]
    terms = [np.array([polynomial(k, n, *each) for each in maps]) for k, n in counts]

    def log_likelihood(alpha, beta, weights):
        total = -weights.sum() * np.log(sum(in_numpy._mixture(family, alpha, beta, gamma, delta)))
        for n in set(counts[:, 1]):
            steps = np.arange(3 * n + 2)
            rises = (
                np.log((v[..., None] + steps) / (alpha + beta)[..., None]) for v in (alpha, beta)
            )
            of_p, of_q = (np.cumsum(np.insert(rise, 0, 0, axis=-1), axis=-1) for rise in rises)
            scale = np.log1p(steps / (alpha + beta)[..., None]).sum(axis=-1, keepdims=True)
            means = np.exp(of_p + of_q[..., ::-1] - scale)
            for row in np.flatnonzero(counts[:, 1] == n):
                chance = special.comb(n, counts[row, 0]) * means @ terms[row][:, None, :, None]
                total = total + weights[row] * np.log(chance[..., 0].clip(1e-300))
        return total

    return log_likelihood


def of_plain_counts(family, counts, gamma, delta):
    """Likewise under the plain beta, with any number of trials."""

    def log_likelihood(alpha, beta, weights):
        return sum(
            weight * (special.betaln(alpha + k, beta + n - k) - special.betaln(alpha, beta))
            - weight * (special.betaln(k + 1, n - k + 1) + np.log1p(n))
            for (k, n), weight in zip(counts, weights, strict=True)
        )

    return log_likelihood


def shape_prior(mean=None, concentration=None):
    """The log-density of z = log(α / β) and s = log(α + β), from SciPy's or the defaults."""

    def log_density(z, s):
        log_pq = special.log_expit(z) + special.log_expit(-z)
        if mean is None:
            of_z = stats.t.logpdf(z, 3, scale=2)
        else:
            of_z = mean.logpdf(special.expit(z)) + log_pq - np.log(mean.cdf(1) - mean.cdf(0))
        if concentration is not None:
            return of_z + concentration.logpdf(np.exp(s)) + s - concentration.logsf(0)
        usual = np.log(0.998 / 2) - (s + log_pq - 1.5) ** 2 / 8
        tight = np.log(0.002 / 3) - (s + log_pq - 7) ** 2 / 18
        return of_z + np.logaddexp(usual, tight) - np.log(2 * np.pi) / 2

    return log_density


default_prior = shape_prior()


def uniform_mean(z, s):
    """With a normal s, whose mean and deviation are 3."""
    return special.log_expit(z) + special.log_expit(-z) - (s - 3) ** 2 / 18 - np.log(18 * np.pi) / 2


def on_panels(z_cuts, s_cuts, prior=default_prior):
    """For ``brute_force``: three Gauss nodes each way in every panel, for a prior that has ends."""

    def rule(cuts):
        (nodes, weights), cuts = np.polynomial.legendre.leggauss(3), np.unique(cuts)[:, None]
        halves = np.diff(cuts, axis=0) / 2
        return np.ravel(cuts[:-1] + halves * (1 + nodes)), np.log(halves * weights).ravel()

    (z, of_z), (s, of_s) = rule(z_cuts), rule(s_cuts)
    z, of_z = z[None, :, None], of_z[:, None]
    alpha, beta = np.exp(s) * special.expit(z), np.exp(s) * special.expit(-z)

    def over_shapes(log_likelihood, weights, maps, _):
        logs = log_likelihood(alpha, beta, weights) + prior(z, s) + of_z + of_s
        total = special.logsumexp(logs, (1, 2), keepdims=True)
        return total.ravel(), alpha, beta, np.exp(logs - total)

    return over_shapes


def along(s, prior=default_prior, points=25):
    """For ``brute_force``: these even steps in s, which assume nothing of the posterior's shape.

    At each, a grid in z closes in on all that is within 18 of the highest log-density.
    """

    @np.errstate(all="ignore")  # the first grids reach far past any mass
    def over_shapes(log_likelihood, weights, maps, _):
        steps = np.linspace(0, 1, points)[:, None]
        low, high = (np.full((maps, 1, len(s)), end) for end in (-300.0, 300.0))
        for _ in range(20):
            z, step = low + (high - low) * steps, (high - low) / (points - 1)
            alpha, beta = np.exp(s) * special.expit(z), np.exp(s) * special.expit(-z)
            logs = np.nan_to_num(
                log_likelihood(alpha, beta, weights), nan=-1e300, posinf=-1e300
            ) + prior(z, s)
            top = logs.max(axis=1, keepdims=True)
            kept = np.where(logs >= top - 18, z, np.nan)
            low, high = (
                np.nanmin(kept, 1, keepdims=True) - step,
                np.nanmax(kept, 1, keepdims=True) + step,
            )
            if np.all((high - low > 0.7 * points * step) | (top < top.max() - 1e6)):
                break
        logs += np.log(step * (s[1] - s[0]))
        total = special.logsumexp(logs, (1, 2), keepdims=True)
        return total.ravel(), alpha, beta, np.exp(logs - total)

    return over_shapes


def _over_shapes(log_likelihood, weights, maps, points):
    """A grid in (logit of the mean, log concentration) that zooms in on the mass, at every map.

    It leans as the mass does, or a thin ridge would fall between its points.
    """
    steps = np.linspace(-1, 1, points)
    z0, s0, lean, z_reach, s_reach = (np.full((maps, 1, 1), v) for v in (0.0, 4.0, 0.0, 9.0, 10.0))
    for _ in range(5 + int(np.log10(weights.sum()))):
        s = s0 + s_reach * steps
        z = z0 + lean * (s - s0) + z_reach * steps[:, None]
        alpha, beta = np.exp(s) * special.expit(z), np.exp(s) * special.expit(-z)
        logs = log_likelihood(alpha, beta, weights) + default_prior(z, s)
        total = special.logsumexp(logs, (1, 2), keepdims=True)
        shares, cell = np.exp(logs - total), z_reach * s_reach * (steps[1] - steps[0]) ** 2

        def mean(values, shares=shares):
            return np.sum(shares * values, (1, 2), keepdims=True)

        z0, s0 = mean(z), mean(s)
        off = z - z0 - lean * (s - s0)
        lean = lean + mean(off * (s - s0)) / (mean((s - s0) ** 2) + (s_reach / points) ** 2)
        z_reach, s_reach = (
            6 * np.sqrt(mean(v**2)) + 3 * reach / points
            for v, reach in ((z - z0 - lean * (s - s0), z_reach), (s - s0, s_reach))
        )
    return (total + np.log(cell)).ravel(), alpha, beta, shares


def _on_logits(low, high, size):
    logits, step = np.linspace(low, high, size, retstep=True)
    return special.expit(logits), step * special.expit(logits) * special.expit(-logits)


def brute_force(
    family,
    x,
    weights=None,
    log_prior=None,
    size=40,
    box=(0, 1, 0, 1),
    points=31,
    at=(),
    kind=of_values,
    over_shapes=_over_shapes,
    depth=None,
):
    """The log evidence, the means of (α, β, γ, δ), and the predictive density at some points.

    Given a ``depth``, the maps gather at γ = 0 and at δ = 0 and ½, to within e to minus that.
    """
    weights = np.ones(len(x)) if weights is None else weights
    grid = (np.arange(size) + 0.5) / size
    grid, widths = np.sin(grid * np.pi / 2) ** 2, np.sin(grid * np.pi) * np.pi / 2 / size
    of_delta = grid, widths
    if depth is not None:
        (grid, widths), (near, sizes) = (
            _on_logits(-depth, 7, size),
            _on_logits(-7, depth / 2, size // 2),
        )
        below, lengths = _on_logits(-depth, depth / 2, size)
        of_delta = np.r_[below / 2, 1 - near / 2], np.r_[lengths, sizes] / 2

    def maps(box):
        gamma = (
            (box[0] + (box[1] - box[0]) * grid, (box[1] - box[0]) * widths)
            if family != "beta"
            else ([0.5], [1])
        )
        delta = (
            (box[2] + (box[3] - box[2]) * of_delta[0], (box[3] - box[2]) * of_delta[1])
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
        found, alpha, beta, shares = over_shapes(
            kind(family, x, g[:, None, None], d[:, None, None]), weights, len(g), points
        )
        densities = [
            np.exp(in_numpy.logpdf(family, v, alpha, beta, g[:, None, None], d[:, None, None]))
            for v in at
        ]
        means = [np.sum(shares * v, (1, 2)) for v in (alpha, beta, *densities)]
        logs.append(found)
        extras.append(np.c_[means[0], means[1], g, d, *means[2:]])
    logs = np.concatenate(logs) + np.log(masses / maps((0, 1, 0, 1))[2].sum())
    means = special.softmax(logs) @ np.concatenate(extras)
    return special.logsumexp(logs), means[:4], means[4:]


def chance_of_none(family, trials, alpha, beta, gamma, delta):
    """That of no successes in very many trials. Only where x is a × p can it be appreciable."""
    weights = in_numpy._mixture(family, alpha, beta, gamma, delta)
    exponent = in_numpy.coefficients(gamma, delta)[0] * trials
    logs = special.betaln(alpha, beta + exponent) - special.betaln(alpha, beta)
    return np.exp(logs) * weights[0] / sum(weights)
