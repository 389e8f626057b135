"""What to draw of a fit, as plain arrays on the data's own scale."""

import numpy as np
from scipy import special

from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.report.plots import Curve, Histogram, Quantiles

_MOST_QUANTILES = 1000


def order_statistics(
    values: np.ndarray, weights: np.ndarray, n: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The plotting positions and their 95% range, stacked; and the sample's quantiles."""
    n = n or max(float(np.count_nonzero(weights)), weights.sum())
    count = int(min(n, _MOST_QUANTILES))
    levels = (np.arange(count) + 0.5) / count
    ends = special.betaincinv(n * levels + 0.5, n * (1 - levels) + 0.5, [[0.025], [0.975]])
    quantiles = np.quantile(values, levels, weights=weights, method="inverted_cdf")
    return np.r_[[levels], ends], quantiles


def histogram_and_grid(problem: Problem, scale: DataScale) -> tuple[Histogram, np.ndarray]:
    """The data's histogram, and a grid on which to draw over it."""
    shown, (low, high) = _with_a_place(problem), scale.bounds
    (lower, upper), weights = shown.observed.shown(), np.asarray(shown.weights)
    edges, heights = _histogram(scale.outward(lower), scale.outward(upper), weights, low, high)
    margin = 0.15 * (edges[-1] - edges[0])
    grid = np.linspace(max(low, edges[0] - margin), min(high, edges[-1] + margin), 802)[1:-1]
    total = weights.sum() + sum(scale.masses or ())
    masses = zip(scale.masses or (), scale.bounds, strict=False)
    shares = " and ".join(f"{mass / total:.1%} at {end:g}" for mass, end in masses)
    title = shares and f"Not drawn: {shares}"
    return Histogram(edges, heights / total, _name(problem, scale), title), grid


def densities(models: list[FittedModel]) -> tuple[Histogram, list[Curve]]:
    """The data's histogram, and over it what each fit expects of it."""
    bars, grid = histogram_and_grid(models[0].searched, models[0].scale)

    def curve(model: FittedModel) -> Curve:
        family, verdict = model.family, f"AIC {model.aic:.1f}" if model.converged else model.status
        label = f"{family.label}, {verdict}"
        if not model.searched.observed.has_noise:
            return Curve(family.name, label, grid, np.exp(model.laws.evaluate("log_prob", grid)))
        # Raw rates spread more than the prior does, so they are set against simulated rates.
        rates = _simulated_rates(model)
        heights = np.histogram(rates, bars.edges)[0] / (len(rates) * np.diff(bars.edges))
        steps = np.repeat(bars.edges, 2)[1:-1], np.repeat(heights, 2)
        return Curve(family.name, f"{label}, with binomial noise", *steps)

    return bars, list(map(curve, models))


def against_fit(model: FittedModel) -> Quantiles:
    problem, laws = _with_a_place(model.searched), model.laws
    (lower, upper), weights = problem.observed.shown(), np.asarray(problem.weights)
    zeros, ones = model.scale.masses or (0, 0)
    if problem.observed.has_noise:
        levels, seen = order_statistics(lower, weights)
        expected = np.quantile(_simulated_rates(model), levels)
        is_placed = np.zeros(len(seen), bool)
    elif problem.observed.as_exact() is None:
        # Each interval's weight is shared among places within it that the fit finds equally likely.
        below, above = np.exp(laws.log_tails(problem.observed))
        parts = max(1, 4096 // len(weights))
        within = below + (1 - above - below) * (np.arange(parts)[:, None] + 0.5) / parts
        within = (zeros + weights.sum() * np.r_[0, within.ravel(), 1]) / model.n
        shares = np.r_[zeros, np.tile(weights / parts, parts), ones]
        levels, placed = order_statistics(within, shares, max(model.n, len(weights)))
        expected, seen = laws.evaluate("icdf", levels), laws.evaluate("icdf", placed)
        is_placed = np.isin(placed, within[1:-1][np.tile(lower < upper, parts)])
    else:
        values = model.scale.outward(np.r_[0, lower, 1])
        levels, seen = order_statistics(values, np.r_[zeros, weights, ones])
        expected, is_placed = laws.evaluate("icdf", levels), np.zeros(len(seen), bool)
    labels = "fitted quantile", _name(problem, model.scale)
    return Quantiles(expected[0], seen, expected[1:], labels, is_placed)


def _name(problem: Problem, scale: DataScale) -> str:
    return scale.label or problem.observed.noun


def _with_a_place(problem: Problem) -> Problem:
    """Without the rows that cannot be drawn, such as units with no trials."""
    lower, _ = problem.observed.shown()
    return problem.take(~np.isnan(lower))


def _simulated_rates(model: FittedModel) -> np.ndarray:
    """What rows like those fitted would show under the fit."""
    problem, generator = _with_a_place(model.searched), np.random.default_rng(0)
    chances = np.tile(model.laws.evaluate("icdf", (np.arange(2000) + 0.5) / 2000), 50)
    shares = problem.weights / problem.weights.sum()
    rows = problem.observed.take(generator.choice(len(shares), len(chances), p=shares))
    rates, _ = rows.redrawn(np.nan_to_num(chances), generator).shown()
    return rates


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
        if stop == start:
            edges = np.linspace(low, high, count + 1)
        elif (stop - start) / step < 20 * count:
            # Rounded values get bins that hold the same number of grid points each.
            width = step * max(1, round((stop - start) / step / count))
            edges = np.unique(np.clip(np.arange(start - step / 2, stop + width, width), low, high))
        else:
            edges = np.linspace(start, stop, count + 1)
    widths = (upper - lower)[~exact]
    spread = [weights[~exact] @ np.clip((edge - lower[~exact]) / widths, 0, 1) for edge in edges]
    of_exact, _ = np.histogram(lower[exact], edges, weights=weights[exact])
    return edges, (of_exact + np.diff(spread)) / np.diff(edges)
