"""The result of a fit, or of a batch of fits."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.infer import init_to_value
from scipy import special

from jaxbeta.distributions.families import CLASSES
from jaxbeta.execution.binomial_limit import common_rate
from jaxbeta.inference import intervals, plot_data
from jaxbeta.inference.laws import FittedLaws
from jaxbeta.inference.significance import Rule
from jaxbeta.inputs.reading import Observations
from jaxbeta.inputs.scale import MASSES, DataScale
from jaxbeta.law import FAMILIES, PARAMETERS, Family
from jaxbeta.likelihoods.problem import Problem
from jaxbeta.messages import Text, table
from jaxbeta.numerics.arrays import is_traced
from jaxbeta.numerics.host import host_scope
from jaxbeta.report import plots
from jaxbeta.report.advice import notes
from jaxbeta.report.data_frames import as_frame
from jaxbeta.report.summaries import batch_summary
from jaxbeta.results.criteria import Criteria
from jaxbeta.results.indexing import Indexed
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Criteria, Indexed):
    """A maximum-likelihood fit, and a pytree. From ``fit_batch``, every number has batch axes.

    A batch has a length, and can be indexed and iterated by row.

    Attributes:
        params: the estimates, by name.
        stderr: standard errors from the observed information; NaN where there is none.
        cov: their covariance, in the order alpha, beta, gamma, delta, zero, one.
        log_likelihood: on the data's own scale.
        n: the total weight of the observations used.
        status: a ``Status``, or an array of its codes.
    """

    params: dict[str, Any]
    stderr: dict[str, Any]
    cov: Any
    log_likelihood: Any
    n: Any
    status: Any
    family: str = dataclasses.field(metadata=_STATIC)
    fixed: tuple[str, ...] = dataclasses.field(default=(), metadata=_STATIC)
    _scale: DataScale = dataclasses.field(default_factory=DataScale, metadata=_STATIC)
    _problem: Problem | None = dataclasses.field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict that passes through it.
        order = (*self._family.parameters, *MASSES)
        for name in ("params", "stderr"):
            if isinstance(values := getattr(self, name), dict):
                object.__setattr__(self, name, {key: values[key] for key in order if key in values})

    @classmethod
    def _of_batch(
        cls, family: Family, found: Estimate, n: jax.Array, fixed: tuple[str, ...]
    ) -> "Fit":
        size = len(family.parameters)
        cov = found.reported_covariance()[..., :size, :size]
        params = {name: found.parameters[..., i] for i, name in enumerate(family.parameters)}
        exists = ~jnp.isnan(cov)
        roots = jnp.where(
            exists, jnp.sqrt(jnp.abs(jnp.where(exists & np.eye(size, dtype=bool), cov, 1))), jnp.nan
        )
        stderr = {name: roots[..., i, i] for i, name in enumerate(family.parameters)}
        return cls(params, stderr, cov, found.log_likelihood, n, found.status, family.name, fixed)

    @classmethod
    def _of(
        cls, problem: Problem, scale: DataScale, found: Estimate, fixed: dict[str, float]
    ) -> Self:
        names = problem.family.parameters
        params, cov, log_likelihood, n = scale.extend(
            dict(zip(names, found.parameters.tolist(), strict=False)) | fixed,
            found.reported_covariance()[: len(names), : len(names)],
            float(found.log_likelihood),
            float(problem.weights.sum()),
        )
        stderr = dict(zip(params, np.sqrt(np.diag(cov)).tolist(), strict=True))
        numbers = params, stderr, cov, log_likelihood, n, Status(int(found.status))
        return cls(*numbers, problem.family.name, tuple(fixed), scale, problem)

    _names, _rule = PARAMETERS, Rule()

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    def _range(self, name: str) -> tuple[float, float]:
        return intervals.POSITIVE if name in ("alpha", "beta") else intervals.UNIT

    @property
    def _inner_laws(self) -> FittedLaws:
        return FittedLaws(
            self._family, tuple(self.params[name] for name in self._family.parameters)
        )

    @property
    def _laws(self) -> FittedLaws:
        masses = self._scale.masses and tuple(self.params[name] for name in MASSES)
        return self._inner_laws.on_scale(self._scale.bounds, masses)

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated."""
        return len(self._family.parameters) - len(self.fixed) + self._scale.mass_parameters

    @property
    def n_omitted(self) -> int:
        """How many values ``nan_policy="omit"`` and ``boundary="drop"`` left out."""
        return self._scale.omitted

    @property
    def distribution(self) -> Distribution:
        """The fitted distribution, on the data's own scale."""
        # A failed row holds NaN, which must not stop the others from being used.
        can_be_checked = self._problem and not is_traced(self) and self.converged
        return self._laws.validated(None if can_be_checked else False)

    def confint(
        self, level: float = 0.95, *, method: str | None = None, draws: int = 1000, seed: int = 0
    ) -> dict[str, tuple[Any, Any]]:
        """A confidence interval (low, high) for each parameter.

        Args:
            level: the intended coverage.
            method: "profile" (the default), "bootstrap" or "wald". A batch has only "wald".
            draws: the number of bootstrap resamples.
            seed: fixes the resamples.
        """
        method = method or ("wald" if self._problem is None else "profile")
        if self._problem and method != "wald":
            self._check_concrete(f"{method} intervals", 'confint(method="wald")')
        return intervals.intervals(self, level, method, draws, seed)

    def to_pandas(self, level: float = 0.95) -> Any:
        """By name: estimate, stderr, and ``confint``'s low and high."""
        self._check_single("a data frame")
        ends = np.array(list(self.confint(level).values()), float).T
        columns = (list(map(float, values.values())) for values in (self.params, self.stderr))
        return as_frame(list(self.params), *columns, *ends, np.nan).drop(columns="p_value")

    def score(self, x: Any, *, weights: Any = None, upper: Any = None, trials: Any = None) -> float:
        """The mean log-likelihood of new data, which are read as the fitted ones were.

        For intervals, x is the lower end and ``upper`` the other. For counts, give ``trials``.
        """
        self._check_single("a score")
        self._check_concrete("score", "distribution.log_prob")
        if (trials is None) == isinstance(self, CountsFit):
            raise ValueError("trials= is needed for a fit of counts, and only for that.")
        reading = Observations.of_new(self._scale.for_scoring, x, upper, trials, weights)
        return reading.mean_log_likelihood(self._laws)

    def _check_single(self, wanted: str) -> None:
        if np.ndim(self.status):
            raise ValueError(f"Only one fit gives {wanted}, not a batch. Take a row: batch[0].")

    def _check_concrete(self, wanted: str, instead: str) -> None:
        if is_traced(self):
            raise TypeError(
                f"This fit is traced, and its {wanted} cannot be. Close over the fit instead of "
                f"passing it as an argument, or use {instead}."
            )

    def init_strategy(self, **sites: str) -> Any:
        """A NumPyro ``init_strategy`` that starts chains at this fit, just inside any edge.

        It sets the sites "alpha", "beta", "gamma", "delta", "mean" and "concentration" (and "zero"
        and "one"), where the model has them. Rename them by keyword, as in ``alpha="a"``.
        """
        if np.ndim(self.status) or self.status == Status.INVALID_DATA:
            raise ValueError(
                "Chains can start from one fit to valid data, not from a batch or a failure."
            )
        values = {
            name: float(v) if name in ("alpha", "beta") else min(max(float(v), 0.01), 0.99)
            for name, v in self.params.items()
        }
        with host_scope():
            unit = CLASSES[self.family](*(values[name] for name in self._family.parameters))
            values |= {"mean": float(unit.mean), "concentration": values["alpha"] + values["beta"]}
        if unknown := sorted(set(sites) - set(values)):
            raise ValueError(
                f"This fit has no {', '.join(unknown)}. It can set {', '.join(values)}."
            )
        return init_to_value(
            values={sites.get(name, name): value for name, value in values.items()}
        )

    def summary(self) -> str:
        """The estimates as text, with the reason for any standard error that is missing."""
        label = self._family.label
        if np.ndim(self.status):
            return batch_summary(f"{label} fit", self.status)
        rows = [
            (name, float(value), float(self.stderr[name])) for name, value in self.params.items()
        ]
        lines = [
            self._headline(f"{label} fit", self._scale),
            table(("", "estimate", "std. error"), rows),
            notes(self),
        ]
        return Text("\n\n".join(lines))

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError):  # traced, or mapped to leaves that are not numbers
            return f"Fit(family={self.family!r}, params={self.params!r})"

    def plot(self, ax: Any = None) -> "Figure":
        """The density over the data, beside a Q-Q plot. ``ax`` may give one or both axes."""
        if self._problem is None:
            raise ValueError("A batch or its row does not keep its data. Call fit to plot it.")
        histogram, curves = plot_data.densities([self])
        return plots.plot_fit(histogram, curves, plot_data.against_fit(self), ax)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CountsFit(Fit):
    """A ``Fit`` whose ``distribution`` is the prior of each unit's probability."""

    _units: "Units | None" = dataclasses.field(default=None, metadata=_STATIC)

    @property
    def shrunken(self) -> np.ndarray:
        """Each unit's posterior mean, in the order given; NaN where a count is missing."""
        self._check_concrete("shrunken rates", "CompoundBinomial.posterior_mean")
        return self._laws.posterior("posterior_mean", *vars(self._units).values())

    def shrunken_quantile(self, q: float) -> np.ndarray:
        """Each unit's posterior quantile, taking the fitted prior as known.

        At the binomial limit all units have one rate, and this is its quantile (Jeffreys's).
        """
        self._check_concrete("shrunken quantiles", "CompoundBinomial.posterior_quantile")
        if not 0 <= q <= 1:
            raise ValueError(f"q must lie in [0, 1], not be {q!r}.")
        if self._problem and self._binomial_rows.all():
            rate, trials = common_rate(self._problem)
            common = special.betaincinv(trials * rate + 0.5, trials * (1 - rate) + 0.5, q)
            return common + 0 * sum(vars(self._units).values())
        return self._laws.posterior("posterior_quantile", *vars(self._units).values(), q)


@dataclasses.dataclass(frozen=True, eq=False)
class Units:
    """Every unit as it was given, with NaN where a count is missing."""

    trials: np.ndarray
    successes: np.ndarray
