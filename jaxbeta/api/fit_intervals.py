"""``fit_intervals``: censored, rounded and grouped observations."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxbeta.api.fit import solved
from jaxbeta.cubic import Cubic
from jaxbeta.densities import log_density
from jaxbeta.distributions.tails import rough_tail
from jaxbeta.execution.problem import Picture, Scale, empirical_quantiles, tallied
from jaxbeta.inputs.options import checked_bounds, checked_fixed
from jaxbeta.inputs.samples import check_enough, check_range, checked_rows, column
from jaxbeta.law import family_named
from jaxbeta.likelihoods.rowwise import IndirectLikelihood, IndirectProblem, logarithmic_box
from jaxbeta.messages import counted
from jaxbeta.numerics.elementary import log, log1mexp
from jaxbeta.numerics.fusion import stored
from jaxbeta.numerics.point import Point
from jaxbeta.results.fit import Fit

# Below this share of its distance from the nearer end, an interval's probability is more exact as
# width × density than as a difference of tails.
_NARROW = 1e-6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class IntervalLikelihood(IndirectLikelihood):
    """Rows are (lower, upper) in [0, 1]; an exact observation has the two equal."""

    def landmarks(self) -> tuple[Array, Array]:
        return (self.rows[0] + self.rows[1]) / 2, self.weights

    def terms(self, others: Array, cubic: Cubic, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        law, (lower, upper) = self.law(others, cubic), rows
        exact = lower == upper
        point, slope = law.pull(Point.of(jnp.where(exact, lower, 0.37)))

        ends = jnp.stack([jnp.where(exact, 0, lower), jnp.where(exact, 1, upper)])
        found = rough_tail(law, ends)
        below, above = stored(found.log_lower()), stored(found.mirrored().log_lower())
        # The difference is taken between the smaller tails.
        from_above = below[0] > above[1]
        larger, smaller = jnp.where(from_above, above, below[::-1])
        empty = smaller == -jnp.inf
        between = larger + jnp.where(empty, 0, log1mexp(jnp.where(empty, -1, smaller - larger)))
        return jnp.where(exact, log_density(law, point, slope), between), jnp.where(
            exact, log(slope), 0
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _IntervalProblem(IndirectProblem):
    def picture(self, distribution: Any) -> Picture:
        low, high = self.scale.bounds
        weights = self.likelihood.weights
        lower, upper = (low + (high - low) * end for end in self.likelihood.rows)
        # Each interval's weight is shared among places within it that the fit finds equally likely.
        start, stop = np.asarray(distribution.cdf(np.stack([lower, upper])))
        parts = max(1, 4096 // int(np.count_nonzero(weights)))
        within = start + (stop - start) * (np.arange(parts)[:, None] + 0.5) / parts
        levels, placed = empirical_quantiles(within.ravel(), np.tile(weights / parts, parts))
        return Picture(
            lower, upper, weights, *np.asarray(distribution.icdf(np.stack([placed, levels])))
        )


def fit_intervals(
    lower: Any,
    upper: Any,
    family: str = "scbeta",
    *,
    weights: Any = None,
    bounds: tuple[float, float] = (0, 1),
    nan_policy: str = "raise",
    fixed: Mapping[str, float] | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Fit:
    """Fit values that are known only to lie between ``lower`` and ``upper``.

    An exact value has the two equal. A left-censored one has ``lower`` at the lower bound (or
    −inf), and a right-censored one has ``upper`` at the upper bound (or inf). For a histogram,
    give the bin edges, with the counts as ``weights``. The other options are those of ``fit``.
    """
    chosen, (low, high) = family_named(family), checked_bounds(bounds)
    held = checked_fixed(fixed, chosen)
    rows = checked_rows(
        {"lower": column(lower, "lower"), "upper": column(upper, "upper")}, weights, nan_policy
    )
    lower, upper = (
        np.where(rows.columns[0] == -np.inf, low, rows.columns[0]),
        np.where(rows.columns[1] == np.inf, high, rows.columns[1]),
    )
    _check_intervals(lower, upper, low, high)
    check_enough(rows.weights, len(chosen.parameters) - len(held), "The data set")

    widths = upper - lower
    narrow = widths <= _NARROW * np.minimum(lower - low, high - upper)
    constant = rows.weights[narrow] @ np.log(np.where(widths > 0, widths, 1)[narrow] / (high - low))
    ends = [
        (np.where(narrow, lower + widths / 2, end) - low) / (high - low) for end in (lower, upper)
    ]
    ends, counts = tallied(ends, rows.weights, smallest=64)
    _check_identified(ends, counts, len(chosen.parameters) - len(held))

    middles = (ends[0] + ends[1]) / 2
    mean = np.average(middles, weights=counts)
    variance = np.average((middles - mean) ** 2 + (ends[1] - ends[0]) ** 2 / 12, weights=counts)
    likelihood = IntervalLikelihood(chosen, tuple(ends), counts, logarithmic_box(chosen, held))
    scale = Scale((low, high), omitted=rows.omitted, constant=float(constant))
    return solved(_IntervalProblem(likelihood, scale, mean, variance), chosen, held, optimizer)


def _check_intervals(lower: np.ndarray, upper: np.ndarray, low: float, high: float) -> None:
    if np.any(lower > upper):
        first = np.argmax(lower > upper)
        raise ValueError(
            f"lower is above upper in {counted(np.sum(lower > upper), 'row')}, as in "
            f"({lower[first]:g}, {upper[first]:g}). Check the order of the two arguments."
        )
    check_range(lower, "lower", low, high)
    check_range(upper, "upper", low, high)
    on_bound = np.sum((upper == low) | (lower == high))
    if on_bound:
        raise ValueError(
            f"The data have {counted(on_bound, 'exact value')} on the boundary, where the density "
            "is 0 or infinite. Give each an interval that reaches the limit of measurement."
        )


def _check_identified(ends: list[np.ndarray], counts: np.ndarray, parameters: int) -> None:
    lower, upper = (end[counts > 0] for end in ends)
    if lower.max() <= upper.min():
        raise ValueError(
            "All the intervals share a point, so the data look constant and have no spread to fit. "
            "At least two of them must be apart."
        )
    cuts = len(np.setdiff1d(np.r_[lower, upper], [0, 1]))
    if np.all(lower < upper) and cuts < parameters:
        raise ValueError(
            f"The intervals cut the range at only {counted(cuts, 'point')}, too few to determine "
            f"{parameters} parameters. Use finer bins or a smaller family."
        )
