"""What a regression adds to the advice on a fit."""

import numpy as np

from jaxbeta.fitting.eager import sharing_code
from jaxbeta.fitting.report.advice import AT_BOUND, FLAT, NO_OVERDISPERSION, Advice
from jaxbeta.fitting.search.chart import Chart
from jaxbeta.fitting.search.expansion import QuadraticModel
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.regression.groups.integral import MOST_ERROR
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.model.predictors import SD_COR
from jaxbeta.runtime.host import host_scope


class RegressionAdvice(Advice[FittedRegression]):
    def _safer_functions(self) -> list[str]:
        return []

    def _of_limits(self) -> list[str]:
        limits = super()._of_limits()
        # A correlation that only rounds to ±1, beside a far origin, still has an error.
        at_ends, errors = self._at_ends(*SD_COR), self.model.stderr
        if not (bounded := {name: v for name, v in at_ends.items() if np.isnan(errors[name])}):
            return limits
        if not self.model.groups_vary:
            return [
                *limits,
                "The groups vary no more than the other terms and chance explain, so this is the "
                "fit without random effects. confint() says how much they may still vary.",
            ]
        values = " and ".join(f"{name} = {value:g}" for name, value in bounded.items())
        return [
            *limits,
            f"The best maximum has {values}, so the data support one random effect, and not two.",
        ]

    def _of_binomial_limit(self) -> str:
        return (
            f"{NO_OVERDISPERSION}, with the estimates and errors of a binomial regression. The "
            "concentration shown stands for an infinite one."
        )

    def _of_failure(self) -> str:
        model = self.model
        if model.problem.linking.target == "mode" and np.nanmin(self._shapes, initial=2) < 1.01:
            return (
                "No maximum exists: the likelihood rises until some row's mode reaches an end of "
                'the interval. Use target="mean".'
            )
        if (
            posteriors := model.centred.posteriors
        ) and posteriors.integrals.errors.sum() > MOST_ERROR:
            return (
                "The integral over some group's effects did not settle, even by the finest rule. "
                f"{self._way_out()}"
            )
        if terms := _separating(model.centred):
            return (
                "No maximum exists, because of separation: the likelihood keeps rising as the "
                f"coefficient of {' and of '.join(terms)} runs off to infinity. Remove that term, "
                "or pool its levels."
            )
        return super()._of_failure()

    def _why_no_error(self, name: str) -> str:
        model, parameters = self.model, self.model.parameters
        if np.diag(model.model_cov)[model.names.index(name)] > 0:
            return "two-way clusters give a negative variance"
        if name in parameters.names_in("cor") and not model.vector[model.layout["sd"]].all():
            return "it has no effect beside a standard deviation of 0"
        if name in parameters.names_in(*SD_COR):
            return AT_BOUND if model.params[name] in parameters.range(name) else FLAT
        return super()._why_no_error(name)


@host_scope()
def _separating(model: FittedRegression) -> list[str]:
    """The terms, other than the concentration's, along which Newton's method would still run."""
    if np.isnan(model.vector).any():
        return []
    problem, layout = sharing_code(model.searched), model.layout
    likelihood = problem.likelihood()
    at = likelihood.internal(model.vector)
    expansion = likelihood.expand(at, Chart(np.False_, at[layout.map]), 0.0)
    _, basis = likelihood.natural(at)
    step = basis @ QuadraticModel.of(expansion, likelihood.box).step(1.0)
    moves = problem.rows.layout.with_map(np.abs(problem.rows.movement(step)), np.zeros(len(MAP)))
    is_running = moves > 0.1 * max(*moves, 1)
    terms = model.parameters.names_in("location", "zero", "one")
    terms = [name for name in terms if is_running[model.parameters.places[name]]]
    return [name for name in terms if "Intercept" not in name] or terms
