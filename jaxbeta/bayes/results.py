"""The result of ``posterior`` and ``posterior_batch``."""

import dataclasses
from typing import TYPE_CHECKING, Generic, TypeAlias, cast

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxbeta.bayes.particles import Particles, dirichlet_of
from jaxbeta.bayes.prior import Priors
from jaxbeta.bayes.quadrature.integral import Integral
from jaxbeta.bayes.report import posterior_summary, predictive_curve, which_prior
from jaxbeta.bayes.shrinkage import OwnRates
from jaxbeta.bayes.simplifying import simplified
from jaxbeta.distributions.base import ProportionDistribution
from jaxbeta.distributions.predictive import Mixture
from jaxbeta.fitting.indexing import Indexed
from jaxbeta.fitting.inference.criteria import Code, Number, Truth
from jaxbeta.fitting.inference.fitted import whole_if_possible
from jaxbeta.fitting.inference.laws import Masses, on_scale
from jaxbeta.fitting.inference.shrinkage import Units
from jaxbeta.fitting.inputs.observations import MASSES, DataScale
from jaxbeta.fitting.likelihoods.parameters import Parameters, by_name
from jaxbeta.fitting.likelihoods.prior import NamedPrior
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.report import plots
from jaxbeta.fitting.report.plots import Panels
from jaxbeta.fitting.report.summaries import batch_summary
from jaxbeta.fitting.search.estimate import Status, is_converged
from jaxbeta.fitting.source import OfOneLaw, Source, source_of
from jaxbeta.law import Family
from jaxbeta.messages import Text
from jaxbeta.runtime.arrays import is_traced

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

    @property
    def converged(self) -> Truth:
        return cast(Truth, is_converged(self.status))

    @property
    def prior(self) -> NamedPrior:
        """The prior that was used: None for the default, "weak", or the distributions given."""
        return self._priors.named(np.shape(self.status))

    @property
    def distribution(self) -> ProportionDistribution:
        """The posterior predictive, on the data's own scale."""
        mixture = Mixture(self.family, self._particles, self._log_weights, validate_args=False)
        return on_scale(mixture, self._source.scale.bounds, self._masses, False)

    def simplified(self) -> ProportionDistribution:
        """The predictive as a mixture of a few betas, which is cheap enough for a sampler.

        If none is within 0.002 of ``distribution`` in KL divergence it raises an error, or in a
        batch gives NaN. It cannot be traced, so call it once, outside the model.
        """
        self._check_concrete("simplified predictive")
        return on_scale(simplified(self._weighted), self._source.scale.bounds, self._masses, False)

    def interval(self, level: float = 0.95) -> dict[str, tuple[Number, Number]]:
        """An equal-tailed credible interval (low, high) for each parameter."""
        intervals = self._weighted.intervals(level)
        is_plain = isinstance(self.status, Status) and not is_traced(intervals)
        return {
            name: cast(tuple[Number, Number], tuple(map(float, ends)) if is_plain else ends)
            for name, ends in intervals.items()
        }

    def sample(self, key: Array, shape: tuple[int, ...] | int = ()) -> dict[str, Array]:
        """Joint draws of the parameters, by name, with this shape before any batch axes."""
        return self._weighted.sample(key, tuple(np.ravel(shape).astype(int).tolist()))

    def summary(self) -> str:
        """The means and 95% intervals as text."""
        if np.ndim(self.status):
            text = batch_summary(f"{self._family.label} posterior", cast(Array, self.status))
            is_default = not (self._priors.given or self._priors.is_weak)
            return text if is_default else Text(f"{text}, {which_prior(self._priors)}")
        rows = [
            (name, float(self.params[name]), float(low), float(high))
            for name, (low, high) in self.interval().items()
        ]
        figures = float(self.n), float(self.log_evidence), Status(int(self.status))
        return posterior_summary(self._family, self._priors, self._source, *figures, rows)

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

    @property
    def _weighted(self) -> Particles:
        dirichlet = dirichlet_of(self._source.problem, self._source.scale)
        return Particles(self._family, self._particles, self._log_weights, dirichlet)

    @property
    def _masses(self) -> Masses | None:
        return self._source.scale.masses and (self.params["zero"], self.params["one"])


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


def priors_of(posterior: Posterior) -> Priors:
    return posterior._priors  # noqa: SLF001


def counts_posterior(posterior: OnePosterior, units: Units) -> CountsPosterior:
    source = source_of(posterior)._replace(units=units)
    return dataclasses.replace(CountsPosterior(**vars(posterior)), _source=source)


def one_posterior(
    problem: Problem, scale: DataScale, priors: Priors, integral: Integral
) -> OnePosterior:
    params = Parameters.of_one_law(problem.family).named(integral.means)
    log_evidence = float(integral.log_evidence) + scale.constant
    if (counts := dirichlet_of(problem, scale)) is not None:
        # The integral of the masses' likelihood, times their uniform density of 2.
        log_evidence += np.log(2) + special.gammaln(counts).sum() - special.gammaln(counts.sum())
        params |= zip(MASSES, (counts / counts.sum()).tolist(), strict=False)
    return Posterior(
        params=params,
        log_evidence=float(log_evidence),
        error=float(integral.error),
        n=whole_if_possible(float(problem.weights.sum()) + sum(scale.masses or ())),
        status=Status(int(integral.status)),
        _particles=integral.particles,
        _log_weights=integral.log_weights,
        _priors=priors.used_by(problem.family),
        family=problem.family.name,
        _source=Source(scale, problem),
    )


def batch_posterior(family: Family, priors: Priors, integral: Integral, n: Array) -> BatchPosterior:
    return Posterior(
        params=by_name(family, integral.means),
        log_evidence=integral.log_evidence,
        error=integral.error,
        n=n,
        status=integral.status,
        _particles=integral.particles,
        _log_weights=integral.log_weights,
        _priors=priors.for_each_row(n.shape),
        family=family.name,
    )
