"""``fit_many`` and its result: any number of data sets of any lengths, in bounded memory."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence, Sized
from functools import cache
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, Literal, cast

import numpy as np
from tqdm.auto import tqdm

from jaxbeta.fitting.binomial_limit import settled
from jaxbeta.fitting.eager import rows_in_budget, solve, solve_together
from jaxbeta.fitting.inference.shrinkage import Units
from jaxbeta.fitting.inputs.batch import checked_options
from jaxbeta.fitting.inputs.columns import label_of
from jaxbeta.fitting.inputs.counts import count_rows
from jaxbeta.fitting.inputs.datasets import each_data_set
from jaxbeta.fitting.inputs.frames import names_in
from jaxbeta.fitting.inputs.observations import MASSES, DataScale, Observations
from jaxbeta.fitting.inputs.options import (
    checked_optimizer,
)
from jaxbeta.fitting.inputs.types import (
    Boundary,
    Bounds,
    Column,
    ColumnOrName,
    ColumnOrNumber,
    DataSets,
    FamilyLike,
    Fixed,
    NanPolicy,
    OptimizerLike,
    PriorLike,
)
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.prior import NamedPrior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import padded, padded_length
from jaxbeta.fitting.report.summaries import batch_summary
from jaxbeta.fitting.results import (
    FIGURES,
    Fit,
    OneFit,
    described_prior,
    one_fit,
    with_condensed_data,
    with_counts,
)
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.source import Source, source_of
from jaxbeta.fitting.specification import Specification
from jaxbeta.law import FAMILIES
from jaxbeta.messages import counted, require, table, warn

if TYPE_CHECKING:
    from pandas import DataFrame, Index

# A batch has at most so many rows, and fills the budget so many times, to keep all cores busy.
_MOST_ROWS, _BUDGETS = 1024, 4
_SHORTEST, _FEWEST_UNITS, _FEWEST_IN_BATCH = 64, 16, 16
_SHOWN = 20


class FitTable(Mapping[Hashable, OneFit]):
    """A ``Fit`` for each data set, in the order given. Its attributes are columns in that order.

    Attributes:
        errors: why each data set with the status ``INVALID_DATA`` was refused.
    """

    def __init__(self, fits: dict[Hashable, OneFit], errors: dict[Hashable, str]) -> None:
        self._fits, self.errors = fits, errors
        self._first = next(iter(fits.values()))

    def __getitem__(self, key: Hashable) -> OneFit:
        return self._fits[key]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def _column(self, name: str) -> np.ndarray:
        return np.array([getattr(fit, name) for fit in self.values()])

    def _by_parameter(self, field: str) -> dict[str, np.ndarray]:
        return {
            name: np.array([getattr(fit, field)[name] for fit in self.values()])
            for name in self._first.params
        }

    @property
    def params(self) -> dict[str, np.ndarray]:
        return self._by_parameter("params")

    @property
    def stderr(self) -> dict[str, np.ndarray]:
        return self._by_parameter("stderr")

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._column("log_likelihood")

    @property
    def aic(self) -> np.ndarray:
        return self._column("aic")

    @property
    def bic(self) -> np.ndarray:
        return self._column("bic")

    @property
    def n(self) -> np.ndarray:
        return self._column("n")

    @property
    def n_omitted(self) -> np.ndarray:
        return self._column("n_omitted")

    @property
    def status(self) -> np.ndarray:
        return self._column("status")

    @property
    def converged(self) -> np.ndarray:
        return self._column("converged")

    @property
    def newton_took_over(self) -> np.ndarray:
        return self._column("newton_took_over")

    @property
    def prior(self) -> NamedPrior | Literal["auto"]:
        """The prior that was used, as in a ``Fit``; "auto" if the data sets differ in it."""
        priors = [fit.prior for fit in self.values() if fit.status != Status.INVALID_DATA]
        return "auto" if "weak" in priors and None in priors else next(iter(priors), None)

    def to_pandas(self) -> "DataFrame":
        """The table as a data frame, indexed by data set."""
        pandas = require("pandas", "formula")
        columns = {
            **self.params,
            **{f"{name}_stderr": values for name, values in self.stderr.items()},
            **{name: self._column(name) for name in FIGURES},
            "status": [fit.status.name for fit in self.values()],
            "error": [self.errors.get(key) for key in self],
        }
        return pandas.DataFrame(columns, index=_index_of(list(self)))

    def __repr__(self) -> str:
        rows = [
            (str(key), f"{fit.n:g}", *fit.params.values(), f"{fit.log_likelihood:.2f}", fit.status)
            for key, fit in islice(self.items(), _SHOWN)
        ]
        text = table(("data set", "n", *self._first.params, "log-lik", "status"), rows)
        more = f"\n... and {len(self) - _SHOWN} more" if len(self) > _SHOWN else ""
        noun = f"{FAMILIES[self._first.family].label} fit"
        title = batch_summary(noun, self.status, self.newton_took_over)
        if len(self.errors) < len(self) and source_of(self._first).knows_prior:
            title += f"\nFitted {described_prior(self.prior)}"
        return f"{title}\n\n{text}{more}"


def fit_many(
    datasets: DataSets,
    family: FamilyLike = "scbeta",
    *,
    trials: DataSets | ColumnOrName | None = None,
    weights: DataSets | ColumnOrName | None = None,
    bounds: Bounds = (0, 1),
    boundary: Boundary = "raise",
    nan_policy: NanPolicy = "raise",
    fixed: Fixed = None,
    resolution: float | None = None,
    prior: PriorLike = "auto",
    optimizer: OptimizerLike = None,
    progress: bool = True,
) -> FitTable:
    """Fit one family to each of many data sets, as ``fit`` or ``fit_counts`` would, in batches.

    A data set that ``fit`` would refuse gets the status ``INVALID_DATA``, with the reason in
    ``errors``, and the others go on. One warning counts the fits that did not converge.

    Args:
        datasets: a list or other iterable, a mapping, a data frame (each column is a data set), or
            a pandas or polars group-by with one column besides its keys, weights and trials.
        weights: frequency weights: a container with the same keys as ``datasets``, or for a frame
            or group-by one column, which may be given by name.
        trials: given as the weights are, or as one number for all. The data sets then hold
            successes, and each fit has ``shrunken``.
        progress: whether to show a progress bar.

    The other options are those of ``fit``.
    """
    specification, optimizer = Specification.of(family, fixed, prior), checked_optimizer(optimizer)
    checked_options(trials is not None, bounds, boundary, nan_policy, resolution)

    def read(
        values: Column, weights: Column | None, trials: ColumnOrNumber | None
    ) -> tuple[Problem, DataScale, Counts | None]:
        if trials is None:
            data = Observations.of_values(values, weights, bounds, boundary, nan_policy, resolution)
            return specification.problem(data), data.scale, None
        rows = count_rows(values, trials, weights, nan_policy)
        data, units = Observations.of_counts(rows, label_of(values)), Units.of(rows)
        counts = Counts(units.successes, units.trials - units.successes)
        return specification.problem(data, "The data set"), data.scale, counts

    fits: dict[Hashable, OneFit] = {}
    placeholder = _invalid(specification, boundary == "inflate")
    errors: dict[Hashable, str] = {}
    waiting: dict[int, dict[Hashable, tuple[Problem, DataScale, Counts | None]]] = defaultdict(dict)
    batched: set[int] = set()
    chunk_rows, shortest = cache(_chunk_rows), _SHORTEST if trials is None else _FEWEST_UNITS
    cost = 1 if trials is None else Counts.under(specification.family).cost
    total = len(datasets) if isinstance(datasets, Sized) and not names_in(datasets) else None

    with tqdm(total=total, unit="fit", disable=not progress) as bar:

        def flush(width: int) -> None:
            queue, size = waiting.pop(width), chunk_rows(width * cost)
            problems = [problem for problem, *_ in queue.values()]
            # Too few to repay compiling a batch go through the code for one.
            if len(problems) == size >= _FEWEST_IN_BATCH or width in batched:
                batched.add(width)
                alike = [padded(problem, width).for_batch() for problem in problems]
                estimates = solve_together(alike, size, optimizer)
            else:
                estimates = [solve(problem, optimizer) for problem in problems]
            for key, estimate in zip(queue, estimates, strict=True):
                problem, scale, counts = queue[key]
                source = Source(scale, problem, is_corrected=specification.is_corrected)
                fit = one_fit(source, settled(problem, estimate), specification.fixed)
                fits[key] = with_condensed_data(fit, counts)
            bar.update(len(problems))

        for key, values, own_weights, own_trials in each_data_set(datasets, weights, trials):
            if key in fits:
                raise ValueError(f"Two data sets have the key {key!r}. Give each a key of its own.")
            fits[key] = placeholder  # this keeps its place in the order, until it is replaced
            try:
                problem, scale, counts = read(values, own_weights, own_trials)
            except ValueError as error:
                refused, errors[key] = _invalid(specification, boundary == "inflate"), str(error)
                fits[key] = refused if trials is None else _of_unknown_units(refused, values)
                bar.update()
                continue
            width = padded_length(len(problem.weights), shortest)
            waiting[width][key] = problem, scale, counts
            if len(waiting[width]) == chunk_rows(width * cost):
                flush(width)
        for width in list(waiting):
            flush(width)

    if not fits:
        raise ValueError("datasets is empty, so there is nothing to fit.")
    table = FitTable(fits, errors)
    _warn_of_failures(table)
    return table


def _index_of(keys: Sequence[Hashable]) -> "Index":
    """Beside a missing key, pandas would make whole numbers floats, and merge large ones."""
    pandas = require("pandas", "formula")
    index: Index = pandas.Index(list(keys))
    if isinstance(index, pandas.MultiIndex):
        levels = zip_longest(*cast(list[tuple[Hashable, ...]], keys))
        index = pandas.MultiIndex.from_arrays([_index_of(level) for level in levels])
    elif index.dtype == float and not all(isinstance(key, float) for key in keys):
        index = pandas.Index(list(keys), dtype=object)
    return index


def _warn_of_failures(table: FitTable) -> None:
    unusable, refused = int(np.sum(~table.converged)), len(table.errors)
    causes = []
    if refused:
        causes.append(f"{counted(refused, 'data set')} had input that was refused (see .errors)")
    if unusable > refused:
        causes.append(f"{counted(unusable - refused, 'fit')} did not converge (see .status)")
    if causes:
        warn(f"{unusable} of {len(table)} fits cannot be used: {', and '.join(causes)}.")


def _chunk_rows(work: int) -> int:
    return min(_MOST_ROWS, rows_in_budget(work // _BUDGETS))


def _of_unknown_units(fit: OneFit, successes: object) -> OneFit:
    unknown = np.full(len(successes) if isinstance(successes, Sized) else 0, np.nan)
    return with_counts(fit, Counts(unknown, unknown))


def _invalid(specification: Specification, inflated: bool) -> OneFit:
    family, fixed = specification.family, specification.fixed
    unknown = dict.fromkeys(family.parameters + (MASSES if inflated else ()), np.nan)
    cov = np.full((len(unknown),) * 2, np.nan)
    status = Status.INVALID_DATA
    return Fit(unknown, unknown, cov, np.nan, np.nan, status, False, family.name, tuple(fixed))
