"""The arrays of a batch: matched by label, and subtracted before they are narrowed."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxbeta.fitting.inputs.columns import aligned, numbers
from jaxbeta.fitting.inputs.counts import are_counts, whole
from jaxbeta.fitting.inputs.intervals import cells_around
from jaxbeta.fitting.inputs.labels import Labels, check_labels, matched
from jaxbeta.fitting.inputs.observations import DataScale
from jaxbeta.fitting.inputs.options import check_choice, checked_bounds, checked_resolution
from jaxbeta.fitting.inputs.rows import Cells, Rows, read_rows
from jaxbeta.fitting.inputs.samples import BOUNDARIES, NAN_POLICIES, has_no_trials, on_unit_scale
from jaxbeta.fitting.inputs.types import Boundary, Bounds, NanPolicy
from jaxbeta.fitting.likelihoods.observed import Observed
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.observed.exact import Exact
from jaxbeta.fitting.likelihoods.observed.intervals import Intervals
from jaxbeta.law import Family
from jaxbeta.runtime.arrays import Floats, is_traced, on_host, xp
from jaxbeta.runtime.float64 import has_float64
from jaxbeta.runtime.trees import common_float, is_array_of

if TYPE_CHECKING:
    from pandas import Index

# Past these, float32 loses a value to underflow, or the best maximum to rounding.
_NEAREST_TO_BOUND, _LEAST_RANGE, _MOST_WEIGHT = 1e-30, 0.03, 1e4


class Batch(NamedTuple):
    """Each array is JAX's if it was given so, and is otherwise NumPy's, with all its digits."""

    x: Floats
    weights: Floats
    fixed: dict[str, Floats]
    trials: Floats | None = None
    scale: DataScale = DataScale()  # only its options
    labels: Labels | None = None

    @classmethod
    def of(
        cls,
        x: object,
        weights: object,
        fixed: Mapping[str, object],
        trials: object = None,
        bounds: Bounds = (0, 1),
        boundary: Boundary = "raise",
        nan_policy: NanPolicy = "raise",
        resolution: float | None = None,
    ) -> "Batch":
        check_labels(trials, x, "trials", "x")
        labels = Labels.of(x)
        rows = labels.index if labels else None
        batch = cls(
            numbers(x, "x"),
            numbers(1 if weights is None else matched(weights, x, "weights"), "weights"),
            {name: numbers(aligned(value, rows, name), name) for name, value in fixed.items()},
            None if trials is None else numbers(matched(trials, x, "trials"), "trials"),
            checked_options(trials is not None, bounds, boundary, nan_policy, resolution),
            labels,
        )
        if batch.x.ndim == 0 or batch.x.size == 0:
            raise ValueError(
                f"x has shape {batch.x.shape}, but needs observations along a last axis."
            )
        return batch

    @property
    def shape(self) -> tuple[int, ...]:
        fixed = {name: value.shape for name, value in self.fixed.items()}
        shapes = {} if self.trials is None else {"trials": self.trials.shape}
        shapes |= {"weights": self.weights.shape}
        try:
            return np.broadcast_shapes(
                self.x.shape, *shapes.values(), *((*shape, 1) for shape in fixed.values())
            )
        except ValueError:
            raise ValueError(
                f"The shapes {shapes | fixed} do not suit x, of shape {self.x.shape}. Weights and "
                "trials must broadcast with x, and fixed values with all of its axes but the last."
            ) from None

    @property
    def kind(self) -> type[Observed]:
        return Counts if self.trials is not None else Intervals if self.scale.resolution else Exact

    @property
    def work(self) -> int:
        """That of each row's ``Problem``."""
        return self.shape[-1] * self.kind.cost

    def work_under(self, family: Family) -> int:
        """The same, for a search."""
        return self.shape[-1] * self.kind.under(family).cost

    def in_order_of(self, index: "Index") -> "Batch":
        assert self.labels is not None
        order = self.labels.order_for(index)

        def ordered(values: Floats) -> Floats:
            return values[..., order, :] if values.shape[-2:-1] == order.shape else values

        x, weights, trials = jax.tree.map(ordered, (self.x, self.weights, self.trials))
        return self._replace(x=x, weights=weights, trials=trials, labels=None)

    def rows(self, dtype: DTypeLike | None = None) -> Rows:
        """In the type of x, unless another is given."""
        shape, scale, dtype = self.shape, self.scale, np.dtype(dtype or common_float(self.x))

        def narrowed(values: Floats | float) -> Array:
            return jnp.asarray(values, dtype)

        with np.errstate(all="ignore"):
            if self.trials is None:
                cells = _values(_at_least(self.x, dtype), scale, dtype)
            else:
                cells = _counts(self.x, self.trials, dtype)
            cells = cells._replace(
                observed=jax.tree.map(narrowed, cells.observed), constants=narrowed(cells.constants)
            )
            weights, held = jax.tree.map(narrowed, (self.weights, self.fixed))
        place = np.arange(1, len(self.labels.index) + 1) if self.labels else np.zeros(())
        options = shape, scale.boundary, scale.nan_policy
        return read_rows(*options, cells, weights, held, place.astype(np.uint32))

    def needs_float64(self) -> bool:
        """Whether JAX would work in float32, and some row would suffer from that."""
        if common_float(self.x) == np.float64 or is_traced(self) or not has_float64():
            return False
        if self.kind is not Exact:  # their likelihoods are differences of far larger numbers
            return True
        if self.x.dtype != np.float64:
            return False
        x, weights = (np.broadcast_to(each, self.shape) for each in (self.x, self.weights))
        low, high = self.scale.bounds
        is_used = (x > low) & (x < high) & (np.asarray(self.weights) > 0)
        where = True if is_used.all() else is_used
        least, most = x.min(-1, where=where, initial=high), x.max(-1, where=where, initial=low)
        is_near = np.minimum(least - low, high - most) < _NEAREST_TO_BOUND * (high - low)
        is_narrow = most - least < _LEAST_RANGE * (high - low)
        is_heavy = weights.sum(-1, where=where) > _MOST_WEIGHT
        return bool(np.any((least < most) & (is_near | is_narrow | is_heavy)))


def checked_options(
    has_trials: bool,
    bounds: Bounds,
    boundary: Boundary,
    nan_policy: NanPolicy,
    resolution: float | None,
) -> DataScale:
    check_choice("boundary", boundary, BOUNDARIES)
    check_choice("nan_policy", nan_policy, NAN_POLICIES)
    low, high = checked_bounds(bounds)
    if has_trials and ((low, high), boundary, resolution) != ((0, 1), "raise", None):
        raise ValueError(
            "With trials the data are counts of successes, of which none or all are ordinary "
            "outcomes. Leave out bounds, boundary and resolution."
        )
    step = checked_resolution(resolution, high - low, boundary)
    return DataScale(
        bounds=(low, high),
        boundary=boundary,
        resolution=step and step * (high - low),
        nan_policy=nan_policy,
    )


def exact(x: Floats) -> Exact:
    """1 − x is taken in the type that x came in, or float32 if that is wider."""
    x = _at_least(x, np.dtype(np.float32))
    return Exact(x, 1 - x)


def _at_least(values: Floats, dtype: np.dtype) -> Floats:
    return values.astype(jnp.promote_types(values.dtype, dtype), copy=False)


def _values(values: Floats, scale: DataScale, dtype: np.dtype) -> Cells:
    (low, high), has_ends = scale.bounds, scale.boundary != "raise"
    x, rest = exact(values).columns if (low, high) == (0, 1) else on_unit_scale(values, low, high)
    if scale.resolution is None:
        if has_ends and on_host([x]):  # a value that underflows must not pass for one on a bound
            nearer = np.minimum(x, rest)
            x = np.where((nearer != 0) & (nearer < np.finfo(dtype).tiny), -1, x)
        return Cells(Exact(x, rest), False, -np.log(high - low))
    stays = ((x == 0) | (rest == 0)) & has_ends
    lower, upper, constants = cells_around(x, scale.resolution / (high - low), stays, dtype)
    return Cells(Intervals(xp.where((x < 0) | (rest < 0), -1, lower), upper), False, constants)


def _counts(successes: Floats, trials: Floats, dtype: np.dtype) -> Cells:
    given = [_as_integers(each) for each in (successes, trials)]
    successes, trials = _at_least(successes, dtype), _at_least(trials, dtype)
    is_idle = has_no_trials(successes, trials)
    successes, trials = whole(successes, trials), whole(trials, trials)
    failures = trials - successes
    if not on_host(given) and all(is_array_of(jnp.int32, each) for each in given):
        failures = given[1] - given[0]  # float32 would round them first
    is_wrong = ~are_counts(successes) | ~are_counts(trials)
    is_wrong &= ~xp.isnan(successes) & ~xp.isnan(trials)
    return Cells(Counts(successes, xp.where(is_wrong, -1, failures)), is_idle, 0.0)


def _as_integers(counts: Floats) -> Floats:
    """In int32, if they are known to fit."""
    fits = on_host([counts]) and np.array_equal(counts, counts.astype(np.int32))
    return counts.astype(np.int32) if fits else counts
