"""What to print of a fit, as plain values."""

import math

from jaxbeta.fitting.inference.fitted import FittedModel
from jaxbeta.fitting.report import checks
from jaxbeta.fitting.report.summaries import Compared, Overview
from jaxbeta.fitting.search.layout import SPREAD, Predictor
from jaxbeta.regression.formula.model_formula import ModelFormula
from jaxbeta.regression.inference.dispersion import (
    concentration_p_value,
    has_constant_concentration,
)
from jaxbeta.regression.inference.wald import p_values, z_values
from jaxbeta.regression.summary import Coefficient, RandomEffects, RegressionOverview, VaryingSpread

_WORTH_SAYING = 0.01  # a p value


def overview(model: FittedModel) -> Overview:
    criteria = model.log_likelihood, model.aic, model.bic
    return Overview(model.family, model.scale, model.n, *criteria, model.params, model.stderr)


def compared(model: FittedModel) -> Compared:
    edge = checks.edge(model) if model.converged else None
    return Compared(overview(model), checks.ending(model), edge)


def of_regression(model: FittedModel, formula: ModelFormula, text: str) -> RegressionOverview:
    z, p = z_values(model), p_values(model)

    def coefficients(predictor: Predictor) -> list[Coefficient]:
        labels, names = formula.parts[predictor].names, model.parameters.names[predictor]
        return [
            Coefficient(label, model.params[name], model.stderr[name], z[name], p[name])
            for label, name in zip(labels, names, strict=True)
        ]

    is_binomial, concentration = bool(model.binomial_rows.all()), None
    if has_constant_concentration(model) and not is_binomial:
        concentration = math.exp(
            model.predicted(model.problem.predictors).linear["concentration"][0]
        )
    groups, term = None, formula.groups
    if term is not None:
        groups = RandomEffects(term.column, len(term.labels), model.parameters.names_in(*SPREAD))
    return RegressionOverview(
        fit=overview(model),
        formula=text,
        linking=model.problem.linking,
        parts={predictor: coefficients(predictor) for predictor in formula.parts},
        shared=model.shared,
        has_sandwich=model.sandwich is not None,
        is_binomial=is_binomial,
        concentration=concentration,
        df=model.rule.df if model.converged and not model.rule.is_normal else None,
        spread=_varying_spread(model, formula),
        groups=groups,
    )


def _varying_spread(model: FittedModel, formula: ModelFormula) -> VaryingSpread | None:
    p = concentration_p_value(model)
    return VaryingSpread(p, formula.parts["location"].written_terms) if p < _WORTH_SAYING else None
