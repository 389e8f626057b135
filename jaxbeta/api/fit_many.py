"""``fit_many``: any number of data sets of any lengths, in bounded memory."""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sized
from typing import Any

import jax
import numpy as np
import optax
from tqdm.auto import tqdm

from jaxbeta.api.fit import SINGLE_WIDTH, point_problem, sample_of
from jaxbeta.execution.problem import MASSES, Problem
from jaxbeta.execution.solvers import solve_rows
from jaxbeta.inputs.options import check_choice, checked_bounds, checked_fixed, chosen_optimizer
from jaxbeta.inputs.samples import BOUNDARIES, NAN_POLICIES
from jaxbeta.law import Family, family_named
from jaxbeta.messages import warn
from jaxbeta.results.fit import Fit
from jaxbeta.results.table import FitTable
from jaxbeta.search.estimate import Estimate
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
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
) -> FitTable:
    """Fit one family to each of many data sets, as ``fit`` would, but in batches.

    A data set that ``fit`` would refuse gets the status ``INVALID_DATA``, with the reason in
    ``errors``, and the others go on. One warning counts the fits that did not converge.

    Args:
        datasets: a list or other iterable, a mapping, a data frame (each column is a data set), or
            a pandas group-by of one column.
        weights: frequency weights for each data set, in a container with the same keys.
        progress: whether to show a progress bar.

    The other options are those of ``fit``.
    """
    chosen, transformation = family_named(family), chosen_optimizer(optimizer)
    held = checked_fixed(fixed, chosen)
    checked_bounds(bounds)
    check_choice("boundary", boundary, BOUNDARIES)
    check_choice("nan_policy", nan_policy, NAN_POLICIES)
    weights_of = None if weights is None else dict(_keyed(weights))

    fits: dict[Hashable, Any] = {}
    errors: dict[Hashable, str] = {}
    waiting: dict[int, dict[Hashable, Problem]] = defaultdict(dict)
    batched: set[int] = set()
    total = (
        len(datasets) if isinstance(datasets, Sized) and not hasattr(datasets, "columns") else None
    )

    with tqdm(total=total, unit="fit", disable=not progress) as bar:

        def flush(width: int) -> None:
            problems = waiting.pop(width)
            if len(problems) == _chunk_rows(width) >= _FEWEST_IN_BATCH:
                batched.add(width)
            found = _solve(list(problems.values()), transformation, width in batched)
            for (key, problem), one in zip(problems.items(), found, strict=True):
                # The data are let go, or memory would grow with every data set.
                fits[key] = dataclasses.replace(
                    Fit._of_problem(chosen, problem, one, held), _problem=None
                )
            bar.update(len(problems))

        for key, values in _keyed(datasets):
            if key in fits:
                raise ValueError(f"Two data sets have the key {key!r}. Give each a key of its own.")
            if weights_of is not None and key not in weights_of:
                raise ValueError(f"weights has nothing for the data set {key!r}.")
            fits[key] = None
            own_weights = None if weights_of is None else weights_of[key]
            try:
                sample = sample_of(values, own_weights, bounds, boundary, nan_policy)
                problem = point_problem(sample, chosen, held, smallest=_SHORTEST)
            except ValueError as error:
                fits[key], errors[key] = _invalid(chosen, held, boundary == "inflate"), str(error)
                bar.update()
                continue
            width = problem.likelihood.width
            waiting[width][key] = problem
            if len(waiting[width]) == _chunk_rows(width):
                flush(width)
        for width in list(waiting):
            flush(width)

    if not fits:
        raise ValueError("datasets is empty, so there is nothing to fit.")
    found = FitTable(fits, errors)
    if not found.converged.all():
        warn(
            f"{np.sum(~found.converged)} of {len(found)} fits did not converge. See .status and "
            ".errors."
        )
    return found


def _keyed(datasets: Any) -> Iterator[tuple[Hashable, Any]]:
    if hasattr(datasets, "ngroups"):
        if getattr(datasets.obj, "ndim", 1) > 1 and next(iter(datasets))[1].shape[1] > 1:
            raise ValueError("Choose the column to fit, as in frame.groupby('site')['share'].")
        return iter(datasets)
    if hasattr(datasets, "columns"):
        return ((name, datasets[name]) for name in datasets.columns)
    if hasattr(datasets, "items"):
        return _refusing_numbers(datasets.items())
    if isinstance(datasets, Iterable) and not isinstance(datasets, str):
        return _refusing_numbers(enumerate(datasets))
    raise TypeError(f"Give a list, mapping or group-by, not {type(datasets).__name__}.")


def _refusing_numbers(pairs: Iterable[tuple[Hashable, Any]]) -> Iterator[tuple[Hashable, Any]]:
    for index, (key, values) in enumerate(pairs):
        if index == 0 and getattr(values, "ndim", 0 if isinstance(values, int | float) else 1) == 0:
            raise ValueError(
                "fit_many needs several data sets, but was given plain numbers. Use fit for one."
            )
        yield key, values


def _chunk_rows(width: int) -> int:
    return max(1, min(_CHUNK_ROWS, _CHUNK_TERMS // width))


def _solve(
    problems: list[Problem], optimizer: optax.GradientTransformation, batched: bool
) -> list[Estimate]:
    """Fits of one width. Too few to repay compiling a batch go through the code for one."""
    if not batched:
        return [_widened(problem).solve(optimizer) for problem in problems]
    size = _chunk_rows(problems[0].likelihood.width)
    padded = problems + problems[:1] * (size - len(problems))
    rows = jax.tree.map(
        lambda *leaves: np.stack(leaves), *((p.likelihood, p.start()) for p in padded)
    )
    found = solve_rows(rows[0], optimizer, rows[1], np.arange(size) < len(problems))
    return [Estimate(*row) for row in zip(*found, strict=True)][: len(problems)]


def _widened(problem: Problem) -> Problem:
    """The problem at the width for which ``fit`` compiles."""
    likelihood = problem.likelihood
    padding = (0, max(0, SINGLE_WIDTH - likelihood.width))
    x, rest = (np.pad(values, padding, mode="edge") for values in (likelihood.x, likelihood.rest))
    weights = np.pad(likelihood.weights, padding)
    return Problem(dataclasses.replace(likelihood, x=x, rest=rest, weights=weights), problem.scale)


def _invalid(family: Family, fixed: dict[str, float], inflated: bool) -> Fit:
    unknown = dict.fromkeys(family.parameters + (MASSES if inflated else ()), np.nan)
    cov = np.full((len(unknown),) * 2, np.nan)
    return Fit(
        unknown, unknown, cov, np.nan, np.nan, Status.INVALID_DATA, family.name, tuple(fixed)
    )
