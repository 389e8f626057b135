"""What to draw of a fit, as plain arrays on the data's own scale."""

from typing import Any

import numpy as np

from jaxbeta.likelihoods.observed.counts import Counts
from jaxbeta.likelihoods.observed.intervals import Intervals
from jaxbeta.results.plots import Curve, Histogram

_MOST_QUANTILES = 1000


def empirical_quantiles(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Plotting positions, and the sample's quantiles there."""
    count = int(min(max(np.count_nonzero(weights), weights.sum()), _MOST_QUANTILES))
    levels = (np.arange(count) + 0.5) / count
    return levels, np.quantile(values, levels, weights=weights, method="inverted_cdf")


def densities(fits: list[Any]) -> tuple[Histogram, list[Curve]]:
    """The data's histogram, and over it each fit's density."""
    first = fits[0]
    problem, scale = first._problem, first._scale
    edges, heights = _histogram(
        *map(scale.outward, problem.observed.span()), problem.weights, *scale.bounds
    )
    margin, (low, high) = 0.15 * (edges[-1] - edges[0]), scale.bounds
    grid = np.linspace(max(low, edges[0] - margin), min(high, edges[-1] + margin), 802)[1:-1]
    curves = [
        Curve(
            fit.family,
            fit._family.label + (f", AIC {fit.aic:.1f}" if fit.converged else f", {fit.status}"),
            grid,
            np.exp(fit._laws.evaluate("log_prob", grid)),
        )
        for fit in fits
    ]
    shares = [
        f"{mass / first.n:.1%} at {end:g}"
        for mass, end in zip(scale.masses or (), scale.bounds, strict=False)
    ]
    title = f"Not drawn: {' and '.join(shares)}" if shares else ""
    return Histogram(edges, heights / first.n, title), curves


def quantile_pairs(fit: Any) -> tuple[np.ndarray, np.ndarray]:
    """Fitted quantiles, and the data's."""
    observed, weights, laws = fit._problem.observed, fit._problem.weights, fit._laws
    if isinstance(observed, Counts):
        return _simulated_rates(observed, weights, laws)
    if isinstance(observed, Intervals):
        # Each interval's weight is shared among places within it that the fit finds equally likely.
        below, above = np.exp(laws.log_tails(observed))
        parts = max(1, 4096 // len(weights))
        within = below + (1 - above - below) * (np.arange(parts)[:, None] + 0.5) / parts
        levels, placed = empirical_quantiles(within.ravel(), np.tile(weights / parts, parts))
        return laws.evaluate("icdf", levels), laws.evaluate("icdf", placed)
    zeros, ones = fit._scale.masses or (0, 0)
    values = fit._scale.outward(np.r_[0, observed.x, 1])
    levels, quantiles = empirical_quantiles(values, np.r_[zeros, weights, ones])
    return laws.evaluate("icdf", levels), quantiles


def _simulated_rates(
    counts: Counts, weights: np.ndarray, laws: Any
) -> tuple[np.ndarray, np.ndarray]:
    trials, generator = counts.successes + counts.failures, np.random.default_rng(0)
    successes, trials, weights = (v[trials > 0] for v in (counts.successes, trials, weights))
    levels, observed = empirical_quantiles(successes / trials, weights)
    sizes = generator.choice(trials, 20_000, p=weights / weights.sum()).astype(int)
    simulated = generator.binomial(sizes, laws.evaluate("icdf", generator.random(len(sizes))))
    return np.quantile(simulated / sizes, levels), observed


def _histogram(
    lower: np.ndarray, upper: np.ndarray, weights: np.ndarray, low: float, high: float
) -> tuple[np.ndarray, np.ndarray]:
    """Bin edges, and weight per unit of width. Grouped data keep their own bins."""
    exact, edges = lower == upper, np.unique([lower, upper])
    # Neighbouring bins may disagree about their shared edge in the last digits.
    edges = edges[np.diff(edges, append=np.inf) > 1e-9 * (edges[-1] - edges[0])]
    if exact.any() or len(edges) > 60:
        count = int(np.clip(1.4 * np.sqrt(max(len(weights), weights.sum())), 5, 60))
        start, stop, step = edges[0], edges[-1], np.diff(edges).min(initial=np.inf)
        if (stop - start) / step < 20 * count:
            # Rounded values get bins that hold the same number of grid points each.
            width = step * max(1, round((stop - start) / step / count))
            edges = np.unique(np.clip(np.arange(start - step / 2, stop + width, width), low, high))
        else:
            edges = (
                np.linspace(start, stop, count + 1)
                if stop > start
                else np.linspace(low, high, count + 1)
            )
    widths = (upper - lower)[~exact]
    spread = [weights[~exact] @ np.clip((edge - lower[~exact]) / widths, 0, 1) for edge in edges]
    return edges, (
        np.histogram(lower[exact], edges, weights=weights[exact])[0] + np.diff(spread)
    ) / np.diff(edges)
