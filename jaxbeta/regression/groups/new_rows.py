"""The log-likelihood of each new row, given the fitted rows of its group."""

import jax
import numpy as np

from jaxbeta.regression.groups.covariance import factor_of
from jaxbeta.regression.groups.grouping import Grouping, Groups
from jaxbeta.regression.groups.integral import Accuracy, integrate, log_sum
from jaxbeta.regression.groups.posteriors import Posteriors
from jaxbeta.regression.groups.row_effects import RowEffects
from jaxbeta.regression.groups.rules import rules_for
from jaxbeta.regression.model.rows import Rows
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.budget import CPU
from jaxbeta.runtime.chunks import ragged_chunks

_AGREED, _FIRST_ORDER = 1e-6, 2
_MOST_ROWS = CPU.chunk(1)  # that are copied at once


def integrated_terms(rows: Rows, vector: Floats, effects: RowEffects) -> np.ndarray:
    """Each row is taken alone. Its group's own nodes serve, unless two rules of them disagree."""
    terms, map_ = np.full(len(effects.places), np.nan), vector[rows.layout.map]
    rows = rows.frozen(vector)
    if len(new := np.flatnonzero(~effects.is_known)):
        alone = Grouping(new, effects.deviations[new, None])
        terms[new] = _logs(Groups.of(rows.take(new), np.ones(len(new)), alone, map_, np.eye(1)))
    if (posteriors := effects.posteriors) is None:
        return terms
    last = len(rules_for(posteriors.groups.effects)) - 1
    orders = np.clip(posteriors.integrals.orders[effects.places], _FIRST_ORDER, last - 1)
    coarse, fine = (_on_nodes(rows, map_, effects, orders + more) for more in (0, 1))
    terms = np.where(effects.is_known, fine, terms)
    doubted = np.flatnonzero(effects.is_known & ~(abs(fine - coarse) < _AGREED))
    copies = posteriors.groups.sizes[effects.places[doubted]]
    for run in filter(len, ragged_chunks(copies, _MOST_ROWS)):
        some = doubted[run]
        loadings = effects.design[some] @ factor_of(effects.sd_cor)
        terms[some] = _by_joining(posteriors, effects.places[some], rows.take(some), loadings)
    return terms


def _on_nodes(rows: Rows, map_: Floats, effects: RowEffects, orders: np.ndarray) -> np.ndarray:
    means = np.full(len(effects.places), np.nan)
    for index, shifts, shares, _ in effects.at_orders(orders):
        terms = rows.take(index).shifted(shifts).terms(map_, 0.0).log_likelihood
        means[index] = log_sum(np.where(np.isnan(terms), -np.inf, terms) + np.log(shares))
    return means


def _by_joining(
    posteriors: Posteriors, places: np.ndarray, rows: Rows, loadings: np.ndarray
) -> np.ndarray:
    """The likelihood of each one's group with that row, over its likelihood without."""
    fitted, own = posteriors.groups.take(places), np.arange(len(places))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves), fitted.rows, rows)
    grouping = Grouping(np.r_[fitted.owners, own], np.r_[fitted.loadings, loadings])
    weights = np.r_[fitted.weights, np.ones(len(own))]
    groups = Groups.of(joined, weights, grouping, fitted.map_, np.eye(fitted.effects))
    return _logs(groups) - posteriors.integrals.logs[places]


def _logs(groups: Groups) -> np.ndarray:
    return integrate(groups, Accuracy.exact(1), lambda _: None)[0].logs
