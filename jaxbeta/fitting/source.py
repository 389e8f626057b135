"""What a ``Fit`` or a ``Posterior`` keeps of its data."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax import Array

from jaxbeta.fitting.inference.shrinkage import Units
from jaxbeta.fitting.inputs.labels import Labels
from jaxbeta.fitting.inputs.observations import MASSES, DataScale
from jaxbeta.fitting.inputs.rows import Tally
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.law import FAMILIES, Family
from jaxbeta.runtime.arrays import is_traced

if TYPE_CHECKING:
    from pandas import Index


class Source(NamedTuple):
    """It is static in a pytree, and so is never traced. A batch has ``Kept`` for a problem."""

    scale: DataScale = DataScale()
    problem: Problem | None = None
    units: Units | None = None  # for counts
    is_corrected: bool = False  # as in ``FittedModel``
    is_auto: bool = False  # whether each row of a batch chose its own prior
    knows_prior: bool = True  # a batch of an earlier release does not
    labels: Labels | None = None  # of a batch's rows


class OfOneLaw:
    """A dataclass with estimates of one law's parameters."""

    family: str
    _source: Source
    # Of a batch and its rows: what a single call has in its scale, and in its units.
    _tally: Tally | None = None
    _units: Counts | None = None
    _steps: Array | float | None = None  # of the grids that were read from its rows, or 0

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict that passes through it.
        order = (*self._family.parameters, *MASSES)
        for name in ("params", "stderr"):
            if isinstance(values := getattr(self, name, None), dict):
                object.__setattr__(self, name, {key: values[key] for key in order if key in values})

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _row_labels(self) -> "Index | None":
        return None if self._tally is None else self._tally.labels_among(self._source.labels)

    @property
    def _scale(self) -> DataScale:
        scale = self._source.scale if self._tally is None else self._tally.scale(self._source.scale)
        if (steps := self._steps) is None or np.ndim(steps) or is_traced(steps) or not steps > 0:
            return scale
        return scale.on_grid(float(steps))

    @property
    def n_omitted(self) -> int:
        """How many values ``nan_policy="omit"`` and ``boundary="drop"`` left out."""
        return self._scale.omitted


def source_of(result: OfOneLaw) -> Source:
    return result._source  # noqa: SLF001


def tally_of(result: OfOneLaw) -> Tally | None:
    return result._tally  # noqa: SLF001


def counts_of(result: OfOneLaw) -> Counts | None:
    """Those of a batch, or of its row."""
    return result._units  # noqa: SLF001


def steps_of(result: OfOneLaw) -> Array | float | None:
    return result._steps  # noqa: SLF001


def check_trials(result: OfOneLaw, trials: object) -> None:
    if (trials is None) != (source_of(result).units is None and counts_of(result) is None):
        raise ValueError("trials= is needed for a fit of counts, and only for that.")
