"""``fit_many``: any number of data sets of any lengths, in bounded memory."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sized
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from jaxbeta.api.steps import Model, values_of
from jaxbeta.execution.eager import solve, solve_together
from jaxbeta.execution.padding import padded, padded_length
from jaxbeta.inputs.datasets import each_data_set
from jaxbeta.inputs.frames import names_in
from jaxbeta.inputs.options import (
    check_choice,
    checked_bounds,
    checked_optimizer,
    checked_resolution,
)
from jaxbeta.inputs.samples import BOUNDARIES, NAN_POLICIES
from jaxbeta.inputs.scale import MASSES, DataScale
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.messages import counted, warn
from jaxbeta.results.fit import Fit
from jaxbeta.results.table import FitTable
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.status import Status

_CHUNK_TERMS, _CHUNK_ROWS = 2**20, 1024
_SHORTEST, _FEWEST_IN_BATCH = 64, 16


def fit_many(
    datasets: Any,
    family: str = "scbeta",
    *,
    weights: Any = None,
    bounds: tuple[float, float] = (0, 1),
    boundary: str = "raise",
    nan_policy: str = "raise",
    fixed: Mapping[str, float] | None = None,
    resolution: float | None = None,
    prior: Any = None,
    optimizer: Optimizer = None,
    progress: bool = True,
) -> FitTable:
    """Fit one family to each of many data sets, as ``fit`` would, but in batches.

    A data set that ``fit`` would refuse gets the status ``INVALID_DATA``, with the reason in
    ``errors``, and the others go on. One warning counts the fits that did not converge.

    Args:
        datasets: a list or other iterable, a mapping, a data frame (each column is a data set), or
            a pandas or polars group-by with one column besides its keys and weights.
        weights: frequency weights: a container with the same keys as ``datasets``, or for a frame
            or group-by one column, which may be given by name.
        progress: whether to show a progress bar.

    The other options are those of ``fit``.
    """
    model, optimizer = Model.of(family, fixed, prior), checked_optimizer(optimizer)
    checked_resolution(resolution, float(np.ptp(checked_bounds(bounds))), boundary)
    check_choice("boundary", boundary, BOUNDARIES)
    check_choice("nan_policy", nan_policy, NAN_POLICIES)

    fits: dict[Hashable, Any] = {}
    errors: dict[Hashable, str] = {}
    waiting: dict[int, dict[Hashable, tuple[Problem, DataScale]]] = defaultdict(dict)
    batched: set[int] = set()
    total = len(datasets) if isinstance(datasets, Sized) and not names_in(datasets) else None

    with tqdm(total=total, unit="fit", disable=not progress) as bar:

        def flush(width: int) -> None:
            queue, size = waiting.pop(width), _chunk_rows(width)
            problems = [problem for problem, _ in queue.values()]
            # Too few to repay compiling a batch go through the code for one.
            if len(problems) == size >= _FEWEST_IN_BATCH or width in batched:
                batched.add(width)
                found = solve_together([padded(p, width) for p in problems], size, optimizer)
            else:
                found = [solve(problem, optimizer) for problem in problems]
            for (key, (problem, scale)), one in zip(queue.items(), found, strict=True):
                # The data are let go, or memory would grow with every data set.
                fits[key] = dataclasses.replace(
                    Fit._of(problem, scale, one, model.fixed), _problem=None
                )
            bar.update(len(problems))

        for key, values, own_weights in each_data_set(datasets, weights):
            if key in fits:
                raise ValueError(f"Two data sets have the key {key!r}. Give each a key of its own.")
            fits[key] = None
            try:
                reading = values_of(values, own_weights, bounds, boundary, nan_policy, resolution)
                problem, scale = model.of_reading(reading)
            except ValueError as error:
                fits[key], errors[key] = _invalid(model, boundary == "inflate"), str(error)
                bar.update()
                continue
            width = padded_length(len(problem.weights), _SHORTEST)
            waiting[width][key] = problem, scale
            if len(waiting[width]) == _chunk_rows(width):
                flush(width)
        for width in list(waiting):
            flush(width)

    if not fits:
        raise ValueError("datasets is empty, so there is nothing to fit.")
    found = FitTable(fits, errors)
    if not found.converged.all():
        refused, failed = len(errors), np.sum(~found.converged) - len(errors)
        causes = []
        if refused:
            causes.append(
                f"{counted(refused, 'data set')} had input that was refused (see .errors)"
            )
        if failed:
            causes.append(f"{counted(failed, 'fit')} did not converge (see .status)")
        warn(f"{refused + failed} of {len(found)} fits cannot be used: {', and '.join(causes)}.")
    return found


def _chunk_rows(width: int) -> int:
    return max(1, min(_CHUNK_ROWS, _CHUNK_TERMS // width))


def _invalid(model: Model, inflated: bool) -> Fit:
    family, fixed, _ = model
    unknown = dict.fromkeys(family.parameters + (MASSES if inflated else ()), np.nan)
    cov = np.full((len(unknown),) * 2, np.nan)
    return Fit(
        unknown, unknown, cov, np.nan, np.nan, Status.INVALID_DATA, family.name, tuple(fixed)
    )
