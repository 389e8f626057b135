"""The rows of a batch as observations, with a tally of what each row had.

This is ``samples`` for arrays that may be traced. Where that raises an error, a row gets a fault.
"""

import enum
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from jaxbeta.fitting.inputs.labels import Labels
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.inputs.samples import squeezed
from jaxbeta.fitting.inputs.types import Boundary, NanPolicy
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.runtime.arrays import Flags, Floats, Integers, is_traced, xp
from jaxbeta.runtime.tracing import jit_with_static
from jaxbeta.runtime.trees import select

if TYPE_CHECKING:
    from pandas import Index


class Fault(enum.IntFlag):
    """Why the single call would refuse a row."""

    MISSING = enum.auto()
    ON_BOUNDARY = enum.auto()
    OUT_OF_RANGE = enum.auto()
    NOT_COUNTS = enum.auto()
    BAD_WEIGHTS = enum.auto()
    BAD_FIXED = enum.auto()
    TOO_LITTLE = enum.auto()
    NO_MAXIMUM = enum.auto()  # that, for a fit of counts


class Tally(NamedTuple):
    """One number for each row. The integers are unsigned, and 0 in a row that does not exist."""

    n: Array  # the total weight, with that on any point masses
    zero: Array  # the weight on each point mass
    one: Array
    omitted: Array
    constant: Array  # in the log-likelihood
    fault: Array  # a sum of ``Fault``s
    place: Array  # in the ``Labels``, from 1

    @property
    def is_valid(self) -> Array:
        return self.fault == 0

    def labels_among(self, labels: Labels | None) -> "Index | None":
        """Those of its rows, if they are known."""
        return labels.at(self.place) if labels and not is_traced(self) else None

    def with_fault(self, fault: Fault, where: Flags) -> "Tally":
        return self._replace(fault=jnp.where(where, self.fault | np.uint32(fault), self.fault))

    def scale(self, options: DataScale) -> DataScale:
        """With arrays in place of its numbers, unless this is one row's."""
        numbers = self.zero, self.one, xp.asarray(self.omitted, np.int32), self.constant
        is_one = not (np.ndim(self.n) or is_traced(numbers))
        zero, one, omitted, constant = (np.asarray(a).item() if is_one else a for a in numbers)
        masses = (zero, one) if options.boundary == "inflate" else None
        return options._replace(masses=masses, omitted=omitted, constant=constant)  # type: ignore[arg-type]


class Cells(NamedTuple):
    """A batch on the unit scale, before any option has been applied. Its arrays broadcast."""

    observed: Observed  # NaN where missing, and negative where no option could make it usable
    is_idle: Flags | bool  # as a cell of no trials is
    constants: Floats | float  # what each adds to the log-likelihood


class Rows(NamedTuple):
    """Every array leads with the batch axes."""

    observed: Observed  # with a stand-in for each cell that cannot be used
    weights: Array  # 0 for those cells, and for any on a point mass
    held: dict[str, Array]
    tally: Tally
    units: Counts | None  # as they were given, with NaN for any that are not counts

    def _requiring(self, is_enough: Flags, fault: Fault = Fault.TOO_LITTLE) -> "Rows":
        """Any other row gets this fault, unless it has one."""
        is_lacking = self.tally.is_valid & ~is_enough
        return self._replace(tally=self.tally.with_fault(fault, is_lacking))

    def to_fit(self, parameters: int) -> "Rows":
        fault = Fault.NO_MAXIMUM if self.observed.has_noise else Fault.TOO_LITTLE
        return self._requiring(self.observed.can_fit(self.weights, parameters), fault)

    def to_integrate(self, parameters: int) -> "Rows":
        return self._requiring(self.observed.can_integrate(self.weights, parameters))

    def mean_score(self, terms: Array, masses: tuple[Array, Array] | None) -> Array:
        """On the data's own scale, from each cell's log-likelihood and the chances of the ends."""
        weights, tally = self.weights, self.tally
        total = jnp.sum(jnp.where(weights > 0, weights * terms, 0), axis=-1) + tally.constant
        if masses:
            zero, one = masses
            shares = (tally.zero, zero), (tally.one, one), (weights.sum(axis=-1), 1 - zero - one)
            total += sum(xlogy(weight, jnp.where(weight > 0, share, 1)) for weight, share in shares)
        return jnp.where(tally.is_valid, total / tally.n, jnp.nan)


@jit_with_static(0, 1, 2)
def read_rows(
    shape: tuple[int, ...],
    boundary: Boundary,
    nan_policy: NanPolicy,
    cells: Cells,
    weights: Floats,
    held: dict[str, Floats],
    place: Integers,
) -> Rows:
    cells, given = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), (cells, weights))
    held, place = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape[:-1]), (held, place))
    observed, weights = cells.observed, jnp.where(cells.is_idle, 0, given)
    is_missing = reduce(jnp.logical_or, map(jnp.isnan, observed.columns))
    is_wrong = reduce(jnp.logical_or, (column < 0 for column in observed.columns)) & ~is_missing
    units = select(is_missing | is_wrong, _all(observed, jnp.nan), observed)
    is_missing |= jnp.isnan(weights)
    is_sound = ~(is_missing | is_wrong | cells.is_idle)
    zero, one, _ = (is_sound & flags for flags in observed.outcome())
    on_bound, has_weight = zero | one, weights != 0

    def has(flags: Flags) -> Array:
        return jnp.any(flags & has_weight, axis=-1)

    def weight_of(flags: Flags) -> Array:
        return jnp.sum(jnp.where(flags, weights, 0), axis=-1)

    is_omitted = (is_missing & (nan_policy == "omit")) | (on_bound & (boundary == "drop"))
    n = weight_of(~is_omitted)
    faults = {
        Fault.MISSING: has(is_missing) & (nan_policy == "raise"),
        Fault.ON_BOUNDARY: has(on_bound) & (boundary == "raise"),
        Fault.NOT_COUNTS if observed.has_noise else Fault.OUT_OF_RANGE: has(is_wrong & ~is_missing),
        Fault.BAD_WEIGHTS: jnp.any((given < 0) | jnp.isinf(given), axis=-1),
    }
    if boundary == "squeeze":
        moves = has(on_bound)
        faults[Fault.TOO_LITTLE] = moves & ~(n > 1)
        moves &= (n > 1) & (n < jnp.inf)
        observed = _squeezed(select(is_sound, observed, _all(observed, 0.5)), moves, n)
        on_bound &= ~moves[..., None]
    is_used = is_sound & ~on_bound & (weights >= 0) & (weights < jnp.inf)
    used, is_inflated = jnp.where(is_used, weights, 0), boundary == "inflate"
    tally = Tally(
        n=n,
        zero=weight_of(zero & is_inflated),
        one=weight_of(one & is_inflated),
        omitted=jnp.sum(is_omitted & has_weight, axis=-1, dtype=np.uint32),
        constant=jnp.sum(used * jnp.where(is_used, cells.constants, 0), axis=-1),
        fault=sum(jnp.uint32(fault) * flags for fault, flags in faults.items()),  # type: ignore[arg-type]
        place=jnp.asarray(place),
    )
    observed = select(is_used, observed, stand_ins(observed))
    return Rows(observed, used, held, tally, units if observed.has_noise else None)  # type: ignore[arg-type]


def stand_ins(like: Observed) -> Observed:
    """One row of harmless data, so that no NaN reaches a loop or a gradient."""
    length, dtype = like.columns[0].shape[-1], like.columns[0].dtype
    return like.around((jnp.arange(length, dtype=dtype) + 1) / (length + 1))


def _all(like: Observed, value: float) -> Observed:
    return jax.tree.map(lambda _: value, like)


def _squeezed(values: Observed, moves: Array, n: Array) -> Observed:
    n = jnp.where(moves, n, 2)[..., None]
    return select(moves[..., None], jax.tree.map(lambda x: squeezed(x, n), values), values)
