"""The steps that the entry points share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
from numpyro.distributions import Beta

from jaxbeta.execution.binomial_limit import settled
from jaxbeta.execution.eager import as_cubic, solve
from jaxbeta.execution.padding import tallied
from jaxbeta.execution.progress import working
from jaxbeta.inputs.columns import label_of, refuse_traced
from jaxbeta.inputs.options import checked_fixed, checked_optimizer
from jaxbeta.inputs.reading import Observations
from jaxbeta.inputs.samples import checked_rows, checked_sample
from jaxbeta.inputs.scale import DataScale
from jaxbeta.law import Family, family_named
from jaxbeta.likelihoods.prior import Prior, checked_prior
from jaxbeta.likelihoods.problem import Problem, parameter_box
from jaxbeta.numerics.arrays import is_traced
from jaxbeta.numerics.host import host_scope
from jaxbeta.report.advice import warn_unless_converged
from jaxbeta.results.fit import Fit
from jaxbeta.search.climb import Optimizer
from jaxbeta.search.estimate import Estimate


class Model(NamedTuple):
    """The options that say what is fitted, checked."""

    family: Family
    fixed: dict[str, float]
    prior: Prior | None

    @classmethod
    def of(cls, family: Any, fixed: Mapping[str, float] | None, prior: Any) -> "Model":
        chosen = family_named(family)
        return cls(chosen, checked_fixed(fixed, chosen), constant_prior(prior, chosen))

    @property
    def free(self) -> int:
        return len(self.family.parameters) - len(self.fixed)

    def of_reading(self, reading: Observations, name: str = "x") -> tuple[Problem, DataScale]:
        """The problem of the values between any point masses."""
        observed, weights, _, scale = reading
        box = parameter_box(self.family, self.fixed, self.prior)
        problem = Problem(self.family, observed, weights, box, self.prior)
        problem = problem.take(problem.observed.outcome().between) if scale.masses else problem
        check_fittable(problem, self.free, name)
        observed, weights = tallied(problem.observed, problem.weights)
        return problem.replace(observed=observed, weights=weights), scale

    def fit(
        self, problem: Problem, scale: DataScale, optimizer: Optimizer, in_cubic: bool = False
    ) -> Fit:
        fit = Fit._of(problem, scale, searched(problem, optimizer, in_cubic), self.fixed)
        warn_unless_converged(fit, "fit", optimizer)
        return fit


@host_scope()
def constant_prior(prior: object, family: Family) -> Prior | None:
    """The prior with its arrays in NumPy, so that it ties the search to no trace or device."""
    if isinstance(prior, Mapping):
        prior = {name: _constant(one, f"The prior on {name}") for name, one in prior.items()}
    return checked_prior(prior, family)


def _constant(distribution: Any, name: str) -> Any:
    # One that is made under jit keeps a traced copy of its shapes, even if they are constants.
    if type(distribution) is Beta and is_traced(distribution):
        shapes = distribution.concentration1, distribution.concentration0
        refuse_traced(shapes, name)
        distribution = Beta(*shapes)
    refuse_traced(jax.tree.leaves(distribution), name)
    return jax.device_get(distribution)


def values_of(
    x: Any, weights: Any, bounds: Any, boundary: str, nan_policy: str, resolution: Any = None
) -> Observations:
    rows = checked_rows({"x": x}, weights, nan_policy)
    return Observations.of_sample(
        checked_sample(rows, "x", bounds, boundary, resolution), label_of(x)
    )


def check_fittable(problem: Problem, parameters: int, name: str) -> None:
    """Refuse values between any point masses that cannot determine so many parameters."""
    of_law = parameters if problem.predictors is None else 2
    problem.observed.check_fittable(problem.weights, parameters, of_law, name)


def searched(problem: Problem, optimizer: Optimizer, in_cubic: bool = False) -> Estimate:
    """``in_cubic`` borrows the cubic family's compiled code."""
    with working(f"Fitting {problem.family.label}"):
        found = solve(as_cubic(problem) if in_cubic else problem, checked_optimizer(optimizer))
        return settled(problem, found)
