"""How far each parameter's profile log-likelihood falls at the ends of its interval."""

import math

import numpy as np

from jaxbeta.fitting.inference.significance import Reference
from jaxbeta.regression.inference.fitted import FittedRegression
from jaxbeta.regression.inference.small_sample.correction import correction_of
from jaxbeta.regression.inference.small_sample.references import of_parameters

_LEAST_ROOT = 0.1  # an interval holds the estimate, however biased that is


def drops(model: FittedRegression, level: float) -> dict[str, tuple[float, float]]:
    """At the low end and the high one. They differ for a variance, whose estimate is too small."""
    common, correction = model.reference.drop(level), correction_of(model)
    found = dict.fromkeys(model.names, (common, common))
    if correction is None:
        return found
    references, parameters = of_parameters(model), model.parameters
    within, between, tails = (
        correction.within,
        correction.between,
        (0.5 - level / 2, 0.5 + level / 2),
    )

    def of_roots(below: float, above: float) -> tuple[float, float]:
        return max(-below, _LEAST_ROOT) ** 2 / 2, max(above, _LEAST_ROOT) ** 2 / 2

    if not model.sandwich:
        for name in model.coefficients:
            reference = references[name] if model.stderr[name] > 0 else correction.without_contrast
            found[name] = (reference.drop(level),) * 2
    for name in concentration_levels(model):
        low, high = of_roots(*map(within.root, tails))
        found[name] = max(low, common), max(high, common)
    for name in parameters.names_in("sd"):
        found[name] = of_roots(*(between.root(tail, within) for tail in tails))[::-1]
    for name in parameters.names_in("cor"):  # a slope of one effect on the other
        found[name] = (between._replace(lost=between.lost + 1).reference.drop(level),) * 2
    if not model.sandwich:
        return found

    # Rao and Scott's scaling, by how much wider the sandwich makes a Wald interval.
    least = model.sampling.unit(model.problem.weights)
    for name, variance in zip(model.names, np.diag(model.model_cov), strict=True):
        reach = Reference(references[name].df).reach(level) * model.stderr[name]
        factor = float(reach**2 / (2 * common * variance))
        factor = factor if least < factor < math.inf else least
        found[name] = factor * found[name][0], factor * found[name][1]
    return found


def concentration_levels(model: FittedRegression) -> list[str]:
    """The coefficients that rise if every row's concentration does: as a rule, the intercept."""
    design = model.centred.problem.predictors["concentration"].design
    constant = np.linalg.lstsq(design, np.ones(len(design)))[0]
    constant = model.centred.centring.design("concentration", np.eye(len(constant))) @ constant
    sizes = abs(constant) * np.abs(model.problem.predictors["concentration"].design).max(axis=0)
    return [
        name
        for name, size in zip(model.parameters.names["concentration"], sizes, strict=True)
        if size > 1e-3
    ]
