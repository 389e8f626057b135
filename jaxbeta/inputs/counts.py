"""Checks on binomial counts."""

from typing import Any

import numpy as np

from jaxbeta.inputs.columns import column
from jaxbeta.inputs.samples import Rows, checked_rows
from jaxbeta.messages import counted


def count_rows(successes: Any, trials: Any, weights: Any, nan_policy: str) -> Rows:
    """``trials`` is a number for each unit, or one for all."""
    if np.ndim(trials) == 0:
        trials = np.full(len(column(successes, "successes")), trials)
    return checked_rows({"successes": successes, "trials": trials}, weights, nan_policy)


def check_counts(successes: np.ndarray, trials: np.ndarray) -> None:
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
                    f"{values[where][0]:g}. Counts are whole numbers, 0 or more; to fit "
                    "proportions, use fit."
                )
    if (above := successes > trials).any():
        raise ValueError(
            f"successes exceed trials in {counted(above.sum(), 'unit')}, as in "
            f"{successes[above][0]:g} of {trials[above][0]:g}. Check the order of the two "
            "arguments."
        )


def check_informative(successes: np.ndarray, trials: np.ndarray, parameters: int) -> None:
    if trials.max() < parameters:
        raise ValueError(
            f"Units of at most {counted(trials.max(), 'trial')} cannot determine {parameters} "
            "parameters. Use a smaller family, or fix some."
        )
    if np.all((successes == 0) | (successes == trials)):
        raise ValueError(
            "Every unit has no successes or no failures, so the likelihood has no maximum."
        )
