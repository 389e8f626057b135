"""Checks on binomial counts."""

from typing import cast

import numpy as np

from jaxbeta.fitting.inputs.columns import column, is_one_value, refuse_traced
from jaxbeta.fitting.inputs.samples import KeptRows, checked_rows
from jaxbeta.fitting.inputs.types import Column, ColumnOrNumber, NanPolicy
from jaxbeta.messages import counted, in_full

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


def whole(counts: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Less the rounding that arithmetic leaves on a whole number, as in rate × trials."""
    nearest = np.round(counts) + 0.0
    with np.errstate(invalid="ignore"):
        is_whole = abs(counts - nearest) <= np.minimum(_ROUNDING * np.maximum(trials, 1), 0.01)
    return np.where(is_whole, nearest, counts)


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
