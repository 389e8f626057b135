"""A regression's summary."""

from typing import NamedTuple

from jaxbeta.fitting.report.advice import notes
from jaxbeta.fitting.report.findings import Findings
from jaxbeta.fitting.report.summaries import Overview
from jaxbeta.fitting.search.layout import Predictor
from jaxbeta.messages import Text, p_value, table, wrapped
from jaxbeta.regression.model.predictors import Linking

_END_TITLES = {"inflate": "log odds of {} against between", "ordered": "cutpoint for {}"}
_FEW_GROUPS = 25  # docs/groups.md has the evidence


class Coefficient(NamedTuple):
    label: str  # within its part
    estimate: float
    stderr: float
    z: float
    p: float


class VaryingSpread(NamedTuple):
    """Evidence against a constant concentration."""

    p: float
    terms: list[str]  # that it was tested with


class RandomEffects(NamedTuple):
    column: str
    groups: int
    names: list[str]  # of the parameters


class RegressionOverview(NamedTuple):
    fit: Overview
    formula: str
    linking: Linking
    parts: dict[Predictor, list[Coefficient]]
    shared: list[str]  # the other parameters
    has_sandwich: bool
    is_binomial: bool  # in every row
    concentration: float | None  # if it is a constant
    df: float | None  # of Student's t, if that replaces the normal
    spread: VaryingSpread | None
    groups: RandomEffects | None


def regression_summary(regression: RegressionOverview, findings: Findings) -> Text:
    fit, errors = regression.fit, "sandwich s.e." if regression.has_sandwich else "std. error"
    paragraphs = [f"{regression.formula}\n{fit.heading('regression fitted')}"]
    for predictor, coefficients in regression.parts.items():
        rows = [(c.label, c.estimate, c.stderr, f"{c.z:.2f}", p_value(c.p)) for c in coefficients]
        lines = [table((_title(regression, predictor), "estimate", errors, "z", "p"), rows)]
        if predictor == "concentration" and not regression.is_binomial:
            lines += _of_concentration(regression)
        paragraphs.append("\n".join(lines))
    if groups := regression.groups:
        values = [(name, fit.params[name], fit.stderr[name]) for name in groups.names]
        title = f"random effects ({groups.groups} groups)"
        paragraphs.append(table((title, "estimate", errors), values))
    if shared := [(name, fit.params[name], fit.stderr[name]) for name in regression.shared]:
        paragraphs.append(table(("shared", "estimate", errors), shared))
    if _has_masses(regression):
        paragraphs.append(wrapped(_of_masses(regression)))
    more = *_of_widening(regression.df), *_of_spread(regression.spread), *_of_groups(groups)
    paragraphs.append(notes(findings, *more))
    return Text("\n\n".join(paragraphs))


def _has_masses(regression: RegressionOverview) -> bool:
    return bool(regression.linking.ends or regression.fit.scale.masses)


def _title(regression: RegressionOverview, predictor: Predictor) -> str:
    (target, link, ends), (low, high) = regression.linking, regression.fit.scale.bounds
    if predictor == "concentration":
        return "concentration (log)"
    if ends and predictor != "location":
        return _END_TITLES[ends].format(f"{low if predictor == 'zero' else high:g}")
    return f"{target}{' between the ends' * _has_masses(regression)} ({link})"


def _of_concentration(regression: RegressionOverview) -> list[str]:
    lines = []
    if regression.concentration is not None:
        lines.append(f"concentration (phi) = {regression.concentration:.5g}")
    if regression.fit.family.degree > 1:
        lines.append(
            "This is alpha + beta before the map, and cannot be compared with a beta's phi."
        )
    return lines


def _of_masses(regression: RegressionOverview) -> str:
    (low, high), is_ordered = regression.fit.scale.bounds, regression.linking.ends == "ordered"
    also = ", and its predictor also sets the chance of each end" if is_ordered else ""
    return (
        f"The first table describes the values strictly between {low:g} and {high:g}{also}. The "
        "mean of all values is what predict() gives."
    )


def _of_widening(df: float | None) -> list[str]:
    if df is None:
        return []
    return [
        "With a prior, p values and intervals allow for the size of the sample, by Student's t on "
        f"{df:.4g} degrees of freedom."
    ]


def _of_groups(groups: RandomEffects | None) -> list[str]:
    if groups is None or groups.groups >= _FEW_GROUPS:
        return []
    return [
        f"With only {groups.groups} groups of {groups.column}, intervals are too narrow for the "
        "intercept, the standard deviations, and any term that varies mostly between groups or "
        "has a random slope."
    ]


def _of_spread(spread: VaryingSpread | None) -> list[str]:
    if spread is None:
        return []
    return [
        f"The spread varies with the covariates (a score test's p is {p_value(spread.p)}). A "
        "concentration formula may gain more than another family would: end the formula with "
        f'"| {" + ".join(spread.terms)}".'
    ]
