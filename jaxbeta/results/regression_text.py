"""A regression's summary."""

import math
from itertools import islice
from typing import Any

import numpy as np

from jaxbeta.messages import Text, p_value, table, wrapped
from jaxbeta.results.advice import notes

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
    design = fit._rows.predictors[1].design
    if design.shape[1] == 1 and np.all(design == 1):
        parts[2] += f"\nconcentration (phi) = {math.exp(fit._outlook().linear[1][0]):.5g}"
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
    return Text("\n\n".join([*parts, notes(fit)]))
