"""A regression's summary."""

import math
from itertools import islice
from typing import Any

from jaxbeta.inference.dispersion import concentration_p_value, has_constant_concentration
from jaxbeta.messages import Text, p_value, table, wrapped
from jaxbeta.report.advice import notes

_WORTH_SAYING = 0.01
_END_TITLES = {"inflate": "log odds of {} against between", "ordered": "cutpoint for {}"}


def summary(fit: Any) -> str:
    (target, link, ends), (low, high) = fit._rows.location, fit._scale.bounds
    has_masses = bool(ends or fit._scale.masses)
    titles = [f"{target}{' between the ends' * has_masses} ({link})", "concentration (log)"]
    titles += [_END_TITLES[ends].format(f"{end:g}") for end in (low, high) if ends]
    errors = "std. error" if fit._bread is None else "sandwich s.e."
    stderr, z, p, names = fit.stderr, fit.z_values, fit.p_values, iter(fit.params)

    def coefficients(title: str, labels: list[str]) -> str:
        rows = [
            (label, fit.params[name], stderr[name], f"{z[name]:.2f}", p_value(p[name]))
            for label, name in zip(labels, islice(names, len(labels)), strict=True)
        ]
        return table((title, "estimate", errors, "z", "p"), rows)

    parts = [
        f"{fit.formula}\n{fit._headline(f'{fit._family.label} regression fitted', fit._scale)}"
    ]
    parts += [
        coefficients(t, part.names)
        for t, part in zip(titles, fit._recipe.parts, strict=True)
        if part
    ]
    if has_constant_concentration(fit) and not fit._binomial_rows.all():
        parts[2] += f"\nconcentration (phi) = {math.exp(fit._outlook().linear[1][0]):.5g}"
    if fit._family.degree > 1 and not fit._binomial_rows.all():
        parts[2] += (
            "\nThis is alpha + beta before the map, and cannot be compared with a beta's phi."
        )
    if shared := [(name, fit.params[name], stderr[name]) for name in names]:
        parts.append(table(("shared", "estimate", errors), shared))
    if has_masses:
        parts.append(
            wrapped(
                f"The first table describes the values strictly between {low:g} and {high:g}"
                + (", and its predictor also sets the chance of each end" * (ends == "ordered"))
                + ". The mean of all values is what predict() gives."
            )
        )
    return Text("\n\n".join([*parts, notes(fit, *_widening(fit), *_varying_spread(fit))]))


def _widening(fit: Any) -> list[str]:
    if fit._rule.is_normal or not fit.converged:
        return []
    return [
        "With a prior, p values and intervals allow for the size of the sample, by Student's t on "
        f"{fit._rule.df:.4g} degrees of freedom."
    ]


def _varying_spread(fit: Any) -> list[str]:
    p = concentration_p_value(fit)
    if not p < _WORTH_SAYING:
        return []
    terms = " + ".join(fit._recipe.parts[0].written_terms)
    return [
        f"The spread varies with the covariates (a score test's p is {p_value(p)}). A "
        "concentration formula may gain more than another family would: end the formula with "
        f'"| {terms}".'
    ]
