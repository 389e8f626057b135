"""A regression's summary."""

import math

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.fitting.report.summaries import heading
from jaxbeta.messages import Text, p_value, table, wrapped
from jaxbeta.regression.advice import RegressionAdvice
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.inference.dispersion import (
    concentration_p_value,
    has_constant_concentration,
)
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.mundlak import group_mean_p_values
from jaxbeta.regression.inference.wald import p_values, z_values
from jaxbeta.regression.model.ends import Predictor
from jaxbeta.regression.model.predictors import SD_COR
from jaxbeta.regression.sandwich.covariance import left_to_the_model

_END_TITLES = {"inflate": "log odds of {} against between", "ordered": "cutpoint for {}"}
_WORTH_SAYING = 0.01  # a p value


def regression_summary(
    model: FittedRegression, formula: ModelFormula, text: str, references: dict[str, Reference]
) -> Text:
    z, p = z_values(model), p_values(model, references)
    errors = "sandwich s.e." if model.sandwich else "std. error"

    def estimate(name: str) -> tuple[float, float]:
        return model.params[name], model.stderr[name]

    def plain_table(title: str, names: list[str]) -> str:
        return table((title, "estimate", errors), [(name, *estimate(name)) for name in names])

    paragraphs = [f"{text}\n{heading(model, 'regression fitted')}"]
    is_logistic = model.problem.is_bernoulli  # and so has no concentration or map to show
    for predictor, part in formula.parts.items():
        if predictor == "concentration" and is_logistic:
            continue
        pairs = zip(part.names, model.parameters.names[predictor], strict=True)
        rows = [
            (label, *estimate(name), f"{z[name]:.2f}", p_value(p[name])) for label, name in pairs
        ]
        lines = [table((_title(model, predictor), "estimate", errors, "z", "p"), rows)]
        if predictor == "concentration" and not model.binomial_rows.all():
            lines += _of_concentration(model)
        paragraphs.append("\n".join(lines))
    if formula.groups:
        title = f"random effects ({len(formula.groups.labels)} groups)"
        paragraphs.append(plain_table(title, model.parameters.names_in(*SD_COR)))
    if model.shared and not is_logistic:
        paragraphs.append(plain_table("shared", model.shared))
    if _has_masses(model):
        paragraphs.append(wrapped(_of_masses(model)))
    more = _of_reference(model, references) + _of_lone_clusters(model)
    more += _of_dispersion(model, formula) + _of_group_means(model, formula)
    return Text("\n\n".join([*paragraphs, RegressionAdvice(model).notes(*more)]))


def _has_masses(model: FittedRegression) -> bool:
    return bool(model.problem.linking.ends or model.scale.masses)


def _title(model: FittedRegression, predictor: Predictor) -> str:
    (target, link, ends), (low, high) = model.problem.linking, model.scale.bounds
    if predictor == "concentration":
        return "concentration (log)"
    if ends and predictor != "location":
        return _END_TITLES[ends].format(f"{low if predictor == 'zero' else high:g}")
    return f"{target}{' between the ends' * _has_masses(model)} ({link})"


def _of_concentration(model: FittedRegression) -> list[str]:
    lines = []
    if has_constant_concentration(model):
        linear = model.predicted(model.problem.predictors).linear
        lines.append(f"concentration (phi) = {math.exp(linear['concentration'][0]):.5g}")
    if model.family.degree > 1:
        lines.append(
            "This is alpha + beta before the map, and cannot be compared with a beta's phi."
        )
    return lines


def _of_masses(model: FittedRegression) -> str:
    (low, high), is_ordered = model.scale.bounds, model.problem.linking.ends == "ordered"
    also = ", and its predictor also sets the chance of each end" if is_ordered else ""
    return (
        f"The first table describes the values strictly between {low:g} and {high:g}{also}. The "
        "mean of all values is what predict() gives."
    )


def _of_reference(model: FittedRegression, references: dict[str, Reference]) -> list[str]:
    dfs = [float(references[name].df) for name in model.coefficients if model.stderr[name] > 0]
    if not (dfs := list(filter(math.isfinite, dfs))):
        return []
    span = " to ".join(dict.fromkeys(f"{df:.{df < 9.95:d}f}" for df in (min(dfs), max(dfs))))
    variances = "REML's variances and " if model.is_corrected and not model.sandwich else ""
    return [f"p values and intervals use {variances}Student's t on {span} degrees of freedom."]


def _of_lone_clusters(model: FittedRegression) -> list[str]:
    if not (names := left_to_the_model(model)):
        return []
    more = f" and {len(names) - 1} more" * (len(names) > 1)
    return [
        f"One cluster alone determines {names[0]}{more}. No sandwich can tell such a term from "
        "that cluster's own effect, so its test and interval take those rows as independent."
    ]


def _of_dispersion(model: FittedRegression, formula: ModelFormula) -> list[str]:
    if not (p := concentration_p_value(model.centred)) < _WORTH_SAYING:
        return []
    return [
        f"The spread varies with the covariates (a score test's p is {p_value(p)}). A "
        "concentration formula may gain more than another family would: end the formula with "
        f'"| {" + ".join(formula.parts["location"].written_terms)}".'
    ]


def _of_group_means(model: FittedRegression, formula: ModelFormula) -> list[str]:
    if formula.groups is None or not model.converged:
        return []
    p_of_columns = group_mean_p_values(model)
    if not (p := p_of_columns.min(initial=1)) < _WORTH_SAYING:
        return []
    name, group = formula.parts["location"].names[p_of_columns.argmin()], formula.groups.column
    return [
        f"The groups' effects are correlated with {name} (Mundlak's p is {p_value(p)}), which "
        f"spoils predictions for a new group. Add a term: the mean of {name} within each {group}."
    ]
