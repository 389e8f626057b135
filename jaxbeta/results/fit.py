"""The result of a fit, or of a batch of fits."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution
from numpyro.infer import init_to_value

from jaxbeta.distributions.families import CLASSES
from jaxbeta.execution.problem import Problem, Scale
from jaxbeta.law import FAMILIES, Family
from jaxbeta.messages import Text, table
from jaxbeta.results import uncertainty
from jaxbeta.results.reports import Criteria, batch_summary, notes
from jaxbeta.search.estimate import Estimate
from jaxbeta.search.status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Criteria):
    """A maximum-likelihood fit, and a pytree. From ``fit_batch``, every number has batch axes.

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
    _scale: Scale = dataclasses.field(default_factory=Scale, metadata=_STATIC)
    _problem: Problem | None = dataclasses.field(default=None, metadata=_STATIC)

    def __post_init__(self) -> None:
        # JAX sorts the keys of a dict that passes through it.
        order = (*FAMILIES[self.family].parameters, "zero", "one")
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
    def _of_problem(
        cls, family: Family, problem: Problem, found: Estimate, fixed: dict[str, float]
    ) -> Self:
        size = len(family.parameters)
        values, rates = problem.natural(found.parameters)
        params, cov, log_likelihood, n = problem.scale.extend(
            dict(zip(family.parameters, values[:size].tolist(), strict=True)) | fixed,
            (found.reported_covariance() * np.outer(rates, rates))[:size, :size],
            float(found.log_likelihood),
            float(problem.likelihood.weights.sum()),
        )
        stderr = dict(zip(params, np.sqrt(np.diag(cov)).tolist(), strict=True))
        status = Status(int(found.status))
        return cls(
            params,
            stderr,
            cov,
            log_likelihood,
            n,
            status,
            family.name,
            tuple(fixed),
            problem.scale,
            problem,
        )

    @property
    def n_parameters(self) -> int:
        """How many parameters were estimated."""
        return len(FAMILIES[self.family].parameters) - len(self.fixed) + self._scale.mass_parameters

    @property
    def n_omitted(self) -> int:
        """How many values ``nan_policy="omit"`` and ``boundary="drop"`` left out."""
        return self._scale.omitted

    @property
    def distribution(self) -> Distribution:
        """The fitted distribution, on the data's own scale."""
        parameters = [self.params[name] for name in FAMILIES[self.family].parameters]
        # A failed row holds NaN, which must not stop the others from being used.
        unit = CLASSES[self.family](*parameters, validate_args=None if self._problem else False)
        return self._scale.distribution(unit, self.params)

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
        return uncertainty.intervals(self, self._problem, level, method, draws, seed)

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
        unit = CLASSES[self.family](*(values[name] for name in FAMILIES[self.family].parameters))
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
        label = FAMILIES[self.family].label
        if np.ndim(self.status):
            return batch_summary(label, np.asarray(self.status))
        rows = [
            (name, float(value), float(self.stderr[name])) for name, value in self.params.items()
        ]
        lines = [
            self._headline(f"{label} fit", self._scale),
            table(("", "estimate", "std. error"), rows),
            *notes(self, self.fixed),
        ]
        return Text("\n\n".join(lines))

    def __repr__(self) -> str:
        try:
            return self.summary()
        except (TypeError, ValueError):  # traced, or mapped to leaves that are not numbers
            return f"Fit(family={self.family!r}, params={self.params!r})"

    def plot(self) -> "Figure":
        """The density over the data, beside a Q-Q plot. Needs the ``plot`` extra."""
        if self._problem is None:
            raise ValueError("A batch does not keep its data. Call fit on one data set to plot it.")
        from jaxbeta.results import plots

        return plots.plot_fit(self, self._problem)
