"""A weighted sample of a regression's rows, which stands in for them in the first climbs.

A plain sample would put its maxima wherever its own noise did. So rows that stand out are more
likely to be drawn, the draws are spread evenly over the residuals, and the weights are calibrated:
the sample has the totals of all the rows in the products that the score is roughly made of.
Nothing is random, and the order of the rows only breaks ties.
"""

import jax
import numpy as np

from jaxbeta.regression.model.links import LINKS
from jaxbeta.regression.model.predictors import linear_values
from jaxbeta.regression.model.rows import Rows
from jaxbeta.runtime.arrays import Floats, Integers, inverse, matmul, xp

_FAR = 100.0  # where 0s and 1s stand among the residuals
_RIDGE = 1e-4  # for products that repeat each other
_LEAST_FACTOR = 0.1  # by which calibration may multiply a weight


def sampled(rows: Rows, weights: Floats, guess: Floats, size: int) -> tuple[Rows, Floats]:
    """From rows with orthonormal designs, and a rough guess at their parameters."""
    shares = weights / weights.sum()
    fitted, residuals = _standardised(rows, shares, guess)
    zero, one, _ = rows.observed.outcome()
    designs = [design for design, _ in rows.predictors.values() if design.size]
    leverage = sum((design**2).mean(axis=1) for design in designs)
    rarity = sum(end / (4 * (shares * end).sum() + 1e-24) for end in (zero, one))
    chances = xp.where(shares > 0, shares * (2 + leverage + residuals**2 + rarity), 0)
    chances = chances * (size / chances.sum())
    keys = xp.where(zero, -_FAR, xp.where(one, _FAR, residuals)) + 1e-3 * fitted
    drawn = _systematic(chances, keys, size)
    own = shares[drawn] / chances[drawn]

    products = _products(rows, fitted, residuals)
    totals = xp.concatenate([matmul(shares * left, right) for left, right in products])
    table = xp.concatenate([left[drawn, None] * right[drawn] for left, right in products], axis=1)
    gram = matmul(table.T * own, table) + _RIDGE * np.eye(len(totals), dtype=own.dtype)
    factors = 1 + matmul(table, matmul(inverse(gram), totals - matmul(own, table)))
    own = own * xp.maximum(factors, _LEAST_FACTOR)
    return jax.tree.map(lambda leaf: leaf[drawn], rows), own * (weights.sum() / own.sum())


def _standardised(rows: Rows, shares: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """The fitted logits, and the residuals from them (0 at the ends), in standard deviations."""
    y = rows.observed.span().middle
    fitted = LINKS[rows.linking.link].logit(linear_values(rows.predictors, guess)["location"]).value

    def scaled(values: Floats) -> Floats:
        is_used = xp.isfinite(values) & (shares > 0)
        values = xp.where(is_used, values, 0)
        values = xp.where(is_used, values - (shares * values).sum(), 0)
        return values / xp.sqrt((shares * values**2).sum() + 1e-24)

    return scaled(fitted), scaled(xp.log(y / (1 - y)) - fitted)


def _systematic(chances: Floats, keys: Floats, size: int) -> Integers:
    """Draws at even steps through the chances, in the order of the keys. A row may be redrawn."""
    order = xp.argsort(keys)
    passed = xp.cumsum(chances[order])
    steps = (np.arange(size, dtype=passed.dtype) + 0.5) * (passed[-1] / size)
    return order[xp.searchsorted(passed, steps)]


def _products(rows: Rows, fitted: Floats, residuals: Floats) -> list[tuple[Floats, Floats]]:
    """Pairs of a column and a matrix, whose columns it multiplies."""
    zero, one, _ = rows.observed.outcome()
    of_predictors = {
        "location": residuals,
        "concentration": residuals**2 - 1,
        "zero": zero,
        "one": one,
    }
    products = [(of_predictors[name], design) for name, (design, _) in rows.predictors.items()]
    # The map bends the whole law, differently wherever that stands.
    places = xp.stack([xp.tanh(fitted / 3) ** power for power in range(4)], axis=1)
    return products + [((3 * xp.tanh(residuals / 3)) ** power, places) for power in range(6)]
