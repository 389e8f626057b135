"""The result of ``posterior`` and ``posterior_batch``."""

import dataclasses
import math
from contextlib import nullcontext
from typing import TYPE_CHECKING, Generic, TypeAlias, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from jaxbeta.bayes import shrinkage
from jaxbeta.bayes.learned.prior import LearnedPrior, shared_by
from jaxbeta.bayes.over_particles import OfLaw, interval_of, score_of_one, scoring
from jaxbeta.bayes.particles import Particles, dirichlet_of, for_predictive
from jaxbeta.bayes.prior import Priors
from jaxbeta.bayes.quadrature.integral import Integral
from jaxbeta.bayes.report import posterior_frame, posterior_summary, predictive_curve, rows_summary
from jaxbeta.bayes.shrinkage import OwnRates
from jaxbeta.bayes.simplifying import simplified
from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.distributions.predictive import Mixture
from jaxbeta.fitting.batches import new_batch
from jaxbeta.fitting.grids import for_each_new_row
from jaxbeta.fitting.indexing import Indexed
from jaxbeta.fitting.inference.criteria import Code, Number, Truth
from jaxbeta.fitting.inference.fitted import whole_if_possible
from jaxbeta.fitting.inference.laws import Masses, on_scale
from jaxbeta.fitting.inference.shrinkage import Units, check_level
from jaxbeta.fitting.inputs.batch import Batch
from jaxbeta.fitting.inputs.observations import DataScale, Observations
from jaxbeta.fitting.inputs.rows import Rows, Tally
from jaxbeta.fitting.inputs.types import Column, ColumnOrNumber
from jaxbeta.fitting.likelihoods.observed.counts import Counts
from jaxbeta.fitting.likelihoods.parameters import Parameters, by_name
from jaxbeta.fitting.likelihoods.prior import NamedPrior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.report import plots
from jaxbeta.fitting.report.data_frames import batch_frame
from jaxbeta.fitting.report.plots import Panels
from jaxbeta.fitting.search.estimate import Status, is_converged
from jaxbeta.fitting.source import OfOneLaw, Source, check_trials, source_of, tally_of
from jaxbeta.law import IDENTITY, Family
from jaxbeta.runtime.arrays import Floats, is_traced, on_host, xp
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.tracing import broadcasting, jit
from jaxbeta.special.beta import betaln

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(OfOneLaw, Indexed["Posterior"], Generic[Number, Code, Truth]):
    """A posterior, and a pytree. From ``posterior_batch``, every number has batch axes.

    A batch has a length, and can be indexed and iterated by row.

    Attributes:
        params: the posterior means, by name.
        log_evidence: the log marginal likelihood, on the data's own scale.
        error: an estimate of the most that it may be off by.
        n: the total weight of the observations used.
        status: a ``Status``, or an array of its codes. ``MAX_STEPS`` means that ``error`` is large.
    """

    params: dict[str, Number]
    log_evidence: Number
    error: Number
    n: Number
    status: Code
    _particles: Array
    _log_weights: Array
    _priors: Priors
    family: str = dataclasses.field(metadata=_STATIC)
    _source: Source = dataclasses.field(default_factory=Source, metadata=_STATIC)
    _tally: Tally | None = None
    _units: Counts | None = None
    _steps: Array | float | None = None  # of the grids that were read from a batch's rows, or 0

    @property
    def converged(self) -> Truth:
        return cast(Truth, is_converged(self.status))

    @property
    def prior(self) -> NamedPrior | LearnedPrior:
        """That used: None for the default, "weak", the distributions given, or the one learned."""
        if self._priors.learned:
            return shared_by(self._priors.learned, np.shape(self.status))
        return self._priors.named(np.shape(self.status))

    @property
    def distribution(self) -> ProportionDistribution:
        """The posterior predictive, on the data's own scale."""
        laws, log_weights = self._particles, self._log_weights
        laws = for_predictive(laws, log_weights) if laws.dtype == np.float32 else laws
        mixture = Mixture(self.family, laws, log_weights, validate_args=False)
        return on_scale(mixture, self._scale.bounds, self._masses, False)

    def simplified(self) -> ProportionDistribution:
        """The predictive as a mixture of a few betas, which is cheap enough for a sampler.

        If none is within 0.002 of ``distribution`` in KL divergence it raises an error, or in a
        batch gives NaN. It cannot be traced, so call it once, outside the model.
        """
        self._check_concrete("simplified predictive")
        return on_scale(simplified(self._weighted), self._scale.bounds, self._masses, False)

    @overload
    def interval(
        self, level: float = 0.95, *, of: None = None
    ) -> dict[str, tuple[Number, Number]]: ...

    @overload
    def interval(self, level: float = 0.95, *, of: OfLaw) -> tuple[Number, Number]: ...

    @broadcasting
    def interval(
        self, level: float = 0.95, *, of: OfLaw | None = None
    ) -> dict[str, tuple[Number, Number]] | tuple[Number, Number]:
        """An equal-tailed credible interval (low, high) for each parameter, by name.

        Or one for any function ``of`` the distribution, such as ``lambda law: law.icdf(0.99)``. It
        is given one law at a time, on the data's own scale and with any point masses. If it returns
        an array, each end has those axes after any batch axes.
        """
        if of is None:
            intervals = self._weighted.intervals(level)
            return {name: self._as_numbers(ends) for name, ends in intervals.items()}
        if not callable(of):
            raise TypeError(f"of must be a function, as in lambda law: law.mean, not {of!r}.")
        with host_scope() if self._is_single else nullcontext():
            return self._as_numbers(interval_of(of, level, self._weighted, self._scale.bounds))

    def to_pandas(self, level: float = 0.95) -> "DataFrame":
        """By name: the posterior mean as the estimate, and ``interval``'s low and high.

        A batch has a row for each of its own. The columns mean, mean_low and mean_high are for the
        mean of the distribution, and each parameter has three such. Then come log_evidence, error,
        n, n_omitted and status. Where the data set no limit to α or β, its mean says little.
        """
        self._check_concrete("data frame")
        rows = {name: (self.params[name], *ends) for name, ends in self.interval(level).items()}
        if not np.ndim(self.status):
            return posterior_frame(rows)
        mean = self.distribution.mean, *self.interval(level, of=lambda law: law.mean)
        columns = {
            name + suffix: np.asarray(values)
            for name, row in [("mean", mean), *rows.items()]
            for suffix, values in zip(("", "_low", "_high"), row, strict=True)
        }
        for name in ("log_evidence", "error", "n", "n_omitted", "status"):
            columns[name] = getattr(self, name)
        return batch_frame(columns, self._source.labels, self._tally)

    @broadcasting
    def score(
        self,
        x: Column | ArrayLike,
        *,
        weights: Column | ArrayLike | None = None,
        trials: ColumnOrNumber | ArrayLike | None = None,
    ) -> Number:
        """The mean log predictive density of new data, which are read as the first were.

        For counts, give ``trials``. A batch takes a row of data for each of its own, or one for
        all. It gives a score for each row, which is NaN where a single call would refuse the data.
        """
        if not np.ndim(self.status) and not (self._tally and is_traced(self)):
            self._check_concrete("score")
            check_trials(self, trials)
            given = cast(tuple[Column, None, Column, Column], (x, None, trials, weights))
            one = Observations.of_new(self._scale.for_scoring, *given)
            return cast(Number, score_of_one(self._weighted, self._masses, one))
        new = new_batch(self, x, weights, trials)
        job = scoring(self._family, new.shape[-1])
        beside = self._particles, self._log_weights, self._masses
        return cast(Number, for_each_new_row(job, new, self._steps, *beside))

    def sample(self, key: Array, shape: tuple[int, ...] | int = ()) -> dict[str, Array]:
        """Joint draws of the parameters, by name, with this shape before any batch axes."""
        return self._weighted.sample(key, tuple(np.ravel(shape).astype(int).tolist()))

    def summary(self) -> str:
        """The means and 95% intervals as text."""
        if np.ndim(self.status):
            status = cast(Array, self.status)
            return rows_summary(self._family, self._priors, status, self._tally, self._steps)
        rows = [
            (name, float(self.params[name]), float(low), float(high))
            for name, (low, high) in self.interval().items()
        ]
        source = self._source._replace(scale=self._scale)
        figures = float(self.n), float(self.log_evidence), Status(int(self.status))
        return posterior_summary(self._family, self._priors, source, *figures, rows, self._tally)

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError):  # traced, or mapped to leaves that are not numbers
            return f"Posterior(family={self.family!r}, params={self.params!r})"

    def plot(self, ax: Panels = None) -> "Figure":
        """The predictive density over the data, in a band that holds 95% of the densities."""
        scale, problem = self._source.scale, self._source.problem
        if problem is None:
            raise ValueError(
                "A batch or its row does not keep its data. Call posterior on the data."
            )
        status = Status(int(self.status))
        drawn = predictive_curve(self._weighted, problem, scale, self._masses, status)
        return plots.plot_densities(*drawn, ax)

    def _check_concrete(self, wanted: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"This posterior is traced, and its {wanted} cannot be. Find that outside the "
                "traced function, or close over the posterior instead of passing it."
            )

    def _as_numbers(self, ends: tuple[Floats, Floats]) -> tuple[Number, Number]:
        if not isinstance(self.status, Status) or is_traced(ends):
            return cast(tuple[Number, Number], ends)
        low, high = (np.asarray(end) if np.ndim(end) else float(end) for end in ends)
        return cast(tuple[Number, Number], (low, high))

    @property
    def _is_single(self) -> bool:
        return isinstance(self.status, Status) and not is_traced(self)

    @property
    def _weighted(self) -> Particles:
        dirichlet = dirichlet_of(self._scale, self.n)
        return Particles(self._family, self._particles, self._log_weights, dirichlet)

    @property
    def _masses(self) -> Masses | None:
        return (self.params["zero"], self.params["one"]) if "zero" in self.params else None


OnePosterior: TypeAlias = Posterior[float, Status, bool]
BatchPosterior: TypeAlias = Posterior[Array, Array, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CountsPosterior(Posterior[float, Status, bool]):
    """A ``Posterior`` whose ``distribution`` is that of a new unit's rate."""

    @property
    def shrunken(self) -> np.ndarray:
        """Each unit's posterior mean, in the order given; NaN where a count is missing."""
        return self._own_rates.means()

    def shrunken_quantile(self, q: float) -> np.ndarray:
        """Each unit's posterior quantile, which allows for the doubt about the parameters."""
        return self._own_rates.quantiles(q)

    @property
    def _own_rates(self) -> OwnRates:
        self._check_concrete("shrunken rates")
        assert self._source.units is not None
        return OwnRates(self._weighted, self._source.units)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class BatchCountsPosterior(Posterior[Number, Code, Truth]):
    """Posteriors of counts from ``posterior_batch``, or one of them. It is all traceable."""

    if TYPE_CHECKING:

        def __getitem__(self, index: object) -> "BatchCountsPosterior": ...

    @property
    def shrunken(self) -> Floats:
        """Each unit's posterior mean, shaped as the counts are; NaN where one is missing."""
        return self._own_rates(None)

    def shrunken_quantile(self, q: float) -> Floats:
        """Each unit's posterior quantile, which allows for the doubt about the parameters."""
        check_level(q)
        return self._own_rates(float(q))

    @broadcasting
    def _own_rates(self, q: float | None) -> Floats:
        assert self._units is not None
        rates = shrinkage.of_batch(self._weighted, self._units, q)
        return np.asarray(rates) if self._is_single and not is_traced(rates) else rates


def priors_of(posterior: Posterior) -> Priors:
    return posterior._priors  # noqa: SLF001


def integral_of(batch: BatchPosterior) -> Integral:
    """The inverse of ``batch_posterior``."""
    means, tally = list(batch.params.values()), cast(Tally, tally_of(batch))
    means += [jnp.full_like(batch.n, value) for value in IDENTITY[len(means) - 2 :]]
    weighted = batch._particles, batch._log_weights  # noqa: SLF001
    evidence = batch.log_evidence - tally.constant
    return Integral(jnp.stack(means, axis=-1), *weighted, evidence, batch.error, batch.status)


def counts_posterior(posterior: OnePosterior, units: Units) -> CountsPosterior:
    source = source_of(posterior)._replace(units=units)
    return dataclasses.replace(CountsPosterior(**vars(posterior)), _source=source)


def one_posterior(
    problem: Problem, scale: DataScale, priors: Priors, integral: Integral
) -> OnePosterior:
    params = Parameters.of_one_law(problem.family).named(integral.means)
    log_evidence = float(integral.log_evidence) + scale.constant
    n = float(problem.weights.sum()) + sum(scale.masses or ())
    if (counts := dirichlet_of(scale, n)) is not None:
        means, of_masses = _of_masses(counts)
        params |= {name: float(mean) for name, mean in means.items()}
        log_evidence += float(of_masses)
    return Posterior(
        params=params,
        log_evidence=log_evidence,
        error=float(integral.error),
        n=whole_if_possible(n),
        status=Status(int(integral.status)),
        _particles=integral.particles,
        _log_weights=integral.log_weights,
        _priors=priors.used_by(problem.family),
        family=problem.family.name,
        _source=Source(scale, problem),
    )


def batch_posterior(
    family: Family, priors: Priors, integral: Integral, rows: Rows
) -> BatchPosterior:
    """As yet with no bounds, labels or point masses, which would each compile a batch anew."""
    cls = Posterior if rows.units is None else BatchCountsPosterior
    return cls(
        params=by_name(family, integral.means),
        log_evidence=integral.log_evidence + rows.tally.constant,
        error=integral.error,
        n=rows.tally.n,
        status=integral.status,
        _particles=integral.particles,
        _log_weights=integral.log_weights,
        _priors=priors.for_each_row(rows.tally.n.shape),
        family=family.name,
        _tally=rows.tally,
        _units=rows.units,
    )


def on_scale_of(
    batch: Batch, result: BatchPosterior, steps: Floats | None = None
) -> BatchPosterior:
    """With the batch's bounds, labels and point masses, and the step of any row's grid."""
    steps = None if steps is None else jnp.zeros_like(result.n) + steps.astype(result.n.dtype)
    source = Source(batch.scale, labels=batch.labels)
    result = dataclasses.replace(result, _source=source, _steps=steps)
    if batch.scale.boundary != "inflate" or (tally := tally_of(result)) is None:
        return result
    means, of_masses = _of_rows_masses(tally)
    return dataclasses.replace(
        result, params=result.params | means, log_evidence=result.log_evidence + of_masses
    )


@jit
def _of_rows_masses(tally: Tally) -> tuple[dict[str, Array], Array]:
    counts = dirichlet_of(tally.scale(DataScale(boundary="inflate")), tally.n)
    found = _of_masses(jnp.where(tally.is_valid[..., None], cast(Array, counts), 1))
    return jax.tree.map(lambda values: jnp.where(tally.is_valid, values, np.nan), found)


def _of_masses(counts: Floats) -> tuple[dict[str, Floats], Floats]:
    """Their posterior means, and the integral of their likelihood times their density of 2."""
    zero, one, rest = xp.moveaxis(counts, -1, 0)
    log_beta = special.betaln if on_host([counts]) else betaln
    log_evidence = math.log(2) + log_beta(zero, one) + log_beta(zero + one, rest)
    return {"zero": zero / (zero + one + rest), "one": one / (zero + one + rest)}, log_evidence
