"""The result of ``posterior`` and ``posterior_batch``."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpyro.distributions import Distribution
from scipy import special

from jaxbeta.distributions.mixture import Mixture, choose
from jaxbeta.execution.integration import Integral
from jaxbeta.inference import plot_data
from jaxbeta.inference.laws import FittedLaws, on_scale
from jaxbeta.inference.significance import deviate
from jaxbeta.inputs.scale import MASSES, DataScale
from jaxbeta.law import FAMILIES, Family
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.messages import Text, table, wrapped
from jaxbeta.numerics.arrays import is_traced, sorted_pairs, xp
from jaxbeta.report import plots
from jaxbeta.report.advice import ties
from jaxbeta.report.summaries import batch_summary, headline
from jaxbeta.results.indexing import Indexed
from jaxbeta.search.status import Status, is_converged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STATIC = {"static": True}
_MESSAGES = {
    Status.CONVERGED: "The quadrature has reached its tolerance.",
    Status.SPIKE: (
        "Much of the mass leans on the prior's limit of 0.01 for the least slope, so the result "
        "depends on that limit. Tied values do this: use family='scbeta', or fit with resolution=."
    ),
    Status.MAX_STEPS: (
        "The quadrature's error is too large to trust these figures. In a batch, use float64. With "
        "so sharp a posterior, fit gives much the same answer."
    ),
    Status.INVALID_DATA: Status.INVALID_DATA.message,
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(Indexed):
    """A posterior, and a pytree. From ``posterior_batch``, every number has batch axes.

    A batch has a length, and can be indexed and iterated by row.

    Attributes:
        params: the posterior means, by name.
        log_evidence: the log marginal likelihood, on the data's own scale.
        error: an estimate of the error in that.
        n: the total weight of the observations used.
        status: a ``Status``, or an array of its codes.
    """

    params: dict[str, Any]
    log_evidence: Any
    error: Any
    n: Any
    status: Any
    _particles: Any
    _log_weights: Any
    family: str = dataclasses.field(metadata=_STATIC)
    _scale: DataScale = dataclasses.field(default_factory=DataScale, metadata=_STATIC)
    _problem: Problem | None = dataclasses.field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        if isinstance(self.params, dict):  # JAX sorts the keys of a dict that passes through it
            order = (name for name in (*self._family.parameters, *MASSES) if name in self.params)
            object.__setattr__(self, "params", {name: self.params[name] for name in order})

    @classmethod
    def _of_batch(cls, family: Family, found: Integral, n: Any) -> "Posterior":
        params = {name: found.means[..., i] for i, name in enumerate(family.parameters)}
        particles = found.particles, found.log_weights
        return cls(
            params, found.log_evidence, found.error, n, found.status, *particles, family.name
        )

    @classmethod
    def _of(cls, problem: Problem, scale: DataScale, found: Integral) -> "Posterior":
        params = dict(zip(problem.family.parameters, found.means.tolist(), strict=False))
        log_evidence, n = float(found.log_evidence) + scale.constant, float(problem.weights.sum())
        if scale.masses:
            # The masses have a uniform prior, and so a Dirichlet posterior of their own.
            counts = np.array([*scale.masses, n]) + 1
            log_evidence += (
                np.log(2) + special.gammaln(counts).sum() - special.gammaln(counts.sum())
            )
            params |= dict(zip(MASSES, (counts / counts.sum()).tolist(), strict=False))
            n += sum(scale.masses)
        numbers = float(log_evidence), float(found.error), int(n) if n.is_integer() else n
        particles, status = (found.particles, found.log_weights), Status(int(found.status))
        return cls(params, *numbers, status, *particles, problem.family.name, scale, problem)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    @property
    def _masses(self) -> Any:
        return self._scale.masses and tuple(self.params[name] for name in MASSES)

    @property
    def _dirichlet(self) -> np.ndarray:
        """Of the two masses and the rest. Unlike ``n``, the data are never traced."""
        assert self._scale.masses and self._problem
        return np.array([*self._scale.masses, self._problem.weights.sum()]) + 1

    @property
    def converged(self) -> Any:
        return is_converged(self.status)

    @property
    def n_omitted(self) -> int:
        return self._scale.omitted

    @property
    def distribution(self) -> Distribution:
        """The posterior predictive, on the data's own scale."""
        mixture = Mixture(self.family, self._particles, self._log_weights, validate_args=False)
        return on_scale(mixture, self._scale.bounds, self._masses, False)

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """An equal-tailed credible interval (low, high) for each parameter."""
        tail = float(special.ndtr(-deviate(level)))
        found = {
            name: tuple(self._quantile(self._particles[..., i], q) for q in (tail, 1 - tail))
            for i, name in enumerate(self._family.parameters)
        }
        if self._scale.masses:
            counts = self._dirichlet
            for name, count in zip(MASSES, counts, strict=False):
                ends = special.betaincinv(count, counts.sum() - count, [tail, 1 - tail])
                found[name] = tuple(ends.tolist())
        return found  # type: ignore[return-value]

    def _quantile(self, values: Any, q: float) -> Any:
        values, log_weights = sorted_pairs(values, self._log_weights)
        passed = xp.cumsum(xp.exp(log_weights), axis=-1)
        found = xp.where(passed < q, values[..., -1:], values).min(axis=-1)
        return float(found) if isinstance(self.status, Status) and not is_traced(found) else found

    def sample(self, key: Any, shape: tuple[int, ...] | int = ()) -> dict[str, Any]:
        """Joint draws of the parameters, by name, with this shape before any batch axes."""
        shape, (first, second) = tuple(np.ravel(shape).astype(int).tolist()), jax.random.split(key)
        drawn = choose(first, self._particles, self._log_weights, shape)
        found = {name: drawn[..., i] for i, name in enumerate(self._family.parameters)}
        if self._scale.masses:
            shares = jax.random.dirichlet(second, self._dirichlet, shape)
            found |= {name: shares[..., i] for i, name in enumerate(MASSES)}
        return found

    @property
    def _message(self) -> str:
        return _MESSAGES[Status(int(self.status))]

    def summary(self) -> str:
        """The means and 95% intervals as text."""
        if np.ndim(self.status):
            return batch_summary(f"{self._family.label} posterior", self.status)
        rows = [
            (name, *map(float, (self.params[name], *ends)))
            for name, ends in self.interval().items()
        ]
        notes = [f"{Status(int(self.status))}: {self._message}", *ties(self)]
        parts = [
            headline(f"{self._family.label} posterior from", self.n, self._scale)
            + f"\nlog evidence {self.log_evidence:.2f}",
            table(("", "mean", "2.5%", "97.5%"), rows),
            "\n".join(map(wrapped, notes)),
        ]
        return Text("\n\n".join(parts))

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError):  # traced, or mapped to leaves that are not numbers
            return f"Posterior(family={self.family!r}, params={self.params!r})"

    def plot(self, ax: Any = None) -> "Figure":
        """The predictive density over the data, in a band that holds 95% of the densities."""
        if self._problem is None:
            raise ValueError(
                "A batch or its row does not keep its data. Call posterior on the data."
            )
        histogram, grid = plot_data.histogram(self)
        grid = np.linspace(grid[0], grid[-1], len(grid) // 4)  # every particle is drawn on it
        columns = tuple(self._particles.T[: len(self._family.parameters), :, None])
        laws = FittedLaws(self._family, columns).on_scale(self._scale.bounds, self._masses)
        heights, weights = np.exp(laws.evaluate("log_prob", grid)), np.exp(self._log_weights)
        band = np.quantile(heights, [0.025, 0.975], axis=0, weights=weights, method="inverted_cdf")
        label = f"{self._family.label} predictive" + ("" if self.converged else f", {self.status}")
        curve = plots.Curve(self.family, label, grid, weights @ heights, band)
        return plots.plot_densities(histogram, [curve], ax)
