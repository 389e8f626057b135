"""Many refits of one model, for a bootstrap or cross-validation: in batches, where that pays."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from jaxbeta.fitting.eager import rows_in_budget, solve_together
from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import padded
from jaxbeta.fitting.search.estimate import Estimate, Status
from jaxbeta.runtime.arrays import Floats
from jaxbeta.runtime.progress import working

# A batch has at most so many rows, and fills the budget so many times, to keep all cores busy.
_MOST_ROWS, _BUDGETS = 200, 16


def is_usable(estimate: Estimate) -> np.ndarray:
    """A spike is what the estimator returns for such data, so it belongs to its distribution."""
    return np.asarray(estimate.status <= Status.SPIKE)


def check_count(name: str, value: int, least: int) -> None:
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(
            f"{name} must be a whole number, and at least {least} here, not {value!r}."
        )


def units_in(weights: Floats) -> np.ndarray:
    """How many observations each row stands for. They share its weight, which may be any."""
    return np.maximum(np.round(weights), 1)


def refit(
    model: FittedModel,
    problems: Iterable[Problem],
    count: int,
    label: str,
    start: Floats | None = None,
) -> Estimate:
    """The stacked estimates of ``count`` problems of one shape. ``start`` is as in ``solve``."""
    remaining, estimates = iter(problems), list[Estimate]()
    with working(label, count) as progress:
        for first in remaining:
            size = min(_MOST_ROWS, rows_in_budget(1 + first.work // _BUDGETS))
            if _repays_a_batch(first, min(size, count), explores=start is None):
                smallest = 128 if first.is_profiled else 16
                batch = [first, *islice(remaining, size - 1)]
                alike = [padded(one, smallest, 2) for one in batch]
                estimates += map(model.settled, batch, solve_together(alike, size, start=start))
            else:
                estimates.append(model.settled(first, model.solve(first, start)))
            progress.update(len(estimates) - progress.n)
    return Estimate(*map(np.stack, zip(*estimates, strict=True)))


def _repays_a_batch(problem: Problem, size: int, explores: bool) -> bool:
    """On the host, only a whole search over few rows spends most of its time in Python."""
    if not problem.is_traceable:
        return False
    if problem.is_profiled:
        return size >= 50
    return size >= 50 and explores and problem.family.degree > 1 and problem.work <= 2**10
