"""What is to be fitted, checked; and the steps that the functions of one data set share."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpyro.distributions import Beta, Distribution

from jaxbeta.fitting.binomial_limit import settled
from jaxbeta.fitting.eager import solve
from jaxbeta.fitting.inputs.columns import refuse_traced
from jaxbeta.fitting.inputs.observations import DataScale, Observations
from jaxbeta.fitting.inputs.options import checked_fixed, checked_optimizer
from jaxbeta.fitting.inputs.types import FamilyLike, Fixed, OptimizerLike, PriorLike
from jaxbeta.fitting.likelihoods.parameters import Parameters
from jaxbeta.fitting.likelihoods.prior import Prior, checked_prior, is_auto
from jaxbeta.fitting.likelihoods.problem import Problem
from jaxbeta.fitting.padding import tallied
from jaxbeta.fitting.report.advice import Advice
from jaxbeta.fitting.results import OneFit, model_of, one_fit
from jaxbeta.fitting.search.climb import Optimizer
from jaxbeta.fitting.search.estimate import Estimate
from jaxbeta.fitting.source import Source
from jaxbeta.law import Family, family_named
from jaxbeta.runtime.arrays import is_traced
from jaxbeta.runtime.host import host_scope
from jaxbeta.runtime.progress import working


class Specification(NamedTuple):
    """The options that say what is fitted, checked."""

    family: Family
    fixed: dict[str, float]
    prior: Prior | None
    is_auto: bool  # whether only a small sample gets that prior
    is_corrected: bool  # as in ``FittedModel``

    @classmethod
    def of(cls, family: FamilyLike, fixed: Fixed, prior: PriorLike) -> "Specification":
        chosen = family_named(family)
        held, checked = checked_fixed(fixed, chosen), constant_prior(prior, chosen)
        return cls(chosen, held, checked, is_auto(prior), is_corrected=prior is not None)

    def problem(self, data: Observations, name: str = "x") -> Problem:
        """That of the distinct values between any point masses. ``name`` is for messages."""
        problem, free = self._of_all_rows(data), len(self.family.parameters) - len(self.fixed)
        problem.observed.check_fittable(np.asarray(problem.weights), free, free, name)
        return _tallied(problem.with_prior_if_small() if self.is_auto else problem)

    def problem_to_integrate(
        self, data: Observations, name: str = "x", has_learned_prior: bool = False
    ) -> Problem:
        """The same, for a posterior, which may exist where a maximum does not."""
        problem = self._of_all_rows(data)
        free = 0 if has_learned_prior else len(self.family.parameters)
        problem.observed.check_integrable(np.asarray(problem.weights), free, name)
        return _tallied(problem)

    def _of_all_rows(self, data: Observations) -> Problem:
        box = Parameters.of_one_law(self.family).box(self.fixed, self.prior)
        problem = Problem(self.family, data.observed, data.weights, box, self.prior)
        return problem.between_ends() if data.scale.masses else problem

    def fit(self, problem: Problem, scale: DataScale, optimizer: OptimizerLike) -> OneFit:
        optimizer = checked_optimizer(optimizer)
        with working(f"Fitting {self.family.label}"):
            estimate = settled(problem, solve(problem, optimizer))
        return self.fitted(problem, scale, estimate, optimizer)

    def fitted(
        self, problem: Problem, scale: DataScale, estimate: Estimate, optimizer: Optimizer
    ) -> OneFit:
        fit = one_fit(Source(scale, problem, is_corrected=self.is_corrected), estimate, self.fixed)
        Advice(model_of(fit)).warn_unless_converged("fit", optimizer)
        return fit


def _tallied(problem: Problem) -> Problem:
    observed, weights = tallied(problem.observed, problem.weights)
    return problem.replace(observed=observed, weights=weights)


@host_scope()
def constant_prior(prior: PriorLike, family: Family) -> Prior | None:
    """The prior with its arrays in NumPy, so that it ties the search to no trace or device."""
    return checked_prior(constants(prior) if isinstance(prior, Mapping) else prior, family)


@host_scope()
def constants(priors: Mapping[str, Distribution]) -> dict[str, Distribution]:
    return {name: _constant(one, f"The prior on {name}") for name, one in priors.items()}


def _constant(distribution: Distribution, name: str) -> Distribution:
    # One that is made under jit keeps a traced copy of its shapes, even if they are constants.
    if type(distribution) is Beta and is_traced(distribution):
        shapes = distribution.concentration1, distribution.concentration0
        refuse_traced(shapes, name)
        distribution = Beta(*shapes)
    refuse_traced(jax.tree.leaves(distribution), name)
    return jax.device_get(distribution)
