"""Each group's integral over z, by ever finer rules until its error is small enough."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np

from jaxbeta.fitting.likelihoods.derivatives import Derivatives
from jaxbeta.fitting.likelihoods.row_terms import RowTerms
from jaxbeta.regression.groups.grouping import Designs, Groups
from jaxbeta.regression.groups.peaks import Peaks
from jaxbeta.regression.groups.rules import FIRST_WIDE, SCAN, Hermite, Nodes, Rule, rules_for
from jaxbeta.runtime.budget import CPU
from jaxbeta.runtime.chunks import ragged_chunks
from jaxbeta.runtime.threads import Result, on_threads

MOST_ERROR = 0.005  # in the log-likelihood of all the groups
# Counted in pairs of a row and a node.
_CHUNK, _MOST_IN_A_GROUP = CPU.chunk(16), 2**23
_UNSEEN = 1e-4  # a scan that differs by more has found what the rule did not
FAINT = 1e-14  # a node's share, under which its derivatives may be anything
_OF_CURVATURE = 1e3  # the relative error allowed in a Hessian, over the tolerance


class Accuracy(NamedTuple):
    tolerance: float  # in each group's log-likelihood
    is_rough: bool
    scans: bool = False  # whether to look far from each peak too

    @classmethod
    def rough(cls, groups: int) -> "Accuracy":
        """Enough to climb by, and to rank maxima."""
        return cls(max(0.003 / groups, 1e-4), is_rough=True)

    @classmethod
    def exact(cls, groups: int, scans: bool = True) -> "Accuracy":
        return cls(min(MOST_ERROR / groups, 5e-7), is_rough=False, scans=scans)

    def orders(self, effects: int) -> range:
        """A rough integral stops well short, so that an exact one can settle wherever it does."""
        if not self.is_rough:
            return range(1, len(rules_for(effects)))
        return range(FIRST_WIDE + (4 if effects == 1 else 1))


@dataclasses.dataclass(frozen=True)
class Weighed:
    """Some groups' posteriors, as weights on nodes."""

    groups: Groups
    nodes: Nodes
    terms: RowTerms  # node, row

    @classmethod
    def of(cls, groups: Groups, nodes: Nodes) -> "Weighed":
        return cls(groups, nodes, groups.terms(nodes.z))

    @cached_property
    def log_masses(self) -> np.ndarray:
        return self.nodes.log_weights + self.groups.log_likelihoods(self.terms.value)

    @cached_property
    def log_integrals(self) -> np.ndarray:
        return log_sum(self.log_masses)

    @cached_property
    def shares(self) -> np.ndarray:
        return np.exp(self.log_masses - self.log_integrals)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the nodes, for values whose first axes are node and group."""
        shares = self.shares.reshape(self.shares.shape + (1,) * (values.ndim - 2))
        return np.where(shares < FAINT, 0, shares * values).sum(axis=0)

    def log_shares_without(self, amounts: np.ndarray) -> np.ndarray:
        """By node and row: the posterior, if that row alone lost this amount of its weight."""
        masses = self.log_masses[:, self.groups.owners]
        masses = np.where(masses > -np.inf, masses - amounts * self.terms.value, -np.inf)
        return masses - log_sum(masses)


@dataclasses.dataclass(frozen=True)
class Expanded(Weighed):
    """The same, with the rows' derivatives at each node."""

    by_row: Derivatives

    @classmethod
    def of(cls, groups: Groups, nodes: Nodes) -> "Expanded":
        return cls(groups, nodes, *groups.expanded(nodes.z))

    def take(self, groups: np.ndarray) -> "Expanded":
        if len(groups) == len(self.groups):
            return self
        rows = self.groups.rows_of(groups)
        nodes = Nodes(self.nodes.z[:, groups], self.nodes.log_weights[:, groups])
        by_row = jax.tree.map(lambda leaf: leaf.take(rows, axis=-1), (self.terms, self.by_row))
        return Expanded(self.groups.take(groups), nodes, *by_row)

    def residues(self, peaks: Peaks) -> tuple[np.ndarray, np.ndarray]:
        """What the rule makes of ∫ f′ and ∫ f″, which are 0, along the axes and over ∫ f."""
        _, gradient, hessian = self.groups.slopes(self.nodes.z, self.terms, self.by_row)
        first = self.mean(gradient)[:, None] @ peaks.axes
        second = self.mean(hessian + gradient[..., None] * gradient[..., None, :])
        second = peaks.axes.swapaxes(1, 2) @ second @ peaks.axes
        return np.linalg.norm(first, axis=(1, 2)), np.linalg.norm(second, axis=(1, 2))

    @cached_property
    def matter(self) -> np.ndarray:
        """By node and row."""
        return ~(self.shares < FAINT)[:, self.groups.owners]

    def row_scores(self, designs: Designs) -> Iterator[np.ndarray]:
        """For each parameter, by node and row, the derivative of the row's term.

        The parameters are the predictors' coefficients, any end slopes, and then Λ by columns.
        """
        index, own = self.groups.index, self.groups.rows.row_layout["location"].start
        gradient, z = self.by_row.gradient, self.nodes.z[:, self.groups.owners]
        slopes = [*gradient, *(gradient[own] * z[..., m] for m in range(self.groups.effects))]
        for slope, design in zip(slopes, designs, strict=True):
            yield from (slope * column for column in design[index].T)

    def scores(self, designs: Designs) -> np.ndarray:
        """Their totals, by node, group and parameter."""
        return np.stack([*map(self.groups.totals, self.row_scores(designs))], axis=-1)


class Integrals(NamedTuple):
    """For each group."""

    logs: np.ndarray
    errors: np.ndarray
    orders: np.ndarray
    peaks: Peaks


def integrate(
    groups: Groups, accuracy: Accuracy, extract: Callable[[Expanded], Result]
) -> tuple[Integrals, list[Result]]:
    """With ``extract`` of each batch of groups, from the rule that served them.

    Gauss's rule checks itself at no cost. It errs where f oscillates at its ``frequency`` ω, and
    errs ω and ω² times as much on f′ and f″. A wide rule is compared with the one before.
    """
    peaks = Peaks.of(groups)
    logs, errors = np.full((2, len(groups)), np.nan)
    found = Integrals(logs, errors, np.zeros(len(groups), int), peaks)
    scanned = _scanned(groups, peaks) if accuracy.scans else None
    rules, orders = rules_for(groups.effects), accuracy.orders(groups.effects)

    def attempt(order: int, chunk: np.ndarray) -> tuple[np.ndarray, list[Result]]:
        """It fills in these groups' entries of ``found``, and gives back those that must go on.

        The error is that of the log. The doubt, which decides, also counts what else may be wrong.
        """
        rule, own = rules[order], peaks.take(chunk)
        at = Expanded.of(groups.take(chunk), rule.nodes(own))
        error = doubt = abs(at.log_integrals - logs[chunk])
        if isinstance(rule, Hermite):
            first, second = at.residues(own)
            error = np.hypot(first, second / rule.frequency) / rule.frequency
            # The Hessian is a difference that loses more digits, the narrower the peak.
            doubt = np.maximum(error, second / own.widths.min(axis=1) ** 2 / _OF_CURVATURE)
            if scanned is not None:
                doubt[abs(at.log_integrals - scanned[chunk]) > _UNSEEN] = np.inf
        logs[chunk], errors[chunk], found.orders[chunk] = at.log_integrals, error, order

        is_last = order == orders[-1] or ~can_afford(at.groups, rules[order + 1])
        is_done = (doubt <= accuracy.tolerance) | is_last | ~np.isfinite(at.log_integrals)
        done = np.flatnonzero(is_done)
        return chunk[~is_done], [extract(at.take(done))] if len(done) else []

    left, extracts = np.arange(len(groups)), list[Result]()
    for order in orders:
        if len(left):
            ends = over_groups(partial(attempt, order), groups, left, rules[order])
            left = np.concatenate([undone for undone, _ in ends])
            extracts += [one for _, some in ends for one in some]
    return found, extracts


def can_afford(groups: Groups, rule: Rule) -> np.ndarray:
    """Which groups have few enough rows for it."""
    return groups.sizes * rule.size(groups.effects) <= _MOST_IN_A_GROUP


def log_masses(groups: Groups, nodes: Nodes) -> np.ndarray:
    """By node and group. A large group's nodes are taken a few at a time."""
    count = min(len(nodes.z), 1 + len(nodes.z) * len(groups.index) // (4 * _CHUNK))
    totals = [groups.log_likelihoods(groups.terms(z).value) for z in np.array_split(nodes.z, count)]
    return nodes.log_weights + np.concatenate(totals)


def _scanned(groups: Groups, peaks: Peaks) -> np.ndarray:
    def of_chunk(chunk: np.ndarray) -> np.ndarray:
        return log_sum(log_masses(groups.take(chunk), SCAN.nodes(peaks.take(chunk))))

    return np.concatenate(over_groups(of_chunk, groups, np.arange(len(groups)), SCAN))


def over_groups(
    function: Callable[[np.ndarray], Result], groups: Groups, chosen: np.ndarray, rule: Rule
) -> list[Result]:
    """The function of each few of the chosen groups, which bounds memory."""
    work = groups.sizes[chosen] * rule.size(groups.effects)
    chunks = [chosen[run] for run in ragged_chunks(work, _CHUNK)]
    return on_threads(function, chunks) if len(chunks) > 1 else [*map(function, chunks)]


def log_sum(logs: np.ndarray) -> np.ndarray:
    """Over the first axis. SciPy's takes several times as long on small arrays."""
    top = logs.max(axis=0)
    top = np.where(np.isinf(top), 0, top)
    return top + np.log(np.exp(logs - top).sum(axis=0))
