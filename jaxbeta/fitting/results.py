"""The result of a fit, or of a batch of fits."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import init_to_value

from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.fitting.batches import for_each_result, new_batch
from jaxbeta.fitting.binomial_limit import is_at_limit
from jaxbeta.fitting.grids import for_each_new_row
from jaxbeta.fitting.indexing import Indexed
from jaxbeta.fitting.inference import intervals, shrinkage
from jaxbeta.fitting.inference.batch_intervals import has_walks, profile_intervals
from jaxbeta.fitting.inference.criteria import Code, Criteria, Number, Truth
from jaxbeta.fitting.inference.fitted import (
    FittedModel,
    Reported,
    initial_values,
    standard_errors,
    with_point_masses,
)
from jaxbeta.fitting.inference.intervals import IntervalMethod
from jaxbeta.fitting.inference.laws import FittedLaws
from jaxbeta.fitting.inference.profiles import is_profiled_at
from jaxbeta.fitting.inference.scores import batch_scores, log_terms, mean_score
from jaxbeta.fitting.inference.shrinkage import Units
from jaxbeta.fitting.inference.significance import deviate
from jaxbeta.fitting.inputs.observations import MASSES, Observations
from jaxbeta.fitting.inputs.rows import Rows, Tally
from jaxbeta.fitting.inputs.types import Column, ColumnOrNumber, Matrix
from jaxbeta.fitting.kept import Kept
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.parameters import Parameters, by_name
from jaxbeta.fitting.likelihoods.prior import NamedPrior, checked_prior, named
from jaxbeta.fitting.report import plot_data, plots
from jaxbeta.fitting.report.data_frames import batch_frame, estimates_frame
from jaxbeta.fitting.report.plots import Panels
from jaxbeta.fitting.report.summaries import batch_summary, fault_notes, fit_summary, method_of
from jaxbeta.fitting.search.estimate import Estimate, Status
from jaxbeta.fitting.source import OfOneLaw, Source, check_trials, source_of
from jaxbeta.law import FAMILIES, Family
from jaxbeta.messages import Text, counted, wrapped
from jaxbeta.runtime.arrays import Floats, is_traced, xp
from jaxbeta.runtime.devices import Job
from jaxbeta.runtime.progress import working
from jaxbeta.runtime.trees import common_float

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_STATIC = {"static": True}
_SECONDS_PER_TERM = 1e-7
FIGURES = "log_likelihood", "aic", "bic", "n", "n_omitted", "converged"  # columns of a table
Intervals: TypeAlias = dict[str, tuple[Number, Number]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Criteria[Number, Code, Truth], OfOneLaw, Indexed["Fit"]):
    """A fitted family, and a pytree. From ``fit_batch``, every number has batch axes.

    A batch has a length, and can be indexed and iterated by row.

    Attributes:
        params: the estimates, by name.
        stderr: standard errors from the observed information; NaN where there is none.
        cov: their covariance, in the order alpha, beta, gamma, delta, zero, one.
        log_likelihood: on the data's own scale.
        n: the total weight of the observations used.
        status: a ``Status``, or an array of its codes.
        newton_took_over: whether an ``optimizer`` stalled, and Newton's method did its work.
    """

    params: dict[str, Number]
    stderr: dict[str, Number]
    cov: Floats
    log_likelihood: Number
    n: Number
    status: Code
    newton_took_over: Truth
    family: str = dataclasses.field(metadata=_STATIC)
    fixed: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    _source: Source = dataclasses.field(default_factory=Source, metadata=_STATIC)
    _kept: Kept | None = None  # of a batch, its rows and a table's fits, unless prior=None
    _tally: Tally | None = None
    _units: Counts | None = None
    _steps: Array | float | None = None

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated."""
        return len(self._family.parameters) - len(self.fixed) + self._scale.mass_parameters

    @property
    def prior(self) -> NamedPrior | Literal["auto"]:
        """The prior that was used: "weak", the distributions that were given, or None.

        A batch says "auto" if its rows differ in it, or if it is traced and they may.
        """
        if self._kept is not None:
            return self._kept.prior(self.status, self._source.is_auto)
        return None if self._source.problem is None else named(self._source.problem.prior)

    @property
    def distribution(self) -> ProportionDistribution:
        """The fitted distribution, on the data's own scale."""
        # A failed row holds NaN, which must not stop the others from being used.
        can_be_checked = self._source.problem and not is_traced(self) and self.converged
        return self._laws.distribution(validate_args=None if can_be_checked else False)

    def confint(
        self,
        level: float = 0.95,
        *,
        method: IntervalMethod | None = None,
        draws: int = 1000,
        seed: int = 0,
    ) -> Intervals[Number]:
        """A confidence interval (low, high) for each parameter.

        Args:
            level: the intended coverage.
            method: "profile" (the default), "bootstrap" or "wald". A batch has no bootstrap, and
                with ``prior=None`` only "wald". A cubic or quadratic family's profiles of counts
                or rounded values are found one row at a time, and cannot be traced.
            draws: the number of bootstrap resamples.
            seed: fixes the resamples.
        """
        kept = self._kept if self._source.is_corrected else None
        method = method or ("profile" if self._source.problem or kept else "wald")
        intervals.check_method(method, level)
        parameters, reach = Parameters.of_one_law(self._family), deviate(level)
        wald = intervals.wald_intervals(parameters, self.params, self.stderr, self.fixed, reach)
        if method == "wald" or not np.size(self.status):
            return wald
        if method == "bootstrap" or not kept:
            self._check_has_data(
                f" for method={method!r}. Use {self._single_call} on one data set."
            )
        is_single = isinstance(self.status, Status) and not is_traced(self)
        if kept and has_walks(kept.problem) and not is_single:
            # Wald's stand in where float32 is too narrow for a profile, as for a huge sample.
            figures = self.params, self.n, self.status, self.fixed
            return cast(Intervals[Number], profile_intervals(kept, *figures, level, wald))
        self._check_concrete(f"{method} intervals", 'confint(method="wald")')
        if np.ndim(self.status):
            return cast(Intervals[Number], self._intervals_by_row(level))
        model = model_of(self)
        if kept:
            if not is_profiled_at(model.status):  # a row reports through its status
                return wald
            model = dataclasses.replace(
                model, problem_if_kept=kept.as_single(bool(self._steps == 0))
            )
        return cast(Intervals[Number], intervals.intervals(model, level, method, draws, seed))

    def to_pandas(self, level: float | None = None) -> "DataFrame":
        """By name: estimate, stderr, and ``confint``'s low and high, at 95% by default.

        A batch has a row for each of its own, and intervals only if it is given a ``level``.
        """
        if not np.ndim(self.status):
            ends, model = self.confint(0.95 if level is None else level), model_of(self)
            return estimates_frame(model.params, model.stderr, ends)
        self._check_concrete("data frame", "params")
        columns = {**self.params, **{f"{name}_stderr": e for name, e in self.stderr.items()}}
        for name, (low, high) in ({} if level is None else self.confint(level)).items():
            columns |= {f"{name}_low": low, f"{name}_high": high}
        columns |= {name: getattr(self, name) for name in (*FIGURES, "status")}
        return batch_frame(columns, self._source.labels, self._tally)

    def score(
        self,
        x: Column | Matrix,
        *,
        weights: Column | Matrix | None = None,
        upper: Column | None = None,
        trials: ColumnOrNumber | Matrix | None = None,
    ) -> Number:
        """The mean log-likelihood of new data, which are read as the fitted ones were.

        For intervals, x is the lower end and ``upper`` the other. For counts, give ``trials``.

        A batch takes a row of data for each of its own, or one for all. It gives a mean for each,
        or NaN where the data are refused, and can be traced.
        """
        if np.ndim(self.status) or (self._tally and is_traced((self, x, weights, trials))):
            if upper is not None:
                raise ValueError(
                    "Only one fit scores intervals, not a batch. Take a row: batch[0]."
                )
            new = new_batch(self, x, weights, trials)
            seconds = _SECONDS_PER_TERM * new.work_under(self._family)
            job = Job(batch_scores, (self._family,), None, seconds, "Scoring")
            params = {name: xp.asarray(value) for name, value in self.params.items()}
            return cast(Number, for_each_new_row(job, new, self._steps, params))
        self._check_concrete("score", "distribution.log_prob")
        check_trials(self, trials)
        columns = cast(tuple[Column, Column, Column, Column], (x, upper, trials, weights))
        data = Observations.of_new(self._scale.for_scoring, *columns)
        return cast(Number, mean_score(data, log_terms(model_of(self), data.observed)))

    def init_strategy(self, **sites: str) -> Callable[..., object]:
        """A NumPyro ``init_strategy`` that starts chains at this fit, just inside any edge.

        It sets the sites "alpha", "beta", "gamma", "delta", "mean" and "concentration" (and "zero"
        and "one"), where the model has them. Rename them by keyword, as in ``alpha="a"``.
        """
        if np.ndim(self.status) or self.status == Status.INVALID_DATA:
            raise ValueError(
                "Chains can start from one fit to valid data, not from a batch or a failure."
            )
        return init_to_value(values=initial_values(model_of(self), sites))

    def summary(self) -> str:
        """The estimates as text, with the reason for any standard error that is missing."""
        if not np.ndim(self.status):
            if faults := [
                note.replace("1 row", "this row", 1) for note in fault_notes(self._tally)
            ]:
                title = f"{self._family.label} fit, INVALID_DATA: The data cannot be fitted."
                return Text("\n".join([title, *map(wrapped, faults)]))
            return fit_summary(self._described, self._method)
        status, took_over = cast(Array, self.status), cast(Array, self.newton_took_over)
        counts = batch_summary(
            f"{self._family.label} fit", status, took_over, self._tally, self._steps
        )
        return Text(f"{counts}\nFitted {method}") if (method := self._method) else counts

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError):  # traced, or mapped to leaves that are not numbers
            return f"Fit(family={self.family!r}, params={self.params!r})"

    def plot(self, ax: Panels = None) -> "Figure":
        """The density over the data, beside a Q-Q plot. ``ax`` may give one or both axes."""
        self._check_has_data(f". Call {self._single_call} to plot it.")
        model = model_of(self)
        return plots.plot_fit(*plot_data.densities([model]), plot_data.against_fit(model), ax)

    @property
    def _laws(self) -> FittedLaws:
        return FittedLaws.of(self._family, self.params, self._scale)

    @property
    def _described(self) -> FittedModel:
        return model_of(self)

    @property
    def _single_call(self) -> str:
        return "fit" if self._units is None else "fit_counts"

    @property
    def _method(self) -> str:
        is_known = self._source.knows_prior and (np.ndim(self.status) or self.n > 0)
        return described_prior(self.prior) if is_known else ""

    def _check_has_data(self, way_out: str) -> None:
        if self._source.problem is None:
            raise ValueError(f"A batch or its row keeps too little of its data{way_out}")

    def _intervals_by_row(self, level: float) -> dict[str, tuple[Array, Array]]:
        shape, found = np.shape(self.status), []
        with working("Profiling", math.prod(shape)) as progress, jax.core.eval_context():
            rows = jax.device_get(self)
            for index in np.ndindex(shape):
                found.append(list(rows[index].confint(level).values()))
                progress.update()
        ends = np.reshape(found, (*shape, -1, 2)).astype(common_float(self.params))
        return {
            name: (jnp.asarray(ends[..., i, 0]), jnp.asarray(ends[..., i, 1]))
            for i, name in enumerate(self.params)
        }

    def _check_concrete(self, wanted: str, instead: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"This fit is traced, and its {wanted} cannot be. Close over the fit instead of "
                f"passing it as an argument, or use {instead}."
            )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchCountsFit(Fit[Number, Code, Truth]):
    """Fits of counts from ``fit_batch``, or one of those or of ``fit_many``'s."""

    if TYPE_CHECKING:

        def __getitem__(self, index: object) -> "BatchCountsFit": ...

    @property
    def shrunken(self) -> Floats:
        """Each unit's posterior mean under its row's fit; NaN where a count is missing."""
        counts, params = self._units, self.params
        assert counts is not None
        if isinstance(self.status, Status) and not is_traced(self):
            wide = jax.tree.map(lambda column: np.asarray(column, float), counts)
            return shrinkage.means(self._laws, Units(wide.trials(), wide.successes))
        work = counts.successes.shape[-1] * counts.under(self._family).cost
        job = Job(
            shrinkage.batch_means, (self._family,), None, _SECONDS_PER_TERM * work, "Shrinking"
        )
        rows = counts, {name: xp.asarray(value) for name, value in params.items()}
        return for_each_result(job, rows, np.shape(self.status))

    def summary(self) -> str:
        text = super().summary()
        if not np.ndim(self.status) or not (count := self._count_at_limit):
            return text
        note = (
            f"In {counted(count, 'row')} the counts show no overdispersion, so the fit is the "
            "binomial limit, where alpha and beta stand for infinite values."
        )
        return Text(f"{text}\n{wrapped(note)}")

    @property
    def _count_at_limit(self) -> int:
        """0 if it cannot be known here."""
        if is_traced(self) or not getattr(self.status, "is_fully_addressable", True):
            return 0
        status, alpha, beta = map(np.asarray, (self.status, *super()._laws.shapes))
        return int(is_at_limit(status, alpha + beta).sum())

    @property
    def _laws(self) -> FittedLaws:
        """Shapes that stand for the limit are beyond float32, so they go as a single fit's do."""
        laws = super()._laws
        if np.ndim(self.status) and common_float(laws) == np.float32 and self._count_at_limit:
            return jax.tree.map(lambda leaf: np.asarray(leaf, float), laws)
        return laws

    @property
    def _described(self) -> FittedModel:
        """It takes the data to tell the binomial limit from an edge of the map."""
        has_data = self._kept and self.status != Status.INVALID_DATA
        problem = self._kept.as_single() if self._kept and has_data else None
        return dataclasses.replace(model_of(self), problem_if_kept=problem)


OneFit: TypeAlias = Fit[float, Status, bool]
BatchFit: TypeAlias = Fit[Array, Array, Array]


def model_of(fit: Fit) -> FittedModel:
    """For one fit that is not traced. Its numbers may have been through JAX."""
    source = source_of(fit)
    return FittedModel(
        parameters=Parameters.of_one_law(FAMILIES[fit.family]),
        params={name: float(value) for name, value in fit.params.items()},
        stderr={name: float(error) for name, error in fit.stderr.items()},
        cov=np.asarray(fit.cov),
        log_likelihood=float(fit.log_likelihood),
        n=float(fit.n),
        status=Status(int(fit.status)),
        fixed=fit.fixed,
        scale=fit._scale,  # noqa: SLF001
        problem_if_kept=source.problem,
        newton_took_over=bool(fit.newton_took_over),
        is_corrected=source.is_corrected,
    )


def one_fit(source: Source, estimate: Estimate, fixed: Mapping[str, float]) -> OneFit:
    scale, problem = source.scale, source.problem
    assert problem is not None
    parameters, searched = Parameters.of_one_law(problem.family), float(problem.weights.sum())
    params, cov, log_likelihood, n, status = Reported.of(estimate, parameters, scale, searched)
    return Fit(
        params={**params, **fixed},  # as they were given, though a search may take their logs
        stderr=standard_errors(list(params), cov),
        cov=cov,
        log_likelihood=log_likelihood,
        n=n,
        status=status,
        newton_took_over=bool(estimate.newton_took_over),
        family=problem.family.name,
        fixed=tuple(fixed),
        _source=source,
    )


def batch_fit(
    family: Family, estimate: Estimate, rows: Rows, source: Source, kept: Kept | None
) -> BatchFit:
    size, tally = len(family.parameters), rows.tally  # ``ONE_LAW`` has them first, and in order
    params = by_name(family, jnp.asarray(estimate.parameters))
    cov = jnp.asarray(estimate.reported_covariance()[..., :size, :size])
    log_likelihood = tally.constant + estimate.log_likelihood
    if source.scale.boundary == "inflate":
        valid, counts = tally.is_valid[..., None], [tally.zero, tally.one, rows.weights.sum(-1)]
        shares, cov, of_masses = with_point_masses(cov, jnp.where(valid, jnp.stack(counts, -1), 1))
        params |= zip(MASSES, jnp.unstack(jnp.where(valid, shares, jnp.nan), axis=-1), strict=True)
        cov, log_likelihood = jnp.where(valid[..., None], cov, jnp.nan), log_likelihood + of_masses
    # A root is taken only where there is one, which keeps NaN out of the gradient.
    exists = ~jnp.isnan(cov)
    variances = jnp.abs(jnp.where(exists & np.eye(len(params), dtype=bool), cov, 1))
    roots = jnp.where(exists, jnp.sqrt(variances), jnp.nan)
    return (Fit if rows.units is None else BatchCountsFit)(
        params=params,
        stderr={name: roots[..., i, i] for i, name in enumerate(params)},
        cov=cov,
        log_likelihood=log_likelihood,
        n=tally.n,
        status=jnp.asarray(estimate.status),
        newton_took_over=jnp.asarray(estimate.newton_took_over),
        family=family.name,
        fixed=tuple(rows.held),
        _source=source,
        _kept=kept,
        _tally=tally,
        _units=rows.units,
    )


def with_condensed_data(fit: OneFit, counts: Counts | None = None) -> OneFit:
    """With only what its intervals need, so that a long data set takes no more memory."""
    source = source_of(fit)
    assert source.problem is not None
    kept = Kept(source.problem.condensed()) if source.is_corrected or counts else None
    fit = dataclasses.replace(fit, _source=source._replace(problem=None), _kept=kept)
    return with_counts(fit, counts) if counts else fit


def with_counts(fit: OneFit, counts: Counts) -> OneFit:
    return dataclasses.replace(BatchCountsFit(**vars(fit)), _units=counts)


def kept_by(fit: Fit) -> Kept | None:
    return fit._kept  # noqa: SLF001


def described_prior(prior: NamedPrior | Literal["auto"]) -> str:
    if prior == "auto":
        return "with the weak prior where the sample is small, and otherwise by maximum likelihood"
    return method_of(checked_prior(prior, FAMILIES["cbeta"]))
