"""``fit_many`` and its result: any number of data sets of any lengths, in bounded memory."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence, Sized
from functools import cache
from itertools import islice, zip_longest
from typing import TYPE_CHECKING, Literal, cast

import numpy as np
from tqdm.auto import tqdm

from jaxbeta.fitting.eager import rows_in_budget, solve, solve_together
from jaxbeta.fitting.inputs.datasets import each_data_set
from jaxbeta.fitting.inputs.frames import names_in
from jaxbeta.fitting.inputs.observations import MASSES, DataScale, Observations
from jaxbeta.fitting.inputs.options import (
    check_choice,
    checked_bounds,
    checked_optimizer,
    checked_resolution,
)
from jaxbeta.fitting.inputs.samples import BOUNDARIES, NAN_POLICIES
from jaxbeta.fitting.inputs.types import (
    Boundary,
    Bounds,
    ColumnOrName,
    DataSets,
    FamilyLike,
    Fixed,
    NanPolicy,
    OptimizerLike,
    PriorLike,
)
from jaxbeta.fitting.likelihoods.prior import NamedPrior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import padded, padded_length
from jaxbeta.fitting.report.summaries import batch_summary
from jaxbeta.fitting.results import Fit, OneFit, described_prior, one_fit, with_condensed_data
from jaxbeta.fitting.search.estimate import Status
from jaxbeta.fitting.source import Source, source_of
from jaxbeta.fitting.specification import Specification
from jaxbeta.law import FAMILIES
from jaxbeta.messages import counted, require, table, warn

if TYPE_CHECKING:
    from pandas import DataFrame, Index

# A batch has at most so many rows, and fills the budget so many times, to keep all cores busy.
_MOST_ROWS, _BUDGETS = 1024, 4
_SHORTEST, _FEWEST_IN_BATCH = 64, 16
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
        figures = "log_likelihood", "aic", "bic", "n", "n_omitted", "converged"
        columns = {
            **self.params,
            **{f"{name}_stderr": values for name, values in self.stderr.items()},
            **{name: self._column(name) for name in figures},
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
    specification, optimizer = Specification.of(family, fixed, prior), checked_optimizer(optimizer)
    checked_resolution(resolution, float(np.ptp(checked_bounds(bounds))), boundary)
    check_choice("boundary", boundary, BOUNDARIES)
    check_choice("nan_policy", nan_policy, NAN_POLICIES)

    fits: dict[Hashable, OneFit] = {}
    placeholder = _invalid(specification, boundary == "inflate")
    errors: dict[Hashable, str] = {}
    waiting: dict[int, dict[Hashable, tuple[Problem, DataScale]]] = defaultdict(dict)
    batched: set[int] = set()
    chunk_rows = cache(_chunk_rows)
    total = len(datasets) if isinstance(datasets, Sized) and not names_in(datasets) else None

    with tqdm(total=total, unit="fit", disable=not progress) as bar:

        def flush(width: int) -> None:
            queue, size = waiting.pop(width), chunk_rows(width)
            problems = [problem for problem, _ in queue.values()]
            # Too few to repay compiling a batch go through the code for one.
            if len(problems) == size >= _FEWEST_IN_BATCH or width in batched:
                batched.add(width)
                estimates = solve_together([padded(p, width) for p in problems], size, optimizer)
            else:
                estimates = [solve(problem, optimizer) for problem in problems]
            for (key, (problem, scale)), estimate in zip(queue.items(), estimates, strict=True):
                source = Source(scale, problem, is_corrected=specification.is_corrected)
                fits[key] = with_condensed_data(one_fit(source, estimate, specification.fixed))
            bar.update(len(problems))

        for key, values, own_weights in each_data_set(datasets, weights):
            if key in fits:
                raise ValueError(f"Two data sets have the key {key!r}. Give each a key of its own.")
            fits[key] = placeholder  # this keeps its place in the order, until it is replaced
            try:
                data = Observations.of_values(
                    values, own_weights, bounds, boundary, nan_policy, resolution
                )
                problem = specification.problem(data)
            except ValueError as error:
                fits[key], errors[key] = _invalid(specification, boundary == "inflate"), str(error)
                bar.update()
                continue
            width = padded_length(len(problem.weights), _SHORTEST)
            waiting[width][key] = problem, data.scale
            if len(waiting[width]) == chunk_rows(width):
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


def _chunk_rows(width: int) -> int:
    return min(_MOST_ROWS, rows_in_budget(width // _BUDGETS))


def _invalid(specification: Specification, inflated: bool) -> OneFit:
    family, fixed = specification.family, specification.fixed
    unknown = dict.fromkeys(family.parameters + (MASSES if inflated else ()), np.nan)
    cov = np.full((len(unknown),) * 2, np.nan)
    status = Status.INVALID_DATA
    return Fit(unknown, unknown, cov, np.nan, np.nan, status, False, family.name, tuple(fixed))
