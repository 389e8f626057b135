"""Many refits of one model, as for a bootstrap: in batches, if that repays compiling them."""

from collections.abc import Iterable
from itertools import islice
from typing import Any

import numpy as np

from jaxbeta.execution.eager import solve, solve_together
from jaxbeta.execution.padding import padded
from jaxbeta.execution.progress import working
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.search.estimate import Estimate

_BATCH_WORK, _BATCH_SIZE, _FEWEST_IN_BATCH = 2**22, 200, 16


def refit(problems: Iterable[Problem], count: int, label: str, start: Any = None) -> Estimate:
    """The stacked estimates of ``count`` problems of one shape. ``start`` is as in ``solve``."""
    remaining, found = iter(problems), list[Estimate]()
    with working(label, count) as progress:
        for first in remaining:
            size = min(_BATCH_SIZE, _BATCH_WORK // first.work)
            if first.is_profiled and min(size, count) >= _FEWEST_IN_BATCH:
                batch = [
                    padded(one, 128, growth=2) for one in (first, *islice(remaining, size - 1))
                ]
                found += solve_together(batch, size, start=start)
            else:
                found.append(solve(first, start=start))
            progress.update(len(found) - progress.n)
    return Estimate(*map(np.stack, zip(*found, strict=True)))
