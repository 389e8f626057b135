"""Each fitted row against the rest of its group: the same nodes, weighted without that row."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from jaxbeta.numerics.interpolation import interpolated
from jaxbeta.regression.groups.grouping import Groups
from jaxbeta.regression.groups.integral import FAINT, Expanded, Weighed, log_sum
from jaxbeta.regression.groups.posteriors import Posteriors
from jaxbeta.regression.groups.rules import FIRST_WIDE, Nodes
from jaxbeta.runtime.host import host_scope

# Without one of so few rows, a posterior may be far wider, or lie elsewhere.
_FEW_ROWS, _ORDER_FOR_MANY = 20, 2
_LOG_FAINT = np.log(FAINT)
_LOG_NEVER = -1e5  # no chance at all, as a number that can be interpolated

_LogsAt: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _orders(posteriors: Posteriors) -> np.ndarray:
    least = np.where(posteriors.groups.sizes > _FEW_ROWS, _ORDER_FOR_MANY, FIRST_WIDE)
    return np.maximum(posteriors.integrals.orders, least)


def _by_row(posteriors: Posteriors, of_chunk: Callable[[Groups, Nodes], np.ndarray]) -> np.ndarray:
    """The function's rows, in the order of the problem's."""
    orders, chunks = _orders(posteriors), []
    for order in np.unique(orders).tolist():
        places = np.flatnonzero(orders == order)
        chunks += posteriors.at_order(order, places, lambda _, g, z: (g.index, of_chunk(g, z)))
    index, values = map(np.concatenate, zip(*chunks, strict=True))
    return values[np.argsort(index)]


def _from_fewer_shifts(logs_at: _LogsAt, rows: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The same as ``logs_at``, for pairs in which each row's shifts are side by side."""

    def of_row(row: int, own: np.ndarray) -> np.ndarray:
        return interpolated(lambda at: logs_at(np.full(len(at), row), at).clip(_LOG_NEVER), own)

    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    return np.concatenate(list(map(of_row, rows[starts], np.split(shifts, starts[1:]))))


@host_scope()
def log_means_given_others(posteriors: Posteriors, logs_at: _LogsAt) -> np.ndarray:
    """For each row, the logs of some chances, given all but one of its repeats and the other rows.

    ``logs_at`` gives them in columns, for these rows with this added to their first predictor.
    """

    def of_chunk(groups: Groups, nodes: Nodes) -> np.ndarray:
        log_shares = Weighed.of(groups, nodes).log_shares_without(np.minimum(groups.weights, 1))
        row, node = np.nonzero(~(log_shares.T < _LOG_FAINT))
        pairs = groups.index[row], groups.shifts(nodes.z)[node, row]
        # A count's tails are integrals, and a slope gives each row a thousand nodes.
        is_costly = posteriors.problem.observed.has_noise and nodes.z.shape[-1] > 1
        some = _from_fewer_shifts(logs_at, *pairs) if is_costly else logs_at(*pairs)
        logs = np.full((*log_shares.shape, some.shape[1]), -np.inf)
        logs[node, row] = some + log_shares[node, row, None]
        return log_sum(logs)

    return _by_row(posteriors, of_chunk)


@host_scope()
def score_changes(posteriors: Posteriors) -> np.ndarray:
    """How the log-likelihood's gradient changes without each row and all its weight."""
    designs = posteriors.problem.designs()

    def of_chunk(groups: Groups, nodes: Nodes) -> np.ndarray:
        at = Expanded.of(groups, nodes)
        log_shares, changes = at.log_shares_without(groups.weights), []
        for own in at.row_scores(designs):
            total = groups.totals(own)
            others = total[:, groups.owners] - groups.weights * own
            without = np.where(log_shares < _LOG_FAINT, 0, np.exp(log_shares) * others).sum(axis=0)
            changes.append(without - at.mean(total)[groups.owners])
        return np.column_stack(changes)

    return _by_row(posteriors, of_chunk) @ posteriors.chain
