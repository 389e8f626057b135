"""Checks on binomial counts."""

from typing import cast

import numpy as np

from jaxbeta.fitting.inputs.columns import column, is_one_value, refuse_traced
from jaxbeta.fitting.inputs.samples import KeptRows, Values, checked_rows
from jaxbeta.fitting.inputs.types import Column, ColumnOrNumber, NanPolicy
from jaxbeta.messages import counted, in_full
from jaxbeta.runtime.arrays import Flags, Floats, xp

_ROUNDING = 1e-14  # of the trials


def count_rows(
    successes: Column, trials: ColumnOrNumber, weights: Column | None, nan_policy: NanPolicy
) -> KeptRows:
    """``trials`` is a number for each unit, or one for all."""
    refuse_traced(trials, "trials")
    if is_one_value(trials):
        trials = np.full(len(column(successes, "successes")), trials)
    given = {"successes": successes, "trials": cast(Column, trials)}
    return checked_rows(given, weights, nan_policy, are_counts=True)


def whole(counts: Values, trials: Values) -> Values:
    """Less the rounding that arithmetic leaves on a whole number, as in rate × trials."""
    nearest = xp.round(counts) + 0.0
    with np.errstate(invalid="ignore"):
        is_whole = xp.abs(counts - nearest) <= xp.minimum(_ROUNDING * xp.maximum(trials, 1), 0.01)
    return cast(Values, xp.where(is_whole, nearest, counts))


def are_counts(values: Floats) -> Flags:
    return (values >= 0) & (values < np.inf) & (values == xp.floor(values))


def checked_counts(successes: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    successes, trials = whole(successes, trials), whole(trials, trials)
    for name, values in (("successes", successes), ("trials", trials)):
        faults = {
            "infinite": np.isinf(values),
            "negative": values < 0,
            "fractional": values != np.floor(values),
        }
        for fault, where in faults.items():
            if where.any():
                raise ValueError(
                    f"{name} has {counted(where.sum(), fault + ' value')}, such as "
                    f"{in_full(values[where][0])}. Counts are whole numbers, 0 or more. Round any "
                    "that should be whole; to fit proportions, use fit."
                )
    if (above := successes > trials).any():
        raise ValueError(
            f"successes exceed trials in {counted(above.sum(), 'unit')}, as in "
            f"{successes[above][0]:.0f} of {trials[above][0]:.0f}. Check the order of the two "
            "arguments."
        )
    return successes, trials
