"""What a regression adds to the advice on a fit."""

import numpy as np

from jaxbeta.fitting.report.advice import AT_BOUND, FLAT, NO_OVERDISPERSION, Advice
from jaxbeta.fitting.search.layout import MAP
from jaxbeta.regression.groups.integral import MOST_ERROR
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.model.predictors import SD_COR


class RegressionAdvice(Advice[FittedRegression]):
    def verdict(self) -> str:
        if self.model.limit is None:
            return super().verdict()
        supremum = (
            "The log-likelihood shown is the supremum, so lr_test against a smaller model still "
            "holds, and confint() gives one-sided intervals. A value with no standard error is no "
            "estimate, and has no Wald test."
        )
        return " ".join([self._of_separation(), supremum, *self._of_limits()])

    def _of_separation(self) -> str:
        terms = [name for name, sign in self.model.running.items() if sign]
        terms = [name for name in terms if "Intercept" not in name] or terms
        return (
            "No maximum exists, because of separation: the likelihood keeps rising as the "
            f"coefficient of {' and of '.join(terms)} runs off to infinity."
        )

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
        if self.model.problem.is_bernoulli:
            return (
                "Every row has one trial, so this is a binomial regression in every family. Such "
                "rows say nothing of the concentration or the map, which are held, and do not "
                "count in AIC."
            )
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
        if model.running:
            return (
                f"{self._of_separation()} The rest of the model has none either. {self._way_out()}"
            )
        return super()._of_failure()

    def _why_no_error(self, name: str) -> str:
        model, parameters = self.model, self.model.parameters
        if np.diag(model.model_cov)[model.names.index(name)] > 0:
            return "two-way clusters give a negative variance"
        if model.limit and name not in parameters.names_in(*SD_COR, *MAP):
            is_binomial = model.binomial_rows.any() and name not in model.running
            return super()._why_no_error(name) if is_binomial else "separation leaves it open"
        if name in parameters.names_in("cor") and not model.vector[model.layout["sd"]].all():
            return "it has no effect beside a standard deviation of 0"
        if name in parameters.names_in(*SD_COR):
            return AT_BOUND if model.params[name] in parameters.range(name) else FLAT
        return super()._why_no_error(name)
