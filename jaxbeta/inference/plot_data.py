"""What to draw of a fit, as plain arrays on the data's own scale."""

from typing import Any

import numpy as np
from scipy import special

from jaxbeta.inference.diagnostics import responses
from jaxbeta.report.plots import Curve, Histogram, Quantiles, Responses

_MOST_QUANTILES = 1000


def _order_statistics(
    values: np.ndarray, weights: np.ndarray, n: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The plotting positions and their 95% range, stacked; and the sample's quantiles."""
    n = n or max(float(np.count_nonzero(weights)), weights.sum())
    count = int(min(n, _MOST_QUANTILES))
    levels = (np.arange(count) + 0.5) / count
    ends = special.betaincinv(n * levels + 0.5, n * (1 - levels) + 0.5, [[0.025], [0.975]])
    return np.r_[[levels], ends], np.quantile(
        values, levels, weights=weights, method="inverted_cdf"
    )


def histogram(fit: Any) -> tuple[Histogram, np.ndarray]:
    """The data's histogram, and a grid on which to draw over it."""
    problem, scale = fit._problem, fit._scale
    (lower, upper), weights, (low, high) = problem.observed.span(), problem.weights, scale.bounds
    if problem.observed.has_noise:
        lower, _, weights = _rates(problem.observed, weights)
        upper = lower
    edges, heights = _histogram(scale.outward(lower), scale.outward(upper), weights, low, high)
    margin = 0.15 * (edges[-1] - edges[0])
    grid = np.linspace(max(low, edges[0] - margin), min(high, edges[-1] + margin), 802)[1:-1]
    masses = zip(scale.masses or (), scale.bounds, strict=False)
    shares = " and ".join(f"{mass / fit.n:.1%} at {end:g}" for mass, end in masses)
    total = weights.sum() + sum(scale.masses or ())
    return Histogram(edges, heights / total, _name(fit), shares and f"Not drawn: {shares}"), grid


def densities(fits: list[Any]) -> tuple[Histogram, list[Curve]]:
    """The data's histogram, and over it what each fit expects of it."""
    bars, grid = histogram(fits[0])

    def curve(fit: Any) -> Curve:
        label = fit._family.label + (f", AIC {fit.aic:.1f}" if fit.converged else f", {fit.status}")
        if not fit._problem.observed.has_noise:
            return Curve(fit.family, label, grid, np.exp(fit._laws.evaluate("log_prob", grid)))
        # Raw rates spread more than the prior does, so they are set against simulated rates.
        rates = _simulated_rates(fit)
        heights = np.histogram(rates, bars.edges)[0] / (len(rates) * np.diff(bars.edges))
        steps = np.repeat(bars.edges, 2)[1:-1], np.repeat(heights, 2)
        return Curve(fit.family, f"{label}, with binomial noise", *steps)

    return bars, list(map(curve, fits))


def against_fit(fit: Any) -> Quantiles:
    observed, weights, laws = fit._problem.observed, fit._problem.weights, fit._laws
    zeros, ones = fit._scale.masses or (0, 0)
    if observed.has_noise:
        rates, _, weights = _rates(observed, weights)
        levels, seen = _order_statistics(rates, weights)
        expected, is_placed = np.quantile(_simulated_rates(fit), levels), np.zeros(len(seen), bool)
    elif observed.as_exact() is None:
        # Each interval's weight is shared among places within it that the fit finds equally likely.
        below, above = np.exp(laws.log_tails(observed))
        parts = max(1, 4096 // len(weights))
        within = below + (1 - above - below) * (np.arange(parts)[:, None] + 0.5) / parts
        within = (zeros + weights.sum() * np.r_[0, within.ravel(), 1]) / fit.n
        shares = np.r_[zeros, np.tile(weights / parts, parts), ones]
        levels, placed = _order_statistics(within, shares, max(fit.n, len(weights)))
        expected, seen = laws.evaluate("icdf", levels), laws.evaluate("icdf", placed)
        is_placed = np.isin(placed, within[1:-1][np.tile(np.less(*observed.span()), parts)])
    else:
        values = fit._scale.outward(np.r_[0, observed.x, 1])
        levels, seen = _order_statistics(values, np.r_[zeros, weights, ones])
        expected, is_placed = laws.evaluate("icdf", levels), np.zeros(len(seen), bool)
    return Quantiles(expected[0], seen, expected[1:], ("fitted quantile", _name(fit)), is_placed)


def of_regression(fit: Any) -> tuple[Responses, Quantiles]:
    residuals, ends = fit.residuals(), fit._scale.outward(np.array(fit._rows.observed.span()))
    name = fit._scale.label or "the response"
    rows = Responses(name, fit.predict(), residuals, responses(fit), *ends)
    levels, seen = _order_statistics(residuals, fit._rows.weights)
    expected, is_placed = special.ndtri(levels), np.isin(seen, residuals[rows.lower < rows.upper])
    labels = "normal quantile", "quantile residual"
    return rows, Quantiles(expected[0], seen, expected[1:], labels, is_placed)


def _name(fit: Any) -> str:
    return fit._scale.label or fit._problem.observed.noun


def _rates(counts: Any, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """With the trials and weights, for the units that have any trials."""
    trials = counts.trials()
    return (
        counts.shown()[0][trials > 0],
        trials[trials > 0],
        weights[trials > 0],
    )


def _simulated_rates(fit: Any) -> np.ndarray:
    _, trials, weights = _rates(fit._problem.observed, fit._problem.weights)
    generator = np.random.default_rng(0)
    chances = np.tile(fit._laws.evaluate("icdf", (np.arange(2000) + 0.5) / 2000), 50)
    sizes = generator.choice(trials, len(chances), p=weights / weights.sum()).astype(int)
    return generator.binomial(sizes, np.nan_to_num(chances)) / sizes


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
