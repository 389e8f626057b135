"""The result of a fit, or of a batch of fits."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer import init_to_value

from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.fitting.indexing import Indexed
from jaxbeta.fitting.inference import intervals
from jaxbeta.fitting.inference.batch_intervals import profile_intervals
from jaxbeta.fitting.inference.criteria import Code, Criteria, Number, Truth
from jaxbeta.fitting.inference.fitted import FittedModel, Reported, initial_values, standard_errors
from jaxbeta.fitting.inference.intervals import IntervalMethod
from jaxbeta.fitting.inference.laws import FittedLaws
from jaxbeta.fitting.inference.profiles import is_profiled_at
from jaxbeta.fitting.inference.scores import log_terms, mean_score
from jaxbeta.fitting.inference.significance import deviate
from jaxbeta.fitting.inputs.observations import Observations
from jaxbeta.fitting.inputs.types import Column, ColumnOrNumber
from jaxbeta.fitting.kept import Kept
from jaxbeta.fitting.likelihoods.parameters import Parameters, by_name
from jaxbeta.fitting.likelihoods.prior import NamedPrior, checked_prior, named
from jaxbeta.fitting.report import plot_data, plots
from jaxbeta.fitting.report.data_frames import estimates_frame
from jaxbeta.fitting.report.plots import Panels
from jaxbeta.fitting.report.summaries import batch_summary, fit_summary, method_of
from jaxbeta.fitting.search.estimate import Estimate, Status
from jaxbeta.fitting.source import OfOneLaw, Source, source_of
from jaxbeta.law import FAMILIES, Family
from jaxbeta.messages import Text
from jaxbeta.runtime.arrays import Floats, is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_STATIC = {"static": True}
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

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated."""
        return len(self._family.parameters) - len(self.fixed) + self._source.scale.mass_parameters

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
                with ``prior=None`` only "wald".
            draws: the number of bootstrap resamples.
            seed: fixes the resamples.
        """
        kept = self._kept
        method = method or ("profile" if self._source.problem or kept else "wald")
        intervals.check_method(method, level)
        parameters, reach = Parameters.of_one_law(self._family), deviate(level)
        wald = intervals.wald_intervals(parameters, self.params, self.stderr, self.fixed, reach)
        if method == "wald" or not np.size(self.status):
            return wald
        if method == "bootstrap" or not kept:
            self._check_has_data(f" for method={method!r}. Use fit on one data set.")
        # A fit in a table may have rounded values or point masses, which need the host.
        is_traceable = kept and kept.problem.is_profiled and not self._source.scale.masses
        if kept and is_traceable and (is_traced(self) or not isinstance(self.status, Status)):
            # Wald's stand in where float32 is too narrow for a profile, as for a huge sample.
            found = profile_intervals(kept, self.params, self.status, self.fixed, level, wald)
            return cast(Intervals[Number], found)
        self._check_concrete(f"{method} intervals", 'confint(method="wald")')
        model = model_of(self)
        if kept:
            if not is_profiled_at(model.status):  # a row reports through its status
                return wald
            model = dataclasses.replace(model, problem_if_kept=kept.as_single())
        return cast(Intervals[Number], intervals.intervals(model, level, method, draws, seed))

    def to_pandas(self, level: float = 0.95) -> "DataFrame":
        """By name: estimate, stderr, and ``confint``'s low and high."""
        self._check_single("a data frame")
        ends, model = self.confint(level), model_of(self)
        return estimates_frame(model.params, model.stderr, ends)

    def score(
        self,
        x: Column,
        *,
        weights: Column | None = None,
        upper: Column | None = None,
        trials: ColumnOrNumber | None = None,
    ) -> float:
        """The mean log-likelihood of new data, which are read as the fitted ones were.

        For intervals, x is the lower end and ``upper`` the other. For counts, give ``trials``.
        """
        self._check_single("a score")
        self._check_concrete("score", "distribution.log_prob")
        if (trials is None) != (self._source.units is None):
            raise ValueError("trials= is needed for a fit of counts, and only for that.")
        new = Observations.of_new(self._source.scale.for_scoring, x, upper, trials, weights)
        return mean_score(new, log_terms(model_of(self), new.observed))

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
            return fit_summary(model_of(self), self._method)
        status, took_over = cast(Array, self.status), cast(Array, self.newton_took_over)
        counts = batch_summary(f"{self._family.label} fit", status, took_over)
        return Text(f"{counts}\nFitted {method}") if (method := self._method) else counts

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError):  # traced, or mapped to leaves that are not numbers
            return f"Fit(family={self.family!r}, params={self.params!r})"

    def plot(self, ax: Panels = None) -> "Figure":
        """The density over the data, beside a Q-Q plot. ``ax`` may give one or both axes."""
        self._check_has_data(". Call fit to plot it.")
        model = model_of(self)
        return plots.plot_fit(*plot_data.densities([model]), plot_data.against_fit(model), ax)

    @property
    def _laws(self) -> FittedLaws:
        return FittedLaws.of(self._family, self.params, self._source.scale)

    @property
    def _method(self) -> str:
        is_known = self._source.knows_prior and (np.ndim(self.status) or self.n > 0)
        return described_prior(self.prior) if is_known else ""

    def _check_has_data(self, way_out: str) -> None:
        if self._source.problem is None:
            raise ValueError(f"A batch or its row keeps too little of its data{way_out}")

    def _check_single(self, wanted: str) -> None:
        if np.ndim(self.status):
            raise ValueError(f"Only one fit gives {wanted}, not a batch. Take a row: batch[0].")

    def _check_concrete(self, wanted: str, instead: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"This fit is traced, and its {wanted} cannot be. Close over the fit instead of "
                f"passing it as an argument, or use {instead}."
            )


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
        scale=source.scale,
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
    family: Family,
    estimate: Estimate,
    n: Array,
    fixed: tuple[str, ...],
    source: Source,
    kept: Kept | None,
) -> BatchFit:
    size = len(family.parameters)  # ``ONE_LAW`` has them first, and in order
    cov = estimate.reported_covariance()[..., :size, :size]
    # A root is taken only where there is one, which keeps NaN out of the gradient.
    exists = ~jnp.isnan(cov)
    variances = jnp.abs(jnp.where(exists & np.eye(size, dtype=bool), cov, 1))
    roots = jnp.where(exists, jnp.sqrt(variances), jnp.nan)
    return Fit(
        params=by_name(family, jnp.asarray(estimate.parameters)),
        stderr={name: roots[..., i, i] for i, name in enumerate(family.parameters)},
        cov=cov,
        log_likelihood=jnp.asarray(estimate.log_likelihood),
        n=n,
        status=jnp.asarray(estimate.status),
        newton_took_over=jnp.asarray(estimate.newton_took_over),
        family=family.name,
        fixed=fixed,
        _source=source,
        _kept=kept,
    )


def with_condensed_data(fit: OneFit) -> OneFit:
    """With only what its intervals need, so that a long data set takes no more memory."""
    source = source_of(fit)
    assert source.problem is not None
    kept = Kept(source.problem.condensed()) if source.is_corrected else None
    return dataclasses.replace(fit, _source=source._replace(problem=None), _kept=kept)


def kept_by(fit: Fit) -> Kept | None:
    return fit._kept  # noqa: SLF001


def described_prior(prior: NamedPrior | Literal["auto"]) -> str:
    if prior == "auto":
        return "with the weak prior where the sample is small, and otherwise by maximum likelihood"
    return method_of(checked_prior(prior, FAMILIES["cbeta"]))
